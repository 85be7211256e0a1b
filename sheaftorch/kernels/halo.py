"""Products with some rows of a symmetric matrix, whose other rows lie in other processes.

Such a matrix is wide: its columns are the process's own rows, then the halo.
"""

from dataclasses import replace
from typing import Protocol

from torch import Tensor

from .pattern import Pattern
from .primitives import product


class Halo(Protocol):
    """Fetches the rows of a signal that other processes own."""

    def extend(self, x: Tensor) -> Tensor:
        """The own rows `x` followed by the halo's, differentiably."""

    def fill(self, extended: Tensor) -> None:
        """Overwrite the halo's rows in place."""


def leading_rows(pattern: Pattern, count: int) -> Pattern:
    """The first `count` block rows, sharing the indices. Their values lead the pattern's too."""
    blocks = int(pattern.row_ptr[count])
    leading = replace(
        pattern,
        row_ptr=pattern.row_ptr[: count + 1],
        row=pattern.row[:blocks],
        col=pattern.col[:blocks],
        out_dim=count * pattern.height,
        num_values=blocks * pattern.height * pattern.width,
        cache={},
    )
    if pattern.ragged:
        rows, _, values = pattern.offsets
        leading.row_offset, leading.out_dim = rows[: count + 1], int(rows[count])
        leading.value_offset, leading.num_values = values[: blocks + 1], int(values[blocks])
    return leading


def halo_product(
    halo: Halo,
    pattern: Pattern,
    values: Tensor,
    x: Tensor,
    scale: float = 1.0,
    shift: float = 0.0,
    z: Tensor | None = None,
    z_scale: float = 1.0,
) -> Tensor:
    """The own rows of `scale A x + shift x + z_scale z`, from the own rows of `x` and `z`."""
    if shift != 0:
        z, z_scale = (x, shift) if z is None else ((shift * x).add(z, alpha=z_scale), 1.0)
    return product(pattern, values, halo.extend(x), scale, 0.0, z, z_scale)
