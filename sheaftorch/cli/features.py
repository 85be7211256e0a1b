"""Bag-of-words features at the cost of their non-zeros."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

_DENSEST = 0.1


class _Pattern(NamedTuple):
    row_ptr: Tensor
    cols: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, rows: Tensor, cols: Tensor, shape: tuple[int, int]) -> "_Pattern":
        row_ptr = functional.pad(rows.bincount(minlength=shape[0]).cumsum(0), (1, 0))
        return cls(row_ptr.int(), cols.int(), shape)

    def matrix(self, entries: Tensor) -> Tensor:
        with warnings.catch_warnings(action="ignore"):  # torch calls CSR tensors a beta feature.
            return torch.sparse_csr_tensor(
                self.row_ptr, self.cols, entries, self.shape, check_invariants=False
            )


class _Index(NamedTuple):
    pattern: _Pattern
    transposed: _Pattern
    by_column: Tensor


class SparseFeatures(Tensor):
    """Stands in for `x` in a linear layer; any other arithmetic on it gives NaN.

    A CSR tensor would do too, but torch transposes it in every backward pass, which takes
    several times as long as both products together. Here the transposed pattern is found once.
    """

    entries: Tensor
    sparsity: _Index

    @staticmethod
    def of(entries: Tensor, sparsity: _Index) -> "SparseFeatures":
        shell = entries.new_full((), torch.nan).expand(sparsity.pattern.shape)
        features = shell.as_subclass(SparseFeatures)
        features.entries, features.sparsity = entries, sparsity
        return features

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is not functional.linear:
            return super().__torch_function__(func, types, args, kwargs)
        features, weight, bias = args
        return _Product.apply(weight, features.entries, features.sparsity) + bias


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, entries: Tensor, sparsity: _Index) -> Tensor:
        ctx.entries, ctx.sparsity = entries, sparsity
        return sparsity.pattern.matrix(entries) @ weight.T.contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        transposed = ctx.sparsity.transposed.matrix(ctx.entries[ctx.sparsity.by_column])
        return (transposed @ grad).T, None, None


def pack(x: Tensor) -> Tensor:
    """Choose the cheaper form for a feature matrix."""
    if not 0 < x.count_nonzero() < _DENSEST * x.numel():
        return x
    (height, width), (rows, cols) = x.shape, x.nonzero().T
    by_column = cols.argsort(stable=True)
    pattern = _Pattern.of(rows, cols, (height, width))
    transposed = _Pattern.of(cols[by_column], rows[by_column], (width, height))
    return SparseFeatures.of(x[rows, cols], _Index(pattern, transposed, by_column))


def drop(x: Tensor, p: float, training: bool) -> Tensor:
    """Dropout, which draws no random number for a zero that is not stored."""
    if isinstance(x, SparseFeatures):
        return SparseFeatures.of(functional.dropout(x.entries, p, training), x.sparsity)
    return functional.dropout(x, p, training)
