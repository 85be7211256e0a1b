import sys

import networkx as nx
import numpy as np
import pytest
import torch

import sheaftorch as st
from sheaftorch.data import from_networkx, to_networkx
from tests.data.comparison import assert_same_sheaf
from tests.oracle import F64, random_sheaf


@pytest.mark.parametrize("metrics", [None, "weights", "dense"])
@pytest.mark.parametrize("ragged", [False, True])
def test_round_trip_keeps_loops_parallel_edges_order_and_batch(ragged, metrics):
    sheaf = random_sheaf(num_edges=30, ragged=ragged, metrics=metrics)
    for case in sheaf, st.Sheaf.from_list([sheaf, sheaf.subgraph([0])]), sheaf.to(torch.float32):
        with torch.device("meta"):
            found = from_networkx(to_networkx(case))
        assert_same_sheaf(found, case)


@pytest.mark.parametrize("weight", ["weight", None])
def test_a_plain_graph_has_the_laplacian_of_networkx(weight):
    graph = nx.les_miserables_graph()
    graph.add_node("alone")
    found = from_networkx(graph, stalk_dim=2, weight=weight, dtype=F64).laplacian().to_dense()
    expected = nx.laplacian_matrix(graph, weight=weight).toarray()
    np.testing.assert_allclose(found, np.kron(expected, np.eye(2)))


def test_maps_follow_their_nodes_and_attributes_may_be_partial():
    graph = nx.Graph()
    graph.add_nodes_from("abc")
    graph.add_edge("b", "a", maps={"b": [[2]], "a": [[1, 3]]}, metric=[[2.0]])
    graph.add_edge("c", "b", weight=5)
    x = torch.tensor([1.0, 1.0, 1.0, 2.0])
    assert from_networkx(graph).total_variation(x, per_edge=True).tolist() == [8, 5]


def test_graphs_without_edges():
    assert from_networkx(nx.Graph()).num_nodes == 0
    sheaf = st.data.random_sheaf([], [0, 2])
    assert_same_sheaf(from_networkx(to_networkx(sheaf)), sheaf)


def test_editing_the_graph_leaves_the_sheaf():
    sheaf = st.Sheaf.from_graph([[0], [1]])
    to_networkx(sheaf).edges[0, 1, 0]["maps"][0][:] = 7
    assert (sheaf.maps == 1).all()


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"maps": ([[1.0, 0.0]], [[1.0]])}, "dictionary"),
        ({"maps": {"a": [[1.0]], "b": [[1.0]]}}, "node 'a'.*2 columns"),
        ({}, r"\('a', 'b'\).*needs maps"),
    ],
)
def test_errors_use_the_labels_of_the_graph(attributes, message):
    graph = nx.Graph()
    graph.add_node("a", stalk_dim=2)
    graph.add_edge("a", "b", **attributes)
    with pytest.raises(ValueError, match=message):
        from_networkx(graph)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match=r"\[networkx\]"):
        to_networkx(random_sheaf())
