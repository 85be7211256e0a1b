"""Options and fixtures for the tests and the doctests."""

import os
from pathlib import Path

import pytest
import torch

import sheaftorch as st
from sheaftorch.kernels import backends, scatter_backend

# Without a GPU, Triton's interpreter runs the kernels on CPU tensors.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

# A comma-separated list here runs every test that takes a backend with exactly those.
CHOSEN_BACKENDS = os.environ.get("SHEAFTORCH_TEST_BACKENDS")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the contract suite runs, e.g. cuda")
    parser.addoption("--torch-scatter", action="store_true", help="insist on torch-scatter")


def pytest_configure(config):
    if config.getoption("--torch-scatter") and scatter_backend.segment_sum() is None:
        raise pytest.UsageError("--torch-scatter was given, but torch_scatter cannot be imported")


def pytest_generate_tests(metafunc):
    if "backend" not in metafunc.fixturenames:
        return
    test = metafunc.definition
    on_gpu = metafunc.config.getoption("--device") != "cpu" and "device" in metafunc.fixturenames
    if CHOSEN_BACKENDS:
        names = CHOSEN_BACKENDS.split(",")
    elif on_gpu or test.path.name == "test_backends.py":  # test_products.py covers Numba
        names = ["scatter", "triton"]
    elif test.path.name == "test_contract.py" and test.name != "test_gradients":
        # A gradient check takes the interpreter half a minute, so test_backends.py compares
        # Triton's derivatives with those of scatter instead.
        names = ["scatter", "numba", "triton"]
    else:
        names = ["scatter", "numba"]
    metafunc.parametrize("backend", names, indirect=True)


@pytest.fixture
def backend(request):
    """Run the test once with each backend forced."""
    device = torch.empty(0, device=request.config.getoption("--device")).device
    if request.param == "triton":
        interpreting = pytest.importorskip("triton").knobs.runtime.interpret
        if device.type == "cpu" and not interpreting:
            pytest.skip("needs --device cuda or TRITON_INTERPRET=1")
    with st.backend(request.param):
        yield request.param
    if request.param == "triton":
        # Its fallback would let a broken kernel pass.
        assert backends.guard(device).failure is None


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
