"""The reference backend: gather, matmul and scatter in plain torch, a bounded chunk at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .contraction import Contraction, Operand
from .pattern import Pattern

FUSED: dict[str, Callable[..., Any]] = {}

Chunk = tuple[tuple[int, ...], Tensor]


def _chunks(groups: list[Chunk], cost: Callable[..., int]) -> Iterator[Chunk]:
    """Split each group so that its temporaries, `cost(*shape)` numbers a member, stay bounded."""
    for shape, members in groups:
        if 0 not in shape and len(members):
            budget = 1 << (20 if members.is_cpu else 26)
            for chunk in members.split(max(1, budget // max(1, cost(*shape)))):
                yield shape, chunk


def _block_chunks(pattern: Pattern, channels: int) -> Iterator[Chunk]:
    if pattern.ragged:
        groups = pattern.groups
    else:
        every = torch.arange(len(pattern.col), device=pattern.col.device)
        groups = [((pattern.height, pattern.width), every)]
    return _chunks(groups, lambda height, width: height * width + (height + width) * channels)


def _runs(starts: Tensor, length: int) -> Tensor:
    return (starts[:, None] + torch.arange(length, device=starts.device)).view(-1)


def _gather(x: Tensor, index: Tensor, length: int, ragged: bool) -> Tensor:
    """Runs of `length` rows of `x`: from each offset if ragged, else by number."""
    if ragged:
        return x.index_select(0, _runs(index, length)).unflatten(0, (-1, length))
    return x.unflatten(0, (-1, length)).index_select(0, index)


def _scatter_add(out: Tensor, index: Tensor, runs: Tensor, ragged: bool) -> None:
    """The adjoint of `_gather`, added to `out`."""
    if ragged:
        out.index_add_(0, _runs(index, runs.shape[1]), runs.flatten(0, 1))
    else:
        out.unflatten(0, (-1, runs.shape[1])).index_add_(0, index, runs)


def _matrices(flat: Tensor, rows: int, cols: int, transposed: bool) -> Tensor:
    return flat.view(-1, cols, rows).mT if transposed else flat.view(-1, rows, cols)


def _multiply(left: Tensor, right: Tensor) -> Tensor:
    """A batched product in at least float32; `out=` keeps autocast away from it."""
    dtype = torch.promote_types(left.dtype, torch.float32)
    out = left.new_empty((len(left), left.shape[1], right.shape[2]), dtype=dtype)
    return torch.bmm(left.to(dtype), right.to(dtype), out=out)


def _locate(pattern: Pattern, blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    row, col = pattern.row[blocks], pattern.col[blocks]
    slot = blocks if pattern.slot is None else pattern.slot[blocks]
    if not pattern.ragged:
        return row, col, slot
    row_offset, col_offset, value_offset = pattern.offsets
    return row_offset[row], col_offset[col], value_offset[slot]


def product(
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
    total = torch.zeros_like(out, dtype=torch.promote_types(out.dtype, torch.float32))
    for (height, width), blocks in _block_chunks(pattern, x.shape[1]):
        row, col, slot = _locate(pattern, blocks)
        stored = _gather(values, slot, height * width, pattern.ragged)
        matrices = _matrices(stored, height, width, pattern.slot is not None)
        messages = _multiply(matrices, _gather(x, col, width, pattern.ragged))
        _scatter_add(total, row, messages, pattern.ragged)
    if scale != 1:
        total.mul_(scale)
    if shift != 0:
        total.add_(x, alpha=shift)
    if z is not None:
        total.add_(z, alpha=z_scale)
    if w is not None and gain is not None:
        total.addcmul_(w, gain)
    out.copy_(total)


def outer(
    pattern: Pattern, g: Tensor, x: Tensor, out: Tensor, scale: float, accumulate: bool
) -> None:
    if not accumulate:
        out.zero_()
    for (height, width), blocks in _block_chunks(pattern, x.shape[1]):
        row, col, slot = _locate(pattern, blocks)
        left, right = (
            _gather(g, row, height, pattern.ragged),
            _gather(x, col, width, pattern.ragged),
        )
        products = _multiply(left, right.mT).mul_(scale).to(out.dtype)
        _scatter_add(out, slot, products.flatten(1), pattern.ragged)


def contract(plan: Contraction, left: Tensor, right: Tensor) -> Tensor:
    def index(operand: Operand, terms: Tensor) -> Tensor:
        return terms if operand.index is None else operand.index[terms]

    def factor(flat: Tensor, operand: Operand, terms: Tensor, rows: int, cols: int) -> Tensor:
        stored = _gather(flat, index(operand, terms), rows * cols, plan.ragged)
        return _matrices(stored, rows, cols, operand.transposed)

    out = left.new_zeros(plan.out.numel, dtype=torch.promote_types(left.dtype, torch.float32))
    if plan.ragged:
        groups = plan.groups
    else:
        groups = [(plan.sizes, torch.arange(plan.num_terms, device=left.device))]
    for (m, k, n), terms in _chunks(groups, lambda m, k, n: m * k + k * n + m * n):
        products = _multiply(
            factor(left, plan.left, terms, m, k), factor(right, plan.right, terms, k, n)
        )
        _scatter_add(out, index(plan.out, terms), products.flatten(1), plan.ragged)
    return out.to(left.dtype)


def eigh(blocks: Tensor) -> tuple[Tensor, Tensor]:
    # A diverged model should yield NaN, as other layers do, rather than a LAPACK error.
    finite = blocks.isfinite().flatten(1).all(1, keepdim=True)
    eigenvalues, vectors = torch.linalg.eigh(blocks.where(finite[..., None], 0))
    return eigenvalues.where(finite, torch.nan), vectors.contiguous()
