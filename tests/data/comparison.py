import torch

from tests.oracle import Dense


def assert_same_sheaf(found, expected):
    for name in ("edge_index", "node_stalk_dims", "edge_stalk_dims", "batch"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name))
    assert (found.dtype, found.num_graphs) == (expected.dtype, expected.num_graphs)
    first, second = Dense(found), Dense(expected)
    torch.testing.assert_close((first.B, first.G0, first.G1), (second.B, second.G0, second.G1))
