"""Functions of a Laplacian: its spectrum, filters and linear solves."""

from .polynomial import Polynomial

__all__ = ["Polynomial"]
