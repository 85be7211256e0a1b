"""Command-line flags, tables and figure files."""

import argparse
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure


def parse_arguments(description: str | None, argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the flags that all three experiments take."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for figures")
    parser.add_argument("--quick", action="store_true", help="a short run, for testing")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args(argv)


def data_path(name: str, source: str) -> Path:
    """Find ``name`` in the data folder, or stop and say where to get it."""
    root = os.environ.get("SHEAFTORCH_DATA")
    if root is None or not (Path(root) / name).exists():
        raise SystemExit(f"Set SHEAFTORCH_DATA to a folder that holds {name}: {source}")
    return Path(root) / name


def print_table(title: str, columns: Iterable[object], rows: Mapping[str, Iterable[float]]) -> None:
    """Print labelled rows of numbers, to three digits."""
    width = max(map(len, rows))
    headers = [f"  {column!s:>9}" for column in columns]
    print(f"\n{title}\n{'':{width}}{''.join(headers)}")
    for name, values in rows.items():
        cells = (f"{float(v):{len(h)}.3g}" for v, h in zip(values, headers, strict=True))
        print(f"{name:{width}}{''.join(cells)}")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure, making its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    print(f"\nwrote {path}")
