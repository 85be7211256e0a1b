"""Sums of polynomials that obey a three-term recurrence, by Clenshaw's algorithm."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .backends import select
from .fusion import FusedResult, can_fuse, run_fused
from .memory import allocate
from .pattern import Pattern
from .primitives import product

Recurrence = Sequence[tuple[float, float, float]]
"""One `(a_k, b_k, c_k)` per degree: `P_0 = 1` and `P_{k+1} = (a_k A + b_k) P_k + c_k P_{k-1}`."""


def clenshaw(
    step: Callable[..., Tensor], x: Tensor, coefficients: Tensor, recurrence: Recurrence
) -> Tensor:
    """`Σ_k coefficients[k] P_k(A) x`, from `step(y, a, b, z) = a A y + b y + z` alone."""
    *lower, highest = coefficients.unbind(0)
    current, previous = highest * x, None
    for k in reversed(range(len(recurrence))):
        z = lower[k] * x
        if previous is not None and recurrence[k + 1][2] != 0:
            z = torch.add(z, previous, alpha=recurrence[k + 1][2])
        current, previous = step(current, recurrence[k][0], recurrence[k][1], z), current
    return current


def series(
    pattern: Pattern, values: Tensor, x: Tensor, coefficients: Tensor, recurrence: Recurrence
) -> Tensor:
    """`clenshaw` for a symmetric block-sparse matrix, with one kernel call per degree.

    `x` is `[D, C]`, and `coefficients` `[order + 1, C]`.
    """

    def twin(values: Tensor, x: Tensor, coefficients: Tensor) -> Tensor:
        step = partial(product, pattern, values, symmetric=True)
        return clenshaw(step, x, coefficients, recurrence)

    if len(recurrence) == 0 or not can_fuse(values, x, coefficients):
        return twin(values, x, coefficients)
    kernel = partial(_forward, pattern, recurrence, values.requires_grad)
    return run_fused(kernel, twin, values, x, coefficients)


def _forward(
    pattern: Pattern,
    recurrence: Recurrence,
    values_learn: bool,
    values: Tensor,
    x: Tensor,
    coefficients: Tensor,
    keep: bool,
) -> FusedResult:
    run = select(x, pattern.num_values * x.shape[1]).product
    keep = keep and values_learn
    current, previous = torch.mul(x, coefficients[-1], out=allocate(x, *x.shape)), None
    partial_sums = []
    for k in reversed(range(len(recurrence))):
        scale, shift, _ = recurrence[k]
        carry = 0.0 if previous is None else recurrence[k + 1][2]
        out = allocate(x, *x.shape) if keep or previous is None else previous
        z = previous if carry != 0 else None
        run(pattern, values, current, out, scale, shift, z, carry, x, coefficients[k])
        if keep:
            partial_sums.append(current)
        current, previous = out, current
    return current, partial_sums[::-1], partial(_gradient, pattern, recurrence)


def _gradient(
    pattern: Pattern,
    recurrence: Recurrence,
    grad: Tensor,
    needed: Sequence[bool],
    values: Tensor,
    x: Tensor,
    coefficients: Tensor,
    *partial_sums: Tensor,
) -> tuple[Tensor | None, ...]:
    """Clenshaw's algorithm run backwards is the plain recurrence, applied to `grad`."""
    backend = select(x, pattern.num_values * x.shape[1])
    to_values = allocate(values, len(values)) if needed[0] else None
    to_x = torch.mul(grad, coefficients[0], out=allocate(x, *x.shape)) if needed[1] else None
    to_coefficients = torch.empty_like(coefficients) if needed[2] else None
    scratch = allocate(x, *x.shape) if needed[2] else None
    current, previous = grad, None
    for k, (scale, shift, carry) in enumerate([*recurrence, (0.0, 0.0, 0.0)]):
        if to_coefficients is not None:
            torch.sum(torch.mul(current, x, out=scratch), 0, out=to_coefficients[k])
        if to_x is not None and k > 0:
            to_x.addcmul_(current, coefficients[k])
        if k == len(recurrence):
            break
        if to_values is not None:
            backend.outer(pattern, current, partial_sums[k], to_values, scale, k > 0)
        if k + 1 < len(recurrence) or needed[1] or needed[2]:
            out = allocate(x, *x.shape) if previous is None or previous is grad else previous
            z = previous if carry != 0 else None
            backend.product(pattern, values, current, out, scale, shift, z, carry)
            current, previous = out, current
    return to_values, to_x, to_coefficients
