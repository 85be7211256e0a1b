"""Polynomial and spectral modules, against functions of the dense matrix."""

import copy

import pytest
import torch
from scipy.optimize import brentq
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

import sheaftorch as st
from tests.nn import dense
from tests.nn.cases import assert_same, features, gradients, ring, trained

MODULES = {
    "polynomial": lambda: st.nn.PolynomialFilter(3),
    "polynomial per channel": lambda: st.nn.PolynomialFilter(3, channels=2),
    "hard k": lambda: st.nn.SpectralProjector(k=6),
    "hard cutoff": lambda: st.nn.SpectralProjector(cutoff=0.5),
    "soft k": lambda: st.nn.SpectralProjector(k=5, width=0.1),
    "soft cutoff": lambda: st.nn.SpectralProjector(cutoff=0.5, width=0.1),
    "response": lambda: st.nn.SpectralFilter(4),
    "response per channel": lambda: st.nn.SpectralFilter(4, channels=2),
    "energies": lambda: st.nn.BandEnergies(3),
    "hard energies": lambda: st.nn.BandEnergies([0.3, 0.9], width=0.0),
}


def delta(sheaf):
    return sheaf.laplacian("sym", degree_shift=1.0)


def ring_sheaf(nodes, dim=2):
    return st.Sheaf(ring(nodes), features(2 * nodes * dim, dim, nodes).view(nodes, 2, dim, dim))


def windows(values, cutoffs, width):
    below = [
        torch.sigmoid((c - values) / width) if width else (values <= c).double() for c in cutoffs
    ]
    return torch.stack([below[0], *(b - a for a, b in zip(below, [*below[1:], 1], strict=True))], 1)


def expected_output(name, module, matrix, x):
    if name.startswith("polynomial"):
        terms = dense.chebyshev(matrix, 3)
        return sum(c * (t @ x) for c, t in zip(module.coefficients, terms, strict=True))
    values, vectors = torch.linalg.eigh(matrix)
    modes = vectors.T @ x
    if name.endswith("energies"):
        bands = ([0.3, 0.9], 0) if "hard" in name else ([2 / 3, 4 / 3], 0.05)
        return windows(values, *bands).T @ modes**2
    if name.startswith("response"):
        gains = windows(values, [0.5, 1.0, 1.5], 0.125) @ module.gains
    elif name == "hard k":
        gains = torch.arange(len(values)) < 6
    elif name == "soft k":
        level = brentq(
            lambda c: torch.sigmoid((c - values) / 0.1).sum().item() - 5, -1, 3, xtol=1e-15
        )
        gains = torch.sigmoid((level - values) / 0.1)
    else:
        gains = windows(values, [0.5], module.width)[:, 0]
    return vectors @ (gains.view(len(values), -1) * modes)


@pytest.mark.parametrize("name", MODULES)
def test_equals_the_dense_function(name):
    module, sheaf, x = trained(MODULES[name]()), ring_sheaf(5), features(10, 2)
    matrix = dense.delta(sheaf.edge_index.T.tolist(), sheaf.maps, [2] * 5)
    with torch.device("meta"):
        out = module(x, delta(sheaf))
    expected = expected_output(name, module, matrix, x)
    assert_same(out, expected)
    assert_same(module(torch.stack([x, x]), delta(sheaf))[1], expected)
    if parameters := list(module.parameters()):
        assert_same(gradients(out, parameters), gradients(expected, parameters))
    assert_same(copy.deepcopy(module)(x, delta(sheaf)), out)


@pytest.mark.parametrize("name", MODULES)
def test_a_batch_of_unequal_graphs_equals_its_graphs(name):
    """The last graph has fewer modes than k."""
    module, sheaves = trained(MODULES[name]()), [ring_sheaf(5), ring_sheaf(4, 3), ring_sheaf(3, 1)]
    signals = [features(sheaf.total_dim, 2) for sheaf in sheaves]
    out = module(torch.cat(signals), delta(st.Sheaf.from_list(sheaves)))
    singles = [module(x, delta(sheaf)) for x, sheaf in zip(signals, sheaves, strict=True)]
    assert_same(out, torch.stack(singles) if name.endswith("energies") else torch.cat(singles))
    if name.endswith(" k"):
        assert_same(singles[2], signals[2])


@pytest.mark.parametrize("name", MODULES)
def test_gradients_on_the_identity_sheaf_of_a_square(name):
    module, x = trained(MODULES[name]()), features(8, 2).requires_grad_()
    maps = torch.eye(2, dtype=x.dtype).repeat(4, 2, 1, 1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, maps: module(x, delta(st.Sheaf(ring(4), maps))), (x, maps), fast_mode=True
    )


@pytest.mark.parametrize("name", MODULES)
def test_half_precision_signals_under_autocast(name):
    module, x, sheaf = MODULES[name](), features(10, 2).float(), ring_sheaf(5).to(torch.float32)
    expected = module(x, delta(sheaf))
    with torch.autocast("cpu", torch.bfloat16):
        assert (module(x.bfloat16(), delta(sheaf)) - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("name", ["polynomial per channel", "response"])
def test_learned_filters_start_and_reset_as_the_identity(name):
    module, x = trained(MODULES[name]()), features(10, 2)
    module.reset_parameters()
    assert_same(module(x, delta(ring_sheaf(5))), x)


def test_a_soft_rank_is_the_trace_and_tends_to_the_hard_projector():
    eye, laplacian = torch.eye(10).double(), delta(ring_sheaf(5))
    assert_same(st.nn.SpectralProjector(k=3, width=0.3)(eye, laplacian).trace().item(), 3.0)
    sharp = st.nn.SpectralProjector(k=3, width=1e-5)(eye, laplacian)
    assert_same(sharp, st.nn.SpectralProjector(k=3)(eye, laplacian))
    capped = st.nn.SpectralProjector(cutoff=2.0, max_modes=3)(eye, laplacian)
    assert_same(capped, sharp)


def twisted_signals(nodes):
    """Noisy sections of a ring whose nodes see them through a quarter turn or not, by colour."""
    colour = torch.randint(2, (nodes,))
    frames = torch.stack([torch.eye(2), torch.tensor([[0.0, -1.0], [1.0, 0.0]])])[colour]
    clean = frames @ torch.randn(2, 8)
    noisy = clean + 0.5 * torch.randn_like(clean)
    return Data(x=torch.eye(2)[colour], edge_index=ring(nodes), clean=clean, noisy=noisy)


@pytest.mark.parametrize("band", [{"k": 2}, {"cutoff": 0.15}], ids=str)
def test_training_through_a_soft_projector_lowers_a_denoising_loss(band):
    layer, projector = (
        st.nn.SheafLayer(2, 2, family="rotation"),
        st.nn.SpectralProjector(**band, width=0.05),
    )
    torch.nn.init.zeros_(layer.predictor.lin.weight)  # exactly the identity sheaf
    training, unseen = ([twisted_signals(5 + g % 4) for g in range(8)] for _ in range(2))

    def loss(batch):
        laplacian = layer.laplacian(batch.x, batch.edge_index, batch=batch.batch)
        return (
            (projector(batch.noisy.flatten(0, 1), laplacian) - batch.clean.flatten(0, 1))
            .square()
            .mean()
        )

    (test,) = DataLoader(unseen, batch_size=8)
    before, optimizer = loss(test), torch.optim.Adam(layer.parameters(), lr=0.02)
    for _ in range(8):
        for batch in DataLoader(training, batch_size=4, shuffle=True):
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
    assert loss(test) < 0.4 * before


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.nn.SpectralProjector(), "exactly one"),
        (lambda: st.nn.SpectralProjector(k=2, cutoff=1.0), "exactly one"),
        (lambda: st.nn.SpectralProjector(k=0), "k must be at least 1"),
        (lambda: st.nn.SpectralProjector(k=2, width=-1.0), "width"),
        (lambda: st.nn.BandEnergies([1.0, 0.5]), "increasing"),
        (lambda: st.nn.PolynomialFilter(-1), "order"),
        (lambda: st.nn.PolynomialFilter(2, lambda_max=0.0), "lambda_max"),
        (
            lambda: st.nn.PolynomialFilter(2)(
                torch.ones(4), st.Sheaf.from_graph(ring(4)).laplacian()
            ),
            "lambda_max",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
