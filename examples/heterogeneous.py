"""Find users' tastes from the items that they like and dislike, on a generated heterogeneous graph.

Users have no features of their own. Each likes as many items as they dislike, so the evidence
cancels unless the two relations get different maps, which the identity sheaf cannot give them.
"""

import argparse
from collections.abc import Sequence
from functools import partial

import torch
from pyg_tasks import report, train_on_nodes
from torch import Tensor
from torch_geometric.data import HeteroData

import sheaftorch as st

USERS, ITEMS, OPINIONS = 300, 200, 4
STALK_DIMS = {"user": 2, "item": 3}


def generate() -> HeteroData:
    """Two genres, seen in noisy item features; a user likes one and dislikes the other."""
    data, taste = HeteroData(), torch.randint(2, (USERS,))
    genre = torch.arange(ITEMS) % 2
    data["item"].x = torch.eye(2, 8)[genre] + 0.5 * torch.randn(ITEMS, 8)
    data["user"].x, data["user"].y = torch.ones(USERS, 1), taste
    users = torch.arange(USERS).repeat(OPINIONS)
    for relation, wanted in (("likes", taste), ("dislikes", 1 - taste)):
        items = 2 * torch.randint(ITEMS // 2, users.shape) + wanted[users]
        data["user", relation, "item"].edge_index = torch.stack([users, items])
    data["user", "follows", "user"].edge_index = torch.randint(USERS, (2, USERS))
    for part, mask in enumerate(("train_mask", "val_mask", "test_mask")):
        data["user"][mask] = (torch.arange(USERS) % 3 == part)[:, None]
    return data


class Network(torch.nn.Module):
    def __init__(self, data: HeteroData, family: str) -> None:
        super().__init__()
        widths = data.num_node_features
        self.conv = st.nn.HeteroSheafConv(widths, 4, STALK_DIMS, data.edge_types, family=family)
        self.head = torch.nn.Linear(4 * STALK_DIMS["user"], 2)

    def forward(self, data: HeteroData) -> Tensor:
        return self.head(self.conv(data.x_dict, data.edge_index_dict)["user"])


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one graph and few epochs")
    graphs, epochs = (1, 40) if parser.parse_args(argv).quick else (5, 100)
    results = {}
    for family in ("general", "identity"):
        accuracies = []
        for seed in range(graphs):
            torch.manual_seed(seed)
            data = generate()
            model = Network(data, family)
            predict = partial(model, data)
            accuracies.append(train_on_nodes(model, predict, data["user"], 0, epochs, lr=0.02))
        results[family] = report(f"{family} maps", accuracies)
    print(model.conv.sheaf(data.x_dict, data.edge_index_dict))
    return results


if __name__ == "__main__":
    main()
