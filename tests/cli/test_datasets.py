from pathlib import Path

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from sheaftorch.cli.config import DataConfig
from sheaftorch.cli.datasets import load_dataset

from .conftest import community_graph, labelled_paths


def load(name, root=None, **options):
    return load_dataset(DataConfig(name=name, **options), root)


def assert_same(first, second):
    for name in ("x", "edge_index", "y"):
        assert torch.equal(first.graphs[0][name], second.graphs[0][name])
    for ours, theirs in zip(first.splits, second.splits, strict=True):
        assert all(map(torch.equal, ours, theirs))


def benchmark_layout(graph):
    masks = {f"{name}s": graph[name].T for name in ("train_mask", "val_mask", "test_mask")}
    return masks | {
        "node_features": graph["x"],
        "node_labels": graph["y"],
        "edges": graph["edge_index"].T,
    }


def test_every_file_layout_gives_the_same_graph():
    graph, reference = community_graph(), load("graph.npz")
    torch.save(Data(**{name: torch.tensor(value) for name, value in graph.items()}), "graph.pt")
    np.savez("benchmark.npz", **benchmark_layout(graph))
    np.savez("floats.npz", **{name: value.astype(">f8") for name, value in graph.items()})
    for name in ("graph.pt", "benchmark.npz", "floats.npz"):
        assert_same(load(name), reference)


def test_edges_become_undirected_and_simple():
    pairs = {(i, j) for i, j in community_graph()["edge_index"].T.tolist() if i != j}
    expected = sorted(pairs | {(j, i) for i, j in pairs})
    assert list(map(tuple, load("graph.npz").graphs[0].edge_index.T.tolist())) == expected


def test_normalising_signed_features_keeps_their_signs():
    x = torch.tensor(community_graph()["x"])
    torch.testing.assert_close(
        load("graph.npz", normalize=True).graphs[0].x, x / x.abs().sum(1, keepdim=True)
    )


def test_without_masks_each_labelled_node_is_tested_once():
    graph = {name: value for name, value in community_graph().items() if "mask" not in name}
    graph["y"][:30] = -1
    np.savez("bare.npz", **graph)
    dataset = load("bare.npz")
    assert sorted(torch.cat([s.test for s in dataset.splits]).tolist()) == list(range(30, 60))
    for split in dataset.splits:
        assert sorted(torch.cat(split).tolist()) == list(range(30, 60))
        assert sorted(dataset.labels[split.test].tolist()) == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "train_mask",
            lambda mask: mask[:-1],
            "train_mask has shape [59, 2], but the graph has 60",
        ),
        ("val_mask", lambda mask: mask.T, "val_mask has shape [2, 60]"),
        ("val_mask", lambda mask: np.arange(60), "val_mask must hold true or false, found 2"),
        ("val_mask", np.zeros_like, "val_mask of split 0 selects nothing"),
        ("val_mask", lambda mask: mask[:, [0, 1, 0]], "disagree on the number of splits"),
        ("test_mask", np.ones_like, "and test_mask of split 0; keep it in one"),
        ("test_mask", None, "test_mask is missing"),
        ("x", None, "x is missing"),
        ("x", lambda x: np.where(x == x[4, 2], np.nan, x), "x is nan at node 4, feature 2"),
        ("x", lambda x: x.astype(str), "x must be an array of real numbers"),
        ("x", lambda x: x.astype(object), "cannot read bad.npz"),
        ("y", lambda y: y[1:], "y must hold 60 class numbers"),
        ("y", lambda y: y / 2, "y must hold integers, found 0.5"),
        ("y", lambda y: y - 1, "node 0, whose y is negative"),
        ("y", lambda y: y * 10**9, "number the classes from 0"),
        ("edge_index", np.transpose, "edge_index must have shape [2, edges]"),
        ("edge_index", lambda edges: edges + 1, "edge_index names node 60"),
    ],
)
def test_a_bad_array_is_named_in_one_line(refusal, name, change, message):
    graph = community_graph()
    value = graph.pop(name)
    np.savez("bad.npz", **graph, **({name: change(value)} if change else {}))
    assert message in refusal("train config.yaml --data.name bad.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--data.name absent.npz", "there is no file absent.npz"),
        ("--data.name texsa", "did you mean texas?"),
        ("--data.name texas --root absent", "there is no folder absent"),
        ("--data.name texas --root .", "texas could not be read from ."),
        ("--data.name minesweeper --root .", "no network"),
        ("--data.metric roc_auc", "needs the classes 0 and 1"),
    ],
)
def test_missing_data_is_named_in_one_line(refusal, options, message):
    assert message in refusal(f"train config.yaml {options}")


@pytest.mark.parametrize("name", ["graph.npz", "paths.pt"])
@pytest.mark.parametrize("length", [0, 100])
def test_a_truncated_file_is_refused(refusal, name, length):
    Path(name).write_bytes(Path(name).read_bytes()[:length])
    assert f"cannot read {name}" in refusal(f"train config.yaml --data.name {name}")


def test_no_code_in_a_data_file_is_run(refusal, workspace):
    class Touch:
        def __reduce__(self):
            return Path.touch, (workspace / "ran",)

    torch.save(Touch(), "code.pt")
    assert "cannot read code.pt" in refusal("train config.yaml --data.name code.pt")
    assert not (workspace / "ran").exists()


def test_the_bad_graph_of_a_list_is_named(refusal):
    graphs = labelled_paths()
    graphs[7].y = torch.tensor([0, 1])
    torch.save(graphs, "paths.pt")
    assert "graph 7: y must hold 1" in refusal("train config.yaml --data.name paths.pt")


def test_named_sets_are_read_without_writing_to_the_root(workspace):
    molecules = workspace / "root/TUDataset/MUTAG/raw"
    molecules.mkdir(parents=True)
    tables = {
        "A": [f"{2 * graph + 1}, {2 * graph + 2}" for graph in range(12)],
        "graph_indicator": [node // 2 + 1 for node in range(24)],
        "graph_labels": [-1, 1] * 6,
    }
    for name, rows in tables.items():
        (molecules / f"MUTAG_{name}.txt").write_text("".join(f"{row}\n" for row in rows))
    pages = workspace / "root/Heterophilous/chameleon_filtered/raw"
    pages.mkdir(parents=True)
    np.savez(pages / "chameleon_filtered.npz", **benchmark_layout(community_graph()))
    before = set(workspace.rglob("*"))

    assert load("MUTAG", "root").labels.tolist() == [0, 1] * 6
    assert_same(load("Chameleon-filtered", "root"), load("graph.npz"))
    assert set(workspace.rglob("*")) == before


@pytest.mark.parametrize(
    ("name", "sizes"),
    [("texas", [87, 59, 37]), ("cora", [1192, 796, 497]), ("minesweeper", [5000, 2500, 2500])],
)
def test_named_sets_have_their_standard_splits(data_root, name, sizes):
    dataset = load(name, str(data_root / "pyg"))
    assert len(dataset.splits) == 10
    assert [len(index) for index in dataset.splits[0]] == sizes
    assert dataset.metric == ("roc_auc" if name == "minesweeper" else "accuracy")
