"""Convolutions: each makes a sheaf from features, takes its Laplacian and filters."""

from sheaftorch.nn.conv.attention import SheafAttentionConv
from sheaftorch.nn.conv.base import SheafLayer
from sheaftorch.nn.conv.bunn import BuNNConv
from sheaftorch.nn.conv.diffusion import PolySheafConv, SheafConv
from sheaftorch.nn.conv.hetero import HeteroSheafConv
from sheaftorch.nn.conv.hetero_topology import HeteroTopology
from sheaftorch.nn.conv.nsd import ConnNSDConv, NSDConv, PolyNSDConv

__all__ = [
    "BuNNConv",
    "ConnNSDConv",
    "HeteroSheafConv",
    "HeteroTopology",
    "NSDConv",
    "PolyNSDConv",
    "PolySheafConv",
    "SheafAttentionConv",
    "SheafConv",
    "SheafLayer",
]
