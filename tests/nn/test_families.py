import math

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.overrides import TorchFunctionMode

import sheaftorch as st
from sheaftorch.nn.catalog import FAMILIES
from tests.nn import dense
from tests.nn.cases import assert_same, features, small_graph

NAMES = [name for name in FAMILIES if name != "euler"]
ORTHOGONAL = ["orthogonal", "rotation", "householder", "matrix_exp"]
SHAPES = [(1, 1), (2, 2), (4, 4), (5, 2), (2, 5), (1, 3)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", NAMES)
def test_maps_follow_their_formula(name, shape):
    family = FAMILIES[name]
    parameters = features(6, family.num_parameters(*shape))
    maps = family(parameters, *shape)
    assert_same(maps, torch.stack([dense.one_map(name, p, *shape) for p in parameters]))
    if name in ORTHOGONAL:
        assert_same(torch.linalg.svdvals(maps), maps.new_ones(6, min(shape)))
    assert family(parameters[:0], *shape).shape == (0, *shape)


@pytest.mark.parametrize("shape", [(3, 3), (4, 2)])
@pytest.mark.parametrize("name", ORTHOGONAL)
def test_orthogonal_gradients_hold_at_the_identity(name, shape):
    family = FAMILIES[name]
    start = family.identity_parameters(*shape).double()[None].requires_grad_()
    assert_same(family(start, *shape)[0], torch.eye(*shape).double())
    assert torch.autograd.gradcheck(lambda p: family(p, *shape), start)
    assert torch.autograd.gradgradcheck(lambda p: family(p, *shape), start)


def test_euler_angles_agree_with_scipy():
    turns = features(5, 3)
    expected = Rotation.from_euler("ZYX", 2 * math.pi * turns.numpy()).as_matrix()
    assert_same(FAMILIES["euler"](turns, 3, 3), torch.from_numpy(expected))
    quarter = FAMILIES["euler"](turns.new_tensor([[0.25]]), 2, 2)[0]
    assert_same(quarter, turns.new_tensor([[0, -1], [1, 0]]))
    with pytest.raises(ValueError, match="4 x 4"):
        st.nn.SheafConv(4, 4, 4, family="euler")


@pytest.mark.parametrize("size", [1, 2, 3])
def test_reflections_are_reachable(size):
    family = FAMILIES["orthogonal"]
    determinants = family(features(50, family.num_parameters(size, size)), size, size).det()
    assert set(determinants.round().tolist()) == {-1.0, 1.0}


def test_straight_through_training_finds_a_reflection():
    family = st.nn.Orthogonal(straight_through=True)
    target = torch.tensor([[0.8, 0.6], [0.6, -0.8]])
    parameters = torch.zeros(1, 2, requires_grad=True)
    optimizer = torch.optim.SGD([parameters], lr=0.05)
    for _ in range(100):
        optimizer.zero_grad()
        (family(parameters, 2, 2) - target).square().sum().backward()
        optimizer.step()
    assert_same(family(parameters, 2, 2)[0], target, 1e-4)


class LargestTensor(TorchFunctionMode):
    entries = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.parametrize("shape", [(2048, 4), (4, 2048)])
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("name", ORTHOGONAL)
def test_a_long_stiefel_map_needs_no_square(name, free, shape):
    family = FAMILIES[name].for_free_maps() if free else FAMILIES[name]
    parameters = 0.1 * features(1, family.num_parameters(*shape))
    with LargestTensor() as largest:
        maps = family(parameters, *shape)
    assert largest.entries <= 2 * 2048 * 4
    assert_same(torch.linalg.svdvals(maps), maps.new_ones(1, 4))


class Symmetric(st.nn.MapFamily):
    def num_parameters(self, rows, cols):
        return rows * cols

    def __call__(self, parameters, rows, cols):
        square = parameters.view(-1, rows, cols)
        return square @ square.mT


def test_a_users_family_needs_only_two_methods():
    x, edge_index = small_graph()
    sheaf = st.nn.SheafConv(12, 6, 2, family=Symmetric()).double().sheaf(x, edge_index)
    assert_same(sheaf.maps, sheaf.maps.mT)
    assert (sheaf.maps - torch.eye(2)).abs().mean() < 0.15
    assert_same(st.nn.LearnableSheaf(sheaf, family=Symmetric())().maps, sheaf.maps, 1e-5)


def test_unknown_families_are_refused():
    with pytest.raises(ValueError, match="'low_rank'.*found 'lowrank'"):
        st.nn.SheafConv(4, 4, 2, family="lowrank")
    with pytest.raises(TypeError, match="instance"):
        st.nn.SheafConv(4, 4, 2, family=Symmetric)
    with pytest.raises(ValueError, match="rank must be at least 1"):
        st.nn.LowRank(0)
