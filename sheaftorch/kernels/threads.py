"""Running a compiled function on several threads.

None of Numba's threading layers will do: OpenMP kills forked workers and resets torch's thread
count, and the work queue aborts on concurrent calls. So kernels are serial, claim ranges of work
from a shared counter, and borrow torch's own OpenMP threads, which are already awake.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_forked = False


def _after_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def count() -> int:
    """How many threads a kernel may use. A fork inherits no threads, so there it is one."""
    return 1 if _forked else torch.get_num_threads()


@cache
def _openmp() -> Callable[..., None] | None:
    """`GOMP_parallel` of the OpenMP runtime that torch itself is linked to, if it has one."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = (ctypes.c_void_p, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="sheaftorch")


def run(address: int, frame: ctypes.Array[ctypes.c_char], threads: int) -> None:
    """Call the C function at `address` with `frame` on each of `threads` threads, and wait."""
    if threads > 1 and (parallel := _openmp()) is not None:
        parallel(address, frame, threads, 0)
        return
    entry = _ENTRY(address)
    others = [_pool().submit(entry, frame) for _ in range(threads - 1)]
    try:
        entry(frame)
    finally:
        for other in others:
            other.result()
