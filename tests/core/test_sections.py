import pytest
import scipy.linalg
import torch

import sheaftorch as st
from tests.oracle import F64, Dense, random_sheaf
from tests.spectral.cases import check_gradient, close, connection, graph, path, randn, ring, tangle


@pytest.mark.parametrize("seed", range(4))
def test_sections_are_the_kernel_of_the_coboundary(seed):
    sheaf = random_sheaf(seed, ragged=True, metrics="dense", num_edges=5)
    dense, basis = Dense(sheaf), sheaf.global_sections()
    kernel = torch.from_numpy(scipy.linalg.null_space(dense.B.numpy()))
    assert basis.shape == kernel.shape
    close(basis.T @ dense.G0 @ basis, torch.eye(basis.size(1), dtype=F64))
    x = randn(2, sheaf.total_dim, 3)
    weighted = kernel.T @ dense.G0
    close(sheaf.project_onto_sections(x), kernel @ (weighted @ kernel).inverse() @ weighted @ x)


@pytest.mark.parametrize(("n", "method"), [(3, "auto"), (60, "shift-invert"), (60, "lobpcg")])
def test_a_ring_with_a_sign_flip_has_none(n, method):
    maps = torch.ones(n, 2, 1, 1, dtype=F64)
    maps[0, 0] = -1
    sheaf = st.Sheaf(ring(n), maps.requires_grad_())
    basis = sheaf.global_sections(method=method)
    assert basis.shape == (n, 0)
    projected = sheaf.project_onto_sections(randn(n))
    assert not projected.any()
    assert not torch.autograd.grad(projected.sum() + basis.sum(), maps)[0].any()


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_float32_maps_at_any_scale(scale):
    line = st.Sheaf(path(1000), torch.full((999, 2, 1, 1), scale))
    close(line.global_sections().abs(), torch.full((1000, 1), 1000**-0.5), 1e-6)
    twisted = connection(tangle(200, 100), 3)
    assert twisted.with_maps((scale * twisted.maps).float()).global_sections().shape == (600, 3)


def test_batches_project_graph_by_graph():
    sheaves = [graph(path(3)), random_sheaf(0, num_edges=30), connection(ring(4), 2)]
    parts = [randn(sheaf.total_dim) for sheaf in sheaves]
    batch = st.Sheaf.from_list(sheaves)
    expected = [sheaf.project_onto_sections(x) for sheaf, x in zip(sheaves, parts, strict=True)]
    close(batch.project_onto_sections(torch.cat(parts)), torch.cat(expected))
    with pytest.raises(ValueError, match=r"sheaf\[g\]"):
        batch.global_sections()


def test_gradient_where_the_number_of_sections_is_stable():
    def loss(maps, weights, x):
        sheaf = st.Sheaf(path(4), maps, node_metric=weights)
        return (sheaf.project_onto_sections(x) + sheaf.global_sections().square().sum(1)) @ randn(
            12
        )

    check_gradient(loss, randn(3, 2, 2, 3), randn(4).exp(), randn(12, seed=1))
