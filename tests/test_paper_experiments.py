"""The scripts for the paper's three experiments, in their short form, and their parts."""

import importlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

import sheaftorch as st
from tests.oracle import F64, random_sheaf


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module


@pytest.fixture
def run(example, tmp_path):
    def run(name):
        results = example(name).main(["--quick", "--output", str(tmp_path / "figures")])
        assert (tmp_path / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return results

    return run


@pytest.fixture
def made_up_data(tmp_path, monkeypatch):
    """Random prices, and a ring of cameras around a moving body, in the real files' formats."""
    monkeypatch.setenv("SHEAFTORCH_DATA", str(tmp_path))
    rng = np.random.default_rng(0)
    (tmp_path / "sp100").mkdir()
    prices = np.exp(0.01 * rng.normal(size=(60, 101)).cumsum(0))
    pd.DataFrame(prices).to_csv(tmp_path / "sp100" / "prices.csv")

    sequence = tmp_path / "panoptic" / "ring"
    (sequence / "hdPose3d_stage1_coco19").mkdir(parents=True)
    cameras = [
        {
            "type": "hd" if k else "vga",
            "resolution": [1920, 1080],
            "K": [[1400, 0, 960], [0, 1400, 540], [0, 0, 1]],
            "distCoef": [-0.2, 0.1, 0.001, -0.002, 0.01],
            "R": Rotation.from_euler("yx", [0.6 * k, 0.3]).as_matrix().tolist(),
            "t": [[0], [0], [300]],
        }
        for k in range(11)
    ]
    (sequence / "calibration_ring.json").write_text(json.dumps({"cameras": cameras}))
    pose = rng.uniform(-40, 40, (19, 3))
    for frame in 7, 8, 10:
        joints = np.column_stack([pose + 0.3 * rng.normal(size=(19, 3)), np.ones(19)])
        if frame == 8:
            joints[5] = 0, 0, 0, -1
        bodies = [{"id": 2, "joints19": joints.ravel().tolist()}]
        file = sequence / "hdPose3d_stage1_coco19" / f"body3DScene_{frame:08d}.json"
        file.write_text(json.dumps({"bodies": bodies}))
    return tmp_path


@pytest.fixture(params=["made_up_data", "data_root"])
def any_data(request):
    return request.getfixturevalue(request.param)


def test_two_cliques(run, capsys):
    errors = {name: rows[0] for name, rows in run("two_cliques").items()}
    oracle, blind = errors.pop("representation sheaf"), errors.pop("the same, blind threshold")
    assert len(errors) == 4
    for baseline in errors.values():
        assert (blind < baseline).all() and (oracle < baseline)[1:].all()
    # Keeping half the dimensions halves the noise.
    noise = 10 ** (-torch.tensor([-5, 0, 5, 10, 20]) / 10)
    assert_close(errors["dictionaries alone"], noise / 2, rtol=0.1, atol=0)
    assert "topology-masked" in capsys.readouterr().out


def test_portfolio(any_data, run):
    results = run("portfolio")
    assert results.counts == {"representation": [25, 5, 21, 9], "signal sheaf": [198, 178, 21, 182]}
    needed = {
        name: results.budgets[int((errors < 1e-20).nonzero()[0])]
        for name, errors in results.errors.items()
    }
    assert list(needed.values()) == [9, 25, 182, 198, 198]


def test_panoptic(any_data, run):
    for curves in run("panoptic").values():
        best = {name: curve[0].amin(0) for name, curve in curves.items()}
        assert (best["skeleton, low-pass"] > 3 * best["corrected, low-pass"]).all()
        assert (best["skeleton"] > 3 * best["+ soft bones (corrected)"]).all()
        assert_close(best["corrected, low-pass"], best["weighted triangulation"], rtol=0.3, atol=0)
        assert (best["sheaf as printed"] > 2 * best["+ soft bones (corrected)"]).all()


@pytest.mark.parametrize("name", ["portfolio", "panoptic"])
def test_missing_data_says_where_to_get_it(name, run, monkeypatch):
    monkeypatch.delenv("SHEAFTORCH_DATA", raising=False)
    with pytest.raises(SystemExit, match="Set SHEAFTORCH_DATA .*(Yahoo|domedb)"):
        run(name)


def test_only_the_mended_view_map_is_consistent_with_true_motion(example, made_up_data):
    panoptic, sequence = example("panoptic"), made_up_data / "panoptic" / "ring"
    ((before, after),) = panoptic.read_steps(sequence)  # frames 8 and 10 make no step
    step = panoptic.observe(
        before, before + 1e-5 * (after - before), panoptic.read_cameras(sequence)
    )
    assert (len(step.motion), step.bones.shape[1], len(step.joint)) == (18, 17, 180)
    x = torch.cat([step.motion.flatten(), step.image_motion.flatten()])
    mended, printed = (panoptic.motion_sheaf(step, as_printed=flag) for flag in (False, True))
    gaps = [sheaf.coboundary(x)[3 * 17 :].norm() / x.norm() for sheaf in (mended, printed)]
    assert gaps[0] < 1e-6 and gaps[1] > 0.1
    assert mended.global_sections().shape[1] == 3


def test_projection_follows_the_camera_model(example):
    intrinsics = [[100.0, 0, 50], [0, 200, 60], [0, 0, 1]]
    fields = intrinsics, [0.1, 0.2, 0.3, 0.4, 0.5], torch.eye(3).tolist(), [0, 0, 1.0], [300, 300]
    cameras = example("paper.studio").Cameras(*(torch.tensor([field]) for field in fields))
    points = torch.tensor([[1.2, 1.6, 1.0], [0, 0, 1], [0, 0, -3]])
    # On the image plane (0.6, 0.8): radius 1, so the radial factor is 1.8.
    u, v = 1.08 + 0.6 * 0.48 + 0.4 * 1.72, 1.44 + 0.8 * 0.48 + 0.3 * 2.28
    assert_close(cameras.project(points)[0, 0], torch.tensor([100 * u + 50, 200 * v + 60]))
    assert cameras.sees(points).flatten().tolist() == [False, True, False]


def test_the_threshold_curve_equals_projection_at_each_bandwidth(example):
    signals = example("paper.signals")
    spectrum = st.spectrum(random_sheaf(ragged=True, metrics="dense", num_edges=4).laplacian())
    noisy, clean = torch.randn(2, len(spectrum.modes), 1, dtype=F64)
    errors, kept = signals.threshold_curve(spectrum, noisy, clean)
    for k in range(len(spectrum.frequencies)):
        band = spectrum.strongest(noisy, k + 1)
        assert_close(errors[k], signals.nmse(spectrum.project(noisy, band), clean))
        assert kept[k] == spectrum.multiplicities[band].sum()


def test_graph_weights_agree_with_a_general_solver(example):
    pairs, costs = torch.triu_indices(6, 6, 1), 6 * torch.rand(15, dtype=F64)
    incidence = (torch.eye(6)[pairs[0]] - torch.eye(6)[pairs[1]]).double().numpy()

    def objective(w):
        return costs.numpy() @ w + np.sum((incidence.T * w @ incidence) ** 2)

    start, trace = np.full(15, 0.2), {"type": "eq", "fun": lambda w: 2 * w.sum() - 6}
    expected = scipy.optimize.minimize(
        objective, start, bounds=[(0, None)] * 15, constraints=trace, tol=1e-12
    ).x
    found = example("paper.glsigrep").fit_weights(torch.tensor(start), costs, pairs, 6, 150)
    assert (found == 0).any()
    assert_close(found, torch.tensor(expected), atol=1e-5, rtol=0)
