"""Parsing the command line, and turning every error into one line."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

import jax

from jfde.cli import demo, fit, terminal
from jfde.support import drawing


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        terminal.complain(f"{message}. See {self.prog} --help.")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jfde", description="Solve and fit fractional differential equations.")
    parser.add_argument("--version", action="version", version=f"jfde {version('jfde')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in {"demo": demo, "fit": fit}.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--plot", metavar="FILE", help="save a figure, for example plot.png")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a column's name may not suit the terminal
    try:
        if arguments.plot:
            drawing.check_target(arguments.plot)
        arguments.run(arguments)
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        terminal.complain(str(error))
        return 1
    return 0
