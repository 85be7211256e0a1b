"""Recover five investors' portfolios from a few holdings (the paper's third experiment).

Each investor's stalk holds one weight per stock, and the dictionary is the five leading risk
factors of those stocks' daily returns. The portfolios are bandlimited on the sheaf of factors.
Reads $SHEAFTORCH_DATA/sp100/prices.csv.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from matplotlib.figure import Figure
from paper import glsigrep
from paper.reporting import data_path, parse_arguments, print_table, save_figure
from paper.signals import bandlimited, nmse
from torch import Tensor

import sheaftorch as st

INVESTORS, STOCKS, FACTORS = "ABCDE", 101, 5
EDGES = torch.tensor([[0, 4, 4, 2], [1, 1, 3, 3]])  # A-B-E-D-C, the larger investor second
BUDGETS = (5, 9, 25, 50, 100, 150, 182, 198)
SOURCE = (
    "a date column, then the adjusted daily closes of the 101 stocks of the S&P 100, "
    "2021-12-31 to 2024-12-31, as Yahoo Finance gives them"
)


@dataclass(frozen=True)
class Results:
    counts: dict[str, list[int]]  # per sheaf: dimension, kernel, eigenspaces, bandwidth
    budgets: list[int]
    errors: dict[str, Tensor]  # per method: NMSE at each budget
    noise_gains: dict[str, list[float]]  # per selection rule: with 9 and with 18 samples
    samples: list[tuple[int, int]]  # Algorithm 1's (investor, stock), in order
    holdings: list[Tensor]
    energies: Tensor  # each investor's share


def draw_holdings() -> list[Tensor]:
    """The paper's sizes force A into B and C into D, with B and D sharing out all stocks."""
    b, d = torch.randperm(STOCKS).split([30, 71])

    def some(stocks: Tensor, count: int) -> Tensor:
        return stocks[torch.randperm(len(stocks))[:count]]

    return [some(b, 24), b, some(d, 52), d, torch.cat([some(b, 10), some(d, 11)])]


def factor_representation(returns: Tensor, holdings: list[Tensor]) -> st.Representation:
    """Compare neighbours' factors through their common stocks, and lift that to the stocks."""
    dims = [len(stocks) for stocks in holdings]
    dictionaries = st.pca_dictionaries(returns[torch.cat(holdings)], dims, rank=FACTORS)
    padded = returns.new_zeros(len(holdings), STOCKS, FACTORS)
    for investor, stocks in enumerate(holdings):
        padded[investor, stocks] = dictionaries[investor]
    smaller, larger = padded[EDGES]
    identity = torch.eye(FACTORS, dtype=returns.dtype)
    factors = st.Sheaf.from_groups([(EDGES, larger.mT @ smaller, identity)])
    return st.Representation.lift(factors, dictionaries, [dictionaries[j] for j in EDGES[1]])


def error_with(basis: Tensor, budget: int, x: Tensor, method: str = "paper") -> Tensor:
    """Mean NMSE of recovering ``x`` from ``budget`` of its entries."""
    bandwidth = basis.shape[1]
    samples = st.sampling.select(basis, max(budget, bandwidth), method=method)[:budget]
    if budget >= bandwidth:
        estimate = st.sampling.recover(x[samples], samples, basis)
    else:  # recover refuses to guess; the paper's curves show the guess of least norm
        estimate = basis @ torch.linalg.pinv(basis[samples]) @ x[samples]
    return nmse(estimate, x).mean()


def graph_errors(
    spectra: list[st.Spectrum], budgets: list[int], train: Tensor, validation: Tensor, x: Tensor
) -> Tensor:
    """No narrow band of a graph holds the signals, so validation picks one for each budget."""
    ranked = [s.modes[:, s.sft(train).norm(dim=1).argsort(descending=True)] for s in spectra]
    errors = []
    for budget in budgets:
        widths = {max(budget // 4, 1), max(budget // 2, 1), budget}
        bases = [modes[:, :width] for modes in ranked for width in sorted(widths)]
        scores = torch.stack([error_with(basis, budget, validation, "qr") for basis in bases])
        errors.append(error_with(bases[scores.argmin()], budget, x, "qr"))
    return torch.stack(errors)


def run(returns: Tensor, quick: bool) -> Results:
    holdings = draw_holdings()
    rep = factor_representation(returns, holdings)
    sheaf = rep.signal_sheaf
    small = st.spectrum(rep.representation_sheaf.laplacian())
    large = st.spectrum(sheaf.laplacian())
    band = [0, *(1 + torch.randperm(len(small.frequencies) - 1)[:4]).tolist()]
    train, validation, x = (rep.decode(bandlimited(small, band, n)) for n in (1000, 50, 200))

    aligned = rep.decode(small.basis(band))
    whole = large.basis(rep.match_band(band, small, large))
    bases = {"representation": aligned, "dictionaries alone": rep.decode(small.modes)}
    bases["signal sheaf"] = whole
    extra = () if quick else (*range(1, 9), 12, 16, 20, 24, 35, 75, 125, 170, 181, 190, 197)
    budgets = sorted({*BUDGETS, *extra})
    errors = {
        name: torch.stack([error_with(basis, budget, x) for budget in budgets])
        for name, basis in bases.items()
    }
    for name, pairs in glsigrep.candidate_pairs(sheaf).items():
        spectra = glsigrep.candidate_spectra(train, pairs, quick)
        errors[name] = graph_errors(spectra, budgets, train, validation, x)

    def counts(spectrum: st.Spectrum, basis: Tensor) -> list[int]:
        sizes = spectrum.multiplicities.tolist()
        return [sum(sizes), sizes[0], len(sizes), basis.shape[1]]

    def noise_gain(method: str, budget: int) -> float:
        samples = st.sampling.select(aligned, budget, method=method)
        return st.sampling.report(samples, aligned).noise_gain

    investors, places = st.sampling.to_coordinates(
        st.sampling.select(aligned, method="paper", sheaf=sheaf), sheaf
    )
    return Results(
        {"representation": counts(small, aligned), "signal sheaf": counts(large, whole)},
        budgets,
        errors,
        {rule: [noise_gain(rule, n) for n in (9, 18)] for rule in ("paper", "qr", "a_optimal")},
        [(int(i), int(holdings[i][k])) for i, k in zip(investors, places, strict=True)],
        holdings,
        torch.stack([part.square().sum() for part in sheaf.split(x)]) / x.square().sum(),
    )


def draw(results: Results) -> Figure:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc", width_ratios=[3, 1], height_ratios=[2, 1])
    for name, errors in results.errors.items():
        axes["a"].loglog(results.budgets, errors.clamp(min=1e-8), marker=".", label=name)
    axes["a"].set(xlabel="samples", ylabel="NMSE, clipped at 1e-8", title="Recovery error")
    axes["a"].legend(fontsize="small")
    axes["b"].bar(list(INVESTORS), results.energies.tolist())
    axes["b"].set(xlabel="investor", title="Share of the energy")

    column = torch.cat([results.holdings[1], results.holdings[3]]).argsort()  # B's stocks first
    for investor, stocks in enumerate(results.holdings):
        axes["c"].plot(column[stocks], [investor] * len(stocks), "s", color="0.8", markersize=5)
    for order, (investor, stock) in enumerate(results.samples, start=1):
        place = (int(column[stock]), investor)
        axes["c"].plot(*place, "s", color="C3", markersize=5)
        axes["c"].annotate(str(order), place, (0, 5), textcoords="offset points", ha="center")
    axes["c"].set_yticks(range(len(INVESTORS)), list(INVESTORS))
    axes["c"].set(xlabel="stock", ylim=(4.5, -0.8), title="Holdings, and Algorithm 1's samples")
    return figure


def main(argv: Sequence[str] | None = None) -> Results:
    arguments = parse_arguments(__doc__, argv)
    torch.manual_seed(arguments.seed)
    prices = pd.read_csv(data_path("sp100/prices.csv", SOURCE), index_col=0)
    if prices.shape[1] != STOCKS or prices.isna().any(axis=None):
        raise SystemExit(f"sp100/prices.csv has gaps or other columns. It needs {SOURCE}")
    results = run(torch.tensor(prices.pct_change().iloc[1:].to_numpy().T), arguments.quick)

    print_table("Sizes", ["dimension", "kernel", "eigenspaces", "bandwidth"], results.counts)
    shown = [results.budgets.index(budget) for budget in BUDGETS]
    print_table("NMSE by samples", BUDGETS, {k: v[shown] for k, v in results.errors.items()})
    print_table("Noise gain by selection rule", ["9 samples", "18 samples"], results.noise_gains)
    save_figure(draw(results), arguments.output / "portfolio.png")
    return results


if __name__ == "__main__":
    main()
