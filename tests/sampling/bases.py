"""Bases with known structure, made without the library."""

import numpy as np
import torch


def random_basis(size, bandwidth, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.randn(size, bandwidth, generator=generator, dtype=torch.float64)
    return torch.linalg.qr(matrix).Q.to(dtype)


def path_modes(size, bandwidth, dtype=torch.float64):
    """The lowest eigenvectors of a path's Laplacian."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(bandwidth)) / size)
    return torch.from_numpy(waves / np.linalg.norm(waves, axis=0)).to(dtype)


def variance(basis, samples):
    """The squared norm of the sampled rows' pseudo-inverse; infinite if they are degenerate."""
    values = np.linalg.svd(basis.numpy()[list(samples)], compute_uv=False)
    return np.sum(values**-2.0) if values[-1] > 1e-12 else np.inf
