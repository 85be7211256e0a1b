import pytest
import torch

import sheaftorch as st
from tests.oracle import F64, Dense


@pytest.fixture
def edge_index():
    return st.data.random_geometric_graph(12, k=4)[0]


def eigenvalues(sheaf):
    return torch.linalg.eigvalsh(Dense(sheaf).laplacian())


def test_knn_graph_equals_brute_force():
    pos = torch.rand(30, 3)
    nearest = torch.cdist(pos, pos).argsort(1)[:, 1:5]
    chosen = torch.zeros(30, 30, dtype=torch.bool).scatter(1, nearest, True)
    assert torch.equal(st.data.knn_graph(pos.numpy(), 4), (chosen | chosen.T).triu().nonzero().T)


def test_knn_graph_of_coincident_or_too_few_points():
    assert st.data.knn_graph(torch.zeros(9, 2), 2).flatten().bincount(minlength=9).min() >= 2
    assert st.data.knn_graph(torch.rand(3, 2), 10).shape == (2, 3)
    assert st.data.knn_graph(torch.rand(1, 2), 3).shape == (2, 0)
    with pytest.raises(ValueError, match="node 1"):
        st.data.knn_graph([[0.0], [float("nan")]], 1)


@pytest.mark.parametrize("num_sections", [0, 1, 3])
@pytest.mark.parametrize("dims", [3, [2, 3, 4] * 4])
def test_random_sheaf_has_the_planted_sections(edge_index, dims, num_sections):
    sheaf = st.data.random_sheaf(edge_index, dims, num_sections=num_sections, dtype=F64)
    assert (eigenvalues(sheaf) < 1e-11).sum() == num_sections
    assert torch.equal(sheaf.edge_stalk_dims, sheaf.node_stalk_dims[edge_index].amin(0))


def test_random_sheaf_with_empty_stalks_and_isolated_nodes():
    sheaf = st.data.random_sheaf([[0, 1], [1, 2]], [0, 2, 1, 3], 2, num_sections=1)
    assert sheaf.node_stalk_dims.tolist() == [0, 2, 1, 3]
    assert sheaf.laplacian().to_dense().isfinite().all()
    assert st.data.random_sheaf([], [1, 2], num_sections=1).num_edges == 0


def test_connection_sheaf_repeats_the_spectrum_of_the_graph(edge_index):
    sheaf = st.data.connection_sheaf(edge_index, 3, dtype=F64)
    plain = eigenvalues(st.Sheaf.from_graph(edge_index))
    torch.testing.assert_close(eigenvalues(sheaf), plain.repeat_interleave(3))
    assert (sheaf.maps.det() > 0).all()
    assert (st.data.connection_sheaf(edge_index, 3, reflections=True).maps.det() < 0).any()


def test_noise_frustrates_a_connection_sheaf(edge_index):
    sheaf = st.data.connection_sheaf(edge_index, 3, noise=0.3, dtype=F64)
    assert eigenvalues(sheaf)[0] > 1e-2
    assert (sheaf.maps @ sheaf.maps.mT - torch.eye(3)).abs().max() < 1e-12


def test_mobius_sheaf_has_half_integer_frequencies():
    angles = (2 * torch.arange(7, dtype=F64) + 1) * torch.pi / 7
    expected = (2 - 2 * angles.cos()).sort().values
    torch.testing.assert_close(eigenvalues(st.data.mobius_sheaf(7)), expected)


def test_sensor_sheaf_compares_shared_variables(edge_index):
    sensors, readings = torch.rand(12, 4) < 0.6, torch.randn(12, 4, 2)
    sensors[3] = False
    weights = 1 + torch.rand(edge_index.shape[1])
    sheaf, (i, j) = st.data.sensor_sheaf(edge_index, sensors, weights), edge_index
    gaps = (readings[i] - readings[j]) * (sensors[i] & sensors[j])[..., None]
    expected = weights[:, None] * gaps.square().sum(1)
    torch.testing.assert_close(sheaf.total_variation(readings[sensors], per_edge=True), expected)


def test_smooth_signals_are_diffused_noise(edge_index):
    sheaf = st.data.random_sheaf(edge_index, [2, 3, 4] * 4, dtype=F64)
    x, noise = (
        st.data.smooth_signals(sheaf, 3, time=time, generator=torch.Generator().manual_seed(1))
        for time in (20.0, 0.0)
    )
    L = Dense(sheaf).laplacian()
    expected = torch.matrix_exp(-20 * L / L.diagonal().mean()) @ noise
    torch.testing.assert_close(x, expected / expected.square().mean(0).sqrt())


def test_smooth_signals_on_a_batch_and_without_edges():
    sheaves = [st.data.mobius_sheaf(9), st.data.random_sheaf([], [1, 2])]
    x = st.data.smooth_signals(st.Sheaf.from_list(sheaves), 2)
    for part in x.split([9, 3]):
        torch.testing.assert_close(part.square().mean(0), torch.ones(2))


def test_a_generator_repeats_the_draw_and_spares_the_global_state():
    def draw():
        generator = torch.Generator().manual_seed(3)
        edges, _ = st.data.random_geometric_graph(10, generator=generator)
        sheaves = [
            st.data.random_sheaf(edges, [2, 3] * 5, num_sections=1, generator=generator),
            st.data.connection_sheaf(edges, 2, noise=0.1, generator=generator),
            st.data.sensor_sheaf(edges, [[True, False], [True, True]] * 5),
            st.data.mobius_sheaf(6),
        ]
        return st.data.smooth_signals(st.Sheaf.from_list(sheaves), 2, generator=generator)

    state, first = torch.get_rng_state(), draw()
    with torch.device("meta"):
        second = draw()
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: st.data.random_sheaf(e, 2, "widest"), "edge_stalk_dims"),
        (lambda e: st.data.random_sheaf(e, [2, 2]), "out of range"),
        (lambda e: st.data.connection_sheaf(e, 2, noise=-1), "noise"),
        (lambda e: st.data.sensor_sheaf(e, torch.ones(12, 3)), "booleans"),
        (lambda e: st.data.smooth_signals(st.data.mobius_sheaf(3), 1, time=200), "shorter time"),
    ],
)
def test_bad_input(edge_index, call, message):
    with pytest.raises(ValueError, match=message):
        call(edge_index)


def test_planting_more_sections_than_an_edge_can_hold_leaves_exact_zeros():
    ring = st.data.random_sheaf([[0, 1, 2, 0], [1, 2, 3, 3]], 1, num_sections=2)
    assert not ring.maps.any()
    assert ring.global_sections().shape == (4, 4)
