import pickle

import pytest
import torch
from torch_geometric.data import Batch, Data, HeteroData, InMemoryDataset
from torch_geometric.loader import DataLoader, RandomNodeLoader

import sheaftorch as st
from sheaftorch.data import SheafData, get_sheaf, with_sheaf
from tests.data.comparison import assert_same_sheaf
from tests.oracle import F64, random_sheaf


def sheaves(kind):
    if kind != "mixed":
        return [random_sheaf(n, num_nodes=n, ragged=True, metrics=kind) for n in (3, 7, 5)]
    return [
        random_sheaf(0, dim=2, metrics="weights"),
        st.Sheaf.from_graph([], num_nodes=1, dtype=F64),
        random_sheaf(1, ragged=True, metrics="dense"),
        st.Sheaf.from_graph([[0], [1]], num_nodes=4, stalk_dim=3, dtype=F64),
    ]


def wrap(sheaf):
    return SheafData(sheaf=sheaf, signal=torch.randn(sheaf.total_dim, 2, dtype=F64))


@pytest.mark.parametrize("kind", [None, "weights", "dense", "mixed"])
def test_a_mini_batch_carries_the_batched_sheaf(kind):
    parts = sheaves(kind)
    graphs = list(map(wrap, parts))
    (batch,) = DataLoader(graphs, batch_size=8)
    assert_same_sheaf(batch.sheaf, st.Sheaf.from_list(parts))
    assert torch.equal(batch.sheaf.batch, batch.batch)
    expected = torch.stack([data.sheaf.total_variation(data.signal) for data in graphs])
    torch.testing.assert_close(batch.sheaf.total_variation(batch.signal), expected)
    for data, sheaf in zip(batch.to_data_list(), parts, strict=True):
        assert_same_sheaf(data.sheaf, sheaf)


def test_a_last_batch_of_one_is_still_a_batch_also_from_a_worker():
    parts = sheaves("dense")
    _, last = DataLoader(list(map(wrap, parts)), batch_size=2, num_workers=1)
    assert_same_sheaf(last.sheaf, st.Sheaf.from_list(parts[2:]))


@pytest.mark.parametrize("nodes", [[4, 0, 2], [6, 5, 4, 3, 2, 1, 0], [True, False] * 3 + [True]])
def test_subgraphs_carry_the_induced_sheaf(nodes):
    # As many edges as nodes, so that PyG cannot tell their attributes apart by length.
    sheaf, nodes = random_sheaf(num_edges=7, ragged=True, metrics="dense"), torch.tensor(nodes)
    part = SheafData(edge_index=sheaf.edge_index, sheaf=sheaf).subgraph(nodes)
    assert_same_sheaf(part.sheaf, sheaf.subgraph(nodes))
    assert torch.equal(part.sheaf.edge_index, part.edge_index)
    expected = st.Sheaf.from_list([sheaf.subgraph(nodes)] * 2)
    assert_same_sheaf(Batch.from_data_list([part, part]).sheaf, expected)


def test_a_sampling_loader_and_a_subgraph_of_a_batch():
    sheaf = random_sheaf(ragged=True)
    data = SheafData(torch.arange(7)[:, None], sheaf.edge_index, sheaf=sheaf)
    for part in RandomNodeLoader(data, num_parts=2, shuffle=True):
        assert_same_sheaf(part.sheaf, sheaf.subgraph(part.x[:, 0]))
    batch, nodes = Batch.from_data_list([data, data]), torch.tensor([1, 2, 3, 8, 12, 13])
    assert_same_sheaf(batch.subgraph(nodes).sheaf, batch.sheaf.subgraph(nodes))


@pytest.mark.filterwarnings("error")
def test_a_saved_data_set_opens_without_running_code(tmp_path):
    parts = sheaves("mixed")
    InMemoryDataset.save(list(map(wrap, parts)), str(tmp_path / "data.pt"))
    torch.load(tmp_path / "data.pt", weights_only=True)
    dataset = InMemoryDataset()
    dataset.load(str(tmp_path / "data.pt"))
    for data, sheaf in zip(dataset, parts, strict=True):
        assert_same_sheaf(pickle.loads(pickle.dumps(data)).sheaf, sheaf)


def test_gradients_pass_and_edits_do_not():
    maps = torch.randn(1, 2, 2, 2, requires_grad=True)
    data = SheafData(sheaf=st.Sheaf([[0], [1]], maps))
    Batch.from_data_list([data, data]).sheaf.maps.sum().backward()
    assert (maps.grad == 2).all()
    data = data.detach()
    before = data.sheaf
    data.apply_(lambda tensor: tensor.is_floating_point() and tensor.zero_())
    assert torch.equal(before.maps, maps) and not data.sheaf.maps.any()


def test_with_sheaf_keeps_the_original_and_a_subclass():
    class Own(Data):
        pass

    sheaf, plain = st.data.mobius_sheaf(3), Data(y=1, num_nodes=3)
    assert with_sheaf(plain, sheaf).y == 1 and "sheaf_parts" not in plain
    own = with_sheaf(Own(), sheaf)
    assert type(own) is Own
    with torch.device("meta"):
        found = get_sheaf(with_sheaf(own, sheaf))
    assert_same_sheaf(found, sheaf)


def test_bad_input():
    sheaf = random_sheaf()
    with pytest.raises(ValueError, match="21 nodes.*another name"):
        SheafData(x=torch.ones(21, 1), sheaf=sheaf)
    with pytest.raises(AttributeError, match="no sheaf"):
        _ = SheafData().sheaf
    with pytest.raises(ValueError, match="batch of 2"):
        SheafData(sheaf=st.Sheaf.from_list([sheaf, sheaf]))
    with pytest.raises(TypeError, match="HeteroData"):
        with_sheaf(HeteroData(), sheaf)


def test_the_sheaf_is_found_replaced_and_deleted_as_any_attribute():
    data = SheafData(num_nodes=3)
    assert not hasattr(data, "sheaf")
    data.sheaf = st.data.mobius_sheaf(3)
    data["sheaf"] = st.Sheaf.from_graph([[0, 1], [1, 2]], stalk_dim=2)
    assert data.sheaf.total_dim == 6
    del data.sheaf
    assert getattr(data, "sheaf", None) is None
    assert data.keys() == ["num_nodes"]
