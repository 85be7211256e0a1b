"""Test signals, noise, and the error of hard thresholding at every bandwidth."""

from collections.abc import Sequence

import torch
from torch import Tensor

import sheaftorch as st


def bandlimited(spectrum: st.Spectrum, band: Sequence[int], count: int) -> Tensor:
    """``count`` signals with a random direction, of length exp(-0.2 k), in each k-th frequency."""
    parts = []
    for k, frequency in enumerate(sorted(band)):
        basis = spectrum.basis([frequency])
        directions = torch.randn(basis.shape[1], count, dtype=basis.dtype)
        parts.append(torch.e ** (-0.2 * k) * basis @ (directions / directions.norm(dim=0)))
    return torch.stack(parts).sum(0)


def noise_level(clean: Tensor, snr_db: float) -> Tensor:
    """The standard deviation of white noise that gives ``clean`` this signal-to-noise ratio."""
    return clean.square().mean().sqrt() * 10 ** (-snr_db / 20)


def nmse(estimate: Tensor, clean: Tensor) -> Tensor:
    """Squared error over squared length, for each signal of ``[..., D, C]``."""
    return (estimate - clean).square().sum(-2) / clean.square().sum(-2)


def threshold_curve(
    spectrum: st.Spectrum,
    noisy: Tensor,
    clean: Tensor,
    modes: Tensor | None = None,
    *,
    low_pass: bool = False,
) -> tuple[Tensor, Tensor]:
    """Keep each signal's k strongest eigenspaces, for every k from 1 on.

    Args:
        spectrum: A full spectrum.
        noisy: Signals to filter, ``[D, C]``.
        clean: What the filter should find, ``[M, C]``.
        modes: What each mode looks like in ``clean``'s space, ``[M, D]``, if that is another one.
        low_pass: Keep the k lowest eigenspaces instead.

    Returns:
        The NMSE, and the number of modes kept, ``[K, C]`` each.
    """
    modes = spectrum.modes if modes is None else modes
    eigenspace = torch.repeat_interleave(spectrum.multiplicities)
    ranking = spectrum.energies(noisy).argsort(dim=0, descending=True)
    ranking = ranking.sort(dim=0).values if low_pass else ranking
    errors = []
    for coefficients, order, truth in zip(spectrum.sft(noisy).T, ranking.T, clean.T, strict=True):
        parts = modes.new_zeros(len(order), len(modes))
        parts.index_add_(0, eigenspace, (modes * coefficients).T)
        errors.append(nmse(parts[order].cumsum(0).T, truth[:, None]))
    return torch.stack(errors, dim=1), spectrum.multiplicities[ranking].cumsum(0)
