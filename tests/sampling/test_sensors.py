import pytest
import torch

import sheaftorch as st
from sheaftorch.sampling import (
    from_coordinates,
    node_samples,
    report,
    select,
    select_nodes,
    to_coordinates,
)
from tests.sampling.bases import path_modes, random_basis, variance

DIMS = [2, 0, 3, 1, 7, 2, 3, 1]


def stalks(dims):
    """A sheaf with no edges: selection needs only its layout."""
    return st.Sheaf(torch.zeros(2, 0, dtype=torch.long), [], node_stalk_dims=dims)


def test_indices_translate_both_ways_past_an_empty_stalk():
    sheaf = stalks(DIMS)
    pairs = [(node, k) for node, dim in enumerate(DIMS) for k in range(dim)]
    nodes, coordinates = to_coordinates(torch.arange(19), sheaf)
    assert list(zip(nodes.tolist(), coordinates.tolist(), strict=True)) == pairs
    assert from_coordinates(nodes, coordinates, sheaf).tolist() == list(range(19))
    assert node_samples([5, 1, 2], sheaf).tolist() == [13, 14, 2, 3, 4]
    assert node_samples([], sheaf).tolist() == []


def test_bad_coordinates_are_named():
    sheaf = stalks(DIMS)
    with pytest.raises(ValueError, match="node 3 has dimension 1, so it has no coordinate 1"):
        from_coordinates([0, 3], 1, sheaf)
    with pytest.raises(ValueError, match="nodes holds 8"):
        from_coordinates(8, 0, sheaf)
    with pytest.raises(ValueError, match="pair up"):
        from_coordinates([0, 2, 4], [0, 1], sheaf)
    with pytest.raises(ValueError, match="samples holds 19"):
        to_coordinates([19], sheaf)


def test_scalar_nodes_are_chosen_like_entries():
    basis = random_basis(30, 5)
    assert torch.equal(select_nodes(basis, stalks([1] * 30), 9), select(basis, 9))


@pytest.mark.parametrize("bandwidth", [2, 5, 11])
def test_stops_at_full_rank_then_lowers_the_variance_most(bandwidth):
    sheaf, basis = stalks(DIMS), random_basis(19, bandwidth, seed=bandwidth)
    noise = torch.linspace(0.5, 2, 19).double()
    chosen = select_nodes(basis, sheaf, noise_std=noise).tolist()
    assert report(node_samples(chosen, sheaf), basis).recoverable
    assert not report(node_samples(chosen[:-1], sheaf), basis).recoverable
    weighted = basis / noise[:, None]
    while len(chosen) < 8:
        rest = set(range(8)) - set(chosen)
        chosen.append(
            min(rest, key=lambda i: variance(weighted, node_samples([*chosen, i], sheaf)))
        )
    assert select_nodes(basis, sheaf, 8, noise_std=noise).tolist() == chosen


def test_new_directions_count_more_than_length():
    basis = torch.tensor([[1.0, 0], [1, 0], [0.1, 0], [0, 0.1]])
    assert select_nodes(basis, stalks([2, 2])).tolist() == [1]


def test_a_faint_direction_of_a_chosen_node_needs_no_other_node():
    basis = torch.tensor([[1.0, 0], [0, 1e-7], [0.5, 0]], dtype=torch.float64)
    assert select_nodes(basis, stalks([2, 1])).tolist() == [0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nodes_of_nearly_dependent_entries_still_reach_full_rank(dtype):
    sheaf, basis = stalks([4] * 100), path_modes(400, 30, dtype)
    assert report(node_samples(select_nodes(basis, sheaf), sheaf), basis).recoverable
    assert report(node_samples(select_nodes(basis, sheaf, 40), sheaf), basis).noise_gain < 5


def test_allowed_nodes_and_refusals():
    sheaf, basis = stalks(DIMS), random_basis(19, 6)
    with torch.device("meta"):
        assert set(select_nodes(basis, sheaf, allowed=[0, 2, 3, 6]).tolist()) == {2, 6}
    with pytest.raises(ValueError, match="allowed nodes .* rank 3, bandwidth 6"):
        select_nodes(basis, sheaf, allowed=[0, 1, 3])
    with pytest.raises(ValueError, match="rank 3, bandwidth 6; take 2 nodes"):
        select_nodes(basis, sheaf, 1, allowed=[0, 2, 6])
    with pytest.raises(ValueError, match="the 8 nodes to choose from, found 9"):
        select_nodes(basis, sheaf, 9)
    assert select_nodes(basis[:, :0], sheaf).tolist() == []


@pytest.mark.parametrize(
    "call",
    [
        lambda sheaf: select_nodes(torch.eye(2), sheaf),
        lambda sheaf: st.sampling.select(torch.eye(2), sheaf=sheaf),
        lambda sheaf: st.sampling.node_samples([0], sheaf),
        lambda sheaf: st.sampling.to_coordinates([0], sheaf),
        lambda sheaf: st.sampling.from_coordinates([0], 0, sheaf),
    ],
)
def test_a_laplacian_is_not_taken_for_its_sheaf(call):
    with pytest.raises(TypeError, match="sheaf must be a Sheaf, not Laplacian. Use L.sheaf"):
        call(stalks([2]).laplacian())
