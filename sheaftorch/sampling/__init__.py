"""Which entries of a signal to measure, and how to recover the rest."""

from .coordinates import from_coordinates, node_samples, to_coordinates
from .interpolation import harmonic_extension, tikhonov
from .recovery import SampleReport, recover, report
from .selection import select
from .sensors import select_nodes

__all__ = [
    "SampleReport",
    "from_coordinates",
    "harmonic_extension",
    "node_samples",
    "recover",
    "report",
    "select",
    "select_nodes",
    "tikhonov",
    "to_coordinates",
]
