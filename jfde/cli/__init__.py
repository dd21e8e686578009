"""The `jfde` command."""

from jfde.cli.main import main

__all__ = ["main"]
