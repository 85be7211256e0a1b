"""Put a sheaf layer between two PyG layers, train on Cora, and look at the sheaf that it learned.

Data come from $SHEAFTORCH_DATA/pyg, or PyG downloads them.
"""

import argparse
from collections.abc import Sequence
from functools import partial

import torch
from pyg_tasks import load_graph, report, train_on_nodes
from torch import Tensor
from torch_geometric.nn import GCNConv, SAGEConv

import sheaftorch as st


class Network(torch.nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.first = GCNConv(-1, 32)
        self.middle = st.nn.SheafConv(-1, 32, stalk_dim=4)
        self.last = SAGEConv(32, classes)
        self.dropout = torch.nn.Dropout(0.5)

    def embed(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.dropout(self.first(x, edge_index).relu())

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.middle(self.embed(x, edge_index), edge_index)
        return self.last(self.dropout(x.relu()), edge_index)


def main(argv: Sequence[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one split and few epochs")
    splits, epochs = (1, 20) if parser.parse_args(argv).quick else (10, 60)
    data, accuracies = load_graph("Cora"), []
    for split in range(splits):
        torch.manual_seed(split)
        model = Network(int(data.y.max()) + 1)
        predict = partial(model, data.x, data.edge_index)
        predict()  # sizes the lazy layers
        accuracies.append(train_on_nodes(model, predict, data, split, epochs))
    accuracy = report("Cora, GCNConv + SheafConv + SAGEConv", accuracies)

    with torch.no_grad():
        sheaf = model.middle.sheaf(model.embed(data.x, data.edge_index), data.edge_index)
    gaps = (sheaf.maps[:, 0] - sheaf.maps[:, 1]).norm(dim=(1, 2))
    same_class = torch.eq(*data.y[sheaf.edge_index])
    print(sheaf)
    print(
        f"Mean distance between an edge's two maps: {gaps[same_class].mean():.2f} within a class, "
        f"{gaps[~same_class].mean():.2f} between classes"
    )
    return accuracy


if __name__ == "__main__":
    main()
