import numpy as np
import pytest
import scipy.linalg
import torch
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import AddLaplacianEigenvectorPE, Compose
from torch_geometric.utils import to_undirected

import sheaftorch as st
from sheaftorch.data import AddConnectionSheaf, AddHeatKernelPE, AddSheafEigenvectorPE, SheafData
from tests.oracle import F64, Dense, random_sheaf


def graph(num_nodes=14):
    """Degrees from zero up, with repeats and self-loops."""
    edge_index = torch.randint(num_nodes - 1, (2, 3 * num_nodes // 2))
    return Data(x=torch.randn(num_nodes, 6, dtype=F64), edge_index=edge_index)


def test_connection_sheaf_equals_local_pca_node_by_node():
    data = graph()
    x, pairs, frames = data.x.numpy(), data.edge_index.T.tolist(), []
    for node in range(len(x)):
        near = [
            k for k in range(len(x)) if k != node and ([node, k] in pairs or [k, node] in pairs)
        ]
        by_distance = np.linalg.norm(x - x[node], axis=1).argsort()[1:]
        near += [k for k in by_distance if k not in near][: max(3 - len(near), 0)]
        frame = np.linalg.svd((x[near] - x[node]).T)[0][:, :3]
        frames.append(frame * np.sign(frame[np.abs(frame).argmax(0), range(3)]))
    with torch.device("meta"):
        sheaf = AddConnectionSheaf(3)(data).sheaf
    assert sheaf.num_nodes == 14
    for (i, j), (first, second) in zip(sheaf.edge_index.T, sheaf.maps, strict=True):
        assert torch.equal(first, torch.eye(3, dtype=F64))
        np.testing.assert_allclose(
            second, scipy.linalg.polar(frames[i].T @ frames[j])[0], atol=1e-9
        )


def test_relabelling_nodes_permutes_the_connection_laplacian():
    data, order = graph(), torch.randperm(14)
    sheaf = AddConnectionSheaf(2)(data).sheaf.subgraph(order)
    other = st.data.tangent_sheaf(data.x[order], order.argsort()[data.edge_index].flip(1), 2)
    torch.testing.assert_close(other.laplacian().to_dense(), sheaf.laplacian().to_dense())


@pytest.mark.parametrize(
    "x", [torch.zeros(2, 4), torch.eye(2, 4).long(), torch.eye(2, 4).to_sparse()]
)
def test_degenerate_features_still_give_orthogonal_maps(x):
    maps = st.data.tangent_sheaf(x, [[0], [1]], 3).maps
    torch.testing.assert_close(maps @ maps.mT, torch.eye(3).expand_as(maps))
    assert st.data.tangent_sheaf(x, [], 3).total_dim == 6


def test_a_batch_equals_its_graphs():
    transform = Compose([AddConnectionSheaf(2), AddHeatKernelPE(attr_name=None)])
    graphs = [graph(5), graph(14)]
    together = transform(Batch.from_data_list(graphs))
    apart = Batch.from_data_list([transform(data) for data in graphs])
    torch.testing.assert_close(st.data.get_sheaf(together).maps, apart.sheaf.maps)
    torch.testing.assert_close(together.x, apart.x)
    assert apart.x.shape == (19, 12) and graphs[0].x.shape == (5, 6)
    assert st.nn.ConnNSDConv(12, 2).double()(apart.x, apart.sheaf).isfinite().all()


def test_eigenvector_encoding_of_a_graph_equals_pyg_up_to_sign():
    data = Data(edge_index=to_undirected(st.data.random_geometric_graph(20)[0]), num_nodes=20)
    expected = AddLaplacianEigenvectorPE(3, is_undirected=True)(data).laplacian_eigenvector_pe
    found = AddSheafEigenvectorPE(3, skip=1)(data).sheaf_eigenvector_pe
    torch.testing.assert_close(found, expected * (found * expected).sum(0).sign())


def test_eigenvector_encoding_holds_modes_and_pads_small_graphs():
    sheaf = random_sheaf(num_nodes=3, dim=2, metrics="dense")
    encoding = AddSheafEigenvectorPE(8)(SheafData(sheaf=sheaf)).sheaf_eigenvector_pe
    modes, padding = encoding.view(6, 8).split([6, 2], 1)
    L = Dense(sheaf).laplacian("sym")
    torch.testing.assert_close(L @ modes, modes * torch.linalg.eigvals(L).real.sort().values)
    assert modes.norm(dim=0).min() > 0 and not padding.any()


@pytest.mark.parametrize("normalization", [None, "sym", "rw"])
def test_heat_kernel_encoding_is_the_trace_of_each_block(normalization):
    sheaf = random_sheaf(ragged=True, metrics="dense")
    dense = Dense(sheaf)
    kernels = [torch.matrix_exp(-time * dense.laplacian(normalization)) for time in (0.1, 2.0)]
    expected = [[kernel[node, node].trace() for kernel in kernels] for node in dense.nodes]
    data = AddHeatKernelPE([0.1, 2.0], normalization=normalization)(SheafData(sheaf=sheaf))
    torch.testing.assert_close(data.heat_kernel_pe, torch.tensor(expected))


def test_an_encoding_appended_to_integers_is_not_rounded():
    data = Data(x=torch.ones(2, 1).long(), edge_index=torch.tensor([[0], [1]]))
    expected = (1 + torch.tensor(-2.0).exp()) / 2
    torch.testing.assert_close(AddHeatKernelPE([1.0], attr_name=None)(data).x[0, 1], expected)


def test_repr_shows_every_setting():
    assert repr(AddConnectionSheaf(2)) == "AddConnectionSheaf(stalk_dim=2, source='x')"
    assert repr(AddHeatKernelPE(k=3)) != repr(AddHeatKernelPE(k=4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AddConnectionSheaf(7)(graph()), "stalk_dim=7"),
        (lambda: AddConnectionSheaf(2, source="pos")(graph()), "data.pos"),
        (lambda: st.data.tangent_sheaf(torch.tensor([[0.0], [torch.nan]]), [], 1), "node 1"),
        (lambda: AddSheafEigenvectorPE(2)(SheafData(sheaf=random_sheaf(ragged=True))), "Heat"),
        (lambda: AddSheafEigenvectorPE(0), "at least 1"),
        (lambda: AddHeatKernelPE([-1.0]), "times"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_sheaf_in_a_plain_data_is_not_passed_over():
    sheaf = st.data.mobius_sheaf(4)
    data = Data(sheaf=sheaf, edge_index=sheaf.edge_index, num_nodes=4)
    with pytest.raises(TypeError, match="SheafData"):
        AddHeatKernelPE()(data)
    assert AddHeatKernelPE([99.0])(st.data.with_sheaf(data, sheaf)).heat_kernel_pe.max() < 1e-6
