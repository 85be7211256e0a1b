"""Arguments that selection and recovery share, and their one notion of numerical rank."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core import Sheaf
from ..core.checks import check_sheaf

Indices = Tensor | Sequence[int]


def check_basis(basis: Tensor, sheaf: Sheaf | None = None, *, values: bool = True) -> None:
    """Raise unless ``basis`` is a finite ``[D, b]`` matrix in float32 or float64."""
    if not isinstance(basis, Tensor) or basis.dtype not in (torch.float32, torch.float64):
        found = basis.dtype if isinstance(basis, Tensor) else type(basis).__name__
        raise TypeError(f"basis must be a float32 or float64 tensor, found {found}")
    if basis.ndim != 2:
        raise ValueError(
            f"basis must have shape [D, bandwidth], found {list(basis.shape)}; "
            "spectrum.basis(band) gives one"
        )
    if sheaf is not None and len(basis) != check_sheaf(sheaf).total_dim:
        raise ValueError(
            f"basis has {len(basis)} rows but the sheaf has total_dim {sheaf.total_dim}; "
            "decode a basis of a representation sheaf first"
        )
    if values:
        check_finite(basis, "basis")


def check_finite(values: Tensor, name: str) -> None:
    """Raise with the position of the first NaN or infinity."""
    values = values.detach()
    # The sum is the cheap test; it can also overflow, so the entries have the last word.
    if not values.sum().isfinite() and len(bad := (~values.isfinite()).nonzero()):
        raise ValueError(f"{name} must be finite, but {name}{bad[0].tolist()} is not")


def as_integers(indices: Indices | int, name: str, device: torch.device) -> Tensor:
    """Return ``indices`` as an int64 tensor, refusing floats and booleans."""
    indices = torch.as_tensor(indices, device=device)
    if indices.numel() and (indices.is_floating_point() or indices.dtype == torch.bool):
        raise TypeError(f"{name} must hold integers, found {indices.dtype}")
    return indices.long()


def check_range(indices: Tensor, name: str, size: int) -> None:
    """Raise with the first index outside ``[0, size)``."""
    outside = (indices < 0) | (indices >= size)
    if outside.any():
        raise ValueError(f"{name} holds {int(indices[outside][0])}, outside 0 to {size - 1}")


def as_indices(
    indices: Indices, name: str, size: int, device: torch.device, *, values: bool = True
) -> Tensor:
    """Read indices below ``size``, or a boolean mask of that length."""
    indices = torch.as_tensor(indices, device=device)
    if indices.dtype == torch.bool:
        if indices.shape != (size,):
            raise ValueError(
                f"{name} as a mask must have shape [{size}], found {list(indices.shape)}"
            )
        return indices.nonzero()[:, 0]
    index = torch.atleast_1d(as_integers(indices, name, device))
    if values:
        check_range(index, name, size)
    return index


def as_noise(
    noise_std: Tensor | float, count: int, per: str, basis: Tensor, *, values: bool = True
) -> Tensor:
    """Read one positive noise level, or ``[..., count]`` of them, as ``[..., count]``."""
    noise = torch.as_tensor(noise_std, dtype=basis.dtype, device=basis.device)
    if noise.ndim and noise.shape[-1] != count:
        raise ValueError(
            f"noise_std must be a number or have one value per {per} ({count}), "
            f"found shape {list(noise.shape)}"
        )
    if values and (bad := ~(noise.isfinite() & (noise > 0))).any():
        raise ValueError(f"noise_std must be positive and finite, found {noise[bad][0].item()}")
    return noise if noise.ndim else noise.expand(count)


def rank_tolerance(basis: Tensor, rtol: float | None = None) -> float:
    """The singular value of sampled rows that counts as zero.

    It is relative to the longest row of the whole basis, since the sampled rows may be nothing
    but rounding. The default is well above eps, as computed eigenvectors are less exact than that.
    """
    if rtol is None:
        rtol = torch.finfo(basis.dtype).eps ** (2 / 3)
    elif not 0 <= rtol < 1:
        raise ValueError(f"rtol must lie in [0, 1), found {rtol}")
    return rtol * float(basis.detach().norm(dim=1).max()) if basis.numel() else 0.0


def require_full_rank(rows: Tensor, tolerance: float, subject: str, remedy: str) -> None:
    """Raise unless each ``[S, b]`` matrix in ``rows`` has rank ``b``."""
    bandwidth = rows.shape[-1]
    ranks = (torch.linalg.svdvals(rows.detach().double()) > tolerance).sum(-1)
    short = ranks < bandwidth
    if short.any():
        where = f" at batch position {short.nonzero()[0].tolist()}" if ranks.ndim else ""
        raise ValueError(
            f"{subject}{where} cannot determine the band: rank {int(ranks[short][0])}, "
            f"bandwidth {bandwidth}; {remedy}"
        )
