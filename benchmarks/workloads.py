"""The graphs and sheaves that the benchmarks run on."""

from functools import lru_cache

import numpy as np
import torch
from scipy.spatial import KDTree

import sheaftorch as st

KINDS = ("random", "geometric")


@lru_cache(maxsize=3)
def graph(kind: str, num_nodes: int) -> torch.Tensor:
    """Each edge once, at a mean degree of about 10.

    "random" is uniform. "geometric" joins nearest neighbours among points in the plane, numbered
    so that nearby points are close.
    """
    random = np.random.default_rng(0)
    if kind == "random":
        pairs = random.integers(num_nodes, size=(2, 5 * num_nodes))
    else:
        points = random.random((num_nodes, 2))
        points = points[KDTree(points).indices]  # the tree's own order follows space
        nearest = KDTree(points).query(points, k=10, workers=-1)[1][:, 1:]
        pairs = np.stack([np.arange(num_nodes).repeat(9), nearest.ravel()])
    return st.Sheaf.from_graph(pairs, num_nodes=num_nodes).edge_index


def random_sheaf(kind: str, num_nodes: int, dim: int, device: torch.device) -> st.Sheaf:
    edge_index = graph(kind, num_nodes)
    generator = torch.Generator().manual_seed(0)
    maps = torch.randn(edge_index.shape[1], 2, dim, dim, generator=generator) / dim**0.5
    return st.Sheaf(edge_index.to(device), maps.to(device), num_nodes=num_nodes)


def ragged_sheaf(kind: str, num_nodes: int, device: torch.device) -> st.Sheaf:
    """Node dimensions from 1 to 8, each edge having the smaller of its two."""
    generator = torch.Generator().manual_seed(0)
    dims = torch.randint(1, 9, (num_nodes,), generator=generator)
    return st.data.random_sheaf(graph(kind, num_nodes), dims, generator=generator).to(device)
