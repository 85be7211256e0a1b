"""Choosing whole nodes to measure."""

import numpy as np
import torch
from torch import Tensor

from ..core import Sheaf
from .checks import Indices, check_basis
from .coordinates import node_samples
from .greedy import covariance_of, outside
from .selection import (
    allowed_indices,
    as_count,
    require_determined,
    weighted_rows,
)

# Nodes of one stalk dimension d, and their rows of the basis as [nodes, d, b].
_Groups = list[tuple[np.ndarray, np.ndarray]]


def select_nodes(
    basis: Tensor,
    sheaf: Sheaf,
    num_nodes: int | None = None,
    *,
    allowed: Indices | None = None,
    noise_std: Tensor | float | None = None,
    rtol: float | None = None,
) -> Tensor:
    r"""Choose nodes whose whole stalks determine every signal in the span of ``basis``.

    Until the rank is full, each step takes the node that adds most new directions, and of those
    most volume: pivoted QR by blocks. After that it takes the node that lowers
    $\operatorname{tr}\big((V_S^\top V_S)^{-1}\big)$ most. Being greedy, it may need more nodes
    than the best possible choice.

    Args:
        basis: The band, ``[D, b]``.
        sheaf: Says which entries belong to which node.
        num_nodes: How many nodes; by default it stops at full rank.
        allowed: The nodes that may be measured, as indices or a ``[N]`` mask.
        noise_std: Each entry's noise level, ``[D]``.
        rtol: The rank tolerance, as in ``select``.

    Returns:
        Nodes in the order chosen; ``node_samples`` gives their entries.

    Raises:
        ValueError: If the allowed nodes, or so few of them, do not determine the band.

    Example:
        >>> two_parts = Sheaf.from_graph(torch.tensor([[0, 2], [1, 3]]), stalk_dim=3)
        >>> len(st.sampling.select_nodes(two_parts.global_sections(), two_parts))
        2
    """
    check_basis(basis, sheaf.total_dim)
    rows, tolerance = weighted_rows(basis, noise_std, rtol)
    candidates = allowed_indices(allowed, sheaf.num_nodes, basis.device)
    if num_nodes is not None and not 0 <= as_count(num_nodes, "num_nodes") <= len(candidates):
        raise ValueError(
            f"num_nodes must lie between 0 and the {len(candidates)} nodes to choose from, "
            f"found {num_nodes}"
        )

    def entries(nodes: list[int]) -> np.ndarray:
        return node_samples(nodes, sheaf).cpu().numpy()

    bandwidth = basis.shape[1]
    groups = _grouped(rows, sheaf.node_ptr.cpu().numpy(), candidates)
    chosen = _reach_full_rank(groups, bandwidth, tolerance)
    require_determined(basis, entries(chosen), rtol, "nodes", restricted=allowed is not None)
    if num_nodes is not None and num_nodes < len(chosen):
        values = np.linalg.svd(rows[entries(chosen[:num_nodes])], compute_uv=False)
        raise ValueError(
            f"num_nodes={num_nodes} does not determine the band: rank {(values > tolerance).sum()}"
            f", bandwidth {bandwidth}; take {len(chosen)} nodes or narrow the band"
        )
    while len(chosen) < (num_nodes or 0):
        chosen.append(_most_informative(groups, covariance_of(rows[entries(chosen)]), chosen))
    return torch.tensor(chosen, dtype=torch.long, device=basis.device)


def _grouped(rows: np.ndarray, ptr: np.ndarray, nodes: np.ndarray) -> _Groups:
    dims = np.diff(ptr)[nodes]
    groups: _Groups = []
    for dim in np.unique(dims):
        members = nodes[dims == dim]
        blocks = rows[ptr[members, None] + np.arange(dim)]
        # A stalk counts only through its Gram matrix, which b rows can carry.
        if dim > rows.shape[1]:
            blocks = np.asarray(np.linalg.qr(blocks, mode="r"))
        groups.append((members, blocks))
    return groups


def _reach_full_rank(groups: _Groups, bandwidth: int, tolerance: float) -> list[int]:
    span = np.empty((0, bandwidth))
    residuals = [blocks.copy() for _, blocks in groups]
    chosen: list[int] = []
    while len(span) < bandwidth:
        grams = [blocks @ blocks.mT for blocks in residuals]
        longest = np.sqrt(max((gram.max(initial=0.0) for gram in grams), default=0.0))
        if longest <= tolerance:
            break
        # In log det(I + R R^T / faint^2) each direction well above `faint` earns a large fixed
        # amount, so the count of new directions decides and their volume breaks ties.
        faint = 1e-4 * longest
        scores = [np.linalg.slogdet(np.eye(g.shape[1]) + g / faint**2).logabsdet for g in grams]
        group, member = _best(scores)
        _, values, directions = np.linalg.svd(residuals[group][member], full_matrices=False)
        new = directions[values >= min(faint, values[0])]
        new = np.linalg.qr(outside(new, span).T).Q.T
        span = np.vstack([span, new])
        for blocks in residuals:
            flat = blocks.reshape(-1, bandwidth)
            blocks -= (flat @ new.T @ new).reshape(blocks.shape)
        # A node comes up again if its faint directions turn out to be the best ones left.
        if (node := int(groups[group][0][member])) not in chosen:
            chosen.append(node)
    return chosen


def _most_informative(groups: _Groups, covariance: np.ndarray, chosen: list[int]) -> int:
    """The node ``V_i`` with the largest ``tr(M V_i^T (I + V_i M V_i^T)^-1 V_i M)`` (Woodbury)."""
    scores = []
    for members, blocks in groups:
        images = np.tensordot(blocks, covariance, axes=1)
        damping = np.eye(blocks.shape[1]) + images @ blocks.mT
        gain = np.linalg.solve(damping, images @ images.mT).trace(axis1=1, axis2=2)
        scores.append(np.where(np.isin(members, chosen), -np.inf, gain))
    group, member = _best(scores)
    return int(groups[group][0][member])


def _best(scores: list[np.ndarray]) -> tuple[int, int]:
    group = int(np.argmax([score.max() for score in scores]))
    return group, int(scores[group].argmax())
