import numpy as np
import pytest
import scipy.linalg
import torch

import sheaftorch as st
from sheaftorch.sampling import recover, report, select
from tests.sampling.bases import path_modes, random_basis, variance

METHODS = ["qr", "a_optimal", "paper"]


def greedy_by_brute_force(basis, count, chosen=()):
    chosen = list(chosen)
    while len(chosen) < count:
        rest = [i for i in range(len(basis)) if i not in chosen]
        chosen.append(min(rest, key=lambda i: variance(basis, [*chosen, i])))
    return chosen


def algorithm_1(basis, metric):
    eta = np.linalg.norm(scipy.linalg.sqrtm(metric.numpy()) @ basis.numpy(), axis=1)
    chosen = []
    while len(chosen) < basis.shape[1]:
        raising = [
            i
            for i in range(len(basis))
            if np.linalg.matrix_rank(basis.numpy()[[*chosen, i]], tol=1e-10) > len(chosen)
        ]
        chosen.append(max(raising, key=lambda i: eta[i]))
    return chosen


@pytest.mark.parametrize("seed", range(4))
def test_qr_takes_the_row_farthest_from_the_span(seed):
    basis = random_basis(30, 6, seed)
    samples = select(basis).tolist()
    for step, sample in enumerate(samples):
        taken = basis[samples[:step]]
        assert sample == (basis - basis @ torch.linalg.pinv(taken) @ taken).norm(dim=1).argmax()


@pytest.mark.parametrize("seed", range(4))
def test_a_optimal_steps_equal_brute_force(seed):
    basis = random_basis(25, 5, seed)
    assert select(basis, 12, method="a_optimal").tolist() == greedy_by_brute_force(basis, 12)
    start = select(basis).tolist()
    assert select(basis, 12).tolist() == greedy_by_brute_force(basis, 12, start)


@pytest.mark.parametrize("seed", range(4))
def test_paper_is_algorithm_1_in_a_dense_metric(seed):
    torch.manual_seed(seed)
    dims = [3, 1, 4, 2, 4]
    factors = [torch.randn(d, d, dtype=torch.float64) for d in dims]
    metrics = [f @ f.T + 0.1 * torch.eye(len(f)) for f in factors]
    maps = [
        (torch.ones(1, dims[i]).double(), torch.ones(1, dims[i + 1]).double()) for i in range(4)
    ]
    sheaf = st.Sheaf([[0, 1, 2, 3], [1, 2, 3, 4]], maps, node_metric=metrics)
    basis = random_basis(14, 5, seed)
    # Long dependent rows, which the rank test has to pass over.
    basis[[0, 5, 9]] = torch.tensor([[3.0], [-4.0], [5.0]]) * basis[0]
    expected = algorithm_1(basis, torch.block_diag(*metrics))
    assert select(basis, method="paper", sheaf=sheaf).tolist() == expected
    assert select(basis, method="paper").tolist() == algorithm_1(basis, torch.eye(14).double())


def test_paper_oversamples_by_row_length():
    basis = torch.tensor([[5.0, 0], [4, 0], [3, 0], [0, 2], [0, 1]])
    assert select(basis, 4, method="paper").tolist() == [0, 3, 1, 2]


def test_algorithm_1_amplifies_noise_where_the_default_does_not():
    basis = path_modes(100, 8)
    paper = report(select(basis, method="paper"), basis)
    assert paper.recoverable and paper.noise_gain > 1e12
    assert report(select(basis), basis).noise_gain == pytest.approx(11.4, abs=0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size, bandwidth, count", [(3000, 100, 100), (200, 8, 40), (6, 6, 6)])
def test_a_selection_is_distinct_and_recoverable(method, dtype, size, bandwidth, count):
    basis = path_modes(size, bandwidth, dtype)
    samples = select(basis, count, method=method)
    assert samples.dtype == torch.long and len(samples.unique()) == count
    assert report(samples, basis).recoverable


@pytest.mark.parametrize("method", METHODS)
def test_choice_ignores_rotation_and_scale_of_the_basis(method):
    basis = random_basis(40, 6)
    expected = select(basis, 9, method=method)
    for scale in (1e-6, 1e6):
        rotated = scale * basis @ random_basis(6, 6, seed=1)
        assert torch.equal(select(rotated, 9, method=method), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_direction_seen_faintly_by_one_entry_is_found(method):
    basis = random_basis(50, 4)
    basis[:, 3] = 0
    basis[17, 3] = 1e-9
    samples = select(basis @ random_basis(4, 4, seed=1), 12, method=method)
    assert 17 in samples[:4] and len(samples.unique()) == 12


@pytest.mark.parametrize("method", METHODS)
def test_allowed_entries_as_indices_or_mask(method):
    basis, allowed = random_basis(40, 5), torch.arange(1, 40, 3)
    expected = allowed[select(basis[allowed], 8, method=method)]
    mask = torch.zeros(40, dtype=torch.bool).index_fill(0, allowed, True)
    for form in (mask, allowed.flip(0), allowed.tolist() * 2):
        assert torch.equal(select(basis, 8, method=method, allowed=form), expected)


def test_noise_levels_weigh_the_rows():
    basis = random_basis(25, 4)
    noise = torch.logspace(-1, 1, 25, dtype=torch.float64)
    chosen = select(basis, 9, method="a_optimal", noise_std=noise).tolist()
    assert chosen == greedy_by_brute_force(basis / noise[:, None], 9)
    assert chosen != select(basis, 9, method="a_optimal").tolist()


@pytest.mark.parametrize("method", METHODS)
def test_bands_that_cannot_be_determined_give_rank_and_bandwidth(method):
    basis = torch.block_diag(random_basis(10, 2), random_basis(10, 1))
    basis = (basis + 1e-16) @ random_basis(3, 3)
    for allowed, rank in [(range(10), 2), ([12, 13], 1), ([], 0)]:
        with pytest.raises(ValueError, match=f"allowed entries .* rank {rank}, bandwidth 3"):
            select(basis, method=method, allowed=list(allowed))
    with pytest.raises(ValueError, match="rank 2, bandwidth 3; the columns"):
        select(basis[:, [0, 1, 1]], method=method)
    with pytest.raises(ValueError, match="rank 0, bandwidth 3"):
        select(0 * basis, method=method)
    with pytest.raises(ValueError, match="rank at most 2, bandwidth 3"):
        select(basis, 2, method=method)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"method": "greedy"}, ValueError, "method must be one of"),
        ({"num_samples": 11}, ValueError, "exceeds the 10 entries"),
        ({"num_samples": 4.0}, TypeError, "num_samples must be an integer"),
        ({"allowed": [0, 1, 10]}, ValueError, "allowed holds 10"),
        ({"allowed": [True, False]}, ValueError, r"mask must have shape \[10\]"),
        ({"noise_std": torch.ones(3)}, ValueError, r"per entry \(10\)"),
        ({"noise_std": 0.0}, ValueError, "positive"),
        ({"noise_std": 1.0, "method": "paper"}, ValueError, "no account of noise_std"),
        ({"rtol": -1.0}, ValueError, "rtol"),
        ({"basis": torch.ones(10)}, ValueError, r"\[D, bandwidth\]"),
        ({"basis": np.ones((10, 1))}, TypeError, "ndarray"),
        ({"basis": torch.tensor([[1.0], [torch.nan]])}, ValueError, r"basis\[1, 0\]"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        select(**{"basis": random_basis(10, 3), **arguments})


def test_basis_must_fit_the_sheaf():
    with pytest.raises(ValueError, match="10 rows but the sheaf has total_dim 2"):
        select(random_basis(10, 3), sheaf=st.Sheaf.from_graph([[0], [1]]))


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_band_needs_no_samples(method):
    basis = torch.zeros(5, 0)
    samples = select(basis, method=method)
    assert samples.shape == (0,) and report(samples, basis).recoverable
    assert torch.equal(recover(torch.zeros(0), samples, basis), torch.zeros(5))


@pytest.mark.parametrize("method", METHODS)
def test_the_basis_is_left_alone_and_gives_the_device(method):
    basis = random_basis(20, 4).requires_grad_()
    before = basis.detach().clone()
    with torch.device("meta"):
        samples = select(basis, 6, method=method)
        x = recover(before[samples], samples.tolist(), basis, noise_std=0.5)
    assert torch.equal(basis, before)
    torch.testing.assert_close(x, before)
