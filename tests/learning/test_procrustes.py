import pytest
import scipy.linalg
import torch
from torch.overrides import TorchFunctionMode

import sheaftorch as st
from sheaftorch.learning import edge_residuals, fit_procrustes, select_edges
from tests.oracle import F64, Dense, random_sheaf

PATH = [[0, 1], [1, 2]]


def planted(num_nodes, count, noise):
    edge_index, _ = st.data.random_geometric_graph(num_nodes)
    truth = st.data.connection_sheaf(edge_index, 3, reflections=True)
    x = st.data.smooth_signals(truth, count)
    return truth, x + noise * torch.randn_like(x)


def laplacian_error(found, truth):
    found, truth = found.laplacian().to_dense(), truth.laplacian().to_dense()
    return float(torch.dist(found, truth) / truth.norm())


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_recovers_a_planted_connection_sheaf_on_200_nodes(missing):
    truth, x = planted(200, 200, noise=0.5)
    x[torch.rand_like(x) < missing] = torch.nan
    assert laplacian_error(fit_procrustes(x, truth.edge_index, 3), truth) < 0.1


def test_equals_scipy(backend):
    x = torch.randn(9, 10, dtype=F64)
    sheaf, parts = fit_procrustes(x, PATH, 3), x.view(3, 3, 10)
    for edge, (first, second) in enumerate(sheaf.maps):
        expected, _ = scipy.linalg.orthogonal_procrustes(parts[edge + 1].T, parts[edge].T)
        torch.testing.assert_close(first, torch.eye(3, dtype=F64))
        torch.testing.assert_close(second, torch.from_numpy(expected).T)


def test_rotations_equal_scipy():
    from scipy.spatial.transform import Rotation

    x = torch.randn(6, 10, dtype=F64)
    x[3:] = -x[:3] + 0.3 * x[3:]
    expected = Rotation.align_vectors(x[:3].T.numpy(), x[3:].T.numpy())[0].as_matrix()
    found = fit_procrustes(x, [[0], [1]], 3, reflections=False).maps[0, 1]
    torch.testing.assert_close(found, torch.from_numpy(expected))
    assert fit_procrustes(x, [[0], [1]], 3).maps[0, 1].det() < 0


@pytest.mark.parametrize(
    ("stalks", "sizes"), [("smaller", [2, 3, 0]), ("larger", [4, 4, 3]), (2, [2, 2, 0])]
)
def test_ragged_maps_are_orthonormal_and_optimal(backend, stalks, sizes):
    x = torch.randn(9, 12, dtype=F64)
    sheaf = fit_procrustes(x, [[0, 1, 2], [1, 2, 3]], [2, 4, 3, 0], stalks)
    assert sheaf.edge_stalk_dims.tolist() == sizes
    parts = sheaf.split(x)
    for edge, (first, second) in enumerate(sheaf.maps):
        moments = parts[edge] @ parts[edge + 1].T
        best = torch.linalg.svdvals(moments)[: sizes[edge]].sum()
        torch.testing.assert_close((first @ moments @ second.T).trace(), best)
        for values in map(torch.linalg.svdvals, (first, second)):
            torch.testing.assert_close(values, torch.ones_like(values))


@pytest.mark.parametrize("scale", [1.0, 0.0, 1e30, 1e-30])
def test_one_sample_in_three_dimensions_gives_orthogonal_maps(scale):
    x = (scale * torch.randn(9)).requires_grad_()
    maps = fit_procrustes(x, PATH, 3).maps
    torch.testing.assert_close(maps @ maps.mT, torch.eye(3).expand_as(maps))
    assert torch.autograd.grad(maps.sum(), x)[0].isfinite().all()


def test_a_2048_by_4_stiefel_map_needs_no_square_intermediate():
    class Largest(TorchFunctionMode):
        entries = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            for item in result if isinstance(result, tuple) else [result]:
                if isinstance(item, torch.Tensor):
                    self.entries = max(self.entries, item.numel())
            return result

    frame, small = torch.linalg.qr(torch.randn(2048, 4)).Q, torch.randn(4, 8)
    x = torch.cat([frame @ small, small]).requires_grad_()
    with Largest() as largest:
        sheaf = fit_procrustes(x, [[0], [1]], [2048, 4])
    torch.testing.assert_close(sheaf.maps[0][0], frame.T)
    assert largest.entries < 2048 * 32


@pytest.mark.parametrize(
    ("dims", "options"),
    [
        ([3, 3, 3], {}),
        ([3, 3, 3], {"reflections": False}),
        ([2, 4, 3], {"edge_stalk_dims": "larger", "center": True}),
        ([3, 4, 3], {"edge_stalk_dims": 2}),
    ],
)
def test_gradient_equals_finite_differences(dims, options):
    x = torch.randn(sum(dims), 6, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: fit_procrustes(x, PATH, dims, **options).laplacian().to_dense(), x, fast_mode=True
    )


def test_gradient_at_repeated_singular_values_and_no_second_derivative():
    x = torch.eye(3, dtype=F64).repeat(3, 1).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: fit_procrustes(x, PATH, 3).maps, x)
    (gradient,) = torch.autograd.grad(fit_procrustes(x, PATH, 3).maps.sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError):
        gradient.sum().backward()


def test_messy_edges_masks_offsets_and_leading_axes():
    x, observed = torch.randn(6, 12), torch.rand(6, 12) < 0.8
    clean = fit_procrustes(x.where(observed, torch.nan), PATH, 2, center=True)
    messy = torch.tensor([[2, 1, 0, 1, 1], [1, 1, 1, 0, 2]], dtype=torch.int32)
    shifted, mask = (y.view(6, 3, 4).transpose(0, 1) for y in (x + 5, observed))
    with torch.device("meta"):
        found = fit_procrustes(shifted, messy, 2, observed=mask, center=True)
    torch.testing.assert_close(found.maps, clean.maps)
    assert fit_procrustes(x, [], [1, 5]).laplacian().to_dense().count_nonzero() == 0


@pytest.mark.parametrize(
    ("x", "dims", "error", "message"),
    [
        (torch.ones(7, 4), 2, ValueError, r"\[7, 4\]"),
        (torch.ones(7, 4), [2, 2, 2], ValueError, r"\[7, 4\]"),
        (torch.ones(4, 4), 2, ValueError, "out of range"),
        (torch.ones(6, 0), 2, ValueError, "no samples"),
        (torch.ones(6, 2).long(), 2, TypeError, "floating-point"),
        (torch.tensor([0, 0, 0, torch.inf, 0, 0]), 2, ValueError, "coordinate 1 of node 1"),
    ],
)
def test_bad_signals(x, dims, error, message):
    with pytest.raises(error, match=message):
        fit_procrustes(x, PATH, dims)


def test_residuals_equal_the_formula_over_complete_samples():
    sheaf = random_sheaf(ragged=True, metrics="dense")
    dense, x = Dense(sheaf), torch.randn(sheaf.total_dim, 9, dtype=F64)
    x[0, :4] = torch.nan
    expected = []
    for pair, maps, metric in zip(sheaf.edge_index.T, sheaf.maps, sheaf.edge_metric, strict=True):
        start = 4 if 0 in pair else 0
        a, b = (f @ x[dense.nodes[node], start:] for f, node in zip(maps, pair, strict=True))
        gap, first, second = ((y.T @ metric @ y).trace() for y in (a - b, a, b))
        expected.append(gap / (first + second))
    torch.testing.assert_close(edge_residuals(x, sheaf), torch.stack(expected))
    assert (edge_residuals(torch.zeros_like(x), sheaf) == 1).all()


def test_selection_from_all_pairs_finds_a_planted_tree():
    nodes = torch.arange(1, 40)
    tree = torch.stack([(torch.rand(39) * nodes).long(), nodes])
    truth = st.data.connection_sheaf(tree, 3)
    x = st.learning.GaussianSheaf(truth, 0.1).requires_grad_(False).sample(3000)
    with torch.device("meta"):
        found = select_edges(x, fit_procrustes(x, None, 3), connected=True)
    assert torch.equal(found.edge_index, truth.edge_index)
    assert laplacian_error(found, truth) < 0.1


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({"num_edges": 2}, [[0, 1], [1, 2]]),
        ({"num_edges": 0}, []),
        ({"threshold": 0.006}, [[0, 1], [1, 2]]),
        ({"per_node": 1}, [[0, 1], [1, 2], [2, 3]]),
        ({"per_node": 1, "threshold": 0.1}, [[0, 1], [1, 2]]),
        ({"num_edges": 3}, [[0, 1], [0, 2], [1, 2]]),
        ({"num_edges": 3, "connected": True}, [[0, 1], [1, 2], [2, 3]]),
        ({"num_edges": 4, "connected": True}, [[0, 1], [0, 2], [1, 2], [2, 3]]),
    ],
)
def test_selection_rules_apply_per_graph(rules, expected):
    complete = st.Sheaf.from_graph(torch.triu_indices(4, 4, 1), torch.arange(1.0, 7.0))
    x = torch.tensor([1.0, 1.1, 1.2, 5.0])
    found = select_edges(x, complete, **rules)
    assert found.edge_index.T.tolist() == expected
    both = select_edges(torch.cat([x, x]), st.Sheaf.from_list([complete] * 2), **rules)
    assert both[1].edge_index.T.tolist() == expected
    weights = complete.laplacian().to_dense()[tuple(found.edge_index)]
    torch.testing.assert_close(found.laplacian().to_dense()[tuple(found.edge_index)], weights)


def test_a_forest_takes_the_better_parallel_edge_and_no_loop():
    maps = torch.tensor([[1.0, 3.0], [1.0, 1.0], [1.0, 1.1]]).view(3, 2, 1, 1)
    sheaf = st.Sheaf([[0, 0, 1], [1, 0, 0]], maps)
    assert select_edges(torch.ones(2), sheaf, connected=True).edge_index.tolist() == [[1], [0]]
    edgeless = st.Sheaf.from_graph([], num_nodes=2)
    assert select_edges(torch.ones(2), edgeless, 1, per_node=1, connected=True).num_edges == 0
    with pytest.raises(ValueError, match="at least one"):
        select_edges(torch.ones(2), sheaf)


def test_all_pairs_of_too_many_nodes_are_refused_before_allocating():
    with pytest.raises(ValueError, match="knn_graph"):
        fit_procrustes(torch.ones(2_000_000), None, 1)


def test_fits_keep_a_batch_and_equal_its_graphs():
    x = torch.randn(10, 200, dtype=F64)
    both = st.Topology([[0, 1, 3], [1, 2, 4]], batch=[0, 0, 0, 1, 1])
    alone = x[6:], [[0], [1]], 2
    torch.testing.assert_close(fit_procrustes(x, both, 2)[1].maps, fit_procrustes(*alone).maps)
    models = [st.learning.fit_gaussian(*a, tolerance=1e-9) for a in ((x, both, 2), alone)]
    assert models[0].sheaf.num_graphs == 2
    found = models[0].precision()[6:, 6:]
    torch.testing.assert_close(found, models[1].precision(), rtol=0, atol=1e-3)
