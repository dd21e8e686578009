"""Choosing the time and value columns of a table. Where it is unclear, the user is asked."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jfde.cli.reader.numbers import is_text, marks_shown, parse_column
from jfde.cli.reader.table import TIME_NAME, Table, is_heading

_COUNTER_NAME = re.compile(r"(point|row|sample)? ?(no\.?|nr\.?|number|#)?|index|id|n|i|unnamed.*")


@dataclasses.dataclass(frozen=True)
class Series:
    """The measurements, with the labels of their columns and counts of what was left out."""

    ts: np.ndarray
    ys: np.ndarray
    time: str
    value: str
    dropped: dict[str, int]

    def without(self, rows: np.ndarray, reason: str) -> "Series":
        dropped = self.dropped | ({reason: int(rows.sum())} if rows.any() else {})
        return Series(self.ts[~rows], self.ys[~rows], self.time, self.value, dropped)


def select_series(
    table: Table,
    time: str | None = None,
    value: str | None = None,
    quantities: Sequence[str] = (),
    decimal: str | None = None,
) -> Series:
    """Two columns as numbers. `quantities` are patterns for the value's name, best first."""
    value_index = None if value is None else _find(table, value, "--value")
    time_index = _time_column(table, value_index) if time is None else _find(table, time, "--time")
    if value_index is None:
        value_index = _value_column(table, time_index, quantities)
    if time_index == value_index:
        raise ValueError(f"--time and --value both mean column {table.label(time_index)}.")
    ts, ys = (_numbers(table, index, decimal) for index in (time_index, value_index))
    _check_single_table(table, ts)
    unusable = ~(np.isfinite(ts) & np.isfinite(ys))
    first = list(table.rows)[np.argmax(unusable)]
    series = Series(ts, ys, table.label(time_index), table.label(value_index), {})
    return series.without(unusable, f"without two numbers, the first on line {first}")


def _listed(table: Table, indices: Sequence[int]) -> str:
    return ", ".join(map(table.label, indices[:12])) + (", ..." if len(indices) > 12 else "")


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
            f"a number from 1: {_listed(table, matches or range(len(names)))}."
        )
    if all(is_text(cell) or not cell for cell in table.columns[matches[0]].values()):
        raise ValueError(f"Column {table.label(matches[0])} holds no numbers. Change {flag}.")
    return matches[0]


def _candidates(table: Table, taken: int | None) -> list[int]:
    """The numeric columns other than `taken` and any that the header shows to count the rows."""
    columns = [i for i in table.numeric if i != taken]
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
    raise ValueError(
        f"Column {table.label(named[0])} does not hold plain numbers. Convert it, or choose "
        f"another column with {flag}."
    )


def _time_column(table: Table, taken: int | None) -> int:
    columns = _candidates(table, taken)
    named = [i for i, name in enumerate(table.names) if TIME_NAME.search(name) and i != taken]
    if not named:
        # Time comes first by custom, unless another column has the better claim.
        rising = [i for i in columns if np.all(_rises(table, i) >= 0) and _rises(table, i).any()]
        is_counter = len(table.numeric) > 2 and _counts_rows(table, columns[0])
        is_doubtful = is_counter or columns[0] not in rising
        rivals = [i for i in rising if i != columns[0] and is_doubtful]
        named = columns[:1] + rivals
    options = _numeric_among(table, named, columns, "--time")
    if len(options) != 1:
        raise ValueError(f"The time could be column {_listed(table, options)}. Choose with --time.")
    return options[0]


def _value_column(table: Table, time: int, quantities: Sequence[str]) -> int:
    columns = _candidates(table, time)
    if not columns:
        raise ValueError(
            "No column besides the time mostly holds numbers. Choose one with --value."
        )
    names = {i: name.casefold() for i, name in enumerate(table.names) if i != time}
    matches = ([i for i in names if re.search(pattern, names[i])] for pattern in quantities)
    columns = _numeric_among(table, next(filter(None, matches), columns), columns, "--value")
    if len(columns) > 1:
        raise ValueError(
            f"The value could be column {_listed(table, columns)}. Choose with --value."
        )
    return columns[0]


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None


def _numbers(table: Table, index: int, decimal: str | None) -> np.ndarray:
    """A column's values, with the decimal mark that it shows, or else that the table shows."""
    cells = table.columns[index]
    marks = marks_shown(cells.values())
    if not marks:
        marks = marks_shown(cell for i in table.numeric for cell in table.columns[i].values())
    if not marks and table.delimiter != ";" and not any("," in cell for cell in cells.values()):
        marks = {"point"}
    every = {line: cells.get(line, "") for line in table.rows}
    return np.array(parse_column(every, decimal or _only(marks), forced=decimal is not None))


def _check_single_table(table: Table, ts: np.ndarray) -> None:
    """A repeated header is harmless, unless the clock starts again after it."""
    rows = np.flatnonzero(np.isfinite(ts))
    lines, known = list(table.rows), ts[rows]
    for k in np.flatnonzero((known[:-1] > known[1:]) & (known[:-1] > known[:1])):
        for line in lines[rows[k] + 1 : rows[k + 1]]:
            if is_heading(table.rows[line], table.numeric):
                raise ValueError(f"A second table starts on line {line}. Choose one with --lines.")
