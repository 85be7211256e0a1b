"""The other side of each comparison, written as a competent user of torch would."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

import sheaftorch as st


def csr(L: st.Laplacian) -> Tensor:
    """With 32-bit indices, which MKL takes without a conversion."""
    matrix = L.to(L.dtype).to_scipy()  # a throwaway copy, so that L keeps no export index
    index = (torch.from_numpy(part).int() for part in (matrix.indptr, matrix.indices))
    with warnings.catch_warnings(action="ignore"):  # "CSR support is in beta"
        tensor = torch.sparse_csr_tensor(*index, torch.from_numpy(matrix.data), matrix.shape)
        return tensor.to(L.device)


def chebyshev(step: Callable[..., Tensor], x: Tensor, p: st.Polynomial) -> Tensor:
    """The usual recurrence, from `step(y, scale, added) = scale L y + added`."""
    weights, scale = p.coefficients.tolist(), 2 / p.lambda_max
    before, current = x, step(x, scale, -x)
    out = weights[0] * x + weights[1] * current
    for weight in weights[2:]:
        added = torch.add(before, current, alpha=2).neg_()
        before, current = current, step(current, 2 * scale, added)
        out.add_(current, alpha=weight)
    return out


def csr_step(matrix: Tensor) -> Callable[..., Tensor]:
    return lambda y, scale, added: added.addmm_(matrix, y, alpha=scale)


class MessagePassing:
    """A sheaf Laplacian as one block per directed edge: gather, `bmm`, scatter.

    Args:
        edge_index: Each edge once.
        maps: `[E, 2, d, d]`.
        normalize: Use `(D + I)^-1/2 L (D + I)^-1/2`, as layers do.
    """

    def __init__(self, edge_index: Tensor, maps: Tensor, num_nodes: int, normalize: bool) -> None:
        self.target, self.source = edge_index.flatten(), edge_index.flip(0).flatten()
        own = maps.transpose(0, 1).flatten(0, 1)
        dim = own.shape[-1]
        self.diagonal = own.new_zeros(num_nodes, dim, dim).index_add(0, self.target, own.mT @ own)
        if normalize:
            identity = torch.eye(dim, device=maps.device)
            values, vectors = torch.linalg.eigh(self.diagonal + identity)
            root = (vectors * values.rsqrt()[:, None]) @ vectors.mT
            own, self.diagonal = own @ root.index_select(0, self.target), identity - root @ root
        first, second = own.chunk(2)
        coupling = -(first.mT @ second)
        self.blocks = torch.cat([coupling, coupling.mT])

    def __matmul__(self, x: Tensor) -> Tensor:
        stalks = x.view(len(self.diagonal), -1, x.shape[1])
        messages = self.blocks @ stalks.index_select(0, self.source)
        return (self.diagonal @ stalks).index_add_(0, self.target, messages).view_as(x)

    def step(self, y: Tensor, scale: float, added: Tensor) -> Tensor:
        return torch.add(added, self @ y, alpha=scale)


def message_passing_layer(conv: torch.nn.Module, x: Tensor, edge_index: Tensor) -> Tensor:
    """A general-family `SheafConv` or `NSDConv` on its own parameters, by message passing.

    `edge_index` must list each edge in both directions, and nothing else.
    """
    edges = edge_index[:, edge_index[0] < edge_index[1]]
    count, dim, predictor = len(x), conv.stalk_dim, conv.predictor
    own, other = predictor.lin(x).chunk(2, 1)  # per node, so that only d² numbers are gathered
    sums = own.index_select(0, edges.flatten()) + other.index_select(0, edges.flip(0).flatten())
    maps = sums.tanh() if predictor.gain == 1 else predictor.gain * sums.tanh()
    L = MessagePassing(edges, maps.view(2, -1, dim, dim).transpose(0, 1), count, normalize=True)
    if isinstance(conv, st.nn.NSDConv):
        mixed = (x @ torch.kron(conv.left, conv.right).T).view(count * dim, -1)
        gate = (1 + conv.epsilon.tanh()).repeat_interleave(x.shape[1] // dim)
        return gate * x - torch.nn.functional.elu((L @ mixed).view_as(x))
    signal = conv.lin(x).view(count * dim, -1)
    return (signal - L @ signal).view(count, -1) + conv.bias
