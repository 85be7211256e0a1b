"""Estimating the largest eigenvalue of an operator."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch

from ..kernels.tracing import unwrap

if TYPE_CHECKING:
    from .operator import Operator

# From a random start, k steps fall short by more than a share ε with probability at most
# 1.65 √n exp(-(2k - 1) √ε) (Kuczyński and Woźniakowski, 1992): about 1e-3 at n = 1e6 for the
# worst spectrum, with these two values.
MARGIN = 1.008
_STEPS = 80
_CHEAP_DIM = 20_000


def step_count(dim: int, order: int | None) -> int:
    """Steps for an estimate within `MARGIN`, or enough to guard a polynomial of this `order`.

    Lanczos amplifies an eigenvalue at least as fast as any polynomial of its degree, so what a
    few steps more than `order` cannot see cannot blow the filter up either.
    """
    if order is None or dim <= _CHEAP_DIM:
        return min(_STEPS, dim + 2)
    return min(_STEPS, max(20, order + 10))


@torch.no_grad()
def largest_ritz_values(operator: Operator, steps: int) -> list[float]:
    """Run Lanczos on every graph of the operator at once. No global random state is touched."""
    if operator.total_dim == 0:
        return [0.0] * (1 if operator.num_graphs is None else operator.num_graphs)

    def normalized(vector: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        # Squares of float32 eigenvalues may overflow or vanish.
        norm = operator.sum_rows(vector.double().square()).sqrt()
        return (vector / operator.spread(norm.where(norm > 0, 1))).to(vector.dtype), norm

    generator = torch.Generator("cpu").manual_seed(operator.seed)
    start = torch.randn(operator.dim, 1, generator=generator, dtype=operator.dtype, device="cpu")
    current, _ = normalized(start.to(operator.device))
    lagging, diagonal, off_diagonal = None, [], []
    for _ in range(steps):
        image = operator.step(current, z=lagging, z_scale=-1.0).detach()
        weight = operator.sum_rows(image * current)
        following, norm = normalized(image - operator.spread(weight) * current)
        lagging, current = operator.spread(norm).to(current.dtype) * current, following
        diagonal.append(weight.double())
        off_diagonal.append(norm)
    below = torch.diag_embed(torch.cat(off_diagonal[:-1], 1), offset=-1)
    tridiagonal = (torch.diag_embed(torch.cat(diagonal, 1)) + below).cpu()
    if not tridiagonal.isfinite().all():
        raise ValueError("The Laplacian has NaN or infinite entries. Check the maps and metrics.")
    return unwrap(torch.linalg.eigvalsh(tridiagonal)[:, -1].clamp(min=0)).tolist()
