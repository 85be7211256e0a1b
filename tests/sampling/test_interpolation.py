import pytest
import torch
from torch.testing import assert_close

import sheaftorch as st
from sheaftorch.sampling import harmonic_extension, tikhonov
from tests.oracle import F64, Dense, random_sheaf


def path(size, **options):
    nodes = torch.arange(size)
    return st.Sheaf.from_graph(torch.stack([nodes[:-1], nodes[1:]]), **options)


@pytest.mark.parametrize("normalization, ridge", [(None, 0.0), ("sym", 0.0), ("rw", 0.3)])
def test_each_signal_has_its_own_mask_under_dense_metrics(normalization, ridge):
    sheaf = random_sheaf(1, ragged=True, metrics="dense", num_edges=25)
    dense, size = Dense(sheaf), sheaf.total_dim
    energy = (
        dense.inner(normalization) @ dense.laplacian(normalization)
        + ridge * torch.eye(size).double()
    )
    observed, noise = torch.rand(2, size, 3) < 0.5, torch.rand(size, dtype=F64) + 0.5
    x = torch.randn(2, size, 3, dtype=F64).where(observed, torch.nan)
    L = sheaf.laplacian(normalization)
    with torch.device("meta"):
        exact = harmonic_extension(x, observed, L, ridge=ridge)
        smooth = tikhonov(x, observed, L, 0.7, noise_std=noise, ridge=ridge)
    assert torch.equal(exact[observed], x[observed])
    for b, c in torch.cartesian_prod(torch.arange(2), torch.arange(3)):
        seen, values = observed[b, :, c], x[b, :, c].nan_to_num(0)
        expected = torch.linalg.solve(energy[~seen][:, ~seen], -energy[~seen] @ values)
        assert_close(exact[b, ~seen, c], expected)
        weights = seen / noise**2
        expected = torch.linalg.solve(weights.diag() + 0.7 * energy, weights * values)
        assert_close(smooth[b, :, c], expected)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_long_path_is_interpolated_linearly(dtype):
    line, ends = torch.linspace(0, 1, 300, dtype=dtype), torch.arange(300) % 299 == 0
    L = path(300, dtype=dtype).laplacian()
    assert_close(harmonic_extension(line * ends, ends, L), line, atol=1e-4, rtol=0)
    assert_close(tikhonov(line * ends, ends, L, 1e-3), line, atol=1e-4, rtol=0)


def test_shared_masks_and_trivial_ones():
    L, x = path(3).laplacian(), torch.randn(2, 3, 3)
    mask = torch.tensor([True, False, True])
    expected = x.index_copy(1, torch.tensor([1]), x[:, ::2].mean(1, keepdim=True))
    for form in mask, mask[:, None], mask[:, None].expand(2, 3, 3):
        assert_close(harmonic_extension(x, form, L), expected)
    assert torch.equal(harmonic_extension(x, torch.ones(3, dtype=torch.bool), L), x)
    assert harmonic_extension(x[..., :0], mask, L).shape == (2, 3, 0)


def test_gradients_reach_everything_and_ignore_missing_values():
    observed = torch.tensor([[1, 0], [0, 1], [0, 1], [1, 0], [1, 1], [0, 0]]).bool()

    def function(x, maps, factors, scalars, noise):
        metric = factors @ factors.mT + torch.eye(2)
        L = st.Sheaf([[0, 1, 2], [1, 2, 0]], maps, node_metric=metric).laplacian("sym")
        x = x.where(observed, torch.nan)
        return (
            harmonic_extension(x, observed, L),
            tikhonov(x, observed, L, scalars[0], noise_std=noise, ridge=scalars[1]),
        )

    inputs = [torch.randn(shape) for shape in [(6, 2), (3, 2, 2, 2), (3, 2, 2)]]
    inputs += [torch.rand(2) + 0.5, torch.rand(6) + 0.5]
    assert torch.autograd.gradcheck(
        function, [tensor.double().requires_grad_() for tensor in inputs], fast_mode=True
    )


@pytest.mark.parametrize("fill", [harmonic_extension, tikhonov])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_hidden_global_section_is_an_error_unless_there_is_a_ridge(fill, dtype):
    sheaves = [path(size, stalk_dim=2, dtype=dtype) for size in (40, 3)]
    L, x = st.Sheaf.from_list(sheaves).laplacian(), torch.ones(86, 2, dtype=dtype)
    observed = torch.zeros(86, 2, dtype=torch.bool)
    observed[[0, 1, 80, 85]] = True
    assert_close(fill(x, observed, L), x, atol=1e-3, rtol=0)
    observed[85, 1] = False
    with pytest.raises(ValueError, match="of mask 1 do not determine .* node 4[012]"):
        fill(x, observed, L)
    assert fill(x, observed, L, ridge=0.1)[81::2, 1].tolist() == [0, 0, 0]


def test_hidden_sections_of_general_maps_and_isolated_nodes_are_found():
    sheaf = random_sheaf(3, ragged=True, metrics="dense", num_edges=5)
    sections = sheaf.global_sections()
    samples, x = st.sampling.select(sections), sections.sum(1)
    observed = torch.zeros(sheaf.total_dim, dtype=torch.bool).index_fill(0, samples, True)
    assert_close(harmonic_extension(x * observed, observed, sheaf.laplacian()), x)
    for sample in samples:
        with pytest.raises(ValueError, match="do not determine"):
            harmonic_extension(x, observed.index_fill(0, sample, False), sheaf.laplacian())
    with pytest.raises(ValueError, match="node 2"):
        harmonic_extension(torch.ones(3), torch.arange(3) < 2, path(2, num_nodes=3).laplacian())


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"observed": torch.tensor([0, 1, 2])}, TypeError, "boolean mask"),
        ({"observed": torch.ones(2, dtype=torch.bool)}, ValueError, r"observed .* shape \[2\]"),
        ({"x": torch.full((3, 2), torch.nan)}, ValueError, r"x\[0, 0\]"),
        ({"L": path(3)}, TypeError, r"sheaf.laplacian\(\)"),
        ({"strength": 0.0}, ValueError, "strength must be positive"),
        ({"strength": torch.ones(2)}, ValueError, "one number"),
        ({"noise_std": torch.zeros(3)}, ValueError, "noise_std must be positive"),
        ({"ridge": -1.0}, ValueError, "ridge"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    good = {"x": torch.ones(3, 2), "observed": torch.arange(3) < 2, "L": path(3).laplacian()}
    with pytest.raises(error, match=message):
        tikhonov(**good | options)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("strength", [1e-16, 1e-12, 1e-8, 1e-6, 1e-3, 1.0, 100.0, 1e4, 1e6])
def test_tikhonov_fills_the_gaps_however_much_the_readings_are_trusted(strength, dtype):
    x, observed = torch.linspace(1, 2, 99, dtype=F64), torch.arange(99) % 49 == 0
    L, weights = path(99, dtype=dtype).laplacian(), observed.double() / strength
    expected = torch.linalg.solve(L.to_dense().double() + weights.diag(), weights * x)
    found = tikhonov(x.to(dtype), observed, L, strength)
    assert_close(found.double(), expected, atol=2e-3 if dtype == torch.float32 else 1e-8, rtol=0)
