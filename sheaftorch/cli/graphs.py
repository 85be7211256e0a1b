"""Read a user's graphs from `.npz` or `.pt` files, and check any graph before training."""

import contextlib
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import GlobalStorage
from torch_geometric.utils import remove_self_loops, to_undirected

from .errors import InputError

MASKS = ("train_mask", "val_mask", "test_mask")
# The heterophilous-graphs benchmark has its own names, and stores edges and masks transposed.
_RENAMED = {"node_features": "x", "node_labels": "y"}
_TRANSPOSED = {"edges": "edge_index"} | {f"{mask}s": mask for mask in MASKS}


def read_graphs(path: Path) -> Any:
    """Return one graph's arrays by name, or a list of those. No code in the file is run."""
    if not path.is_file():
        raise InputError(f"data.name: there is no file {path}")
    try:
        if path.suffix.lower() == ".npz":
            with np.load(path) as archive:
                return dict(_pyg_entry(name, archive[name]) for name in archive.files)
        torch.serialization.add_safe_globals([Data, DataEdgeAttr, DataTensorAttr, GlobalStorage])
        return torch.load(path, map_location="cpu", weights_only=True)
    except (
        OSError, EOFError, RuntimeError, TypeError, ValueError, LookupError,
        pickle.UnpicklingError, zipfile.BadZipFile,
    ) as error:  # fmt: skip
        raise InputError(
            f"cannot read {path}: it is damaged, or holds more than numeric arrays "
            "(numpy.savez) or Data objects of tensors (torch.save)"
        ) from error


def _pyg_entry(name: str, array: np.ndarray) -> tuple[str, np.ndarray]:
    if name in _TRANSPOSED:
        return _TRANSPOSED[name], array.T
    return _RENAMED.get(name, name), array


def clean_graph(graph: Any, source: str, *, label_per_node: bool) -> Data:
    """Check a graph, and return it undirected and simple with masks of shape `[N, splits]`."""
    if not isinstance(graph, Data | Mapping):
        raise InputError(f"{source} must hold a Data object, found {type(graph).__name__}")
    try:
        x = _features(graph)
        clean = Data(x=x, edge_index=_edges(graph, len(x)))
        clean.y = _labels(graph, len(x) if label_per_node else 1)
        if label_per_node and any(name in graph for name in MASKS):
            clean.update(_masks(graph, clean.y))
        elif not label_per_node and clean.y < 0:
            raise InputError(f"y is {int(clean.y)}; number the classes from 0")
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return clean


def _tensor(graph: Any, name: str) -> Tensor:
    if name not in graph:
        raise InputError(f"{name} is missing; found {', '.join(sorted(graph.keys())) or 'nothing'}")
    value = graph[name]
    if isinstance(value, np.ndarray):  # torch takes neither byte order nor strides as they come.
        value = np.array(value, value.dtype.newbyteorder("="), order="C")
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        if not (tensor := torch.as_tensor(value)).is_complex():
            return tensor.detach().to_dense()
    raise InputError(f"{name} must be an array of real numbers")


def _integers(graph: Any, name: str) -> Tensor:
    values = _tensor(graph, name)
    if values.is_floating_point() and (fractional := values != values.long()).any():
        raise InputError(f"{name} must hold integers, found {values[fractional][0]:g}")
    return values.long()


def _features(graph: Any) -> Tensor:
    x = _tensor(graph, "x").float()
    if x.dim() != 2 or x.numel() == 0:
        raise InputError(f"x must have shape [nodes, features], found {list(x.shape)}")
    if not x.isfinite().all():
        node, feature = (~x.isfinite()).nonzero()[0].tolist()
        raise InputError(f"x is {x[node, feature]} at node {node}, feature {feature}; fill it in")
    return x


def _edges(graph: Any, num_nodes: int) -> Tensor:
    edge_index = _integers(graph, "edge_index")
    if edge_index.dim() != 2 or len(edge_index) != 2:
        raise InputError(f"edge_index must have shape [2, edges], found {list(edge_index.shape)}")
    if (outside := (edge_index < 0) | (edge_index >= num_nodes)).any():
        raise InputError(
            f"edge_index names node {int(edge_index[outside][0])}, "
            f"but the nodes of x are 0 to {num_nodes - 1}"
        )
    return to_undirected(remove_self_loops(edge_index)[0], num_nodes=num_nodes)


def _labels(graph: Any, count: int) -> Tensor:
    y = _integers(graph, "y")
    if y.numel() != count or y.squeeze().dim() > 1:
        raise InputError(f"y must hold {count} class numbers, found shape {list(y.shape)}")
    return y.reshape(count)


def _masks(graph: Any, y: Tensor) -> dict[str, Tensor]:
    masks = {}
    for name in MASKS:
        mask = _integers(graph, name)
        if mask.dim() not in (1, 2) or len(mask) != len(y) or mask.numel() == 0:
            raise InputError(
                f"{name} has shape {list(mask.shape)}, but the graph has {len(y)} nodes; "
                f"give [{len(y)}] or [{len(y)}, splits]"
            )
        if (invalid := (mask != 0) & (mask != 1)).any():
            raise InputError(f"{name} must hold true or false, found {int(mask[invalid][0])}")
        masks[name] = mask.bool().reshape(len(y), -1)
        if (unlabelled := masks[name].any(1) & (y < 0)).any():
            raise InputError(
                f"{name} selects node {int(unlabelled.nonzero()[0])}, whose y is negative"
            )
    widths = [mask.shape[1] for mask in masks.values()]
    # One column serves every split, as WikiCS's test mask does.
    if len(set(widths) - {1}) > 1:
        raise InputError(f"{', '.join(MASKS)} disagree on the number of splits: {widths}")
    masks = {name: mask.expand(-1, max(widths)) for name, mask in masks.items()}
    if (shared := torch.stack(list(masks.values())).sum(0) > 1).any():
        node, split = shared.nonzero()[0].tolist()
        names = " and ".join(name for name in MASKS if masks[name][node, split])
        raise InputError(f"node {node} is in {names} of split {split}; keep it in one")
    return masks
