"""The subcommands and their arguments."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import Any

import torch

from .config import Config
from .errors import InputError
from .files import check_spares
from .parsing import Parser, add_settings, load_config, override, split_overrides

_USAGE = """usage: sheaftorch COMMAND [options]

  demo     show what the library does, on generated data
  train    train and test the model of a config
  search   tune a config on validation data

sheaftorch COMMAND --help lists a command's options."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status: 2 for bad input, 130 for Ctrl-C."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    commands = {"demo": _demo, "train": _train, "search": _search}
    try:
        if command in ("-h", "--help"):
            print(_USAGE)
        elif command == "--version":
            print(f"sheaftorch {version('sheaftorch')}")
        elif command in commands:
            commands[command](arguments)
        else:
            raise InputError(f"unknown command {command}; use {', '.join(commands)}")
    except InputError as error:
        print("sheaftorch: error:", *str(error).split(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sheaftorch: interrupted", file=sys.stderr)
        return 130
    return 0


def _demo(arguments: list[str]) -> None:
    parser = Parser(prog="sheaftorch demo", description="Show what the library does.")
    parser.add_argument("--plot", metavar="FILE", help="draw the result")
    parser.add_argument("--seed", type=int, default=0, help="seed of the generated data")
    options = parser.parse_args(arguments)

    from .demo import run_demo

    run_demo(plot=options.plot, seed=options.seed)


def _train(arguments: list[str]) -> None:
    parser = _config_parser("train", "Train on every split, and report the test scores.")
    parser.add_argument("--output", metavar="FILE", help="write the results as JSON")
    parser.add_argument("--checkpoint", metavar="DIR", help="save progress here; resume from it")
    parser.add_argument("--checkpoint_every", type=int, default=50, help="epochs between saves")
    parser.add_argument("--timeout", type=float, default=300.0, help="seconds to wait for a rank")
    config, _, options = _parse(parser, arguments)
    check_spares(options["output"], options.pop("config"), config.data.name)

    # Imported late, since PyG takes seconds to load and --help or a typo should not wait for it.
    from .train import train

    with _flushed_denormals():
        train(config, **options)


def _search(arguments: list[str]) -> None:
    parser = _config_parser("search", "Tune a config with Optuna, on validation data alone.")
    parser.add_argument("--space", metavar="FILE", required=True, help="YAML: what each key may be")
    parser.add_argument("--trials", type=int, default=30, help="trials, counting earlier ones")
    parser.add_argument("--study", metavar="FILE", help="record trials here; resume from it")
    parser.add_argument("--output", metavar="FILE", help="write the best config")
    config, overridden, options = _parse(parser, arguments)
    del options["config"]  # A config may be tuned in place.
    check_spares(options["output"], options["space"], options["study"], config.data.name)

    from .search import search

    with _flushed_denormals():
        search(config, fixed=overridden, **options)


def _config_parser(command: str, description: str) -> Parser:
    parser = Parser(prog=f"sheaftorch {command}", description=description)
    parser.add_argument("config", nargs="?", help="YAML file; options override its keys")
    parser.add_argument("--root", metavar="DIR", help="folder of the named data sets")
    return parser


def _parse(parser: Parser, arguments: list[str]) -> tuple[Config, set[str], dict[str, Any]]:
    if {"-h", "--help"} & set(arguments):
        add_settings(parser).parse_args(["--help"])
    overrides, rest = split_overrides(arguments, parser.option_names())
    options = parser.parse_args(rest).as_dict()
    path = options["config"]
    config = override(Config() if path is None else load_config(path), overrides)
    return config, set(overrides), options


@contextlib.contextmanager
def _flushed_denormals() -> Iterator[None]:
    """Weight decay drives idle weights towards zero, where a CPU computes more slowly."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
