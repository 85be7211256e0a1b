"""Polynomial filters."""

from __future__ import annotations

import math
from collections.abc import Callable
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..core import storage
from ..core.inputs import read_floats
from ..core.topology import read_count
from ..kernels.tracing import can_check_values
from ..linalg.operator import Operator


class Polynomial:
    r"""The filter $\sum_k c_k P_k(L)$, applied with one sparse product per degree.

    It is differentiable in the signal, the coefficients, and the maps and metrics behind $L$.

    Args:
        coefficients: `[order + 1]`, lowest degree first, or `[order + 1, C]` for one polynomial
            per channel. They follow the signal's dtype and device.
        basis: `"monomial"` for $P_k(L) = L^k$, or `"chebyshev"` for $T_k(2L/\lambda_\max - I)$,
            with $c_0$ not halved.
        lambda_max: The end of the Chebyshev interval; by default 2, which suits a normalised
            Laplacian. Filtering raises if the spectrum is found to pass it.

    Example:
        >>> L = Sheaf.from_graph([[0], [1]]).laplacian()
        >>> st.Polynomial([1.0, -0.5])(torch.tensor([4.0, 0.0]), L)
        tensor([2., 2.])
    """

    def __init__(
        self, coefficients: Any, *, basis: str = "monomial", lambda_max: Any = None
    ) -> None:
        if basis not in ("monomial", "chebyshev"):
            raise ValueError(f'basis must be "monomial" or "chebyshev", but is {basis!r}.')
        # Python numbers keep their precision until the signal's dtype is known.
        dtype = None if isinstance(coefficients, Tensor) else torch.float64
        if isinstance(coefficients, list | tuple) and coefficients:
            coefficients = torch.stack(read_floats(coefficients, "coefficients", dtype=dtype))
        values = read_floats([coefficients], "coefficients", dtype=dtype)[0]
        if values.ndim not in (1, 2) or values.shape[0] == 0:
            raise ValueError(
                f"coefficients must be [order + 1] or [order + 1, C], not {list(values.shape)}."
            )
        self.coefficients, self.basis = values, basis
        if lambda_max is None and basis == "chebyshev":
            lambda_max = 2.0
        self.lambda_max = None if lambda_max is None else read_interval(lambda_max)

    @staticmethod
    def approximate(h: Callable[[Tensor], Tensor], order: int, lambda_max: Any) -> Polynomial:
        """The Chebyshev series of `h` on `[0, lambda_max]`, cut after degree `order`.

        Args:
            h: A torch function of a float64 tensor of frequencies. Gradients reach its parameters.
            order: The degree.
            lambda_max: At least the largest eigenvalue, such as `L.lambda_max()`.
        """
        order, end = read_count(order, "order"), read_interval(lambda_max)
        count = max(2 * order + 2, 256)  # spare nodes keep higher degrees from aliasing
        angles = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / count)
        gains = torch.as_tensor(h(end * (angles.cos() + 1) / 2), device="cpu")
        gains = gains.to(torch.float64).expand(count)
        if can_check_values() and not gains.isfinite().all():
            raise ValueError(f"h must be finite on [0, {end:g}], but gives NaN or infinity there.")
        degrees = torch.arange(order + 1, device="cpu")[:, None]
        weights = torch.cos(degrees * angles) * (2 - (degrees == 0).double()) / count
        return Polynomial(weights @ gains, basis="chebyshev", lambda_max=end)

    @property
    def order(self) -> int:
        """The degree."""
        return self.coefficients.shape[0] - 1

    @property
    def recurrence(self) -> kernels.Recurrence:
        """The basis, as triples with $P_{k+1} = (a_k L + b_k) P_k + c_k P_{k-1}$."""
        if self.basis == "monomial" or self.lambda_max is None:
            return [(1.0, 0.0, 0.0)] * self.order
        first, later = (2 / self.lambda_max, -1.0, 0.0), (4 / self.lambda_max, -2.0, -1.0)
        return [first if k == 0 else later for k in range(self.order)]

    def __call__(self, x: Tensor, L: Operator) -> Tensor:
        """Filter a signal `[D]`, `[D, C]` or `[..., D, C]`."""
        if not isinstance(L, Operator):
            raise TypeError(
                f"L must be a Laplacian, not {type(L).__name__}. Call p(x, sheaf.laplacian())."
            )
        if self.basis == "chebyshev" and self.lambda_max is not None:
            check_interval(L, self.lambda_max)
        return L.series(x, self.coefficients, self.recurrence)

    def response(self, frequencies: Any) -> Tensor:
        """The gain at each frequency, with a last axis `C` for per-channel coefficients."""
        points = read_floats([frequencies], "frequencies")[0]
        if self.coefficients.ndim == 2:
            points = points[..., None]

        def step(y: Tensor, scale: float, shift: float, z: Tensor) -> Tensor:
            return (scale * points + shift) * y + z

        ones, coefficients = torch.ones_like(points), self.coefficients.to(points)
        return kernels.clenshaw(step, ones, coefficients, self.recurrence)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the filter atomically, as plain tensors in a versioned format."""
        fields = {"basis": self.basis, "lambda_max": self.lambda_max}
        storage.write(path, "Polynomial", {"coefficients": self.coefficients, **fields})

    @staticmethod
    def load(path: str | PathLike[str]) -> Polynomial:
        """Read and validate a saved filter. No code in the file is run."""

        def build(fields: storage.Fields) -> Polynomial:
            if not fields["coefficients"].isfinite().all():
                raise ValueError("coefficients hold NaN or infinity.")
            options = {name: fields[name] for name in ("basis", "lambda_max")}
            return Polynomial(fields["coefficients"], **options)

        return storage.read(path, "Polynomial", build)

    def __repr__(self) -> str:
        interval = "" if self.lambda_max is None else f", lambda_max={self.lambda_max:g}"
        return f"Polynomial(order={self.order}, basis={self.basis!r}{interval})"


def read_interval(lambda_max: Any) -> float:
    """The end of a Chebyshev interval: for a batch's estimates, the largest."""
    end = float(lambda_max.detach().max() if isinstance(lambda_max, Tensor) else lambda_max)
    if not 0 <= end < math.inf:
        raise ValueError(f"lambda_max must be finite and not negative, but is {end}.")
    # The Laplacian of a graph without edges reports 0; a tiny interval keeps h(0) exact.
    return end or 1e-12


def check_interval(L: Operator, lambda_max: float) -> None:
    """Raise if `L` is found to pass `lambda_max`, where Chebyshev polynomials blow up."""
    if (L.spectral_bound is not None and L.spectral_bound <= lambda_max) or not can_check_values():
        return
    found = max(L.ritz_values(), default=0.0)
    if found > lambda_max * (1 + max(1e-6, torch.finfo(L.dtype).eps ** 0.5)):
        raise ValueError(
            f"The Laplacian has an eigenvalue of at least {found:.6g}, beyond the filter's "
            f"interval [0, lambda_max={lambda_max:.6g}]. Design the filter with "
            'lambda_max=L.lambda_max(), or use laplacian("sym").'
        )
