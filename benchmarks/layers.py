"""Layers, forward and backward, on one large graph and on small real ones."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch_geometric.datasets import TUDataset, WebKB
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv, global_mean_pool
from torch_geometric.utils import remove_self_loops, to_undirected

import sheaftorch as st

from . import workloads
from .baselines import message_passing_layer
from .harness import Options, Row, assert_same, measure


def rows(options: Options) -> Iterator[Row]:
    yield from _large_graph(options)
    if options.is_standard:
        yield from _small_graphs(options)


def _spread_out(module: torch.nn.Module) -> torch.nn.Module:
    """Maps well away from the identity, where the baseline's `eigh` has no finite gradient."""
    for conv in module.modules():
        if isinstance(conv, st.nn.SheafLayer):
            torch.nn.init.kaiming_uniform_(conv.predictor.lin.weight)
    return module


def _same_output_and_typical_gradient(ours, theirs) -> None:
    """Autograd through `eigh` is inexact at close eigenvalues, hence the two tolerances."""
    assert_same(ours[0], theirs[0])
    assert_same(ours[1], theirs[1], tolerance=1e-2)


def _large_graph(options: Options) -> Iterator[Row]:
    count, dim, device = options.size(20_000), options.dim, options.device
    width = dim * options.channels
    edge_index = to_undirected(workloads.graph("random", count)).to(device)
    x = torch.randn(count, width, device=device, requires_grad=True)
    upstream = torch.randn_like(x)

    def step(layer: torch.nn.Module, forward: Callable[..., Tensor] | None = None):
        def run():
            out = layer(x, edge_index) if forward is None else forward(layer, x, edge_index)
            return out, *torch.autograd.grad(out, [x, *layer.parameters()], upstream)

        return run

    for conv in st.nn.SheafConv(width, width, dim), st.nn.NSDConv(width, dim):
        conv = _spread_out(conv).to(device)
        calls = {"sheaftorch": step(conv), "message passing": step(conv, message_passing_layer)}
        ours, theirs = measure(calls, options, check=_same_output_and_typical_gradient)
        share = ours.peak_bytes / theirs.peak_bytes if theirs.peak_bytes else 0
        note, limit = f"{share:.0%} of its memory", options.slack / 3
        yield Row(type(conv).__name__, ours, theirs, 8, note, share <= limit)

    gcn = step(GCNConv(width, width).to(device))
    for family in ("general", "orthogonal", "diagonal") if options.is_standard else ("general",):
        conv = _spread_out(st.nn.SheafConv(width, width, dim, family=family)).to(device)
        sides = measure({"sheaftorch": step(conv), "GCNConv": gcn}, options, check=None)
        yield Row(f"SheafConv, {family} maps", *sides, 1)


class _Classifier(torch.nn.Module):
    def __init__(self, features: int, classes: int) -> None:
        super().__init__()
        self.encoder, self.decoder = torch.nn.Linear(features, 64), torch.nn.Linear(64, classes)
        self.convs = torch.nn.ModuleList(st.nn.SheafConv(64, 64, 4) for _ in range(2))

    def loss(self, data, forward: Callable[..., Tensor]) -> Tensor:
        x = self.encoder(data.x)
        for conv in self.convs:
            x = forward(conv, x, data.edge_index).relu()
        pooled = x if data.batch is None else global_mean_pool(x, data.batch)
        return cross_entropy(self.decoder(pooled), data.y)


def _small_graphs(options: Options) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        if os.environ.get("SHEAFTORCH_DATA"):
            for part in "WebKB/texas", "TUDataset/MUTAG":  # PyG writes beside the raw files
                raw = Path(os.environ["SHEAFTORCH_DATA"], "pyg", part, "raw")
                shutil.copytree(raw, Path(folder, part, "raw"))
        elif options.quick:
            return
        texas = WebKB(f"{folder}/WebKB", "Texas")[0]
        mutag = TUDataset(f"{folder}/TUDataset", "MUTAG")
    texas.edge_index = to_undirected(remove_self_loops(texas.edge_index)[0])
    batches = list(DataLoader(mutag, batch_size=64, shuffle=True, drop_last=True))
    for name, graphs in ("Texas", [texas]), ("batches of 64 MUTAG graphs", batches):
        yield _training_step(name, [data.to(options.device) for data in graphs], options)


def _training_step(name: str, graphs: list, options: Options) -> Row:
    model = _spread_out(_Classifier(graphs[0].num_features, 5)).to(options.device)
    # A rate of 0 does all of Adam's work, and leaves both sides the same parameters.
    optimizer = torch.optim.Adam(model.parameters(), lr=0.0)

    def step(forward: Callable[..., Tensor]) -> Callable[[], Tensor]:
        stream = itertools.cycle(graphs)  # a new graph at each step, where there are several

        def run() -> Tensor:
            optimizer.zero_grad()
            loss = model.loss(next(stream), forward)
            loss.backward()
            optimizer.step()
            return loss

        return run

    calls = {
        "sheaftorch": step(torch.nn.Module.__call__),
        "message passing": step(message_passing_layer),
    }
    return Row(f"training step, {name}", *measure(calls, options), 1)
