"""Choosing the backend that runs a kernel."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from . import threads  # noqa: F401  (it must see every fork, even one before the first kernel)
from .contraction import Contraction
from .pattern import Pattern

NAMES = ("scatter", "numba")
# Under this many multiplications, compiling a kernel would never pay for itself.
_SMALLEST_COMPILED = 2048

_forced: ContextVar[str | None] = ContextVar("sheaftorch_backend", default=None)


class Backend(Protocol):
    """What a backend module provides. Tensors are contiguous, and autograd is not involved."""

    FUSED: dict[str, Callable[..., Any]]
    """Optional shortcuts by name; see `kernels.fusion`."""

    def product(
        self,
        pattern: Pattern,
        values: Tensor,
        x: Tensor,
        out: Tensor,
        scale: float = 1.0,
        shift: float = 0.0,
        z: Tensor | None = None,
        z_scale: float = 1.0,
        w: Tensor | None = None,
        gain: Tensor | None = None,
    ) -> None:
        """Write `scale A x + shift x + z_scale z + gain w`; `gain` is `[C]`, `out` may be `z`."""

    def outer(
        self, pattern: Pattern, g: Tensor, x: Tensor, out: Tensor, scale: float, accumulate: bool
    ) -> None:
        """Write, or add, `scale g_i x_jᵀ` for each block of an untransposed pattern."""

    def contract(self, plan: Contraction, left: Tensor, right: Tensor) -> Tensor:
        """Sum the plan's small matrix products."""

    def eigh(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Eigenvalues `[n, d]`, in any order, and eigenvectors of symmetric `[n, d, d]`."""


@cache
def load(name: str) -> Backend:
    """Import a backend on its first use."""
    return cast(Backend, importlib.import_module(f"{__package__}.{name}_backend"))


@contextmanager
def backend(name: str | None) -> Iterator[None]:
    """Force a backend in this thread, also for the gradients of what is computed inside.

    Args:
        name: `"scatter"` (plain torch, anywhere), `"numba"` (CPU), `"triton"` (CUDA), or `None`
            for the automatic choice.

    Example:
        >>> L = Sheaf.from_graph(torch.tensor([[0], [1]])).laplacian()
        >>> with st.backend("scatter"):
        ...     L @ torch.tensor([1.0, 0.0])
        tensor([ 1., -1.])
    """
    if name is not None and name not in NAMES:
        raise ValueError(f"Unknown backend {name!r}. Choose one of {', '.join(NAMES)}.")
    token = _forced.set(name)
    try:
        yield
    finally:
        _forced.reset(token)


def forced() -> str | None:
    """The name given to the innermost `backend(...)`, if any."""
    return _forced.get()


def select(like: Tensor, work: int) -> Backend:
    """The backend for a problem of about `work` multiplications on tensors such as `like`."""
    name = _forced.get()
    if name == "numba" and not like.is_cpu:
        raise ValueError(
            f'The "numba" backend runs on the CPU, but the tensors are on {like.device}. '
            'Use "scatter" or "triton".'
        )
    if name is None:
        name = "numba" if like.is_cpu and work >= _SMALLEST_COMPILED else "scatter"
    if name == "numba" and like.dtype not in (torch.float32, torch.float64):
        name = "scatter"
    return load(name)
