"""Every module trains under `DistributedDataParallel`, on a different graph on each rank."""

import copy

import torch

import sheaftorch as st
from tests.oracle import F64

from .cases import grid, rank, same, size, this_worlds_half
from .layers import replicated

FAMILIES = "general", "identity", "diagonal", "orthogonal", "low_rank", "rotation", "householder"
CONVS = "sheaf", "poly_sheaf", "nsd", "poly_nsd", "conn_nsd", "bunn", "attention"
LINKS = ("a", "to", "b"), ("b", "to", "b")


class Sample:
    """The last of several ranks has a graph without edges, which must not idle any parameter."""

    def __init__(self, number):
        self.edges = grid(2, 3)[:, : 0 if 0 < number == size() - 1 else 7 - number]
        self.x = torch.randn(6, 4, dtype=F64)
        self.attr = torch.randn(self.edges.shape[1], 3, dtype=F64)
        self.sheaf = st.Sheaf.from_graph(self.edges, stalk_dim=2, num_nodes=6, dtype=F64)
        self.signal, self.L = self.x.view(12, 2), self.sheaf.laplacian("sym")


class Through(torch.nn.Module):
    """A module with the call that suits it, and a weight before it in case it has none."""

    def __init__(self, module, call):
        super().__init__()
        self.module, self.call = module, call
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, sample):
        return (self.scale * self.call(self.module, sample)).sin().sum()


def _on_graph(module, sample):
    return module(sample.x, sample.edges)


def _on_sheaf(module, sample):
    return module(sample.x, sample.sheaf)


def _with_attr(module, sample):
    return module(sample.x, sample.edges, sample.attr)


def _on_signal(module, sample):
    return module(sample.signal, sample.L)


def _on_types(module, sample):
    out = module({"a": sample.x, "b": sample.x.cos()}, dict.fromkeys(LINKS, sample.edges))
    return torch.cat(list(out.values()), 1)


def _learned(module, sample):
    return module().laplacian("sym", degree_shift=1.0) @ sample.signal


class _OwnLayer(st.nn.SheafLayer):
    def forward(self, x, edge_index):
        return self.laplacian(x, edge_index) @ x.view(12, 2)


def modules():
    nn, start = st.nn, st.Sheaf.from_graph(grid(2, 3), stalk_dim=2)
    for family in FAMILIES:
        yield nn.SheafConv(4, 4, 2, family=family), _on_graph
        yield nn.NSDConv(4, 2, family=family), _on_graph
    for conv in CONVS:
        options = {"order": 2} if "poly" in conv else {}
        model = nn.SheafGNN(4, 4, 2, 3, conv=conv, **options)
        yield model, _on_sheaf if conv == "conn_nsd" else _on_graph
    yield nn.SheafGNN(4, 4, 2, conv="nsd", family="orthogonal", share_sheaf=True), _on_graph
    yield nn.SheafGNN(4, 4, 2, 3, share_weights=True, root_weight=True, jk="cat"), _on_graph
    yield nn.SheafGNN(4, 4, 2, 3, norm="layer_norm", norm_first=True, pool="mean"), _on_graph
    yield nn.SheafGNN(4, 4, 2, 3, edge_dim=3, second_linear=True), _with_attr
    yield nn.NSDConv(4, 2, add_signless=True, sum_stalks=True, edge_dim=3), _with_attr
    yield nn.SheafAttentionConv(4, 4, 2, heads=2, edge_dim=3), _with_attr
    yield nn.HeteroSheafConv(4, 2, {"a": 1, "b": 2}, LINKS), _on_types
    yield _OwnLayer(4, 2), _on_graph
    yield nn.LearnableSheaf(start, family="orthogonal"), _learned
    yield nn.LearnableSheaf(start, learn_node_metric=True, learn_edge_metric=True), _learned
    yield nn.PolynomialFilter(3, channels=2), _on_signal
    yield nn.SpectralFilter(4), _on_signal
    yield nn.SpectralProjector(cutoff=1.0, width=0.1), _on_signal
    yield nn.BandEnergies(3), _on_signal


def check_every_module():
    samples = [Sample(number) for number in range(size())]
    for module, call in this_worlds_half(modules()):
        alone = Through(module, call).double()
        shared = replicated(copy.deepcopy(alone))
        optimizer = torch.optim.SGD([*alone.parameters(), *shared.parameters()], lr=0.01)
        for _ in range(2):  # A parameter left unused by one step is reported in the next.
            optimizer.zero_grad()
            shared(samples[rank()]).backward()
            (sum(map(alone, samples)) / size()).backward()
            for name, parameter in shared.named_parameters():
                assert parameter.grad is not None, f"{name} of {module} is unused"
            same([p.grad for p in shared.parameters()], [p.grad for p in alone.parameters()])
            optimizer.step()
