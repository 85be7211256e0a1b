"""One sheaf across several processes, on `torch.distributed`."""

from .checkpoint import load_checkpoint, save_checkpoint
from .graph import PartitionedGraph
from .laplacian import PartitionedLaplacian
from .partitioners import assign
from .ranks import mean
from .whole import partition, partition_graph

__all__ = [
    "PartitionedGraph",
    "PartitionedLaplacian",
    "assign",
    "load_checkpoint",
    "mean",
    "partition",
    "partition_graph",
    "save_checkpoint",
]
