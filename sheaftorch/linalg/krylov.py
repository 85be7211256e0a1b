"""Preconditioned Krylov solvers for many right-hand sides, with an implicit gradient.

Each column, and each graph of a batch, is a system of its own, with its own steps and its own
stopping test. Every decision is taken on `sum_rows`, so all ranks of a partition take it together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Protocol

import torch
from torch import Tensor

from ..kernels.tracing import can_check_values
from .implicit import LinearMap, first_order_only, is_differentiated, known_image

_RESTARTS = 4
# Rounding in a product may leave a residual above the tolerance, but never excuses one above this.
_WORST_RESIDUAL = 1e-2


class ConvergenceError(RuntimeError, ValueError):
    """An iterative solver stopped short of its tolerance. The message gives the residual."""


class RowSums(Protocol):
    """How the rows of a `[D, C]` signal make up separate systems. An `Operator` is one."""

    def sum_rows(self, x: Tensor, /) -> Tensor: ...

    def spread(self, per_graph: Tensor, /) -> Tensor: ...


class _WholeColumns:
    def sum_rows(self, x: Tensor, /) -> Tensor:
        return x.sum(0, keepdim=True)

    def spread(self, per_graph: Tensor, /) -> Tensor:
        return per_graph


def _unchanged(x: Tensor) -> Tensor:
    return x


@dataclass(frozen=True)
class System:
    """A square matrix $A$, given by its action on `[D, C]`; each column may see another matrix.

    Attributes:
        apply: Multiplies by $A$. Gradients reach whatever it closes over.
        precondition: Multiplies by an approximation of $A^{-1}$.
        rows: Separates the graphs of a batch, and sums over ranks.
        magnitudes: The diagonal of $A$, roughly. It tells rounding from failure.
        transposed: `apply` and `precondition` for $A^T$. None means symmetric positive definite.
    """

    apply: LinearMap
    precondition: LinearMap = _unchanged
    rows: RowSums = field(default_factory=_WholeColumns)
    magnitudes: Tensor | None = None
    transposed: tuple[LinearMap, LinearMap] | None = None

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """One inner product for each graph and column."""
        return self.rows.sum_rows(x * y)

    def transpose(self) -> "System":
        """The system of $A^T$."""
        if self.transposed is None:
            return self
        apply, precondition = self.transposed
        own = (self.apply, self.precondition)
        return replace(self, apply=apply, precondition=precondition, transposed=own)


@torch.compiler.disable
def solve_system(
    system: System | LinearMap,
    b: Tensor,
    *,
    precondition: LinearMap = _unchanged,
    rows: RowSums | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Tensor:
    """Solve $Ax = b$ for `b` of shape `[D, C]`. The gradient costs one more solve.

    Args:
        system: A `System`, or the product with a symmetric positive definite matrix, in which
            case `precondition` and `rows` complete it.
        b: The right-hand sides.
        precondition: As in `System`.
        rows: As in `System`.
        tolerance: The relative residual to reach: 1e-12 in float64 and 1e-6 in float32.
        max_iterations: By default ten for each row, and at least 1,000.
    """
    if not isinstance(system, System):
        system = System(system, precondition, rows or _WholeColumns())
    inverse = _inverse(system, tolerance, max_iterations)
    with torch.no_grad():
        x = inverse(b.detach()).detach()
    if not (torch.is_grad_enabled() or is_differentiated(b)):
        return x
    product = system.apply(x)
    # dx = A^-1 (db - dA x)
    x = known_image(
        b - product, x, inverse, _inverse(system.transpose(), tolerance, max_iterations)
    )
    return first_order_only(x, product) if is_differentiated(product) else x


def _inverse(system: System, tolerance: float | None, max_iterations: int | None) -> LinearMap:
    def inverse(b: Tensor) -> Tensor:
        with torch.autocast(b.device.type, enabled=False):
            return _solve(system, b, tolerance, max_iterations)

    return inverse


def default_tolerance(dtype: torch.dtype) -> float:
    """The relative residual that a solve reaches unless told otherwise."""
    return 1e-12 if dtype == torch.float64 else 1e-6


def _solve(system: System, b: Tensor, tolerance: float | None, limit: int | None) -> Tensor:
    if not can_check_values():
        raise NotImplementedError(
            "An iterative solve cannot run under vmap, jacrev or jacfwd, since its length depends "
            "on its values. Give the signal leading axes instead."
        )
    if b.size(1) == 0:
        return b.clone()
    rows = system.rows
    tolerance = default_tolerance(b.dtype) if tolerance is None else tolerance
    if limit is None:
        limit = max(1000, 10 * int(rows.sum_rows(b.new_ones(b.size(0), 1)).max()))
    # Unit scale keeps squares clear of underflow. A non-finite column comes back as NaN, as from
    # a dense solve: gradient scaling relies on that.
    scale = rows.sum_rows(b.abs())
    b = torch.where(rows.spread(scale.isfinite() & (scale > 0)), b / rows.spread(scale), 0)
    size = system.dot(b, b).sqrt()
    rounding = 4 * torch.finfo(b.dtype).eps

    x, residual, spent = torch.zeros_like(b), b, 0
    for attempt in range(_RESTARTS):
        method: _Method = conjugate_gradients
        budget = limit - spent
        if system.transposed is not None:
            method = _normal_equations
            if attempt < _RESTARTS - 1:
                method, budget = _bicgstab, -(-budget // 3)
        correction, steps = run(method(system, residual, (tolerance * size) ** 2), budget)
        x, spent = x + correction.nan_to_num(0, 0, 0), spent + steps
        # The recurrence's own residual drifts, so only the true one is believed.
        residual = b - system.apply(x)
        error = system.dot(residual, residual).sqrt()
        terms = b if system.magnitudes is None else system.magnitudes * x
        floor = rounding * 4**attempt * system.dot(terms, terms).sqrt()
        floor = floor.minimum(_WORST_RESIDUAL * size)
        if system.magnitudes is None and attempt > 0:
            floor = rounding**0.5 * size
        if bool((error <= 2 * tolerance * size + floor).all()):
            return x * rows.spread(scale)
        if spent >= limit:
            break
    worst = float((error / size.where(size > 0, 1)).max())
    raise ConvergenceError(
        f"the linear solve did not converge: relative residual {worst:.1e} after {spent} "
        f"iterations, against a tolerance of {tolerance:.0e}. The system is singular, indefinite "
        "or ill-conditioned: add a positive diagonal, use float64, or raise max_iterations"
    )


# A method yields its iterate and which systems are still at work, first before any step.
_Iterates = Iterator[tuple[Tensor, Tensor]]
_Method = Callable[[System, Tensor, Tensor], _Iterates]


def run(iterates: _Iterates, limit: int) -> tuple[Tensor, int]:
    """Follow a method until all systems are done or `limit` steps are spent."""
    for step, (x, active) in enumerate(islice(iterates, limit + 1)):
        # Asking an accelerator for the answer stalls it, so it is asked less often.
        if (x.is_cpu or step % 8 == 0) and not bool(active.any()):
            break
    return x, step


def _ratio(numerator: Tensor, denominator: Tensor, active: Tensor) -> Tensor:
    return torch.where(active & (denominator != 0), numerator / denominator, 0)


def conjugate_gradients(
    system: System, b: Tensor, target: Tensor, steps: list[tuple[Tensor, Tensor]] | None = None
) -> _Iterates:
    """Iterate until each squared residual is under `target`; `steps` collects (alpha, beta)."""
    spread, eps = system.rows.spread, torch.finfo(b.dtype).eps
    x, residual = torch.zeros_like(b), b
    direction = system.precondition(residual)
    energy = system.dot(residual, direction)
    active = system.dot(residual, residual) > target
    while True:
        yield x, active
        image = system.apply(direction)
        curvature = system.dot(direction, image)
        # A direction with no curvature beyond rounding lies in a kernel: stepping would blow up.
        flat = 0 if system.magnitudes is None else system.dot(direction**2, eps * system.magnitudes)
        active = active & (curvature > flat)
        alpha = _ratio(energy, curvature, active)
        step = spread(alpha)
        x = x.addcmul(step, direction)
        residual = residual.addcmul(step, image, value=-1)
        active = active & (system.dot(residual, residual) > target)
        preconditioned = system.precondition(residual)
        previous, energy = energy, system.dot(residual, preconditioned)
        beta = _ratio(energy, previous, active)
        direction = preconditioned.addcmul(spread(beta), direction)
        if steps is not None:
            steps.append((alpha, beta))


def _bicgstab(system: System, b: Tensor, target: Tensor) -> _Iterates:
    spread = system.rows.spread
    x, residual, direction = torch.zeros_like(b), b, b
    overlap = system.dot(b, b)
    active = overlap > target
    best, least = x, overlap  # the residual can jump, and even run away
    while True:
        yield best, active
        first = system.precondition(direction)
        first_image = system.apply(first)
        alpha = _ratio(overlap, system.dot(b, first_image), active)
        halfway = residual - spread(alpha) * first_image
        second = system.precondition(halfway)
        second_image = system.apply(second)
        omega = _ratio(
            system.dot(second_image, halfway), system.dot(second_image, second_image), active
        )
        x = x + spread(alpha) * first + spread(omega) * second
        residual = halfway - spread(omega) * second_image
        previous, overlap = overlap, system.dot(b, residual)
        error = system.dot(residual, residual)
        best, least = x.where(spread(error < least), best), error.fmin(least)
        # A breakdown ends the run; the caller restarts from the true residual.
        active = active & (error > target) & (alpha != 0) & (omega != 0)
        beta = _ratio(overlap, previous, active) * _ratio(alpha, omega, active)
        direction = residual + spread(beta) * (direction - spread(omega) * first_image)


def _normal_equations(system: System, b: Tensor, target: Tensor) -> _Iterates:
    """Craig's method, which is slow but cannot break down: the last resort after BiCGSTAB."""
    transposed = system.transpose()

    def lift(y: Tensor) -> Tensor:
        return system.precondition(transposed.precondition(transposed.apply(y)))

    squared = System(lambda y: system.apply(lift(y)), rows=system.rows)
    return ((lift(y), active) for y, active in conjugate_gradients(squared, b, target))
