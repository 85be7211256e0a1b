"""Train one model on one graph that no process holds whole, and resume after a failure.

    torchrun --standalone --nproc-per-node 2 examples/distributed.py --checkpoint saved

The graph is a square lattice, of which each rank makes its own band. A node's class is its stripe,
and its own features are so noisy that they tell it just 69% of the time.
"""

import argparse
import os
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

import sheaftorch as st


def lattice_edges(nodes: Tensor, side: int) -> Tensor:
    """The edges from `nodes` to the right and downward; some end on another rank."""
    left, upper = nodes[nodes % side < side - 1], nodes[nodes // side < side - 1]
    return torch.stack([torch.cat([left, upper]), torch.cat([left + 1, upper + side])])


def train(side: int, epochs: int, checkpoint: str | None) -> None:
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    count = side * side
    nodes = torch.arange(count * rank // size, count * (rank + 1) // size)
    graph = st.distributed.PartitionedGraph(lattice_edges(nodes, side), count, nodes=nodes)

    torch.manual_seed(rank)
    y = nodes % side // 12 % 2
    x = y[:, None] - 0.5 + 2 * torch.randn(len(nodes), 4)
    labelled = torch.rand(len(nodes)) < 0.5

    model = st.nn.SheafGNN(4, 8, num_layers=2, out_channels=2, conv="poly_sheaf", order=3)
    optimizer, first = torch.optim.Adam(model.parameters(), lr=0.02), 0
    if checkpoint and (state := st.distributed.load_checkpoint(checkpoint)):
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        first = state["epoch"]
    replica = DistributedDataParallel(model) if dist.is_initialized() else model

    for epoch in range(first, epochs):
        optimizer.zero_grad()
        logits = replica(x, graph)
        loss = st.distributed.mean(cross_entropy(logits[labelled], y[labelled], reduction="none"))
        loss.backward()
        optimizer.step()
        if epoch % 10 == 9:
            if checkpoint:
                state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
                st.distributed.save_checkpoint(checkpoint, {**state, "epoch": epoch + 1})
            if rank == 0:
                print(f"epoch {epoch + 1}: loss {loss.item():.3f}")

    with torch.no_grad():
        right = model(x, graph).argmax(1) == y
    accuracy = st.distributed.mean(right[~labelled].float())
    if rank == 0:
        print(f"{size} ranks, {count:,} nodes: held-out accuracy {accuracy.item():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=96, help="nodes along each side")
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--checkpoint", help="folder to save in and to resume from")
    arguments = parser.parse_args()
    if "RANK" in os.environ:  # Launched by torchrun; plain python runs as a single rank.
        dist.init_process_group("gloo", timeout=timedelta(minutes=5))
    train(arguments.side, arguments.epochs, arguments.checkpoint)
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
