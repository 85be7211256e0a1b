"""Convolutions: each makes a sheaf from features, takes its Laplacian and filters."""

from .attention import SheafAttentionConv
from .base import SheafLayer
from .bunn import BuNNConv
from .diffusion import PolySheafConv, SheafConv
from .hetero import HeteroSheafConv
from .hetero_topology import HeteroTopology
from .nsd import ConnNSDConv, NSDConv, PolyNSDConv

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
