"""Sheaves with known spectra, and dense references."""

import pytest
import scipy.linalg
import torch

import sheaftorch as st
from tests.oracle import F64, Dense

KINDS = pytest.mark.parametrize(
    ("ragged", "metrics", "normalization"),
    [
        (False, None, None),
        (False, "weights", "sym"),
        (False, None, "rw"),
        (True, "dense", None),
        (True, "dense", "sym"),
        (True, "dense", "rw"),
    ],
)


def randn(*shape, seed=0, dtype=F64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=F64).to(dtype)


def close(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def path(n):
    return torch.stack([torch.arange(n - 1), torch.arange(1, n)])


def ring(n):
    return torch.stack([torch.arange(n), (torch.arange(n) + 1) % n])


def star(n):
    return torch.stack([torch.zeros(n - 1, dtype=torch.long), torch.arange(1, n)])


def tangle(n, extra, seed=0):
    """A ring with random chords."""
    chords = torch.randint(n, (2, extra), generator=torch.Generator().manual_seed(seed))
    return torch.cat([ring(n), chords[:, chords[0] != chords[1]]], dim=1)


def connection_maps(edge_index, dim, seed=0):
    """The maps (I, O_i^T O_j) of a consistent connection."""
    frames = torch.linalg.qr(randn(int(edge_index.max()) + 1, dim, dim, seed=seed)).Q
    transport = frames[edge_index[0]].mT @ frames[edge_index[1]]
    return torch.stack([torch.eye(dim, dtype=F64).expand_as(transport), transport], dim=1)


def connection(edge_index, dim, seed=0):
    return st.Sheaf(edge_index, connection_maps(edge_index, dim, seed))


def graph(edge_index, **options):
    return st.Sheaf.from_graph(edge_index, dtype=F64, **options)


def reference(sheaf, normalization=None):
    """L, its inner product G, and SciPy's generalised eigenpairs."""
    dense = Dense(sheaf)
    matrix, inner = dense.laplacian(normalization), dense.inner(normalization)
    values, vectors = scipy.linalg.eigh((inner @ matrix).numpy(), inner.numpy())
    return matrix, inner, torch.from_numpy(values), torch.from_numpy(vectors)


def check_gradient(loss, *inputs, tolerance=1e-6, step=1e-5, directions=2):
    """Compare autograd with central differences along random directions in each input."""
    leaves = [value.detach().clone().requires_grad_() for value in inputs]
    gradients = torch.autograd.grad(loss(*leaves), leaves)
    for position, gradient in enumerate(gradients):
        for seed in range(directions):
            direction = randn(*gradient.shape, seed=100 + seed)
            direction = direction / direction.norm()
            ends = []
            for sign in (1, -1):
                moved = [value.detach() for value in inputs]
                moved[position] = moved[position] + sign * step * direction
                ends.append(loss(*moved))
            close((gradient * direction).sum(), (ends[0] - ends[1]) / (2 * step), tolerance)
