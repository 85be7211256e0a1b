"""What the kernels share: launching, tile sizes, and finding a position's block.

Kernels keep to Triton's built-ins. Its library functions (`tl.sum`, `tl.zeros`) are bound to the
compiler or the interpreter when Triton is imported, which torch may do before `TRITON_INTERPRET`
is set, and each call of one costs the interpreter milliseconds.

Positions derive from `program_id` as 64-bit integers, so no offset overflows.
"""

from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

# The interpreter reduces with NumPy only where it recognises these very functions.
ADD, MAX = tl.standard._sum_combine, tl.standard._elementwise_max

TILE = 2048  # sums held by a program of four warps: 16 a thread


def side(size: int, most: int) -> int:
    """The power of two that covers `size`, up to `most`."""
    return min(1 << max(size - 1, 0).bit_length(), most)


def tiles(size: int, tile: int) -> int:
    return -(-size // tile)


def accumulator(like: Tensor) -> Any:
    """The type that sums are kept in: float32 for half precision too."""
    return tl.float64 if like.dtype == torch.float64 else tl.float32


def launch(kernel: Any, programs: int, *arguments: Any, **options: Any) -> None:
    """Run a kernel on the device of its output, which comes first, whichever is current."""
    out, *inputs = arguments
    inputs = [a.contiguous() if isinstance(a, Tensor) else a for a in inputs]
    with torch.cuda.device(out.device) if out.is_cuda else nullcontext():
        kernel[(programs,)](out, *inputs, enable_fp_fusion=True, **options)


@triton.jit
def search(starts, count, position):  # type: ignore[no-untyped-def]
    """The last of `count > 0` sorted `starts` that is at most `position`, else the first."""
    found = position * 0
    size = tl.cast(count, tl.int64)
    while size > 1:
        half = size // 2
        trial = found + half
        found = tl.where(tl.load(starts + trial) <= position, trial, found)
        size -= half
    return found
