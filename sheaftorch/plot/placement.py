"""Where to draw the nodes of a graph that comes with no positions."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

_PIVOTS = 40
_LARGEST_REFINED = 600  # stress majorisation works on all pairs of nodes


def place_nodes(edge_index: np.ndarray, num_nodes: int) -> np.ndarray:
    """Positions `[N, 2]` whose distances follow those in the graph; the same on every call."""
    adjacency = sparse.csr_array(
        (np.ones(edge_index.shape[1]), tuple(edge_index)), (num_nodes,) * 2
    )
    pos = np.zeros((num_nodes, 2))
    if num_nodes == 0:
        return pos
    _, component = csgraph.connected_components(adjacency, directed=False)
    members = np.split(component.argsort(kind="stable"), np.bincount(component).cumsum()[:-1])
    members.sort(key=len, reverse=True)
    for nodes in members:
        if len(nodes) > 1:
            local = _embed(adjacency[nodes][:, nodes])
            pos[nodes] = local - local.min(0)

    # Components go side by side, in rows.
    boxes = np.array([pos[nodes].max(0) + 1 for nodes in members])
    width = max(boxes[:, 0].max(), 1.3 * np.sqrt(boxes.prod(1).sum()))
    left = bottom = height = 0.0
    for nodes, box in zip(members, boxes, strict=True):
        if left + box[0] > width:
            left, bottom, height = 0.0, bottom + height, 0.0
        pos[nodes] += left, bottom
        left, height = left + box[0], max(height, box[1])
    return pos


def _embed(adjacency: sparse.csr_array) -> np.ndarray:
    """Pivot multidimensional scaling of a connected graph, with edges about one long."""
    count = adjacency.shape[0]
    nearest, hops = np.full(count, np.inf), []
    for _ in range(min(_PIVOTS, count)):
        hops.append(csgraph.dijkstra(adjacency, False, nearest.argmax(), unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    squares = np.square(hops).T
    centered = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(centered, full_matrices=False)
    pos = vectors[:, :2] * np.sqrt(values[:2])
    pos *= np.max(hops) / np.ptp(pos[:, 0])
    if count > _LARGEST_REFINED:
        return pos
    return _reduce_stress(pos, csgraph.shortest_path(adjacency, directed=False, unweighted=True))


def _reduce_stress(pos: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Minimise the relative error of all distances, which parts nodes that scaling merges."""
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    # The constant makes the matrix invertible, and keeps the result centred.
    inverse = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / len(pos))
    pos = pos + 0.01 * np.random.default_rng(0).standard_normal(pos.shape)
    for _ in range(60):
        pulls = weights * hops / np.maximum(cdist(pos, pos), 1e-9)
        pos = inverse @ (pulls.sum(1, keepdims=True) * pos - pulls @ pos)
    return pos
