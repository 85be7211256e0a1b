"""Random kernel arguments, and what each kernel should make of them, by loops in float64."""

from itertools import accumulate

import torch

from sheaftorch.kernels import Contraction, Operand, Pattern
from sheaftorch.kernels.pattern import RAGGED


def starts(sizes):
    return [0, *accumulate(sizes)]


class Matrix:
    """Blocks at random places, some repeated. Row 0 is a hub, and row 1 is empty."""

    def __init__(self, heights, widths, count, device):
        rows = torch.randint(2, len(heights), (count,)).masked_fill(torch.rand(count) < 0.2, 0)
        row, col = rows.sort().values, torch.randint(len(widths), (count,))
        top, left = starts(heights), starts(widths)
        self.places = [
            (slice(top[i], top[i + 1]), slice(left[j], left[j + 1]))
            for i, j in zip(row.tolist(), col.tolist(), strict=True)
        ]
        self.sizes = [heights[i] * widths[j] for i, j in zip(row, col, strict=True)]
        self.shape = top[-1], left[-1]
        row_ptr = torch.tensor(starts(row.bincount(minlength=len(heights)).tolist()))
        index = [tensor.to(device) for tensor in (row_ptr, row, col)]
        block, offsets = (heights[0], widths[0]), []
        if len(set(heights)) > 1 or len(set(widths)) > 1:
            block = RAGGED, RAGGED
            offsets = [torch.tensor(s, device=device) for s in (top, left, starts(self.sizes))]
        self.pattern = Pattern(*index, len(widths), *block, *self.shape, sum(self.sizes), *offsets)

    def dense(self, values):
        matrix = torch.zeros(self.shape, dtype=torch.float64)
        for place, block in zip(self.places, values.cpu().split(self.sizes), strict=True):
            matrix[place] += block.view(matrix[place].shape)
        return matrix

    def sample(self, dense):
        """The entries of a dense matrix that lie on the blocks."""
        return torch.cat([dense[place].flatten() for place in self.places])


class Terms:
    """`count` products into blocks of `shapes`. The first and the last block receive none."""

    def __init__(self, shapes, depths, count, flips, device):
        targets = torch.randint(1, len(shapes) - 1, (count,)).tolist()
        self.sizes = [
            (shapes[block][0], depths[t % len(depths)], shapes[block][1])
            for t, block in enumerate(targets)
        ]
        self.flips, ragged = flips, len(set(shapes)) > 1 or len(depths) > 1
        # The left factors are stored in order, the right ones backwards.
        numbers = range(count), range(count)[::-1], targets
        layouts = (
            starts(m * k for m, k, _ in self.sizes),
            starts(k * n for _, k, n in self.sizes[::-1]),
            starts(m * n for m, n in shapes),
        )
        self.offsets = [[at[b] for b in bs] for at, bs in zip(layouts, numbers, strict=True)]
        index = [torch.tensor(i, device=device) for i in (self.offsets if ragged else numbers)]
        left = Operand(index[0] if ragged else None, layouts[0][-1], flips[0])
        right, out = Operand(index[1], layouts[1][-1], flips[1]), Operand(index[2], layouts[2][-1])
        per_term = torch.tensor(self.sizes, device=device).T.contiguous().unbind()
        self.plan = Contraction(left, right, out, count, per_term if ragged else self.sizes[0])

    def expected(self, left, right):
        def matrix(flat, at, rows, cols, flip):
            entries = flat[at : at + rows * cols].cpu().double()
            return entries.view(cols, rows).T if flip else entries.view(rows, cols)

        out = torch.zeros(self.plan.out.numel, dtype=torch.float64)
        for (m, k, n), a, b, c in zip(self.sizes, *self.offsets, strict=True):
            product = matrix(left, a, m, k, self.flips[0]) @ matrix(right, b, k, n, self.flips[1])
            out[c : c + m * n] += product.flatten()
        return out


def hard_spectra(size, count, dtype):
    """Symmetric matrices: generic, repeated, clustered, graded, low-rank, and special ones."""
    ramp, noise = torch.arange(size).double(), torch.randn(count, size, dtype=torch.float64)
    spectra = [noise, noise.sign(), noise.sign() + 1e-7 * noise, 1 + 1e-3 * noise.round()]
    spectra += [(0.1**ramp).expand(count, -1), noise * (ramp < size / 2), noise.round()]
    spectra = torch.cat(spectra)
    vectors = torch.linalg.qr(torch.randn(len(spectra), size, size, dtype=torch.float64)).Q
    rotated = (vectors * spectra[:, None]) @ vectors.mT
    ones = torch.ones(size, size, dtype=torch.float64)
    special = [0 * ones, ones, ramp.diag(), ones.triu(-1).tril(1), 1e30 * rotated[0]]
    matrices = torch.cat([rotated, torch.stack([*special, 1e-30 * rotated[0]])]).to(dtype)
    return (matrices + matrices.mT) / 2


def eigenpair_error(matrices, eigenvalues, vectors):
    """The worst of the errors in `V Λ Vᵀ`, `VᵀV` and `Λ`, in units of rounding of the norm."""
    eps = torch.finfo(matrices.dtype).eps
    matrices, eigenvalues, vectors = (t.cpu().double() for t in (matrices, eigenvalues, vectors))
    exact = torch.linalg.eigvalsh(matrices)
    norm = exact.abs().amax(1, keepdim=True).clamp(min=1e-300)
    errors = (
        ((vectors * eigenvalues[:, None]) @ vectors.mT - matrices) / norm[..., None],
        vectors.mT @ vectors - torch.eye(matrices.shape[1]),
        (eigenvalues.sort().values - exact) / norm,
    )
    return float(torch.stack([error.abs().max() for error in errors]).max()) / eps
