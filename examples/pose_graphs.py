"""Recover a robot's orientations from noisy relative rotations, with the lowest sheaf modes.

Each edge of a pose graph measures R_j = R_i R_ij. On the connection sheaf with the maps
(R_ij^T, I), the total variation of the stacked R_i^T is the cost sum |R_j - R_i R_ij|^2. Its lowest
d modes minimise a relaxation of that cost, so they give both a lower bound and, rounded node by
node, a solution.

    SHEAFTORCH_DATA=folder python examples/pose_graphs.py

The folder needs pose_graphs/intel.g2o and pose_graphs/parking-garage.g2o, from data/ in
https://github.com/david-m-rosen/SE-Sync (Rosen et al., IJRR 2019; Intel Research Lab data by
D. Hähnel; the g2o format by Kümmerle et al., ICRA 2011).
"""

import os
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import sheaftorch as st

NAMES = ("intel", "parking-garage")


def read_sheaf(path: Path) -> st.Sheaf:
    """The connection sheaf of a g2o file's rotations, in float64."""
    lines = [line.split() for line in path.read_text().splitlines() if line.startswith("EDGE_SE")]
    fields = np.array([line[1:] for line in lines], dtype=np.float64)
    if lines[0][0] == "EDGE_SE2":
        rotations = Rotation.from_rotvec(fields[:, 4:5] * [0, 0, 1]).as_matrix()[:, :2, :2]
    else:
        rotations = Rotation.from_quat(fields[:, 5:9]).as_matrix()
    identities = np.broadcast_to(np.eye(rotations.shape[1]), rotations.shape)
    return st.Sheaf(fields[:, :2].T.astype(np.int64), np.stack([rotations.mT, identities], axis=1))


def round_to_rotations(modes: torch.Tensor) -> torch.Tensor:
    """Replace each node's d x d block of `[N d, d]` modes by the nearest rotation."""
    dim = modes.size(1)
    blocks = modes.reshape(-1, dim, dim).clone()
    # The modes are fixed only up to an orthogonal matrix, which may be a reflection.
    blocks[:, :, -1] *= 1 if blocks.det().sign().sum() >= 0 else -1
    left, _, right = torch.linalg.svd(blocks)
    left[:, :, -1] *= (left @ right).det()[:, None]
    return (left @ right).flatten(0, 1)


def synchronize(sheaf: st.Sheaf) -> tuple[torch.Tensor, float, float]:
    """The lowest eigenvalues, a lower bound on the cost, and the cost of the rounded modes."""
    dim = int(sheaf.node_stalk_dims[0])
    spec = st.spectrum(sheaf.laplacian(), k=dim + 1)
    bound = sheaf.num_nodes * spec.eigenvalues[:dim].sum()
    cost = sheaf.total_variation(round_to_rotations(spec.modes[:, :dim])).sum()
    return spec.eigenvalues[: dim + 1], float(bound), float(cost)


def main() -> None:
    folder = Path(os.environ.get("SHEAFTORCH_DATA", "data")) / "pose_graphs"
    for name in NAMES:
        path = folder / f"{name}.g2o"
        if not path.is_file():
            sys.exit(f"{path} is missing.\n\n{__doc__}")
        sheaf = read_sheaf(path)
        eigenvalues, bound, cost = synchronize(sheaf)
        print(f"{name}: {sheaf.num_nodes} poses, {sheaf.num_edges} measurements")
        print("  lowest eigenvalues", *(f"{value:.4e}" for value in eigenvalues.tolist()))
        print(f"  cost {cost:.5g}, within {cost / bound - 1:.2%} of the lower bound {bound:.5g}")


if __name__ == "__main__":
    main()
