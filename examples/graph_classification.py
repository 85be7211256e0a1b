"""Classify the graphs of MUTAG and PROTEINS in mini-batches, with a learned and an identity sheaf.

Ten-fold cross-validation: one fold tests, the next chooses the epoch and the rest train. MUTAG's
bond types help to predict the maps. Data come from $SHEAFTORCH_DATA/pyg, or PyG downloads them.
"""

import argparse
from collections.abc import Sequence

import torch
from pyg_tasks import dataset_folder, report
from torch import Tensor
from torch_geometric.data import Batch
from torch_geometric.datasets import TUDataset
from torch_geometric.loader import DataLoader

import sheaftorch as st

FOLDS = 10


def split(dataset: TUDataset, fold: int) -> list[list]:
    """Training, validation and test graphs, with the classes dealt evenly over the folds."""
    order = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(0))
    order = order[dataset.y[order].argsort(stable=True)]
    place = (torch.arange(len(order)) - fold) % FOLDS
    return [list(dataset[order[chosen]]) for chosen in (place > 1, place == 1, place == 0)]


def run_fold(dataset: TUDataset, fold: int, family: str, epochs: int) -> float:
    """Give the test accuracy at the epoch of least validation loss."""
    torch.manual_seed(fold)
    model = st.nn.SheafGNN(
        dataset.num_features,
        hidden_channels=32,
        num_layers=3,
        out_channels=dataset.num_classes,
        stalk_dim=2,
        family=family,
        edge_dim=dataset.num_edge_features or None,
        norm="batch_norm",
        residual=True,
        pool="sum",
    )

    def predict(batch: Batch) -> Tensor:
        return model(batch.x, batch.edge_index, batch.edge_attr, batch.batch, batch.num_graphs)

    training, *held_out = split(dataset, fold)
    validation, test = map(Batch.from_data_list, held_out)
    loader = DataLoader(training, batch_size=64, shuffle=True)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
    history = []
    for _ in range(epochs):
        model.train()
        for batch in loader:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(predict(batch), batch.y).backward()
            optimizer.step()
        model.eval()
        with torch.no_grad():
            loss = torch.nn.functional.cross_entropy(predict(validation), validation.y)
            accuracy = (predict(test).argmax(1) == test.y).float().mean()
        history.append((loss.item(), accuracy.item()))
    return min(history, key=lambda scores: scores[0])[1]


def main(argv: Sequence[str] | None = None) -> dict[tuple[str, str], float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", choices=["MUTAG", "PROTEINS"], help="by default both")
    parser.add_argument("--quick", action="store_true", help="one fold and few epochs")
    args = parser.parse_args(argv)
    results = {}
    for name in [args.dataset] if args.dataset else ["MUTAG", "PROTEINS"]:
        dataset = TUDataset(dataset_folder("TUDataset"), name)
        epochs = {"MUTAG": 100, "PROTEINS": 30}[name]
        folds, epochs = (1, epochs // 10) if args.quick else (FOLDS, epochs)
        for family in ("general", "identity"):
            accuracies = [run_fold(dataset, fold, family, epochs) for fold in range(folds)]
            results[name, family] = report(f"{name}, {family} maps", accuracies)
    return results


if __name__ == "__main__":
    main()
