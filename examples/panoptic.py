"""Denoise the motion of body joints with their camera views (the paper's second experiment).

A joint's stalk is its 3D step between two frames, and each camera that sees it adds a node with
its 2D step in pixels. The sheaf is built anew for every step. Each Panoptic sequence in
$SHEAFTORCH_DATA/panoptic is run, and then CMU motion capture seen through the same cameras, if
$SHEAFTORCH_DATA/cmu_mocap holds it. The paper's own sequence is 171204_pose1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from paper.reporting import data_path, parse_arguments, print_table, save_figure
from paper.signals import nmse, noise_level, threshold_curve
from paper.studio import BONES, Cameras, read_cameras, read_mocap_steps, read_steps
from torch import Tensor
from torch_geometric.utils import subgraph

import sheaftorch as st

SNRS_DB = (0, 10, 20)
MAX_STEPS = 30  # per recording; each takes four decompositions of dimension 1,200 or so
SHARES = torch.linspace(0.001, 1, 1000)  # of a method's eigenspaces
# True motion obeys the cameras almost exactly, but moves a bone's two ends alike only roughly.
SOFT_BONES = 0.01
SOURCE = "one folder per sequence from http://domedb.perception.cs.cmu.edu (calibration, 3D poses)"

# For each method: NMSE and share of modes kept, [2, bandwidths, SNRs], averaged over the steps.
Curves = dict[str, Tensor]


@dataclass(frozen=True)
class Step:
    """One person's motion between two frames. A view is a joint as one camera sees it."""

    bones: Tensor  # [2, bones]
    motion: Tensor  # [joints, 3], cm
    joint: Tensor  # [views], the joint of each view
    image_motion: Tensor  # [views, 2], pixels
    jacobians: Tensor  # [views, 2, 3]


def observe(before: Tensor, after: Tensor, cameras: Cameras) -> Step:
    """Keep the joints found in both frames, and the views that hold them in both."""
    found = (after - before).isfinite().all(1)
    bones, _ = subgraph(found, BONES[:, BONES.amax(0) < len(found)], relabel_nodes=True)
    before, after = before[found], after[found]
    seen = cameras.sees(before) & cameras.sees(after)
    pixels = cameras.project(after) - cameras.project(before)
    jacobians = cameras.jacobians(before)
    return Step(bones, after - before, seen.nonzero()[:, 0], pixels[seen], jacobians[seen])


def view_maps(first: Tensor, second: Tensor, as_printed: bool) -> tuple[Tensor, Tensor]:
    """The one linear relation between two views of any 3D step, from their Jacobians."""
    ray = torch.linalg.cross(first[:, 0], first[:, 1])  # the motion that the first view misses
    x, y = (second @ ray[..., None]).squeeze(-1).T
    normal = torch.nn.functional.normalize(torch.stack([-y, x], dim=1))[:, None]
    # The paper prints the two Jacobians the other way round, which no true motion satisfies.
    target, source = (first, second) if as_printed else (second, first)
    return normal @ target @ torch.linalg.pinv(source), normal


def motion_sheaf(
    step: Step, *, as_printed: bool = False, image_weight: float = 1.0, bone_weight: float = 1.0
) -> st.Sheaf:
    """Bone, projection and view edges. The weights are the metrics of pixel and bone stalks."""
    joints, views = len(step.motion), len(step.joint)
    eye = torch.eye(3, dtype=torch.float64)
    projections = torch.stack([step.joint, joints + torch.arange(views)])
    pairs = (step.joint[:, None] == step.joint).triu(1).nonzero().T

    bones, image_edges = step.bones.shape[1], views + pairs.shape[1]
    return st.Sheaf.from_groups(
        [
            (step.bones, eye, eye),
            (projections, step.jacobians, eye[:2, :2]),
            (joints + pairs, *view_maps(*step.jacobians[pairs], as_printed)),
        ],
        node_metric=[1.0] * joints + [image_weight] * views,
        edge_metric=[bone_weight] * bones + [image_weight] * image_edges,
    )


def triangulate(step: Step, motion: Tensor, pixels: Tensor, image_weight: float) -> Tensor:
    """Weighted least squares for each joint alone, from the same measurements as the sheaf."""
    back = image_weight * step.jacobians.mT
    normal = torch.eye(3, dtype=back.dtype).repeat(len(step.motion), 1, 1)
    normal.index_add_(0, step.joint, back @ step.jacobians)
    evidence = motion.unflatten(0, (-1, 3)).index_add(
        0, step.joint, back @ pixels.unflatten(0, (-1, 2))
    )
    return torch.linalg.solve(normal, evidence).flatten(0, 1)


def score(step: Step, draws: int) -> Curves:
    """Add noise at the same SNR in space and in the images, and denoise the 3D motion."""

    def measured(clean: Tensor) -> Tensor:
        stds = torch.stack([noise_level(clean, snr) for snr in SNRS_DB]).repeat_interleave(draws)
        return clean.view(-1, 1) + stds * torch.randn(clean.numel(), len(stds), dtype=clean.dtype)

    def per_snr(errors: Tensor, kept: Tensor) -> Tensor:
        return torch.stack([errors, kept]).unflatten(-1, (-1, draws)).mean(-1)

    def filtered(
        spectrum: st.Spectrum, noisy: Tensor, unit: Tensor | float = 1.0, low_pass: bool = False
    ) -> Tensor:
        in_space = unit * spectrum.modes[: len(truth)]
        errors, kept = threshold_curve(spectrum, noisy, truth, in_space, low_pass=low_pass)
        index = (SHARES * len(errors)).ceil().long() - 1
        return per_snr(errors[index], kept[index].double() / len(noisy))

    def unfiltered(estimate: Tensor) -> Tensor:
        errors = nmse(estimate, truth)[None]
        return per_snr(errors, torch.ones_like(errors))

    motion, pixels = measured(step.motion), measured(step.image_motion)
    truth = step.motion.view(-1, 1).expand_as(motion)
    raw, length = torch.cat([motion, pixels]), step.motion.norm()
    normalised = torch.cat([motion / length, pixels / step.image_motion.norm()])
    # Inverse noise variances as metrics make the noise white, and leave the units alone.
    weight = (noise_level(step.motion, 0) / noise_level(step.image_motion, 0)).item() ** 2
    sheaves = (
        st.Sheaf.from_graph(step.bones, stalk_dim=3, num_nodes=len(step.motion), dtype=raw.dtype),
        motion_sheaf(step, as_printed=True),
        motion_sheaf(step),
        motion_sheaf(step, image_weight=weight),
        motion_sheaf(step, image_weight=weight, bone_weight=SOFT_BONES),
    )
    skeleton, printed, mended, weighted, corrected = (st.spectrum(s.laplacian()) for s in sheaves)
    return {
        "no filter": unfiltered(motion),
        "skeleton": filtered(skeleton, motion),
        "skeleton, low-pass": filtered(skeleton, motion, low_pass=True),
        "sheaf as printed": filtered(printed, normalised, length),
        "+ view map mended": filtered(mended, normalised, length),
        "+ raw units and metrics": filtered(weighted, raw),
        "+ soft bones (corrected)": filtered(corrected, raw),
        "corrected, low-pass": filtered(corrected, raw, low_pass=True),
        "weighted triangulation": unfiltered(triangulate(step, motion, pixels, weight)),
    }


def run(poses: list[tuple[Tensor, Tensor]], cameras: Cameras, quick: bool) -> tuple[Curves, int]:
    """Average over at most MAX_STEPS steps, spread evenly over the recording."""
    poses = [(before, after) for before, after in poses if (after - before).abs().nansum() > 0]
    if not poses:
        raise SystemExit(f"A sequence has no motion between consecutive frames. It needs {SOURCE}")
    count = min(len(poses), 1 if quick else MAX_STEPS)
    chosen = (torch.arange(count) + 0.5) * len(poses) / count
    scores = [score(observe(*poses[int(index)], cameras), draws=8) for index in chosen]
    return {name: sum(curves[name] for curves in scores) / count for name in scores[0]}, count


def draw(results: dict[str, Curves]) -> Figure:
    figure = Figure(figsize=(11, 0.6 + 2.8 * len(results)), layout="constrained")
    grid = figure.subplots(len(results), len(SNRS_DB), sharex=True, sharey="row", squeeze=False)
    for row, (recording, curves) in zip(grid, results.items(), strict=True):
        for column, (axes, snr) in enumerate(zip(row, SNRS_DB, strict=True)):
            for color, (name, curve) in enumerate(curves.items()):
                errors, kept = curve[..., column]
                if len(errors) == 1:
                    axes.axhline(errors.item(), color=f"C{color}", linestyle="--", label=name)
                else:
                    axes.loglog(kept, errors, color=f"C{color}", label=name)
            axes.set(title=f"{recording}, {snr} dB", xlabel="share of modes kept", ylabel="NMSE")
            axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, Curves]:
    arguments = parse_arguments(__doc__, argv)
    torch.manual_seed(arguments.seed)
    folder = data_path("panoptic", SOURCE)
    sequences = sorted(file.parent for file in folder.glob("*/calibration_*.json"))
    if not sequences:
        raise SystemExit(f"{folder} holds no sequence. It needs {SOURCE}")
    recordings = {path.name: (read_steps(path), read_cameras(path)) for path in sequences}
    if (mocap := folder.parent / "cmu_mocap" / "01_01_joints15.npz").exists():
        recordings["CMU mocap 01_01"] = read_mocap_steps(mocap), read_cameras(sequences[0])
    if "171204_pose1" not in recordings:
        print("The paper's sequence, 171204_pose1, is not among these recordings.")

    results = {}
    for name, (poses, cameras) in recordings.items():
        results[name], count = run(poses, cameras, arguments.quick)
        best = {method: curve[0].amin(0) for method, curve in results[name].items()}
        best["skeleton / corrected"] = best["skeleton"] / best["+ soft bones (corrected)"]
        best["the same, both low-pass"] = best["skeleton, low-pass"] / best["corrected, low-pass"]
        title = f"{name}, {count} steps: NMSE of the 3D motion at each method's best bandwidth"
        print_table(title, [f"{snr} dB" for snr in SNRS_DB], best)
    save_figure(draw(results), arguments.output / "panoptic.png")
    return results


if __name__ == "__main__":
    main()
