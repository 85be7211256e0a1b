import numpy as np
import pytest
import torch
from torch.testing import assert_close

from sheaftorch.sampling import recover, report, select
from tests.sampling.bases import path_modes, random_basis, variance


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(4,), (4, 3), (2, 5, 4, 3), (4, 0)])
def test_signals_of_the_band_come_back(shape, dtype):
    basis = random_basis(20, 4, dtype=dtype)
    x = basis @ torch.randn(shape, dtype=dtype)
    samples = select(basis)
    assert_close(recover(x[samples] if x.ndim == 1 else x[..., samples, :], samples, basis), x)


def test_weighted_fit_and_standard_errors_follow_the_normal_equations():
    basis, samples = torch.randn(20, 4).double(), torch.randperm(20)[:9]
    values, noise = torch.randn(9, 2).double(), torch.rand(9).double() + 0.1
    weighted = basis[samples].T / noise**2
    covariance = torch.linalg.inv(weighted @ basis[samples])
    x, std = recover(values, samples, basis, noise_std=noise, return_std=True)
    assert_close(x, basis @ covariance @ weighted @ values)
    assert_close(std, (basis @ covariance @ basis.T).diagonal().sqrt())


def test_standard_errors_and_noise_gain_predict_the_observed_scatter():
    basis = random_basis(20, 4)
    samples, noise = select(basis, 7), torch.linspace(0.1, 1, 7).double()
    values = noise[:, None] * torch.randn(7, 40_000).double()
    x, std = recover(values, samples, basis, noise_std=noise, return_std=True)
    assert_close(x.std(dim=1), std, rtol=0.02, atol=0)
    gain = report(samples, basis, noise_std=noise).noise_gain
    assert x.square().sum(0).mean() / 4 == pytest.approx(gain, rel=0.02)


def test_each_batch_position_may_have_its_own_samples_and_noise():
    basis = random_basis(20, 4)
    samples = torch.rand(3, 20).argsort()[:, :6]
    values, noise = torch.randn(3, 6, 2).double(), torch.rand(3, 6).double() + 0.1

    def one(values, samples, noise):
        return recover(values, samples, basis, noise_std=noise, return_std=True)

    separate = [torch.stack(part) for part in zip(*map(one, values, samples, noise), strict=True)]
    assert_close(one(values, samples, noise), separate)
    assert_close(torch.vmap(one)(values, samples, noise), separate)


def test_derivatives_match_finite_differences():
    inputs = torch.randn(5, 2), torch.randn(7, 3), torch.rand(5) + 0.5
    inputs = [tensor.double().requires_grad_() for tensor in inputs]

    def function(values, basis, noise):
        return recover(values, [6, 0, 2, 3, 5], basis, noise_std=noise, return_std=True)

    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_an_entry_outside_the_band_has_no_error_and_a_finite_gradient():
    basis = torch.tensor([[1.0], [0.0]], requires_grad=True)
    _, std = recover(torch.ones(1), [0], basis, return_std=True)
    assert std.tolist() == [1, 0]
    assert torch.autograd.grad(std.sum(), basis)[0].isfinite().all()


def test_ill_conditioned_samples_lose_no_more_than_their_condition_number():
    basis = path_modes(100, 8)
    samples, x = select(basis, method="paper"), basis.sum(1)
    assert (recover(x[samples], samples, basis) - x).norm() < 1e-7 * x.norm()


def test_a_mask_serves_as_samples():
    basis, mask = random_basis(9, 2), torch.arange(9) % 3 == 0
    assert_close(recover(basis[mask], mask, basis), basis)


def test_report_agrees_with_numpy():
    basis, samples = random_basis(20, 4), [3, 19, 0, 7, 8]
    found = report(samples, basis)
    assert found[:3] == (5, 4, 4) and found.recoverable
    assert found.sigma_min == pytest.approx(np.linalg.svd(basis[samples].numpy()).S[-1])
    assert found.noise_gain == pytest.approx(variance(basis, samples) / 4)
    assert report(samples[:3], basis) == (3, 4, 3, 0.0, np.inf)


def test_samples_that_are_only_rounding_have_no_rank():
    basis = torch.tensor([[1.0], [1e-15]], dtype=torch.float64)
    with pytest.raises(ValueError, match="rank 0, bandwidth 1"):
        recover(basis[1], [1], basis)
    assert report([1], basis, rtol=0.0).recoverable


def test_the_failing_set_of_a_batch_is_named():
    basis = torch.eye(2).repeat(2, 1)
    with pytest.raises(ValueError, match=r"position \[1\] .* rank 1, bandwidth 2"):
        recover(torch.ones(2, 2, 1), [[0, 1], [0, 2]], basis)


@pytest.mark.parametrize(
    "values, samples, options, error, message",
    [
        (torch.ones(2), [0, 1], {}, ValueError, "rank 2, bandwidth 3"),
        (torch.ones(2), [0, 1], {"validate": False}, ValueError, "bandwidth 3"),
        (torch.ones(4), [0, 5, 2, 5], {}, ValueError, "holds 5 more than once"),
        (torch.ones(3), [0, 1, 10], {}, ValueError, "holds 10, outside 0 to 9"),
        (torch.ones(3), [0, 1, -1], {}, ValueError, "holds -1"),
        (torch.ones(3), [0.0, 1.0, 2.0], {}, TypeError, "integers"),
        (torch.ones(10), [0, 1, 2], {}, ValueError, r"\[3\] or .* found \[10\]"),
        (torch.ones(3).double(), [0, 1, 2], {}, TypeError, "float32, found torch.float64"),
        (torch.tensor([1, torch.nan, 1]), [0, 1, 2], {}, ValueError, r"values\[1\]"),
        (torch.ones(3), [0, 1, 2], {"noise_std": torch.ones(10)}, ValueError, r"per sample \(3\)"),
        (torch.ones(3), [0, 1, 2], {"noise_std": -1}, ValueError, "positive"),
        (torch.ones(3, 3, 1), [[0, 1, 2], [3, 4, 5]], {}, ValueError, "do not broadcast"),
    ],
)
def test_bad_arguments_are_named(values, samples, options, error, message):
    with pytest.raises(error, match=message):
        recover(values, samples, random_basis(10, 3, dtype=torch.float32), **options)


def test_autocast_does_not_coarsen_the_fit():
    basis = random_basis(20, 4, dtype=torch.float32)
    x, samples = basis @ torch.randn(4, 3), select(basis)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(recover(x[samples], samples, basis), x)
