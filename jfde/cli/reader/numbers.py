"""Numbers as people write them, with either decimal mark and with grouped digits."""

import math
import re
from collections.abc import Iterable


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<g>[{grouping} '_])(?:\d{{2,3}}(?P=g))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_PLAIN = {
    "point": str.maketrans("dD", "ee", ", '_"),
    "comma": str.maketrans(",dD", ".ee", ". '_"),
}
_MISSING = re.compile(r"|[-.?*]+|[+-]?(nan|inf(inity)?)|n/?a|n\.a\.|null|none|#.*", re.IGNORECASE)
_PRIMED = re.compile(r"-? ?[A-Za-z] ?('|''|\")")  # G' and G'' are names, and not quoted
_LEDGER_NEGATIVE = re.compile(r"\((\d[\d.,eE+-]*)\)|(\d[\d.,]*)-")
_QUANTITY = re.compile(
    r"(.*?[\d.,]) ?((?:[%\u00b0]|1/(?=[^\W\d])|[^\W\d_])[^\d\s,;:]{0,8}(?:[23]|-1)?)"
)
_DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}|\d{1,3}:\d\d"
    r"|\d\d?[- ][^\W\d]{3,9}[- ]\d\d|[^\W\d]{3,9} \d\d?,? \d{4}"
)


def tidy(cell: str) -> str:
    """A cell without a spreadsheet's quoting, and with (0.3) or 0.3- written as -0.3."""
    cell = cell.strip().removeprefix("=")
    if not _PRIMED.fullmatch(cell):
        cell = cell.strip("\"'").strip()
    negative = _LEDGER_NEGATIVE.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


def readings(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark that makes it a number."""
    return {
        mark: float(cell.translate(_PLAIN[mark]))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def is_number(cell: str) -> bool:
    return bool(_PATTERNS["point"].fullmatch(cell) or _PATTERNS["comma"].fullmatch(cell))


def with_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as 12.5 kPa; else the cell, and no unit."""
    match = _QUANTITY.fullmatch(cell) if len(cell) < 60 and not is_number(cell) else None
    return (match[1], match[2]) if match and is_number(match[1]) else (cell, "")


def is_quantity(cell: str) -> bool:
    """A number, with or without a unit."""
    return is_number(with_unit(cell)[0])


def is_date(cell: str) -> bool:
    """Or a time of day."""
    return bool(_DATE.match(cell)) and not is_number(cell)


def is_text(cell: str) -> bool:
    """Neither a number nor a sign for a missing one."""
    return not is_number(cell) and not _MISSING.fullmatch(cell)


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {next(iter(found)) for found in map(readings, cells) if len(found) == 1}


def parse_column(cells: dict[int, str], mark: str | None, forced: bool) -> list[float]:
    """The value on each line, or NaN. `mark` settles cells such as 1,234, if it is known."""
    values = []
    for line, cell in cells.items():
        found = readings(cell)
        if forced and found and mark not in found:
            raise ValueError(f"Line {line} has {cell}, which --decimal {mark} does not allow.")
        if mark is None and len(set(found.values())) > 1:
            raise ValueError(
                f"Line {line} has {cell}, which may mean {found['point']:g} or {found['comma']:g}. "
                "Pass --decimal point or --decimal comma."
            )
        values.append(found.get(mark or "", next(iter(found.values()), math.nan)))
    return values
