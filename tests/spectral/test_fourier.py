"""The statements of the paper's spectral theory, on random sheaves."""

import pytest
import torch

import sheaftorch as st
from tests.oracle import F64, random_sheaf

from .cases import KINDS, close, connection, graph, path, randn, reference, ring, star, tangle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@KINDS
@pytest.mark.parametrize("seed", range(3))
def test_transform_and_projectors(ragged, metrics, normalization, seed):
    sheaf = random_sheaf(seed, ragged=ragged, metrics=metrics)
    matrix, inner, values, _ = reference(sheaf, normalization)
    L = sheaf.laplacian(normalization)
    spec, eye, x = st.spectrum(L), torch.eye(L.dim, dtype=F64), randn(2, L.dim, 3)
    modes = spec.modes
    close(spec.eigenvalues, values)
    close(matrix @ modes, modes * spec.eigenvalues)
    close(modes.T @ inner @ modes, eye)
    close(spec.sft(x), modes.T @ inner @ x)
    close(spec.isft(spec.sft(x)), x)
    close(spec.energies(x).sum(-2), L.inner(x, x))
    close(spec.frequencies.repeat_interleave(spec.multiplicities), values)

    count = len(spec.frequencies)
    projectors = torch.stack([spec.project(eye, [k]) for k in range(count)])
    products = projectors[:, None] @ projectors[None]
    close(products, torch.eye(count, dtype=F64)[:, :, None, None] * projectors)
    close(projectors.sum(0), eye)
    close(inner @ projectors, (inner @ projectors).mT)
    close(torch.tensordot(spec.frequencies, projectors, 1), matrix)
    close(spec.energies(x[0]), (x[0] * (inner @ projectors @ x[0])).sum(1))
    heat = st.responses.heat(0.3)
    close(spec.filter(x, heat), torch.tensordot(heat(spec.frequencies), projectors, 1) @ x)
    close(spec.filter(x, heat), torch.matrix_exp(-0.3 * matrix) @ x)
    p = st.Polynomial([0.5, -0.2, 0.01])
    close(spec.filter(x, p.response), p(x, L))


def test_a_frequency_is_the_least_variation_left():
    sheaf = random_sheaf(1, ragged=True, metrics="dense")
    spec = st.spectrum(sheaf.laplacian())
    close(sheaf.total_variation(spec.modes), spec.eigenvalues)
    x = randn(sheaf.total_dim, 50)
    x = x - spec.project(x, range(4))
    assert (sheaf.total_variation(x) / sheaf.inner(x, x) >= spec.frequencies[4]).all()


def test_results_do_not_depend_on_the_basis_of_an_eigenspace():
    spec = st.spectrum(connection(ring(6), 3).laplacian())
    x = randn(18, 2)
    turned = spec.basis([1]) @ torch.linalg.qr(randn(6, 6)).Q
    close(spec.project(x, [1]), turned @ turned.T @ x)
    close(spec.energies(x)[1], (turned.T @ x).square().sum(0))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_consistent_connection_repeats_its_graphs_spectrum(dtype, scale):
    edges = ring(12)
    sheaf = st.Sheaf(edges, (scale * connection(edges, 3).maps).to(dtype))
    spec = st.spectrum(sheaf.laplacian())
    assert spec.multiplicities.tolist() == [3, 6, 6, 6, 6, 6, 3]
    expected = 2 - 2 * torch.cos(torch.arange(7, dtype=dtype) * torch.pi / 6)
    close(spec.frequencies / scale**2, expected, 1e-5)
    assert spec.frequencies[0] == 0


def test_hierarchical_embeddings_have_the_smallest_stalk_as_kernel():
    dims, edges = [2, 3, 3, 5], [(0, 1), (0, 2), (1, 3)]
    maps = [
        (torch.linalg.qr(randn(dims[j], dims[i], seed=j)).Q, torch.eye(dims[j], dtype=F64))
        for i, j in edges
    ]
    spec = st.spectrum(st.Sheaf(torch.tensor(edges).T, maps).laplacian())
    assert (spec.frequencies[0], spec.multiplicities[0]) == (0, 2)
    # Where transport depends on the path, the kernel is smaller.
    maps.append((torch.linalg.qr(randn(5, 3, seed=9)).Q, torch.eye(5, dtype=F64)))
    assert st.Sheaf(torch.tensor([*edges, (2, 3)]).T, maps).global_sections().size(1) == 0


def test_tolerance_bounds_the_width_of_a_cluster():
    spec = st.spectrum(graph(path(200)).laplacian(), tolerance=1e-2)
    assert spec.multiplicities[0] == 1
    clusters = spec.eigenvalues.split(spec.multiplicities.tolist())
    assert len(clusters) < 200
    assert max(cluster[-1] - cluster[0] for cluster in clusters) <= 4e-2


def test_float32_maps_keep_the_low_frequencies_of_a_path_apart():
    spec = st.spectrum(st.Sheaf.from_graph(path(1000)).laplacian(), k=5)
    assert spec.multiplicities.tolist() == [1] * 5
    assert spec.modes.dtype == spec.eigenvalues.dtype == torch.float32


@pytest.mark.parametrize(
    "h", [lambda f: 1, lambda f: 1.0 + 0 * f, torch.ones_like, lambda f: f > -1]
)
@pytest.mark.parametrize("k", [None, 2])
@pytest.mark.parametrize("learning", [False, True])
def test_a_response_of_one_returns_the_signal(h, k, learning):
    sheaf = connection(ring(5), 2)
    L = sheaf.with_maps(sheaf.maps.clone().requires_grad_(learning)).laplacian()
    close(st.spectrum(L, k).filter(randn(10), h), randn(10))


def test_responses_per_channel_and_band_energies():
    L = random_sheaf(2, ragged=True, metrics="dense").laplacian("rw")
    spec, x, times = st.spectrum(L), randn(2, L.dim, 3), torch.tensor([0.1, 1.0, 2.0], dtype=F64)
    each = [spec.filter(x, st.responses.heat(time)) for time in times]

    def heats(frequency):
        return torch.exp(-frequency[:, None] * times)

    close(spec.filter(x, heats), torch.stack([y[..., c] for c, y in enumerate(each)], dim=-1))
    close(spec.band_energies(x, heats), torch.stack([L.inner(x, y) for y in each], dim=1))
    close(spec.band_energies(x[0, :, 0], heats), spec.band_energies(x, heats)[0, :, 0])
    close(spec.filter(x, heats(spec.frequencies)), spec.filter(x, heats))


@pytest.mark.parametrize("k", [None, 1, 4])
def test_degenerate_sheaves(k):
    no_edges = torch.empty(2, 0, dtype=torch.long)
    spec = st.spectrum(graph(no_edges, num_nodes=3, stalk_dim=2).laplacian("sym"), k)
    assert (spec.frequencies.tolist(), spec.multiplicities.tolist()) == ([0], [6])
    assert spec.filter(torch.empty(6, 0, dtype=F64), torch.exp).shape == (6, 0)
    nothing = st.spectrum(graph(no_edges, num_nodes=0).laplacian(), k)
    assert nothing.modes.shape == (0, 0)
    assert nothing.filter(torch.empty(0, 2, dtype=F64), torch.exp).shape == (0, 2)


@pytest.mark.parametrize("k", [None, 3])
@pytest.mark.parametrize("normalization", [None, "rw"])
def test_a_batch_equals_its_graphs(k, normalization):
    sheaves = [
        graph(path(2)),
        graph(star(51)),
        random_sheaf(0, ragged=True, metrics="dense"),
        connection(ring(6), 2),
        connection(path(6), 2),
        random_sheaf(1, num_nodes=4),
    ]
    spec = st.spectrum(st.Sheaf.from_list(sheaves).laplacian(normalization), k)
    singles = [st.spectrum(sheaf.laplacian(normalization), k) for sheaf in sheaves]
    parts = [randn(2, sheaf.total_dim, 3, seed=seed) for seed, sheaf in enumerate(sheaves)]
    x, pairs = torch.cat(parts, dim=1), list(zip(singles, parts, strict=True))
    close(spec.eigenvalues, torch.cat([one.eigenvalues for one in singles]))
    assert spec.mode_ptr.diff().tolist() == [len(one.eigenvalues) for one in singles]
    assert spec.frequency_ptr.diff().tolist() == [len(one.frequencies) for one in singles]
    for result in [
        lambda spec, x: spec.energies(x),
        lambda spec, x: spec.isft(spec.sft(x)),
        lambda spec, x: spec.project(x, [0]),
        lambda spec, x: spec.project(x, spec.band(high=0.01)),
        lambda spec, x: spec.project(x, spec.strongest(x, 2)),
        lambda spec, x: spec.project(x, spec.strongest(x, noise=0.7)),
        lambda spec, x: spec.denoise(x, 0.5),
        lambda spec, x: spec.filter(x, torch.cos, truncate=True),
    ]:
        close(result(spec, x), torch.cat([result(*pair) for pair in pairs], dim=1))
    windows = st.responses.meyer_wavelets(4, 3.0)
    expected = torch.stack([one.band_energies(y, windows, truncate=True) for one, y in pairs])
    close(spec.band_energies(x, windows, truncate=True), expected)
    for g, (one, part) in enumerate(pairs):
        close(spec[g].project(part, [0]), one.project(part, [0]))
    with pytest.raises(ValueError, match=r"spec\[g\].modes"):
        _ = spec.modes
    with pytest.raises(IndexError, match="no graph 6"):
        spec[6]


def test_bands_by_interval_and_energy():
    spec = st.spectrum(graph(ring(4)).laplacian())
    assert spec.band(high=2.0).tolist() == [0, 1]
    assert spec.band(2.0).tolist() == [1, 2]
    x = spec.modes @ torch.tensor([1.0, 0.0, 2.0, 3.0], dtype=F64)
    assert spec.strongest(x, 1).tolist() == [2]
    assert spec.strongest(x, share=0.9).tolist() == [1, 2]
    close(spec.project(x, [-1, 2]), spec.project(x, 2))
    close(spec.project(x, []), torch.zeros_like(x))
    both = st.spectrum(st.Sheaf.from_list([graph(ring(4))] * 2).laplacian())
    chosen = both.strongest(torch.cat([x, spec.modes[:, 0]]), share=0.9)
    assert chosen.tolist() == [False, True, True, True, False, False]


def test_the_blind_rule_finds_a_planted_band():
    spec = st.spectrum(connection(tangle(40, 40), 3).laplacian())
    clean = 5 * spec.basis([2, 7, 30]) @ randn(9, 20)
    noisy = clean + 0.5 * randn(120, 20, seed=1)
    assert spec.strongest(noisy, noise=0.5).tolist() == [2, 7, 30]
    assert (spec.denoise(noisy, 0.5) - clean).square().sum() < (noisy - clean).square().sum() / 4


def test_part_of_a_spectrum_says_when_it_is_not_enough():
    L, x = graph(path(20)).laplacian(), randn(20)
    whole, part = st.spectrum(L), st.spectrum(L, k=5)
    assert whole.is_complete and not part.is_complete
    for h in (st.responses.low_pass(0.3), st.responses.high_pass(0.3)):
        close(part.filter(x, h), whole.filter(x, h))
    with pytest.warns(UserWarning, match="needs the whole spectrum") as caught:
        truncated = part.filter(x, torch.cos)
    assert caught[0].filename == __file__
    close(truncated, whole.project(whole.filter(x, torch.cos), range(5)))
    for call in [
        lambda: part.band(high=1.0),
        lambda: part.project(x, [5]),
        lambda: part.project(x, [-1]),
        lambda: part.strongest(x, share=0.5),
    ]:
        with pytest.raises(ValueError, match=r"part of"):
            call()


@pytest.mark.parametrize("n", range(4, 20))
def test_a_band_that_ends_on_the_first_frequency_left_out_says_so(n):
    L = graph(ring(n)).laplacian()
    high = float(st.spectrum(L).frequencies[1]) * (1 - 1e-14)
    assert st.spectrum(L).band(high=high).tolist() == [0, 1]
    with pytest.raises(ValueError, match="larger k"):
        st.spectrum(L, k=1).band(high=high)


def test_a_graph_skips_a_frequency_that_it_lacks_but_not_one_left_out():
    def project(*sheaves):
        L = st.Sheaf.from_list([graph(path(6)), *sheaves]).laplacian()
        return st.spectrum(L, k=3).project(randn(30)[: L.dim], [2])

    close(project(graph(path(2))), torch.cat([project(), torch.zeros(2)]))
    with pytest.raises(ValueError, match=r"index 2.*larger k"):
        project(graph(path(6), stalk_dim=3))
    with pytest.raises(TypeError, match="list or a range"):
        st.spectrum(graph(path(2)).laplacian()).project(randn(2), slice(1))


@pytest.mark.parametrize(("edges", "k"), [(path(100), None), (ring(5000), 5)])
def test_a_connection_computed_in_float32_has_its_multiplicities(edges, k):
    free = randn(int(edges.max()) + 1, 3, 3, dtype=torch.float32)
    frames = torch.matrix_exp(free - free.mT)  # orthogonal only to several roundings
    transport = frames[edges[0]].mT @ frames[edges[1]]
    maps = torch.stack([torch.eye(3).expand_as(transport), transport], dim=1)
    spec = st.spectrum(st.Sheaf(edges, maps).laplacian(), k and 3 * k)
    assert spec.multiplicities.tolist() == ([3] * 100 if k is None else [3, 6, 6])


def test_a_large_full_spectrum_is_refused_before_any_work(monkeypatch):
    L = st.Sheaf.from_graph(path(20_001)).laplacian()
    monkeypatch.setattr(type(L), "to", None)
    for k in (None, 15_000):
        with pytest.raises(ValueError, match=r"20,001 is past max_dim=20,000.*k=.*Polynomial"):
            st.spectrum(L, k)
    with pytest.raises(ValueError, match="max_dim=3"):
        st.spectrum(graph(path(4)).laplacian(), max_dim=3)


def test_bad_arguments():
    sheaf = graph(ring(4))
    L, x = sheaf.laplacian(), randn(4)
    spec = st.spectrum(L)
    broken = st.Sheaf(ring(4), sheaf.maps * torch.nan, validate=False)
    for error, message, call in [
        (TypeError, "sheaf.laplacian", lambda: st.spectrum(sheaf)),
        (ValueError, "k must be at least 1", lambda: st.spectrum(L, 0)),
        (TypeError, "k must be an integer", lambda: st.spectrum(L, 1.5)),
        (ValueError, "method must be", lambda: st.spectrum(L, method="qr")),
        (ValueError, "tolerance", lambda: st.spectrum(L, tolerance=-1.0)),
        (ValueError, "not finite", lambda: st.spectrum(broken.laplacian())),
        (ValueError, "index 3.*3 distinct", lambda: spec.project(x, [3])),
        (TypeError, "spec.band", lambda: spec.project(x, (0.0, 1.5))),
        (ValueError, r"shape \[4\]", lambda: spec.sft(randn(5))),
        (TypeError, "float32", lambda: spec.sft(x.float())),
        (ValueError, "one row for each", lambda: spec.filter(x, lambda f: f[:2])),
        (ValueError, "exactly one", lambda: spec.strongest(x)),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_editing_a_result_leaves_the_spectrum_alone():
    spec = st.spectrum(graph(ring(4)).laplacian())
    for name in ("modes", "eigenvalues", "frequencies", "multiplicities"):
        before = getattr(spec, name).clone()
        getattr(spec, name).zero_()
        assert torch.equal(getattr(spec, name), before)
