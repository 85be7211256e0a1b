"""The settings of a training run. Keys and defaults are a promise: old configs must still open."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from .errors import InputError


def setting(
    default: Any, description: str, *, least: float | None = None, below: float = math.inf
) -> Any:
    """Declare a key with its line of `--help` and, for a number, its range."""
    return field(default=default, metadata={"help": description, "least": least, "below": below})


@dataclass(frozen=True)
class DataConfig:
    """What to learn from."""

    name: str | None = setting(None, "a data set's name, or a .npz or .pt file")
    normalize: bool = setting(False, "scale each node's features to an absolute sum of one")
    metric: Literal["accuracy", "roc_auc"] | None = setting(None, "default: the data set's own")


@dataclass(frozen=True)
class ModelConfig:
    """The network."""

    kind: Literal["sheaf", "gcn", "mlp"] = setting("sheaf", "the sheaf network or a control")
    hidden_channels: int = setting(64, "width, over all stalk coordinates", least=1)
    num_layers: int = setting(2, "convolutions, or an MLP's hidden layers", least=1)
    input_dropout: float = setting(0.0, "dropout on the features", least=0, below=1)
    dropout: float = setting(0.5, "dropout on hidden channels", least=0, below=1)
    act: Literal["relu", "elu", "gelu", "tanh"] | None = setting("relu", "activation")
    norm: Literal["layer_norm", "batch_norm"] | None = setting(None, "on each block's input")
    residual: bool = setting(False, "add each block's input to its output")
    root_weight: bool = setting(False, "add a linear map of the node's own channels")
    share_weights: bool = setting(False, "repeat one block, as an iterative solver would")
    # The controls ignore the keys below, so that --model.kind works on any config.
    conv: Literal["sheaf", "poly_sheaf", "nsd", "poly_nsd", "bunn", "attention"] = setting(
        "sheaf", "the sheaf layer"
    )
    family: str | None = setting(None, "the maps; identity is a control; default: the layer's")
    stalk_dim: int = setting(2, "the width is rounded up to a multiple of it", least=1)
    order: int = setting(3, "degree of a polynomial layer", least=1)
    sum_stalks: bool = setting(False, "NSD: predict maps from the sum over the stalk")
    add_laplacian: bool = setting(False, "NSD: fix one stalk coordinate to D - A")
    add_signless: bool = setting(False, "NSD: fix one stalk coordinate to D + A")
    options: dict[str, Any] | None = setting(None, "further keywords of SheafGNN")  # noqa: RUF009


@dataclass(frozen=True)
class OptimConfig:
    """Adam and early stopping."""

    lr: float = setting(0.01, "learning rate", least=0)
    weight_decay: float = setting(5e-4, "L2 penalty", least=0)
    sheaf_weight_decay: float | None = setting(None, "the map predictors' own penalty", least=0)
    schedule: Literal["constant", "one_cycle"] = setting("constant", "course of the rate")
    label_smoothing: float = setting(0.0, "share of each target spread evenly", least=0, below=1)
    epochs: int = setting(500, "most epochs per run", least=1)
    patience: int = setting(100, "stop after this many epochs without progress", least=1)
    monitor: Literal["loss", "score"] = setting("loss", "validation figure that picks the epoch")
    eval_every: int = setting(1, "epochs between validations", least=1)
    batch_size: int = setting(32, "graphs per step, over all ranks", least=1)


@dataclass(frozen=True)
class Config:
    """Everything that decides a run's result."""

    data: DataConfig = field(default_factory=DataConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    optim: OptimConfig = field(default_factory=OptimConfig)
    seed: int = setting(0, "the first seed", least=0)
    num_seeds: int = setting(1, "runs per split, with consecutive seeds", least=1)
    splits: list[int] | None = setting(None, "such as [0,1]; default: all")  # noqa: RUF009
    device: str = setting("cpu", "cpu, cuda, cuda:1, ...")

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.num_seeds)


def unused_keys(config: Config) -> set[str]:
    """The keys that this kind of model ignores."""
    if config.model.kind == "sheaf":
        return set()
    names = [declared.name for declared in fields(ModelConfig)]
    return {f"model.{name}" for name in names[names.index("conv") :]} | {"optim.sheaf_weight_decay"}


def check_range(key: str, value: Any, least: float | None, below: float = math.inf) -> None:
    """Refuse a number outside its declared range; NaN lies outside every range."""
    if least is not None and value is not None and not least <= value < below:
        upper = f" and below {below}" if below < math.inf else ""
        raise InputError(f"{key} must be at least {least}{upper}, found {value}")
