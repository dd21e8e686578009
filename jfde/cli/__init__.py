"""The `jfde` command: flags in, and text, JSON or a figure out."""

from jfde.cli.main import main

__all__ = ["main"]
