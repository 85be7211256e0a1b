"""The examples with neural networks, in their short form."""

import importlib
from pathlib import Path

import pytest

import sheaftorch as st


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return lambda name, *options: importlib.import_module(name).main(["--quick", *options])


def test_node_classification(run, data_root):
    accuracy = run("node_classification")
    assert accuracy["Cora", "SheafConv"] > 80
    assert accuracy["Texas", "SheafConv"] > 55


def test_a_sheaf_layer_between_pyg_layers(run, data_root):
    assert run("between_pyg_layers") > 80


def test_graph_classification(run, data_root):
    accuracy = run("graph_classification")
    assert accuracy["MUTAG", "general"] > 60
    assert accuracy["PROTEINS", "general"] > 60


def test_heterogeneous_relations_need_learned_maps(run):
    with st.backend("scatter"):  # compiling kernels for these shapes would outlast the training
        accuracy = run("heterogeneous")
    assert accuracy["general"] > 90
    assert accuracy["identity"] < 70
