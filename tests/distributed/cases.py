"""Sheaves, partitions and comparisons for checks that run on every rank at once."""

import torch
import torch.distributed as dist

import sheaftorch as st
from tests.oracle import F64, random_parts

NORMALIZATIONS = [(None, 0.0), ("sym", 0.0), ("sym", 1.0), ("rw", 0.0), ("rw", 0.5)]


def rank():
    return dist.get_rank() if dist.is_initialized() else 0


def size():
    return dist.get_world_size() if dist.is_initialized() else 1


def this_worlds_half(cases):
    """The worlds of two and of three take turns, which halves the time of the long lists."""
    return list(cases)[size() % 2 :: 2]


def same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-10)


def total(x):
    """The sum over the ranks, by torch alone."""
    x = x.detach().clone(memory_format=torch.contiguous_format)
    if dist.is_initialized():
        dist.all_reduce(x)
    return x


def gradients(loss, inputs, **options):
    return torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True, **options)


def same_gradients(own_loss, whole_loss, inputs):
    """The ranks' gradients add up to the one-process gradient, which is not trivial."""
    found, expected = (
        torch.cat([gradient.flatten() for gradient in gradients(loss, inputs)])
        for loss in (own_loss, whole_loss)
    )
    assert expected.norm() > 1e-3
    same(total(found), expected)


def same_function(function, whole, part, inputs, shape=(2,)):
    """`function(x, L)` and its gradients agree between a Laplacian and its partition."""
    x = torch.randn(*shape[:-1], whole.dim, *shape[-1:], dtype=F64, requires_grad=True)
    axis = -2 if shape else -1
    expected, found = function(x, whole), function(x.index_select(axis, part.rows), part)
    same(found, expected.index_select(axis, part.rows))
    weights = torch.randn_like(expected)
    own_loss = (found * weights.index_select(axis, part.rows)).sum()
    same_gradients(own_loss, (expected * weights).sum(), [x, *inputs])


def learnable_parts(seed=0, **options):
    """`Sheaf` arguments whose maps and metrics all need gradients, and those tensors."""
    parts = random_parts(seed, **{"num_nodes": 10, "num_edges": 26, "dim": 2, **options})
    leaves = [matrix for pair in parts["maps"] for matrix in pair]
    for metric in parts["node_metric"], parts["edge_metric"]:
        leaves += [metric] if isinstance(metric, torch.Tensor) else metric or []
    return parts, [leaf.requires_grad_() for leaf in leaves]


def learnable_sheaf(seed=0, **options):
    parts, leaves = learnable_parts(seed, **options)
    return st.Sheaf(**parts), leaves


def scattered(count):
    """A rank for each of `count` items, the same on every rank."""
    return torch.randint(size(), (count,))


def leaving_out(count, idle):
    """The same, but with nothing for rank `idle` if there is another."""
    return (idle + 1 + torch.randint(max(size() - 1, 1), (count,))) % size()


def chebyshev(order=4, lambda_max=2.0):
    coefficients = torch.randn(order + 1, dtype=F64, requires_grad=True)
    return st.Polynomial(coefficients, basis="chebyshev", lambda_max=lambda_max), coefficients


def grid(height, width):
    """The edges of a grid whose nodes are numbered at random."""
    nodes = torch.randperm(height * width).view(height, width)
    ends = (nodes[:-1], nodes[1:]), (nodes[:, :-1], nodes[:, 1:])
    return torch.cat([torch.stack(pair).flatten(1) for pair in ends], 1)
