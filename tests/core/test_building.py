"""The ways to build a sheaf, to read it back and to take it apart."""

import copy
import pickle

import numpy as np
import pygsp
import pytest
import torch
from torch.testing import assert_close
from torch_geometric import EdgeIndex
from torch_geometric.utils import get_laplacian, to_dense_adj, to_undirected

import sheaftorch as st
from tests.oracle import F64, Dense, random_parts, random_sheaf


def assert_same(sheaf, parts):
    ours, expected = Dense(sheaf), Dense(parts)
    assert ours.node_dims == expected.node_dims
    assert_close((ours.B, ours.G0, ours.G1), (expected.B, expected.G0, expected.G1))
    assert_close(sheaf.laplacian().to_dense(), expected.laplacian())


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize("metrics", [None, "weights", "dense"])
def test_a_sheaf_is_read_back_in_forms_that_build_it(ragged, metrics):
    parts = random_parts(ragged=ragged, metrics=metrics)
    sheaf = st.Sheaf(**parts)
    assert isinstance(sheaf.maps, list if ragged else torch.Tensor)
    assert_same(st.Sheaf(**{name: getattr(sheaf, name) for name in parts}), parts)
    assert_same(pickle.loads(pickle.dumps(sheaf)), parts)
    assert_same(copy.deepcopy(sheaf), parts)
    assert sheaf.node_ptr.diff().tolist() == parts["node_stalk_dims"]
    assert sheaf.edge_ptr.diff().tolist() == Dense(parts).edge_dims


def test_arrays_lists_and_integers_are_accepted():
    maps = np.arange(8).reshape(1, 2, 2, 2)
    expected = st.Sheaf(torch.tensor([[0], [1]]), torch.tensor(maps, dtype=torch.float32))
    for edges in [[0], [1]], np.array([[0], [1]], np.int32), EdgeIndex([[0], [1]]):
        for form in maps, maps.tolist(), [tuple(maps[0])]:
            assert_close(st.Sheaf(edges, form).maps, expected.maps)
    mixed = st.Sheaf([[0], [1]], [(np.ones((1, 2)), [[0.1]])], edge_metric=[2])
    assert mixed.dtype == F64 and mixed.maps[0][1].item() == 0.1


def test_a_sheaf_keeps_copies():
    edges, maps, weights = torch.tensor([[0], [1]]), torch.ones(1, 2, 1, 1), torch.ones(1)
    sheaf = st.Sheaf(edges, maps, edge_metric=weights)
    for tensor in edges, maps, weights, sheaf.edge_index, sheaf.node_ptr:
        tensor.fill_(7)
    assert sheaf.laplacian().to_dense().tolist() == [[1, -1], [-1, 1]]


@pytest.mark.parametrize("ragged", [False, True])
def test_from_half_edges(ragged):
    edges = torch.tensor([[0, 0, 1, 2], [1, 3, 2, 3]])
    dims = [1, 2, 3, 2] if ragged else [2] * 4
    pairs = [tuple(torch.randn(2, dims[v], dtype=F64) for v in ends) for ends in edges.T]
    halves, order = [pair[side] for side in (0, 1) for pair in pairs], torch.randperm(8)
    maps = [halves[k] for k in order]
    sheaf = st.Sheaf.from_half_edges(
        torch.cat([edges, edges.flip(0)], 1)[:, order], maps if ragged else torch.stack(maps)
    )
    assert torch.equal(sheaf.edge_index, edges)
    assert_same(sheaf, {"edge_index": edges, "maps": pairs, "node_stalk_dims": dims})


def test_from_groups():
    wide, shared = torch.randn(2, 1, 3, dtype=F64), torch.randn(1, 2, dtype=F64)
    square, nothing = torch.randn(2, 2, 2, dtype=F64), torch.zeros(2, 0, dtype=torch.int64)
    groups = [([[0, 0], [1, 2]], wide, shared), (nothing, wide[:0], shared), ([[2], [1]], *square)]
    parts = {
        "edge_index": torch.tensor([[0, 0, 2], [1, 2, 1]]),
        "maps": [(wide[0], shared), (wide[1], shared), tuple(square)],
        "node_stalk_dims": [3, 2, 2],
    }
    assert_same(st.Sheaf.from_groups(groups), parts)


def test_from_groups_keeps_the_nodes_and_batch_of_a_topology():
    topology, eye = st.Topology([[0], [1]], batch=[0, 0, 1, 1, 1]), torch.eye(2)
    sheaf = st.Sheaf.from_groups([([[2], [3]], eye, eye), (topology, eye, -eye)])
    assert sheaf.edge_index.tolist() == [[2, 0], [3, 1]]
    assert sheaf.total_variation(torch.ones(10)).tolist() == [8, 0]


@pytest.mark.parametrize("normalization", [None, "sym", "rw"])
def test_scalar_stalks_give_pygs_laplacian(backend, normalization):
    ring = torch.stack([torch.arange(12), torch.arange(1, 13) % 12])
    edges = torch.cat([ring, torch.tensor([[0, 2, 3], [5, 9, 7]])], 1)
    edges, weights = to_undirected(edges, torch.rand(15, dtype=F64) + 0.1)
    index, values = get_laplacian(edges, weights, normalization)
    L = st.Sheaf.from_graph(edges, weights).laplacian(normalization)
    assert_close(L.to_dense(), to_dense_adj(index, edge_attr=values)[0], rtol=0, atol=1e-12)


def test_the_heat_filter_agrees_with_pygsp(backend):
    graph = pygsp.graphs.Sensor(40, seed=1)
    graph.compute_fourier_basis()
    weights, x = graph.W.tocoo(), torch.randn(40, 4, dtype=F64)
    L = st.Sheaf.from_graph(np.stack([weights.row, weights.col]), weights.data).laplacian()
    heat = st.Polynomial.approximate(lambda f: (-5 * f / graph.lmax).exp(), 25, L.lambda_max())
    expected = pygsp.filters.Heat(graph, scale=5).filter(x.numpy(), method="exact")
    assert_close(heat(x, L).numpy(), expected, rtol=0, atol=1e-10)


def test_from_graph_cleans_its_edges():
    messy = torch.tensor([[2, 1, 1, 0, 2], [1, 1, 0, 1, 1]], dtype=torch.int32)
    sheaf = st.Sheaf.from_graph(messy, [3.0, -9.0, 2.0, 2.0, 3.0], stalk_dim=2, num_nodes=4)
    assert sheaf.edge_index.tolist() == [[0, 1], [1, 2]] and sheaf.edge_metric.tolist() == [2, 3]
    assert sheaf.node_stalk_dims.tolist() == [2] * 4


def test_a_batch_equals_its_members(backend):
    star = torch.stack([torch.zeros(50, dtype=torch.int64), torch.arange(1, 51)])
    maps = torch.randn(1, 2, 3, 3, dtype=F64, requires_grad=True)
    members = [
        st.Sheaf([[0], [1]], maps),
        st.Sheaf.from_graph(star, torch.rand(50, dtype=F64) + 1, num_nodes=53),
        random_sheaf(ragged=True, metrics="dense"),
    ]
    batch = st.Sheaf.from_list([members[0], st.Sheaf.from_list(members[1:])])
    signals = [torch.randn(2, member.total_dim, 3, dtype=F64) for member in members]
    x = torch.cat(signals, 1)
    assert batch.num_graphs == 3
    for graph, (member, part) in enumerate(zip(members, signals, strict=True)):
        assert_same(batch[graph], member)
        assert_close(batch.inner(x, x)[graph], member.inner(part, part))
        assert_close(batch.total_variation(x)[graph], member.total_variation(part))
        ours, alone = batch.laplacian("rw"), member.laplacian("rw")
        assert_close(ours.inner(x, x)[graph], alone.inner(part, part))
        assert_close(batch.laplacian().lambda_max()[graph], member.laplacian().lambda_max())
    assert not torch.autograd.grad((batch.laplacian("sym") @ x)[:, 6:].sum(), maps)[0].any()


def test_subgraph():
    parts = random_parts(ragged=True, metrics="dense")
    nodes = [5, 0, 3, 2, 6]
    kept = [e for e, ends in enumerate(parts["edge_index"].T.tolist()) if set(ends) <= set(nodes)]
    expected = {
        "edge_index": parts["edge_index"][:, kept].apply_(nodes.index),
        **{name: [parts[name][e] for e in kept] for name in ("maps", "edge_metric")},
        **{name: [parts[name][v] for v in nodes] for name in ("node_stalk_dims", "node_metric")},
    }
    sheaf = st.Sheaf(**parts)
    assert_same(sheaf.subgraph(nodes), expected)
    assert_same(sheaf.subgraph(torch.ones(7, dtype=torch.bool)), parts)
    assert sheaf.subgraph([]).total_dim == 0


def test_with_maps_and_with_metrics():
    parts = random_parts(ragged=True, metrics="dense")
    doubled = [(2 * first, second) for first, second in parts["maps"]]
    sheaf = st.Sheaf(**parts)
    assert_same(sheaf.with_maps(doubled), {**parts, "maps": doubled})
    assert_same(
        sheaf.with_metrics(node_metric=parts["node_metric"]), {**parts, "edge_metric": None}
    )
    assert_same(sheaf, parts)


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_split_and_join(shape):
    sheaf = random_sheaf(ragged=True)
    x = torch.randn(*shape[:-1], sheaf.total_dim, *shape[-1:], dtype=F64)
    pieces = sheaf.split(x)
    assert [p.shape[-2 if shape else 0] for p in pieces] == sheaf.node_stalk_dims.tolist()
    assert torch.equal(sheaf.join(pieces), x)


def test_locality_order_brings_neighbours_together():
    labels = torch.randperm(300)
    path = torch.stack([labels[:-1], labels[1:]])
    ordered = st.Sheaf.from_graph(path).subgraph(st.Topology(path).locality_order())
    assert ordered.edge_index.diff(dim=0).abs().max() == 1


@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize("metrics", ["weights", "dense"])
def test_editing_what_was_read_back_leaves_the_sheaf_alone(ragged, metrics):
    sheaf = random_sheaf(ragged=ragged, metrics=metrics)
    before = sheaf.laplacian().to_dense()
    for tensor in sheaf.maps[0][0], sheaf.node_metric[0], sheaf.edge_metric[0]:
        tensor.mul_(2)
    assert torch.equal(sheaf.laplacian().to_dense(), before)


def test_lists_and_integers_adapt_to_the_sheaf_in_with_maps():
    sheaf = st.Sheaf([[0], [1]], np.ones((1, 2, 1, 1)))
    assert sheaf.with_maps([([[0.1]], [[0.2]])]).maps.flatten().tolist() == [0.1, 0.2]
    assert sheaf.with_maps(np.ones((1, 2, 1, 1), int)).dtype == F64
    assert sheaf.with_maps(torch.ones(1, 2, 1, 1)).dtype == torch.float32


def test_tensors_inside_lists_keep_their_dtype_and_gradient():
    a = torch.tensor(3.0, dtype=F64, requires_grad=True)
    x = torch.tensor([1.0, 0.0], dtype=F64)
    weighted = st.Sheaf.from_graph([[0, 1], [1, 0]], [a, a])
    assert torch.autograd.grad(weighted.total_variation(x), a)[0] == 1
    mapped = st.Sheaf([[0], [1]], [([[a], [0.1]], [[1], [a]])])
    assert mapped.maps.flatten().tolist() == [3, 0.1, 1, 3]
    assert torch.autograd.grad(mapped.total_variation(x), a)[0] == 6
