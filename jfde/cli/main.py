"""The flags of each command, and running one so that every error becomes a single line.

This module imports nothing slow, so that help and usage errors need not wait for JAX.
"""

import argparse
import importlib
import math
import sys
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from jfde import __version__
from jfde.files.options import FORMS, TESTS, ReadOptions

_UNSAFE = ("Cc", "Cf", "Cs", "Zl", "Zp")  # controls, direction overrides, stray bytes, line ends


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = _parser().parse_args(argv)
    import jax

    from jfde.support import drawing

    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a column's name may not suit the terminal
    try:
        if arguments.plot:
            drawing.check_target(arguments.plot)
        importlib.import_module(f"jfde.cli.{arguments.command}").run(arguments)
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, ImportError, RuntimeError, MemoryError) as error:
        _complain(str(error))
        return 1
    return 0


def printable(text: str) -> str:
    """`text` with a mark in place of each character that a terminal would obey and not show."""
    return "".join("\ufffd" if unicodedata.category(c) in _UNSAFE else c for c in text)


def show(*lines: str) -> None:
    print(*map(printable, lines), sep="\n")


def _complain(message: str) -> None:
    """An error, as one line."""
    print("jfde: error:", printable(" ".join(message.split())), file=sys.stderr)


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _complain(f"{message}. See {self.prog} --help.")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _CommandParser(
        prog="jfde", description="Solve and fit fractional differential equations."
    )
    parser.add_argument("--version", action="version", version=f"jfde {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, add_arguments in {"demo": _demo, "fit": _fit}.items():
        about = add_arguments.__doc__
        command = commands.add_parser(name, help=about, description=about)
        add_arguments(command)
        command.add_argument("--plot", metavar="FILE", help="save a figure, for example plot.png")
        command.set_defaults(command=name)
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    """Solve a stiff nonlinear problem with a known answer."""
    parser.add_argument("--steps", type=int, default=2**16, help="default: %(default)s")


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a fractional law to a relaxation, creep, oscillation or impedance test."""
    add = parser.add_argument
    add(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="tables or .xlsx; several are replicates",
    )
    add(
        "--model",
        help="relaxation, creep, springpot, maxwell, kelvin-voigt, zener, best, or a network like "
        '"R0-p(R1,C1)"; default: relaxation, or best over frequency and for --test creep',
    )
    add("--test", choices=TESTS, help="default: from the columns")
    add("--time", metavar="COLUMN", help="the time or frequency, by name or by number from 1")
    add("--value", metavar="COLUMN", help="the measured column; over frequency, two, as in 2,3")
    add("--form", choices=FORMS, help="what the two columns of a spectrum hold; default: by name")
    add("--input", metavar="COLUMN", help="the measured loading history")
    add("--applied", type=float, metavar="LOAD", help="the strain or stress held, if in no column")
    add("--sigma", metavar="COLUMN", help="the standard deviations of the values")
    add("--from", dest="first", type=float, default=-math.inf, metavar="T", help="first time used")
    add("--to", dest="last", type=float, default=math.inf, metavar="T", help="last time used")
    add("--t0", type=float, metavar="T", help="when the load was applied; default: 0")
    add(
        "--weights",
        choices=["auto", "relative", "absolute"],
        help="default: auto, which learns the noise",
    )
    add("--decimal", choices=["point", "comma"], help="the decimal mark, if the file is unclear")
    add("--sheet", metavar="SHEET", help="of a workbook, by name or by number from 1")
    add("--lines", metavar="FIRST-LAST", help="read only these lines of the file")
    limit = ReadOptions().max_megabytes
    add("--max-megabytes", type=float, default=limit, metavar="N", help="default: %(default)s")
    add("--json", action="store_true", help="print only JSON")
