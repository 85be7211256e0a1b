"""Modules: map families, learnable sheaves, filters, convolutions and a ready model."""

from sheaftorch.nn.conv import (
    BuNNConv,
    ConnNSDConv,
    HeteroSheafConv,
    HeteroTopology,
    NSDConv,
    PolyNSDConv,
    PolySheafConv,
    SheafAttentionConv,
    SheafConv,
    SheafLayer,
)
from sheaftorch.nn.families import Diagonal, General, Identity, LowRank, MapFamily
from sheaftorch.nn.filters import PolynomialFilter
from sheaftorch.nn.learnable import LearnableSheaf
from sheaftorch.nn.model import SheafGNN
from sheaftorch.nn.orthogonal import Orthogonal
from sheaftorch.nn.predictors import LinearPredictor
from sheaftorch.nn.regularizers import degree_barrier, norm_penalty, orthogonality_penalty
from sheaftorch.nn.spectral import BandEnergies, SpectralFilter, SpectralProjector

__all__ = [
    "BandEnergies",
    "BuNNConv",
    "ConnNSDConv",
    "Diagonal",
    "General",
    "HeteroSheafConv",
    "HeteroTopology",
    "Identity",
    "LearnableSheaf",
    "LinearPredictor",
    "LowRank",
    "MapFamily",
    "NSDConv",
    "Orthogonal",
    "PolyNSDConv",
    "PolySheafConv",
    "PolynomialFilter",
    "SheafAttentionConv",
    "SheafConv",
    "SheafGNN",
    "SheafLayer",
    "SpectralFilter",
    "SpectralProjector",
    "degree_barrier",
    "norm_penalty",
    "orthogonality_penalty",
]
