"""The index work behind the other ways to build a sheaf, and to take one apart."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.tracing import can_check_values, index_work, unwrap
from ..linalg.blocks import Blocks
from ..linalg.layout import Layout
from .graph import Graph, SimpleGraph
from .inputs import first_true, name_edge, read_floats
from .structure import Structure
from .topology import read_graph, read_index


@index_work
def pair_half_edges(given: Graph) -> tuple[SimpleGraph, Tensor]:
    """The simple graph of doubled edges, and the column that holds each of its half-edges."""
    source, target = given.edge_index
    if (column := first_true(source == target)) is not None:
        raise ValueError(
            f"from_half_edges takes no self-loops, but {name_edge(given, column)} is one. Remove "
            "it, or use Sheaf(...)."
        )
    graph = SimpleGraph(given)
    half = 2 * graph.merged + (source > target)
    counts = half.bincount(minlength=2 * graph.num_edges)
    for fault, found in ("is repeated", counts[half] > 1), ("has no reverse", counts[half ^ 1] < 1):
        if (column := first_true(found)) is not None:
            raise ValueError(
                f"{name_edge(given, column)} {fault}. from_half_edges needs each edge exactly "
                "once in each direction."
            )
    return graph, half.argsort()


def merge_weights(graph: SimpleGraph, weights: Tensor) -> Tensor:
    """One weight per edge, from those of the columns merged into it, which must agree."""
    if weights.ndim != 1:
        raise ValueError(f"edge_weight must have shape [E], but has {list(weights.shape)}.")
    mean = graph.merge_edge_attr(weights, "edge_weight")
    if can_check_values():
        given, agreed = graph.drop_loops(weights, "edge_weight"), mean[graph.merged]
        tolerance = 4 * torch.finfo(weights.dtype).eps * graph.repeats[graph.merged] * agreed
        faults = {
            "positive and finite": ~((given > 0) & given.isfinite()),
            "the same in both directions and on repeats": (given - agreed).abs() > tolerance,
        }
        for rule, found in faults.items():
            if (column := first_true(found)) is not None:
                edge = int(graph.merged[column])
                raise ValueError(
                    f"edge_weight must be {rule}, but edge "
                    f"{tuple(graph.edge_index[:, edge].tolist())} has "
                    f"{unwrap(given[graph.merged == edge].detach()).tolist()}."
                )
    return mean


def join_groups(groups: Sequence[Any]) -> tuple[Tensor, Blocks]:
    """The edges of `(edge_index, F_i, F_j)` groups, one after another, and their maps."""
    groups = list(groups)
    if not groups or any(len(group) != 3 for group in groups):
        raise ValueError("groups must hold at least one triple (edge_index, F_i, F_j).")
    edges = [read_graph(group[0]).edge_index for group in groups]
    sides = read_floats([side for group in groups for side in group[1:]], "groups")
    device, stacks, start = sides[0].device, [], 0
    for number, pairs in enumerate(edges):
        count = pairs.shape[1]
        halves = 2 * torch.arange(start, start + count, device=device)
        for end, maps in enumerate(sides[2 * number : 2 * number + 2]):
            if maps.ndim != 2 and (maps.ndim != 3 or len(maps) != count):
                raise ValueError(
                    f"Group {number} has {count} edges, so its maps must be [{count}, d_e, d_v] "
                    f"or one matrix for all, but are {list(maps.shape)}."
                )
            stacks.append((halves + end, maps.expand(count, -1, -1)))
        start += count
    stacks = [stack for stack in stacks if len(stack[0])] or stacks[:1]
    return torch.cat([pairs.to(device) for pairs in edges], 1), Blocks.from_groups(stacks)


@index_work
def join_structures(structures: Sequence[Structure]) -> Structure:
    """The disjoint union, as a batch. A member that is a batch keeps its graphs."""
    edges, batches, num_nodes, num_graphs = [], [], 0, 0
    for graph in (structure.graph for structure in structures):
        own = graph.edge_index.new_zeros(graph.num_nodes) if graph.batch is None else graph.batch
        edges.append(graph.edge_index + num_nodes)
        batches.append(own + num_graphs)
        num_nodes += graph.num_nodes
        num_graphs += 1 if graph.num_graphs is None else graph.num_graphs
    loops = any(structure.graph.may_have_loops for structure in structures)
    return Structure(
        Graph(torch.cat(edges, 1), num_nodes, torch.cat(batches), num_graphs, may_have_loops=loops),
        Layout.concatenate([structure.nodes for structure in structures]),
        Layout.concatenate([structure.edges for structure in structures]),
    )


@index_work
def read_nodes(nodes: Any, graph: Graph) -> Tensor:
    """Distinct node indices, from indices or a mask."""
    nodes = unwrap(torch.as_tensor(nodes, device=graph.device))
    if nodes.dtype == torch.bool:
        if nodes.shape != (graph.num_nodes,):
            raise ValueError(
                f"A mask of nodes must have shape [{graph.num_nodes}], not {list(nodes.shape)}."
            )
        return nodes.nonzero().view(-1)
    nodes = read_index(nodes, "nodes").view(-1)
    if (at := first_true((nodes < 0) | (nodes >= graph.num_nodes))) is not None:
        raise ValueError(f"node {int(nodes[at])} is out of range for {graph.num_nodes} nodes.")
    if (node := first_true(nodes.bincount() > 1)) is not None:
        raise ValueError(f"nodes must be distinct, but node {node} is repeated.")
    return nodes


@index_work
def induce(structure: Structure, nodes: Tensor, keep_batch: bool) -> tuple[Structure, Tensor]:
    """The structure on `nodes`, renumbered in their order, and the edges that remain."""
    graph = structure.graph
    labels = nodes.new_full((graph.num_nodes,), -1)
    labels[nodes] = torch.arange(len(nodes), device=graph.device)
    pairs = labels[graph.edge_index]
    edges = (pairs >= 0).all(0).nonzero().view(-1)
    batch, num_graphs = None, None
    if keep_batch and graph.batch is not None:
        batch, num_graphs = graph.batch[nodes], graph.num_graphs
        if (batch.diff() < 0).any():
            raise ValueError("The nodes of a batched sheaf must be listed graph after graph.")
    induced = Graph(
        pairs[:, edges], len(nodes), batch, num_graphs, may_have_loops=graph.may_have_loops
    )
    return Structure(induced, structure.nodes.select(nodes), structure.edges.select(edges)), edges
