"""The `sheaftorch` command: the only code that prints or parses arguments."""

from sheaftorch.cli.commands import main

__all__ = ["main"]
