"""The `sheaftorch` command: the only code that prints or parses arguments."""

from .commands import main

__all__ = ["main"]
