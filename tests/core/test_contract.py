"""Every backend, stalk layout, metric and normalisation against the dense oracle."""

import itertools

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import sheaftorch as st
from tests.oracle import F64, Dense, random_parts

NORMALIZATIONS = [(None, 0.0), ("sym", 0.0), ("sym", 1.0), ("rw", 0.0), ("rw", 0.5)]
KINDS = list(itertools.product([False, True], [None, "weights", "dense"]))


def close(actual, expected, tolerance=1e-10):
    assert_close(actual.cpu().double(), expected, rtol=tolerance, atol=tolerance)


@pytest.fixture(params=KINDS, ids=lambda kind: f"{'ragged' if kind[0] else 'equal'}-{kind[1]}")
def parts(request):
    ragged, metrics = request.param
    return random_parts(3, num_nodes=8, num_edges=10, ragged=ragged, metrics=metrics)


@pytest.mark.parametrize(("normalization", "shift"), NORMALIZATIONS)
def test_laplacian(backend, device, parts, normalization, shift):
    oracle = Dense(parts)
    expected = oracle.laplacian(normalization, shift)
    L = st.Sheaf(**parts).to(device).laplacian(normalization, degree_shift=shift)
    D = len(expected)
    for shape in [(D,), (D, 3), (2, 1, D, 2)]:
        x = torch.randn(shape, dtype=F64)
        close(L @ x.to(device), expected @ x)
    close(L.to_dense(), expected)
    close(L.to_sparse().to_dense(), expected)
    close(torch.from_numpy(L.to_scipy().toarray()), expected)
    x, y = torch.randn(2, 2, D, 2, dtype=F64)
    inner = oracle.inner(normalization, shift)
    close(L.inner(x.to(device), y.to(device)), (x * (inner @ y)).sum(-2))
    close(inner @ expected, (inner @ expected).T)


def test_float32(backend, device, parts):
    L = st.Sheaf(**parts).to(device, torch.float32).laplacian("sym", degree_shift=1.0)
    x = torch.randn(L.dim, 3)
    result = L @ x.to(device)
    assert result.dtype == torch.float32
    close(result, Dense(parts).laplacian("sym", 1.0) @ x.double(), 2e-5)


def test_coboundary_and_its_uses(backend, device, parts):
    sheaf, oracle = st.Sheaf(**parts).to(device), Dense(parts)
    x, y = (torch.randn(2, size, 2, dtype=F64) for size in oracle.B.T.shape)
    gaps = oracle.B @ x
    terms = gaps * (oracle.G1 @ gaps)
    close(sheaf.coboundary(x.to(device)), gaps)
    adjoint = torch.linalg.solve(oracle.G0, oracle.B.T @ oracle.G1)
    close(sheaf.coboundary_adjoint(y.to(device)), adjoint @ y)
    close(sheaf.inner(x.to(device), x.to(device)), (x * (oracle.G0 @ x)).sum(-2))
    close(sheaf.total_variation(x.to(device)), terms.sum(-2))
    per_edge = torch.stack([terms[:, rows].sum(1) for rows in oracle.edges], 1)
    close(sheaf.total_variation(x.to(device), per_edge=True), per_edge)
    close(sheaf.total_variation(x[0, :, 0].to(device), per_edge=True), per_edge[0, :, 0])


@pytest.mark.parametrize("basis", ["monomial", "chebyshev"])
def test_polynomial(backend, device, parts, basis):
    matrix = Dense(parts).laplacian("rw", 0.5)
    L = st.Sheaf(**parts).to(device).laplacian("rw", degree_shift=0.5)
    coefficients, x = torch.randn(5, dtype=F64), torch.randn(2, L.dim, 2, dtype=F64)
    powers = coefficients.numpy()
    if basis == "chebyshev":
        series = np.polynomial.Chebyshev(powers, domain=[0, 2.5])
        powers = series.convert(kind=np.polynomial.Polynomial).coef
    expected = sum(c * torch.linalg.matrix_power(matrix, k) for k, c in enumerate(powers))
    close(st.Polynomial(coefficients, basis=basis, lambda_max=2.5)(x.to(device), L), expected @ x)


def as_function(parts, device, compute):
    """`compute(sheaf, x, coefficients)` as a function of one vector that moves every input."""
    sheaf = st.Sheaf(**parts)
    leaves = [torch.randn(sheaf.total_dim, 2, dtype=F64), torch.randn(4, dtype=F64)]
    leaves += [matrix for pair in parts["maps"] for matrix in pair]
    for name in ("node_metric", "edge_metric"):
        leaves += [] if parts[name] is None else list(parts[name])

    def function(flat):
        pieces = flat.split([leaf.numel() for leaf in leaves])
        x, coefficients, *rest = (p.view(v.shape) for p, v in zip(pieces, leaves, strict=True))
        maps, metrics = rest[: 2 * sheaf.num_edges], rest[2 * sheaf.num_edges :]
        moved = st.Sheaf(
            parts["edge_index"].to(device),
            list(zip(maps[::2], maps[1::2], strict=True)),
            node_stalk_dims=parts["node_stalk_dims"],
            node_metric=metrics[: sheaf.num_nodes] or None,
            edge_metric=metrics[sheaf.num_nodes :] or None,
            validate=False,
        )
        return compute(moved, x, coefficients)

    return function, torch.cat([leaf.flatten() for leaf in leaves]).to(device).requires_grad_()


@pytest.mark.parametrize(("normalization", "shift"), NORMALIZATIONS)
def test_gradients(backend, device, parts, normalization, shift):
    def compute(sheaf, x, coefficients):
        L = sheaf.laplacian(normalization, degree_shift=shift)
        if normalization is None:
            return L @ x + sheaf.coboundary_adjoint(sheaf.coboundary(x * coefficients[0]))
        return st.Polynomial(coefficients, basis="chebyshev")(x, L)

    function, point = as_function(parts, device, compute)
    # A step of 1e-6 would drown in the rounding of unshifted, ill-conditioned degree blocks.
    options = {"fast_mode": True, "eps": 1e-5, "rtol": 1e-5, "atol": 1e-8, "nondet_tol": 1e-12}
    assert gradcheck(function, point, check_forward_ad=True, **options)
    assert gradgradcheck(function, point, check_fwd_over_rev=True, **options)
