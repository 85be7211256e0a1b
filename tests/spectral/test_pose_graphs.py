import pytest
import torch

from examples.pose_graphs import read_sheaf, round_to_rotations, synchronize
from tests.oracle import F64

from .cases import close, randn


@pytest.mark.parametrize(
    ("name", "eigenvalues", "optimum"),
    [
        ("intel", [6.9583e-6, 6.9583e-6, 3.5027e-4], 0.024047),
        ("parking-garage", [4.1503e-7, 5.4305e-7, 5.9708e-7, 3.7177e-4], 0.0025831),
    ],
)
def test_the_lowest_modes_round_to_a_near_optimum(data_root, name, eigenvalues, optimum):
    values, _, cost = synchronize(read_sheaf(data_root / "pose_graphs" / f"{name}.g2o"))
    assert values.tolist() == pytest.approx(eigenvalues, rel=2e-5)
    assert optimum <= cost <= 1.01 * optimum


def test_rounding_gives_rotations():
    blocks = round_to_rotations(randn(30, 3)).view(10, 3, 3)
    close(blocks @ blocks.mT, torch.eye(3, dtype=F64).expand(10, 3, 3))
    close(blocks.det(), torch.ones(10, dtype=F64))
