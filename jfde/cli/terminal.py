"""Printing text that may come from a file."""

import sys
import unicodedata

_UNSAFE = ("Cc", "Cf", "Cs", "Zl", "Zp")  # controls, direction overrides, stray bytes, line ends


def printable(text: str) -> str:
    """`text` with a mark in place of each character that a terminal would obey and not show."""
    return "".join("\ufffd" if unicodedata.category(c) in _UNSAFE else c for c in text)


def show(*lines: str) -> None:
    print(*map(printable, lines), sep="\n")


def complain(message: str) -> None:
    """An error, as one line."""
    print("jfde: error:", printable(" ".join(message.split())), file=sys.stderr)
