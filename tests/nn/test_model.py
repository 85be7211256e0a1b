import pytest
import torch
import torch.distributed
import torch.nn.functional as F
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GraphSizeNorm, MeanSubtractionNorm, PairNorm

import sheaftorch as st
from tests.nn import dense
from tests.nn.cases import FAMILIES, assert_same, features, ring, small_graph, trained

CONVS = {
    "sheaf": {},
    "poly_sheaf": {"order": 2},
    "nsd": {},
    "poly_nsd": {"order": 2},
    "bunn": {},
    "attention": {},
}


def test_the_published_nsd_architecture():
    options = {"family": "householder", "sum_stalks": True, "second_linear": True, "dropout": 0.7}
    model = trained(st.nn.SheafGNN(12, 6, 3, 4, conv="nsd", stalk_dim=3, **options)).eval()
    x, edge_index = small_graph()
    hidden = model.second_encoder(F.elu(model.encoder(x)))
    for conv in model.convs:
        hidden = dense.nsd_conv(conv, "householder", hidden, edge_index)
    assert_same(model(x, edge_index), model.decoder(hidden))
    assert [conv.map_dropout.p for conv in model.convs] == [0, 0.7, 0.7]
    assert [conv.dropout.p for conv in model.convs] == [0.7] * 3
    assert model.dropout.p == 0


@pytest.mark.parametrize("share_weights", [False, True])
def test_a_deep_residual_stack(share_weights):
    options = {"norm": "layer_norm", "norm_first": True, "residual": True, "root_weight": True}
    model = trained(st.nn.SheafGNN(12, 6, 3, 4, act="relu", share_weights=share_weights, **options))
    x, edge_index = small_graph()
    hidden, sheaves = model.encoder(x).relu(), model.sheaves(x, edge_index)
    for depth in range(3):
        layer = 0 if share_weights else depth
        conv, normed = model.convs[layer], model.norms[depth](hidden)
        assert_same(sheaves[depth].maps, conv.sheaf(normed, edge_index).maps)
        update = dense.sheaf_conv(conv, "general", normed, edge_index) + model.roots[layer](normed)
        hidden = hidden + update.relu()
    assert_same(model(x, edge_index), model.decoder(model.norms[3](hidden)))


def test_a_shared_sheaf_is_the_first_layers():
    model = trained(st.nn.SheafGNN(12, 6, 3, conv="nsd", family="householder", share_sheaf=True))
    x, edge_index = small_graph()
    hidden = F.elu(model.encoder(x))
    operator = dense.nsd_operator(model.convs[0], "householder", hidden, edge_index)
    for conv in model.convs:
        hidden = dense.nsd_update(conv, hidden, operator)
    assert_same(model(x, edge_index), hidden)
    assert len(model.sheaf_parameters()) == 2  # one predictor of maps, one of weights


@pytest.mark.parametrize("jk", [None, "cat", "max"])
def test_graph_outputs_of_a_batch_equal_those_of_its_graphs(jk):
    options = {"norm": "graph_norm", "norm_first": True, "edge_dim": 2}
    model = st.nn.SheafGNN(-1, 6, 2, 3, pool="mean", jk=jk, **options).double()
    graphs = [Data(features(n, seed=n), ring(n), features(n, 2)) for n in (3, 5)]
    batch = Batch.from_data_list(graphs)
    out = model(batch.x, batch.edge_index, batch.edge_attr, batch.batch)
    assert out.shape == (2, 3)
    topology = st.Topology(batch.edge_index, batch=batch.batch)
    assert_same(model(batch.x, topology, batch.edge_attr), out)
    assert_same(out, torch.cat([model(g.x, g.edge_index, g.edge_attr) for g in graphs]))


@pytest.mark.parametrize("conv", CONVS)
def test_sixty_four_layers_stay_finite(conv):
    model = st.nn.SheafGNN(12, 6, 64, 3, conv=conv, stalk_dim=3, **CONVS[conv])
    x, edge_index = small_graph()
    out = model(x.float(), edge_index)
    out.square().sum().backward()
    assert out.isfinite().all()
    assert all(p.grad.isfinite().all() for p in model.parameters())


@pytest.mark.parametrize("norm", [PairNorm, GraphSizeNorm, MeanSubtractionNorm])
def test_normalisations_that_take_no_width(norm):
    named, given = (st.nn.SheafGNN(12, 6, 2, norm=n).double() for n in (norm.__name__, norm()))
    named.load_state_dict(given.state_dict())
    assert_same(named(*small_graph()), given(*small_graph()))


def test_each_layer_gets_its_own_copy_of_a_predictor():
    model = st.nn.SheafGNN(12, 6, 2, predictor=st.nn.LinearPredictor(6, 4))
    first, second = model.sheaf_parameters()
    assert not torch.equal(first, second)


@pytest.fixture
def process_group():
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


class Denoiser(torch.nn.Module):
    def __init__(self, family):
        super().__init__()
        start = st.Sheaf.from_graph(ring(7), stalk_dim=2)
        self.sheaf = st.nn.LearnableSheaf(start, family=family, learn_edge_metric=True)
        self.polynomial, self.response = st.nn.PolynomialFilter(2), st.nn.SpectralFilter(3)
        self.conv = st.nn.ConnNSDConv(12, 2)

    def forward(self, x, edge_index):
        laplacian = self.sheaf().laplacian("sym", degree_shift=1.0)
        signal = self.conv(x, laplacian).view(14, 6)
        return self.response(self.polynomial(signal, laplacian), laplacian)


def test_distributed_data_parallel_finds_no_unused_parameter(process_group):
    models = [
        st.nn.SheafGNN(12, 6, 2, 3, conv=conv, stalk_dim=stalk_dim, family=family, **options)
        for conv, options in CONVS.items()
        for family, stalk_dim in [("orthogonal", 1), ("orthogonal", 3), ("identity", 3)]
    ]
    models += [st.nn.SheafGNN(12, 6, 2, conv="nsd", family="orthogonal", share_sheaf=True)]
    models += [Denoiser(family) for family in FAMILIES]
    x, edge_index = small_graph()
    for model in models:
        parallel = torch.nn.parallel.DistributedDataParallel(model)
        for _ in range(2):  # the second step is the one that raises
            parallel(x.float(), edge_index).sum().backward()
        assert all(p.grad is not None for p in model.parameters() if p.requires_grad)
