"""Random draws for tensors on any device."""

import torch
from torch import Tensor


def white_noise(
    *shape: int, dtype: torch.dtype | None, device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Standard normal entries. The generator may live on another device than the result."""
    if dtype is not None and not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, but is {dtype}.")
    source = device if generator is None else generator.device
    return torch.randn(shape, dtype=dtype, device=source, generator=generator).to(device)
