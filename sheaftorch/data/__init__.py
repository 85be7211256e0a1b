"""Sheaves in PyG's containers, transforms, NetworkX conversions and generators."""

from .container import SheafData, get_sheaf, with_sheaf
from .convert import from_networkx, to_networkx
from .generators import connection_sheaf, mobius_sheaf, random_sheaf, sensor_sheaf, smooth_signals
from .graphs import knn_graph, random_geometric_graph
from .tangent import tangent_sheaf
from .transforms import AddConnectionSheaf, AddHeatKernelPE, AddSheafEigenvectorPE

__all__ = [
    "AddConnectionSheaf",
    "AddHeatKernelPE",
    "AddSheafEigenvectorPE",
    "SheafData",
    "connection_sheaf",
    "from_networkx",
    "get_sheaf",
    "knn_graph",
    "mobius_sheaf",
    "random_geometric_graph",
    "random_sheaf",
    "sensor_sheaf",
    "smooth_signals",
    "tangent_sheaf",
    "to_networkx",
    "with_sheaf",
]
