"""Choosing and reading the columns of a table. Where it is unclear, the user is asked."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jfde.cli.reader.numbers import is_date, is_text, marks_shown, parse_column
from jfde.cli.reader.table import DATES, TIME_NAME, Table, is_heading

_COUNTER_NAME = re.compile(r"(point|row|sample)? ?(no\.?|nr\.?|number|#)?|index|id|n|i|unnamed.*")
_DATE_NAME = re.compile(r"date|datum", re.IGNORECASE)


def listed(table: Table, indices: Sequence[int]) -> str:
    return ", ".join(map(table.label, indices[:12])) + (", ..." if len(indices) > 12 else "")


def find_all(table: Table, wanted: str | None, flag: str) -> list[int]:
    """The columns that a flag names: none, one, or several with commas between them."""
    if wanted is None:
        return []
    is_one = any(wanted.strip().casefold() in name.casefold() for name in table.names)
    return [_find(table, part, flag) for part in ([wanted] if is_one else wanted.split(","))]


def _find(table: Table, wanted: str, flag: str) -> int:
    """The column with this number, or this name, or this as the one part of its name."""
    names, key = [name.casefold() for name in table.names], wanted.strip().casefold()
    matches = (
        [i for i in range(len(names)) if str(i + 1) == key]
        or [i for i, name in enumerate(table.names) if name == wanted]
        or [i for i, name in enumerate(names) if re.split(r"[\[(]", name)[0].rstrip() == key]
        or [i for i, name in enumerate(names) if key in name and not key.isdigit()]
    )
    if len(matches) != 1:
        raise ValueError(
            f"{flag} {wanted!r} matches {len(matches) or 'none'} of the columns. Pass a name, or "
            f"a number from 1: {listed(table, matches or range(len(names)))}."
        )
    if all(is_text(cell) or not cell for cell in table.columns[matches[0]].values()):
        _refuse_dates(table, matches)
        raise ValueError(f"Column {table.label(matches[0])} holds no numbers. Change {flag}.")
    return matches[0]


def _candidates(table: Table, taken: set[int]) -> list[int]:
    """The numeric columns other than `taken` and any that the header shows to count the rows."""
    columns = [i for i in table.numeric if i not in taken]
    if len(table.numeric) <= 2 or not any(table.names):
        return columns
    counters = {i for i in columns if _COUNTER_NAME.fullmatch(table.names[i].casefold())}
    return [i for i in columns if i not in counters or not _counts_rows(table, i)]


def _rises(table: Table, index: int) -> np.ndarray:
    cells = table.columns[index]
    mark = "comma" if any("," in cell for cell in cells.values()) else "point"
    values = np.array(parse_column(cells, _only(marks_shown(cells.values())) or mark, False))
    return np.diff(values[np.isfinite(values)])


def _counts_rows(table: Table, index: int) -> bool:
    rises = _rises(table, index)
    return bool(np.sum(rises == 1) > 0.9 * len(rises))


def _numeric_among(table: Table, named: list[int], columns: list[int], flag: str) -> list[int]:
    """Those of `named` that are usable. If none is, no other column may silently stand in."""
    if usable := sorted(set(named) & set(columns)):
        return usable
    _refuse_dates(table, named)
    raise ValueError(
        f"Column {table.label(named[0])} does not hold plain numbers. Convert it, or choose "
        f"another column with {flag}."
    )


def time_column(table: Table, taken: set[int]) -> int:
    columns = _candidates(table, taken)
    named = [i for i, name in enumerate(table.names) if TIME_NAME.search(name) and i not in taken]
    if not named and columns:
        # Time comes first by custom, unless another column has the better claim.
        rising = [i for i in columns if np.all(_rises(table, i) >= 0) and _rises(table, i).any()]
        is_counter = len(table.numeric) > 2 and _counts_rows(table, columns[0])
        is_doubtful = is_counter or columns[0] not in rising
        named = columns[:1] + [i for i in rising if i != columns[0] and is_doubtful]
        if columns[0] not in rising or _DATE_NAME.fullmatch(table.names[columns[0]]):
            _refuse_dates(table, range(columns[0] + 1))
    if not named:
        raise ValueError("No column is left for the time. Choose one with --time.")
    options = _numeric_among(table, named, columns, "--time")
    if len(options) != 1:
        raise ValueError(f"The time could be column {listed(table, options)}. Choose with --time.")
    return options[0]


def _refuse_dates(table: Table, indices: Iterable[int]) -> None:
    for i in indices:
        cells = table.columns[i].values()
        if 2 * sum(map(is_date, cells)) > len(cells) or _DATE_NAME.fullmatch(table.names[i]):
            raise ValueError(f"Column {table.label(i)} {DATES}")


def value_column(table: Table, taken: set[int], quantities: Sequence[str]) -> int:
    """`quantities` are patterns for its name, best first."""
    columns = _candidates(table, taken)
    if not columns:
        raise ValueError(
            "No column besides the time mostly holds numbers. Choose one with --value."
        )
    names = {i: name.casefold() for i, name in enumerate(table.names) if i not in taken}
    matches = ([i for i in names if re.search(pattern, names[i])] for pattern in quantities)
    columns = _numeric_among(table, next(filter(None, matches), columns), columns, "--value")
    if len(columns) > 1:
        raise ValueError(
            f"The value could be column {listed(table, columns)}. Choose with --value."
        )
    return columns[0]


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None


def numbers(table: Table, index: int, decimal: str | None) -> np.ndarray:
    """A column's values, with the decimal mark that it shows, or else that the table shows."""
    cells = table.columns[index]
    marks = marks_shown(cells.values())
    if not marks:
        marks = marks_shown(cell for i in table.numeric for cell in table.columns[i].values())
    if not marks and table.delimiter != ";" and not any("," in cell for cell in cells.values()):
        marks = {"point"}
    every = {line: cells.get(line, "") for line in table.rows}
    values = np.array(parse_column(every, decimal or _only(marks), forced=decimal is not None))
    return values / 100 if table.suffixes.get(index) == "%" else values


def check_single_table(table: Table, ts: np.ndarray) -> None:
    """A repeated header is harmless, unless the clock starts again after it."""
    rows = np.flatnonzero(np.isfinite(ts))
    lines, known = list(table.rows), ts[rows]
    for k in np.flatnonzero((known[:-1] > known[1:]) & (known[:-1] > known[:1])):
        for line in lines[rows[k] + 1 : rows[k + 1]]:
            if is_heading(table.rows[line], table.numeric):
                raise ValueError(f"A second table starts on line {line}. Choose one with --lines.")
