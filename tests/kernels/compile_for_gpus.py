"""Compile every Triton kernel for real GPUs without having one, and print a JSON line for each.

The backend's own launches are compiled, so arguments are specialised exactly as on a device. This
needs a process in which Triton's interpreter is off.
"""

import json
from functools import partial
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from sheaftorch.kernels import self_check, triton_backend
from sheaftorch.kernels.contraction import Contraction, Operand
from sheaftorch.kernels.pattern import Pattern


def compile_instead_of_launching(kernel, grid):
    def compile_for_each_target(*arguments, **options):
        for capability in (80, 90):
            driver = SimpleNamespace(
                get_current_device=partial(int, capability),
                get_current_stream=lambda device: 0,
                get_current_target=partial(GPUTarget, "cuda", capability, 32),
            )
            triton.runtime.driver.set_active(driver)
            report(kernel.warmup(*arguments, grid=grid, **options))

    return compile_for_each_target


def report(compiled):
    ptx = compiled.asm["ptx"]
    line = {
        "kernel": compiled.name,
        "target": ptx.split(".target ")[1][:5],
        "cubin_bytes": len(compiled.asm["cubin"]),
        "shared_bytes": compiled.metadata.shared,
        "atomics": "atom." in ptx,
        "types": sorted(set(compiled.src.signature.values())),
    }
    print(json.dumps(line))


def launch_corner_cases(size, channels, dtype):
    """One block with no optional argument. Triton turns integers equal to 1 into constants."""
    ptr = torch.arange(2)
    pattern = Pattern(ptr, ptr[:1], ptr[:1], 1, size, size, size, size, size**2)
    values, x = torch.ones(size**2, dtype=dtype), torch.ones(size, channels, dtype=dtype)
    triton_backend.product(pattern, values, x, x.clone())
    triton_backend.outer(pattern, x, x, values, 1.0, False)
    whole = Operand(None, size**2)
    triton_backend.contract(Contraction(whole, whole, whole, 1, (size,) * 3), values, values)
    triton_backend.eigh(values.view(1, size, size))


if __name__ == "__main__":
    triton.JITFunction.__getitem__ = compile_instead_of_launching
    for _, run in self_check.problems(torch.device("cpu"), torch.float32):
        run(triton_backend)
    launch_corner_cases(1, 1, torch.float64)
    launch_corner_cases(4, 32, torch.bfloat16)
