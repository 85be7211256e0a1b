"""Denoise signals of two correlated cliques by hard thresholding (the paper's first experiment).

Ten sensors in two cliques each see their clique's 10 latent factors through a random embedding
into 20 dimensions. Test signals are bandlimited on the representation sheaf of the first 10 DCT
atoms. The data are synthetic, so nothing needs downloading.
"""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from paper import glsigrep
from paper.reporting import parse_arguments, print_table, save_figure
from paper.signals import bandlimited, nmse, noise_level, threshold_curve
from torch import Tensor

import sheaftorch as st

SNRS_DB = (-5, 0, 5, 10, 20)
STALK_DIM, FACTORS, ATOMS, EIGENSPACES, CORRELATION = 20, 10, 10, 15, 0.7

# For each method and SNR: the NMSE, and the share of modes kept.
Results = dict[str, Tensor]


def two_cliques() -> st.Sheaf:
    """Neighbours agree on their factors; across a bridge, on the part that the cliques share."""
    clique = torch.combinations(torch.arange(5)).T
    inside = torch.cat([clique, clique + 5], dim=1)
    bridges = torch.tensor([[2, 3, 4], [5, 6, 7]])
    to_factors = torch.linalg.pinv(torch.randn(10, STALK_DIM, FACTORS, dtype=torch.float64))
    shared = CORRELATION**2 / (CORRELATION**2 + 1)
    return st.Sheaf.from_groups(
        [(inside, *to_factors[inside]), (bridges, *(shared * to_factors[bridges]))]
    )


def at_best_bandwidth(errors: Tensor, kept: Tensor) -> tuple[float, float]:
    """The paper's rule: the one number of eigenspaces with the least true error."""
    best = errors.mean(1).argmin()
    return errors[best].mean().item(), (kept[best].double().mean() / kept.max()).item()


def blind(
    rep: st.Representation, spectrum: st.Spectrum, noisy: Tensor, clean: Tensor, std: float
) -> tuple[float, float]:
    """A user's rule: keep the eigenspaces whose energy stands out from the noise."""
    s = rep.encode(noisy)
    estimate = rep.decode(spectrum.denoise(s, std))
    kept = sum(spectrum.multiplicities[spectrum.strongest(one, noise=std)].sum() for one in s.T)
    return nmse(estimate, clean).mean().item(), int(kept) / s.numel()


def run(quick: bool) -> Results:
    """Draw one sheaf and one band, and score every method on the same noisy signals."""
    sheaf = two_cliques()
    rep = st.Representation.compress(sheaf, st.dct_dictionary(STALK_DIM, ATOMS, dtype=sheaf.dtype))
    small = st.spectrum(rep.representation_sheaf.laplacian())
    large = st.spectrum(sheaf.laplacian())
    band = torch.randperm(len(small.frequencies))[:EIGENSPACES].tolist()
    counts = (100, 5, 20) if quick else (1000, 40, 200)
    train, validation, clean = (rep.decode(bandlimited(small, band, n)) for n in counts)
    # The graphs filter the same coefficients as the representation sheaf does.
    graphs = {
        name: glsigrep.candidate_spectra(rep.encode(train), pairs, quick)
        for name, pairs in glsigrep.candidate_pairs(rep.representation_sheaf).items()
    }

    def on_coefficients(spectrum: st.Spectrum, noisy: Tensor, truth: Tensor) -> tuple[float, float]:
        modes = rep.decode(spectrum.modes)
        return at_best_bandwidth(*threshold_curve(spectrum, rep.encode(noisy), truth, modes))

    def score(snr: float) -> dict[str, tuple[float, float]]:
        std = noise_level(clean, snr).item()
        noisy, noisy_validation = (x + std * torch.randn_like(x) for x in (clean, validation))
        scores = {
            "representation sheaf": on_coefficients(small, noisy, clean),
            "the same, blind threshold": blind(rep, small, noisy, clean, std),
        }
        for name, spectra in graphs.items():
            chosen = min(spectra, key=lambda s: on_coefficients(s, noisy_validation, validation))
            scores[name] = on_coefficients(chosen, noisy, clean)
        scores["dictionaries alone"] = nmse(rep.project(noisy), clean).mean().item(), 1.0
        scores["signal sheaf"] = at_best_bandwidth(*threshold_curve(large, noisy, clean))
        return scores

    print(f"intertwining error of the compression: {rep.intertwining_error():.2f}")
    scores = [score(snr) for snr in SNRS_DB]
    return {name: torch.tensor([row[name] for row in scores]).T for name in scores[0]}


def draw(results: Results) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (name, (errors, kept)), marker in zip(results.items(), "ox^vsD", strict=True):
        left.semilogy(SNRS_DB, errors, marker=marker, label=name)
        right.plot(SNRS_DB, kept, marker=marker)
    left.set(xlabel="SNR (dB)", ylabel="NMSE", title="Error after filtering")
    right.set(xlabel="SNR (dB)", ylabel="share of the method's modes", title="Bandwidth kept")
    left.legend(fontsize="small")
    return figure


def main(argv: Sequence[str] | None = None) -> Results:
    arguments = parse_arguments(__doc__, argv)
    torch.manual_seed(arguments.seed)
    results = run(arguments.quick)
    columns = [f"{snr} dB" for snr in SNRS_DB]
    print_table("NMSE", columns, {name: rows[0] for name, rows in results.items()})
    print_table("Share of modes kept", columns, {name: rows[1] for name, rows in results.items()})
    save_figure(draw(results), arguments.output / "two_cliques.png")
    return results


if __name__ == "__main__":
    main()
