"""The CPU backend: threaded, vectorised kernels compiled by Numba."""

from collections.abc import Callable
from typing import Any

from ..scatter_backend import eigh
from .contractions import contract
from .products import outer, product

FUSED: dict[str, Callable[..., Any]] = {}

__all__ = ["FUSED", "contract", "eigh", "outer", "product"]
