"""Two and three real processes. One launch serves every test here; see world.py."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from . import world

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="the ranks are forked"),
    pytest.mark.xdist_group("worlds"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("worlds")
    command = [sys.executable, "-m", "tests.distributed.world", str(folder)]
    subprocess.run(command, cwd=ROOT, check=True, timeout=6 * world.PATIENCE)
    return folder


def outcomes(folder, name, size, check):
    return [world.outcomes(folder, name, rank).get(check) for rank in range(size)]


@pytest.mark.parametrize("check", world.CHECKS)
@pytest.mark.parametrize("size", world.SIZES)
def test_on_every_rank(folder, size, check):
    found = outcomes(folder, f"world{size}", size, check)
    errors = [outcome["error"] for outcome in found if outcome and "error" in outcome]
    assert not errors, "\n".join(errors)
    assert all(found), "a rank crashed, or an earlier check ended this world"


@pytest.mark.parametrize("run, lost", [("death", 1), ("death_while_saving", 0), ("stall", 2)])
def test_the_others_fail_when_a_rank_is_lost(folder, run, lost):
    found = outcomes(folder, run, 3, run)
    assert found.pop(lost) is None
    for outcome in found:
        assert "gloo" in outcome["error"].splitlines()[-1]
        assert outcome["seconds"] < world.PATIENCE
    if run == "stall":
        assert any("Timed out" in outcome["error"] for outcome in found)


def test_training_resumes_as_if_nothing_had_happened(folder):
    resumed, undisturbed = (outcomes(folder, run, 3, run) for run in ("resumed", "undisturbed"))
    for ours, theirs in zip(resumed, undisturbed, strict=True):
        assert (ours["value"][0], theirs["value"][0]) == (4, 0)
        assert ours["value"][1] == pytest.approx(theirs["value"][1], rel=0, abs=1e-13)


def test_the_example_under_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    done = subprocess.run(
        [sys.executable, "-m", *launcher.split(), ROOT / "examples/distributed.py", "--side", "24"],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": world.LOOPBACK, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=2 * world.PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    [summary] = [line for line in done.stdout.splitlines() if "held-out accuracy" in line]
    assert float(summary.split()[-1]) > 0.85
