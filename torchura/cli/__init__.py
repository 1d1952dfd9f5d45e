"""The command line: one file for each command."""

from torchura.cli.app import main

__all__ = ["main"]
