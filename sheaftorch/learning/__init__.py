"""Estimating a sheaf from signals alone."""

from .edges import edge_residuals, select_edges
from .gaussian import GaussianSheaf
from .likelihood import fit_gaussian
from .procrustes import fit_procrustes

__all__ = ["GaussianSheaf", "edge_residuals", "fit_gaussian", "fit_procrustes", "select_edges"]
