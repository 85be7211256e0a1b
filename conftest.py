"""Options and fixtures for the tests and the doctests."""

import os
from pathlib import Path

import pytest
import torch

import sheaftorch as st


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the contract suite runs, e.g. cuda")


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        on_cpu = metafunc.config.getoption("--device") == "cpu"
        names = ["scatter", "numba" if on_cpu else "triton"]
        names = os.environ.get("SHEAFTORCH_TEST_BACKENDS", ",".join(names)).split(",")
        metafunc.parametrize("backend", names, indirect=True)


@pytest.fixture
def backend(request):
    """Run the test once with each backend forced."""
    with st.backend(request.param):
        yield request.param


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def data_root():
    if not os.environ.get("SHEAFTORCH_DATA"):
        pytest.skip("needs real data: set SHEAFTORCH_DATA to its folder (see docs/results.md)")
    return Path(os.environ["SHEAFTORCH_DATA"])


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace.update(torch=torch, st=st, Sheaf=st.Sheaf)
    torch.manual_seed(0)
