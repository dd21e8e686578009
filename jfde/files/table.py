"""Finding the table in a file's lines: its delimiter, its header, its rows and their numbers.

Nothing here knows an instrument. The delimiter is the one that gives most rows two numbers, the
table has the width of most of those rows, and the header is the last row of words above them. Cells
stay text until a column is asked for, since a cell such as 1,234 means nothing without its column.
"""

import bisect
import csv
import dataclasses
import functools
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

Lines = dict[int, str]  # by line number
Rows = dict[int, list[str]]  # cells by line number
Wanted = Callable[[list[str]], bool]  # whether a table with these names is the one to read

TIME_NAME = re.compile(r"^t(?![a-z])|(?<![a-z])(?i:time|zeit|temps|tiempo|tempo|seconds)(?![a-z])")
FREQUENCY_NAME = re.compile(r"freq|omega|\u03c9|hz\b|rad/s|^(?-i:w)$", re.IGNORECASE)
DATES = "holds dates or times of day. Convert it to the time elapsed, such as seconds."

_DELIMITERS = ("\t", ";", "|", ",", " ")  # a tie goes to the first; a space is any white space
_SAMPLE_LINES = 500  # on which each delimiter is tried, so that a long file is split only once
_SAMPLE_ROWS = 8  # likewise for a section, since another table may follow within it
_LONGEST_GAP = 12  # lines between a header and its rows, for units and comments
_LONGEST_HEADER = 4000  # characters; a longer line is not searched for names
_LONGEST_QUANTITY = 60  # characters; this bounds the backtracking of the pattern for one

_DIGIT = re.compile(r"\d")
_COMMENT = re.compile(r"^\s*(#(?![A-Z/0]+[!?]|N/A|[,;\t])|%|//)+ *")
_UNIT = re.compile(
    r"[\[(].*[\])]|[mnu\u00b5]?s|sec|min|h|[kMG]?Hz|rad/s|1/s|[kMG]?Pa|1/[kMG]?Pa|[kM]?ohms?|\u00b0|deg|%|-?",
    re.IGNORECASE,
)
_KEYWORD = re.compile(r"^\W*\w+ ?[=:] *(?=\S)")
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


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows from the first measurement on. Short ones are not filled up, as one may be wide."""

    names: list[str]  # empty strings where there is no header
    units: list[str]  # likewise
    rows: Rows
    numeric: list[int]  # the columns that mostly hold numbers, in order
    delimiter: str
    suffixes: dict[int, str]  # the units that stood in every cell of a column

    @functools.cached_property
    def columns(self) -> list[dict[int, str]]:
        """The cells of each column, by line."""
        columns: list[dict[int, str]] = [{} for _ in self.names]
        for line, cells in self.rows.items():
            for column, cell in zip(columns, cells, strict=False):
                column[line] = cell
        return columns

    def label(self, index: int) -> str:
        """The column as the user would name it."""
        return f"{index + 1} ({self.names[index]})" if self.names[index] else str(index + 1)

    def listed(self, indices: Sequence[int]) -> str:
        """Some columns, for a message."""
        return ", ".join(map(self.label, indices[:12])) + (", ..." if len(indices) > 12 else "")

    def name_and_unit(self, index: int) -> str:
        return f"{self.names[index]} {self.units[index]}".strip()

    def numbers(self, index: int, decimal: str | None) -> np.ndarray:
        """A column's values, with the decimal mark that it shows, or else that the table shows."""
        cells = self.columns[index]
        marks = _marks_shown(cells.values())
        if not marks:
            marks = _marks_shown(cell for i in self.numeric for cell in self.columns[i].values())
        if not marks and self.delimiter != ";" and not any("," in cell for cell in cells.values()):
            marks = {"point"}
        every = {line: cells.get(line, "") for line in self.rows}
        values = np.array(_parse_column(every, decimal or _only(marks), forced=decimal is not None))
        return values / 100 if self.suffixes.get(index) == "%" else values

    def increments(self, index: int) -> np.ndarray:
        """The changes down a column, by its likeliest decimal mark. This refuses nothing."""
        cells = self.columns[index]
        mark = "comma" if any("," in cell for cell in cells.values()) else "point"
        values = np.array(_parse_column(cells, _only(_marks_shown(cells.values())) or mark, False))
        return np.diff(values[np.isfinite(values)])


# Cells: numbers as people write them, with either decimal mark and with grouped digits.


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<g>[{grouping} '_])(?:\d{{2,3}}(?P=g))*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?")


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_FOR_FLOAT = {
    "point": str.maketrans("dD", "ee", ", '_"),
    "comma": str.maketrans(",dD", ".ee", ". '_"),
}


def tidy(cell: str) -> str:
    """A cell without a spreadsheet's quoting, and with (0.3) or 0.3- written as -0.3."""
    cell = cell.strip().removeprefix("=")
    if not _PRIMED.fullmatch(cell):
        cell = cell.strip("\"'").strip()
    negative = _LEDGER_NEGATIVE.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


def _values_of(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark that makes it a number."""
    return {
        mark: float(cell.translate(_FOR_FLOAT[mark]))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(cell)
    }


def _is_number(cell: str) -> bool:
    return bool(_NUMBER["point"].fullmatch(cell) or _NUMBER["comma"].fullmatch(cell))


def _with_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as 12.5 kPa; else the cell, and no unit."""
    match = (
        _QUANTITY.fullmatch(cell)
        if len(cell) < _LONGEST_QUANTITY and not _is_number(cell)
        else None
    )
    return (match[1], match[2]) if match and _is_number(match[1]) else (cell, "")


def is_quantity(cell: str) -> bool:
    """A number, with or without a unit."""
    return _is_number(_with_unit(cell)[0])


def is_date(cell: str) -> bool:
    """Whether a cell is a date or a time of day."""
    return bool(_DATE.match(cell)) and not _is_number(cell)


def is_text(cell: str) -> bool:
    """Neither a number nor a sign for a missing one."""
    return not _is_number(cell) and not _MISSING.fullmatch(cell)


def _marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {next(iter(found)) for found in map(_values_of, cells) if len(found) == 1}


def _only(marks: set[str]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None


def _parse_column(cells: dict[int, str], mark: str | None, forced: bool) -> list[float]:
    """The value on each line, or NaN. `mark` settles cells such as 1,234, if it is known."""
    values = []
    for line, cell in cells.items():
        found = _values_of(cell)
        if forced and found and mark not in found:
            raise ValueError(f"Line {line} has {cell}, which --decimal {mark} does not allow.")
        if mark is None and len(set(found.values())) > 1:
            raise ValueError(
                f"Line {line} has {cell}, which may mean {found['point']:g} or {found['comma']:g}. "
                "Pass --decimal point or --decimal comma."
            )
        values.append(found.get(mark or "", next(iter(found.values()), math.nan)))
    return values


# A file that is one table, perhaps under a title.


def text_table(source: str, lines: Lines) -> Table:
    comments = {number for number, line in lines.items() if _COMMENT.match(line)}
    sample = [line for number, line in lines.items() if number not in comments]
    delimiter = _best_delimiter(sample[:: max(1, len(sample) // _SAMPLE_LINES)])
    rows = {n: _split(line, delimiter) for n, line in lines.items() if n not in comments}

    def above(start: int, width: int) -> list[list[str]]:
        return [_header_cells(lines[n], delimiter, width) for n in lines if n < start]

    return table_of(source, rows, above, delimiter)


def _best_delimiter(lines: list[str]) -> str:
    return max(_DELIMITERS, key=lambda candidate: _fitness(lines, candidate))


def _fitness(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Most rows with two numbers first, then fewest leftovers that still hold digits."""
    rows = [_split(line, delimiter) for line in lines]
    data = [cells for cells in rows if sum(map(is_quantity, cells)) >= 2]
    leftovers = sum(bool(_DIGIT.search(c)) and not is_quantity(c) for cells in data for c in cells)
    # A few title lines must not tip the choice, so count in tenths of the file.
    return round(10 * len(data) / max(len(rows), 1) + 0.49), -round(leftovers / max(len(data), 1))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [tidy(cell) for cell in cells]


def table_of(
    source: str,
    rows: Rows,
    above: Callable[[int, int], list[list[str]]],
    delimiter: str,
    names: list[str] | None = None,
) -> Table:
    """`above(line, width)` gives the cells of the rows before a line, where a header may be."""
    rows, suffixes = _without_units({line: cells for line, cells in rows.items() if any(cells)})
    places = [[i for i, cell in enumerate(cells) if _is_number(cell)] for cells in rows.values()]
    data = [(len(c), own) for c, own in zip(rows.values(), places, strict=True) if len(own) >= 2]
    if not data:
        raise ValueError(_no_numbers(source, rows))
    width = Counter(length for length, _ in data).most_common(1)[0][0]
    counts = Counter(i for _, own in data for i in own if i < width)
    numeric = sorted(i for i, count in counts.items() if 2 * count >= len(data))
    start = _first_data_line(rows, numeric, width)
    body = {n: _cut_to_width(n, cells, width, delimiter) for n, cells in rows.items() if n >= start}
    header = above(start, width)
    names = _names(header, numeric, width) if names is None else (names + [""] * width)[:width]
    units = [suffixes.get(i, unit) for i, unit in enumerate(_units(header, width))]
    return Table(names, units, body, numeric, delimiter, suffixes)


def _without_units(rows: Rows) -> tuple[Rows, dict[int, str]]:
    """Take off a unit that is the same down a column. Mixed ones stay, and so are not numbers."""
    units: dict[int, Counter[str]] = defaultdict(Counter)
    for cells in rows.values():
        for i, (number, unit) in enumerate(map(_with_unit, cells)):
            units[i][unit] += _is_number(number)
    most = {i: counts.most_common(1)[0] for i, counts in units.items()}
    suffixes = {
        i: unit
        for i, (unit, count) in most.items()
        if unit and count >= 3 and all(not other or other == unit for other in +units[i])
    }
    if suffixes:
        rows = {
            n: [_with_unit(c)[0] if i in suffixes else c for i, c in enumerate(cells)]
            for n, cells in rows.items()
        }
    return rows, suffixes


def _no_numbers(source: str, rows: Rows) -> str:
    dated = Counter(i for cells in rows.values() for i, cell in enumerate(cells) if is_date(cell))
    if dated and 2 * max(dated.values()) >= len(rows):
        return f"Column {max(dated, key=dated.__getitem__) + 1} of {source} {DATES}"
    return (
        f"{source} has no rows with two numbers. It needs a column of times and one of values, "
        "split by tabs, commas, semicolons or spaces, with at most one unit down each column."
    )


def _cells_in(cells: list[str], columns: list[int]) -> list[str]:
    """A row's cells in some columns, in a time that follows the row and not the columns."""
    return [cells[i] for i in columns[: bisect.bisect_left(columns, len(cells))]]


def _is_axis(name: str) -> bool:
    return bool(TIME_NAME.search(name) or FREQUENCY_NAME.search(name))


def is_heading(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row has words, and no number, where the measurements have numbers."""
    own = _cells_in(cells, numeric)
    return sum(map(is_text, own)) >= 2 and not any(map(_is_number, own))


def _first_data_line(rows: Rows, numeric: list[int], width: int) -> int:
    """The first row of numbers, passing over a few that a heading shows to be part of the title."""
    found: list[int] = []
    for line, cells in rows.items():
        own = _cells_in(cells, numeric)
        fits = len(own) >= 2 and not any(cells[width:])
        if fits and any(map(_is_number, own)) and not any(map(is_text, own)):
            found.append(line)
        elif is_heading(cells, numeric) and any(map(_is_axis, cells)):
            found = []
        if len(found) > 3:
            break
    start = found[0] if found else next(iter(rows))
    earlier = [line for line in rows if line < start]
    while earlier and _is_spoilt(_cells_in(rows[earlier[-1]], numeric)):
        start = earlier.pop()
    return start


def _is_spoilt(cells: list[str]) -> bool:
    """Whether a row looks like a measurement with a remark in it, to be counted as dropped."""
    return len(cells) >= 2 and any(map(_is_number, cells)) and all(map(_DIGIT.search, cells))


def _cut_to_width(line: int, cells: list[str], width: int, delimiter: str) -> list[str]:
    """A row cut to the table's width; refused or blanked if its numbers may have moved."""
    if any(map(_is_number, cells[width:])) and sum(map(_is_number, cells[:width])) >= 2:
        raise ValueError(
            f"Line {line} has {len(cells)} fields where most have {width}. If a number holds the "
            "delimiter, quote it or export with tabs; or leave the line out with --lines."
        )
    return [] if delimiter == " " and len(cells) < width else cells[:width]


def _header_splits(line: str, delimiter: str) -> list[list[str]]:
    line = _COMMENT.sub("", line)
    if delimiter != " ":
        return [_split(line, delimiter)]
    # Names may hold spaces: try wide gaps, then words with their bracketed units.
    return [
        re.split(r"\s{2,}|\t", line.strip()),
        re.findall(r"\S+(?:\s+[\[(][^\])]{0,80}[\])])?", line),
        _split(line, " "),
    ]


def _header_cells(line: str, delimiter: str, width: int) -> list[str]:
    guesses = _header_splits(line, delimiter)
    return next((cells for cells in guesses if len(cells) == width or delimiter != " "), [])


def _names(above: list[list[str]], numeric: list[int], width: int) -> list[str]:
    """The row of names among the title, header and units rows."""
    headings = [cells for cells in above if is_heading(cells, numeric)]
    named = [cells for cells in headings if not all(map(_UNIT.fullmatch, cells))]
    timed = [cells for cells in named if any(map(_is_axis, cells))]
    names = (timed or named or [[]])[-1]
    if len(names) == width - 1 and numeric[-1] == width - 1 and (timed or len(above) == 1):
        names = []  # one name is missing, and there is no telling which
    elif timed and len(names) <= numeric[-1]:
        raise ValueError(
            f"The header has {len(names)} names but the rows have {width} fields. If commas are "
            "both delimiter and decimal mark, export with tabs; or skip the header with --lines."
        )
    return (names + [""] * width)[:width]


def _units(above: list[list[str]], width: int) -> list[str]:
    """The row of units, if there is one: most of its cells look like some."""

    def is_units(cells: list[str]) -> bool:
        return 2 * sum(bool(cell and _UNIT.fullmatch(cell)) for cell in cells) >= max(len(cells), 1)

    rows = list(filter(is_units, above))
    return [cell.strip("[]() ") for cell in ((rows or [[]])[-1] + [""] * width)[:width]]


# An instrument's export, with settings and perhaps other tables. The header of the wanted one may
# stand some lines above its rows, follow a keyword, or be split in another way than they are.


def wanted_table(source: str, lines: Lines, wanted: Wanted) -> Table | None:
    """The table whose names are `wanted`, if there is one."""
    numbers = [n for n, line in lines.items() if line.strip(' \t,;|"')]
    is_data = [_is_data(lines[n]) for n in numbers]
    headers: list[int] = []
    for i in range(1, len(numbers)):
        if is_data[i] and not is_data[i - 1]:
            above = range(i - 1, max(i - 1 - _LONGEST_GAP, *headers[-1:], -1), -1)
            found = next(
                (j for j in above if not is_data[j] and _wanted_names(lines[numbers[j]], wanted)),
                None,
            )
            # The same header again is a page break, or else a later check finds a second sweep.
            if found is not None and not (
                headers and lines[numbers[found]] == lines[numbers[headers[-1]]]
            ):
                headers.append(found)
    sections = (numbers[a:b] for a, b in itertools.pairwise([*headers, len(numbers)]))
    tables = [t for own in sections if (t := _section(source, {n: lines[n] for n in own}, wanted))]
    if len(tables) > 1:
        spans = ", ".join(f"{first}-{max(table.rows)}" for first, table in tables[:8])
        raise ValueError(f"{source} has such tables on lines {spans}. Choose one with --lines.")
    return tables[0][1] if tables else None


def _is_data(line: str) -> bool:
    words = [word for word in map(tidy, re.split(r"[\s,;|]+", line[:_LONGEST_HEADER])) if word]
    count = sum(map(is_quantity, words))
    return count >= 3 and 2 * count >= len(words)


def _header_guesses(line: str) -> Iterator[list[str]]:
    for text in (line, _KEYWORD.sub("", line), line.strip(" \t,;|").strip('"')):
        for delimiter in _DELIMITERS:
            yield from _header_splits(text, delimiter)


def _wanted_names(line: str, wanted: Wanted) -> list[list[str]]:
    return list(filter(wanted, _header_guesses(line))) if len(line) <= _LONGEST_HEADER else []


def _section(source: str, lines: Lines, wanted: Wanted) -> tuple[int, Table] | None:
    """The first of `lines` is the header. Rows of another width, after some text, end the table."""
    first, *rest = lines
    data = [n for n in rest if _is_data(lines[n])]
    delimiter = _best_delimiter([lines[n] for n in data[:_SAMPLE_ROWS]])
    rows = {n: _split(lines[n], delimiter) for n in rest}
    widths = {n: _width(rows[n]) for n in data}
    width = Counter(widths[n] for n in data[:_SAMPLE_ROWS]).most_common(1)[0][0]
    own = [n for n in data if widths[n] == width]
    after_text = (b for a, b in itertools.pairwise(rest) if a not in widths and b in widths)
    end = next((n for n in after_text if n > own[0] and widths[n] != width), rest[-1] + 1)
    last = max(n for n in data if n < end)
    options = [
        names for names in _wanted_names(lines[first], wanted) if 0 <= _width(names) - width <= 2
    ]
    if len(own) < 3 or not options:
        return None
    names = min(options, key=lambda names: (_width(names), sum(map(len, names))))[:width]
    above = [names, *(rows[n] for n in rest if n < own[0] and _width(rows[n]) > width / 2)]
    body = {n: rows[n] for n in rest if own[0] <= n <= last}
    return first, table_of(source, body, lambda *_: above, delimiter, names)


def _width(cells: list[str]) -> int:
    """Without empty cells at the end, or a name that is only a number."""
    is_header = not any(map(_is_number, cells[:-1]))
    return max(
        (i + 1 for i, c in enumerate(cells) if c and not (is_header and _is_number(c))), default=0
    )
