"""The CUDA backend: Triton kernels that use no atomics and never wait for the device.

`backends.select` reaches it through `kernels.guard`, which checks it first.
"""

from collections.abc import Callable
from typing import Any

from .contractions import contract
from .eigenpairs import eigh
from .products import outer, product

FUSED: dict[str, Callable[..., Any]] = {}

__all__ = ["FUSED", "contract", "eigh", "outer", "product"]
