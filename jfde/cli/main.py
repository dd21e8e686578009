"""Running a command, and turning every error into one line."""

import importlib
import sys
from collections.abc import Sequence

from jfde.cli import terminal
from jfde.cli.arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = parser().parse_args(argv)
    # Only now, since help and usage errors should not wait for JAX.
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
        terminal.complain(str(error))
        return 1
    return 0
