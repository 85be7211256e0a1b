"""Filtering through a representation, and choosing samples."""

from collections.abc import Iterator
from functools import partial

import scipy.linalg
import torch

import sheaftorch as st

from .harness import Options, Row, measure


def filtering(options: Options) -> Row:
    """An order-10 filter on any signal of a lifted sheaf, both Laplacians assembled beforehand."""
    nodes, dim, atoms, channels = (40, 16, 4, 8) if options.quick else (2000, 64, 8, 32)
    torch.manual_seed(0)

    def random(*shape: int) -> torch.Tensor:
        return torch.randn(shape).to(options.device)

    edges = torch.randint(nodes, (2, 5 * nodes)).to(options.device)
    small = st.Sheaf(edges, random(5 * nodes, 2, atoms, atoms), num_nodes=nodes)
    dictionaries = (torch.linalg.qr(random(n, dim, atoms)).Q for n in (nodes, 5 * nodes))
    rep = st.Representation.lift(small, *dictionaries)
    L_small, L_large = rep.representation_sheaf.laplacian(), rep.signal_sheaf.laplacian()
    end = L_small.lambda_max()
    p = st.Polynomial.approximate(st.responses.heat(5 / float(end)), 10, end)
    x = random(nodes * dim, channels)
    sides = {"rep.filter": lambda: rep.filter(x, p, L_small), "signal sheaf": lambda: p(x, L_large)}
    work = f"order-10 filter, {nodes:,} nodes, {dim} compressed to {atoms}, {channels} channels"
    return Row(work, *measure(sides, options), target=8)


def selection(options: Options) -> Iterator[Row]:
    """Every method beside one pivoted QR: with as many samples as modes, and oversampled."""
    size, count = (500, 10) if options.quick else (100_000, 100)
    torch.manual_seed(0)
    bases = {
        f"{count} random modes": torch.linalg.qr(torch.randn(size, count).double()).Q,
        # Neighbouring rows are nearly dependent, the hardest case for the rank tests.
        f"{count} modes of a path": st.dct_dictionary(size, count, dtype=torch.float64),
        f"{count // 5} random modes": torch.linalg.qr(torch.randn(size, count // 5).double()).Q,
    }
    for name, basis in bases.items():
        basis = basis.contiguous()
        calls = {
            method: partial(st.sampling.select, basis.to(options.device), count, method=method)
            for method in ("qr", "a_optimal", "paper")
        }
        calls["SciPy pivoted QR"] = partial(
            scipy.linalg.qr, basis.numpy().T, mode="raw", pivoting=True, check_finite=False
        )
        *sides, baseline = measure(calls, options, check=None)
        for side in sides:
            report = st.sampling.report(calls[side.name](), basis)
            yield Row(
                f"select {count} of {size:,} entries by {side.name}, {name}",
                side,
                baseline,
                target=0.1,
                note=f"noise gain {report.noise_gain:.2g}",
                limits_hold=report.recoverable,
            )


def rows(options: Options) -> Iterator[Row]:
    yield filtering(options)
    yield from selection(options)
