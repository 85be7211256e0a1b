"""The graph baseline: one scalar node per entry of the signal, with learned edge weights.

GL-SigRep (Dong, Thanou, Frossard and Vandergheynst, 2016) minimises

    |X - Y|^2 + alpha tr(Y^T L Y) + beta |L|^2

over signals Y and graph Laplacians L whose trace is the number of nodes, by turns.
"""

import torch
from torch import Tensor

import sheaftorch as st


def candidate_pairs(sheaf: st.Sheaf) -> dict[str, Tensor]:
    """The pairs of entries, ``[2, P]``, that each of the paper's two variants may join."""
    pairs = torch.triu_indices(sheaf.total_dim, sheaf.total_dim, offset=1)
    (first, second), _ = st.sampling.to_coordinates(pairs, sheaf)
    adjacent = torch.zeros(sheaf.num_nodes, sheaf.num_nodes, dtype=torch.bool)
    adjacent[tuple(sheaf.edge_index)] = True
    return {
        "GLSigRep, inter-stalk only": pairs[:, first != second],
        "GLSigRep, topology-masked": pairs[:, (adjacent | adjacent.T)[first, second]],
    }


def learn_graph(
    signals: Tensor, pairs: Tensor, alpha: float, beta: float, rounds: int = 3, steps: int = 150
) -> st.Sheaf:
    """Learn a weighted graph on ``pairs`` from ``[D, T]`` signals, scaled here to unit power."""
    size = len(signals)
    observed = smooth = signals / signals.norm() * size**0.5
    weights = signals.new_full((pairs.shape[1],), size / 2 / pairs.shape[1])
    for _ in range(rounds):
        distances = torch.cdist(smooth, smooth)[tuple(pairs)].square()
        weights = fit_weights(weights, alpha / beta * distances, pairs, size, steps)
        graph = st.Sheaf.from_graph(pairs[:, weights > 0], weights[weights > 0], num_nodes=size)
        system = torch.eye(size, dtype=signals.dtype) + alpha * graph.laplacian().to_dense()
        smooth = torch.linalg.solve(system, observed)
    return graph


def fit_weights(weights: Tensor, costs: Tensor, pairs: Tensor, size: int, steps: int) -> Tensor:
    """Minimise ``costs . w + |L(w)|^2`` by accelerated projected gradients, from ``weights``."""
    # |L|^2 = |degrees|^2 + 2 |w|^2, whose curvature lies between 4 and this bound.
    curvature = 4.0 + 4 * int(pairs.flatten().bincount().max())
    momentum = (curvature**0.5 - 2) / (curvature**0.5 + 2)
    ahead = weights
    for _ in range(steps):
        degrees = pairs.flatten().bincount(ahead.repeat(2), minlength=size)
        gradient = costs + 2 * (degrees[pairs[0]] + degrees[pairs[1]]) + 4 * ahead
        previous, weights = weights, _onto_simplex(ahead - gradient / curvature, size / 2)
        ahead = weights + momentum * (weights - previous)
    return weights


def _onto_simplex(values: Tensor, total: float) -> Tensor:
    """The nearest non-negative vector with this sum: shift, drop what falls below zero, repeat."""
    kept = values
    while True:
        shift = (kept.sum() - total) / len(kept)
        if kept.min() > shift:
            return (values - shift).clamp(min=0)
        kept = kept[kept > shift]


def candidate_spectra(signals: Tensor, pairs: Tensor, quick: bool) -> list[st.Spectrum]:
    """Spectra of graphs from sparse to dense, for validation signals to choose from."""
    if quick:
        graphs = [learn_graph(signals, pairs, 0.1, 0.1, rounds=1, steps=30)]
    else:
        settings = [(a, a * ratio) for a in (0.01, 0.3) for ratio in (0.01, 0.1, 1, 10, 100)]
        graphs = [learn_graph(signals, pairs, alpha, beta) for alpha, beta in settings]
    return [st.spectrum(graph.laplacian()) for graph in graphs]
