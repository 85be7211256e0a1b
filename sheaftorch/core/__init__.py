"""Topologies, sheaves, their Laplacians and their representations."""

from .dictionaries import dct_dictionary, pca_dictionaries
from .laplacian import Laplacian
from .representation import Representation
from .sheaf import Sheaf
from .topology import Topology

__all__ = [
    "Laplacian",
    "Representation",
    "Sheaf",
    "Topology",
    "dct_dictionary",
    "pca_dictionaries",
]
