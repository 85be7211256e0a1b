"""What the examples with neural networks share: PyG's data sets, and training on node labels."""

import os
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.datasets import Planetoid, WebKB
from torch_geometric.transforms import ToUndirected


def dataset_folder(collection: str) -> str:
    """Where PyG finds a data set, or downloads it if it is missing."""
    root = os.environ.get("SHEAFTORCH_DATA") or Path.home() / ".cache" / "sheaftorch"
    return str(Path(root) / "pyg" / collection)


def load_graph(name: str) -> Data:
    """Cora or Texas, with the ten geom-gcn splits as boolean masks `[N, 10]`."""
    if name == "Cora":
        data = Planetoid(dataset_folder("Planetoid"), name, split="geom-gcn")[0]
    else:
        data = WebKB(dataset_folder("WebKB"), name)[0]
    for mask in ("train_mask", "val_mask", "test_mask"):
        data[mask] = data[mask].bool()
    return ToUndirected()(data)


def train_on_nodes(
    model: torch.nn.Module,
    predict: Callable[[], Tensor],
    data: Data,
    split: int,
    epochs: int,
    lr: float = 0.005,
) -> float:
    """Give the test accuracy at the epoch of best validation accuracy."""
    masks = [mask[:, split] for mask in (data.train_mask, data.val_mask, data.test_mask)]
    optimizer = torch.optim.Adam(model.parameters(), lr=lr, weight_decay=5e-4)
    history = []
    for _ in range(epochs):
        model.train()
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(predict()[masks[0]], data.y[masks[0]]).backward()
        optimizer.step()
        model.eval()
        with torch.no_grad():
            correct = (predict().argmax(1) == data.y).float()
        history.append([correct[mask].mean().item() for mask in masks[1:]])
    return max(history, key=lambda scores: scores[0])[1]


def report(label: str, accuracies: list[float]) -> float:
    """Print the mean and spread of test accuracies, and return the mean."""
    scores = 100 * torch.tensor(accuracies)
    print(f"{label}: {scores.mean():.1f} ± {scores.std(correction=0):.1f} ({len(scores)} runs)")
    return scores.mean().item()
