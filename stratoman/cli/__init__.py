"""The command line."""

from stratoman.cli.commands import main

__all__ = ["main"]
