"""Random sheaves, and dense float64 operators written straight from the formulas."""

import torch

import sheaftorch as st

F64 = torch.float64


def random_metric(dim, generator):
    factor = torch.randn(dim, dim, generator=generator, dtype=F64)
    return factor @ factor.T / max(dim, 1) + 0.5 * torch.eye(dim, dtype=F64)


def random_parts(seed=0, *, num_nodes=7, num_edges=12, ragged=False, metrics=None, dim=3):
    """`Sheaf` arguments. Self-loops and parallel edges occur; `metrics` is "weights" or "dense"."""
    generator = torch.Generator().manual_seed(seed)

    def dims(count):
        if ragged:
            return torch.randint(1, dim + 2, (count,), generator=generator).tolist()
        return [dim] * count

    def metric(sizes):
        if metrics == "weights":
            return 0.5 + torch.rand(len(sizes), generator=generator, dtype=F64)
        return [random_metric(size, generator) for size in sizes] if metrics else None

    edge_index = torch.randint(num_nodes, (2, num_edges), generator=generator)
    node_dims, edge_dims = dims(num_nodes), dims(num_edges)
    maps = [
        tuple(torch.randn(rows, node_dims[v], generator=generator, dtype=F64) for v in ends)
        for ends, rows in zip(edge_index.T.tolist(), edge_dims, strict=True)
    ]
    return {
        "edge_index": edge_index,
        "maps": maps,
        "node_stalk_dims": node_dims,
        "node_metric": metric(node_dims),
        "edge_metric": metric(edge_dims),
    }


def random_sheaf(seed=0, **options):
    """A float64 sheaf; options as for `random_parts`."""
    return st.Sheaf(**random_parts(seed, **options))


def _block_diagonal(metric, dims):
    if metric is None:
        return torch.eye(sum(dims), dtype=F64)
    blocks = [
        g.cpu().double() if g.ndim else g.cpu().double() * torch.eye(dim, dtype=F64)
        for g, dim in zip(metric, dims, strict=True)
    ]
    return torch.block_diag(torch.zeros(0, 0, dtype=F64), *blocks)


def _function_of(matrix, function):
    """`function` of a symmetric matrix's nonzero eigenvalues; zero on its kernel."""
    values, vectors = torch.linalg.eigh(matrix)
    kept = values > 1e-12 * (values.max() if len(values) else 0)
    return (vectors * torch.where(kept, function(values), 0)) @ vectors.T


class Dense:
    """`B`, `G0` and `G1` of a sheaf, or of the arguments for one, and what follows from them."""

    def __init__(self, sheaf):
        names = ["edge_index", "maps", "node_stalk_dims", "node_metric", "edge_metric"]
        parts = sheaf if isinstance(sheaf, dict) else {n: getattr(sheaf, n) for n in names}
        self.node_dims = [int(dim) for dim in parts["node_stalk_dims"]]
        self.edge_dims = [len(pair[0]) for pair in parts["maps"]]
        self.B = torch.zeros(sum(self.edge_dims), sum(self.node_dims), dtype=F64)
        self.nodes, self.edges = self._slices(self.node_dims), self._slices(self.edge_dims)
        ends = parts["edge_index"].T.tolist()
        for rows, (i, j), (first, second) in zip(self.edges, ends, parts["maps"], strict=True):
            self.B[rows, self.nodes[i]] += first.cpu()
            self.B[rows, self.nodes[j]] -= second.cpu()
        self.G0 = _block_diagonal(parts.get("node_metric"), self.node_dims)
        self.G1 = _block_diagonal(parts.get("edge_metric"), self.edge_dims)

    @staticmethod
    def _slices(dims):
        return [slice(sum(dims[:k]), sum(dims[: k + 1])) for k in range(len(dims))]

    def _of_degrees(self, function, degree_shift):
        """A function of `A`, self-adjoint in `G0`, taken node by node."""
        plain, blocks = self.laplacian(), []
        for node in self.nodes:
            root = _function_of(self.G0[node, node], torch.sqrt)
            degree = root @ plain[node, node] @ root.inverse()
            shifted = degree + degree_shift * torch.eye(len(root), dtype=F64)
            blocks.append(root.inverse() @ _function_of(shifted, function) @ root)
        return torch.block_diag(*blocks)

    def laplacian(self, normalization=None, degree_shift=0.0):
        plain = torch.linalg.solve(self.G0, self.B.T @ self.G1 @ self.B)
        if normalization == "sym":
            root = self._of_degrees(torch.rsqrt, degree_shift)
            return root @ plain @ root
        if normalization == "rw":
            return self._of_degrees(torch.reciprocal, degree_shift) @ plain
        return plain

    def inner(self, normalization=None, degree_shift=0.0):
        """The matrix of the inner product in which that Laplacian is self-adjoint."""
        if normalization != "rw":
            return self.G0
        return self.G0 + self.G0 @ self._of_degrees(lambda values: values - 1, degree_shift)
