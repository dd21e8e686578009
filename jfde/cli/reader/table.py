"""Finding the table in a file: its delimiter, its header and its rows."""

import bisect
import csv
import dataclasses
import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable

from jfde.cli.reader.numbers import is_date, is_number, is_quantity, is_text, tidy, with_unit

Rows = dict[int, list[str]]  # cells by line number

TIME_NAME = re.compile(r"^t(?![a-z])|(?<![a-z])(?i:time|zeit|temps|tiempo|tempo|seconds)(?![a-z])")
FREQUENCY_NAME = re.compile(r"freq|omega|\u03c9|hz\b|rad/s|^(?-i:w)$", re.IGNORECASE)
DATES = "holds dates or times of day. Convert it to the time elapsed, such as seconds."

DELIMITERS = ("\t", ";", "|", ",", " ")  # a tie goes to the first; a space is any white space
_SAMPLE_LINES = 500
_DIGIT = re.compile(r"\d")
_COMMENT = re.compile(r"^\s*(#(?![A-Z/0]+[!?]|N/A|[,;\t])|%|//)+ *")
_UNIT = re.compile(
    r"[\[(].*[\])]|[mnu\u00b5]?s|sec|min|h|[kMG]?Hz|rad/s|1/s|[kMG]?Pa|1/[kMG]?Pa|[kM]?ohms?|\u00b0|deg|%|-?",
    re.IGNORECASE,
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


def text_table(source: str, lines: dict[int, str]) -> Table:
    comments = {number for number, line in lines.items() if _COMMENT.match(line)}
    sample = [line for number, line in lines.items() if number not in comments]
    delimiter = best_delimiter(sample[:: max(1, len(sample) // _SAMPLE_LINES)])
    rows = {n: split(line, delimiter) for n, line in lines.items() if n not in comments}

    def above(start: int, width: int) -> list[list[str]]:
        return [_header_cells(lines[n], delimiter, width) for n in lines if n < start]

    return table_of(source, rows, above, delimiter)


def best_delimiter(lines: list[str]) -> str:
    return max(DELIMITERS, key=lambda candidate: _fitness(lines, candidate))


def table_of(
    source: str,
    rows: Rows,
    above: Callable[[int, int], list[list[str]]],
    delimiter: str,
    names: list[str] | None = None,
) -> Table:
    """`above(line, width)` gives the cells of the rows before a line, where a header may be."""
    rows, suffixes = _without_units({line: cells for line, cells in rows.items() if any(cells)})
    places = [[i for i, cell in enumerate(cells) if is_number(cell)] for cells in rows.values()]
    data = [(len(c), own) for c, own in zip(rows.values(), places, strict=True) if len(own) >= 2]
    if not data:
        raise ValueError(_no_numbers(source, rows))
    width = Counter(length for length, _ in data).most_common(1)[0][0]
    counts = Counter(i for _, own in data for i in own if i < width)
    numeric = sorted(i for i, count in counts.items() if 2 * count >= len(data))
    start = _first_data_line(rows, numeric, width)
    body = {n: _fitted(n, cells, width, delimiter) for n, cells in rows.items() if n >= start}
    header = above(start, width)
    names = _names(header, numeric, width) if names is None else (names + [""] * width)[:width]
    units = [suffixes.get(i, unit) for i, unit in enumerate(_units(header, width))]
    return Table(names, units, body, numeric, delimiter, suffixes)


def _without_units(rows: Rows) -> tuple[Rows, dict[int, str]]:
    """Take off a unit that is the same down a column. Mixed ones stay, and so are not numbers."""
    units: dict[int, Counter[str]] = defaultdict(Counter)
    for cells in rows.values():
        for i, (number, unit) in enumerate(map(with_unit, cells)):
            units[i][unit] += is_number(number)
    most = {i: counts.most_common(1)[0] for i, counts in units.items()}
    suffixes = {
        i: unit
        for i, (unit, count) in most.items()
        if unit and count >= 3 and all(not other or other == unit for other in +units[i])
    }
    if suffixes:
        rows = {
            n: [with_unit(c)[0] if i in suffixes else c for i, c in enumerate(cells)]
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


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [tidy(cell) for cell in cells]


def _fitness(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Most rows with two numbers first, then fewest leftovers that still hold digits."""
    rows = [split(line, delimiter) for line in lines]
    data = [cells for cells in rows if sum(map(is_quantity, cells)) >= 2]
    leftovers = sum(bool(_DIGIT.search(c)) and not is_quantity(c) for cells in data for c in cells)
    # A few title lines must not tip the choice, so count in tenths of the file.
    return round(10 * len(data) / max(len(rows), 1) + 0.49), -round(leftovers / max(len(data), 1))


def cells_in(cells: list[str], columns: list[int]) -> list[str]:
    """A row's cells in some columns, in a time that follows the row and not the columns."""
    return [cells[i] for i in columns[: bisect.bisect_left(columns, len(cells))]]


def _is_axis(name: str) -> bool:
    return bool(TIME_NAME.search(name) or FREQUENCY_NAME.search(name))


def is_heading(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row has words, and no number, where the measurements have numbers."""
    own = cells_in(cells, numeric)
    return sum(map(is_text, own)) >= 2 and not any(map(is_number, own))


def _first_data_line(rows: Rows, numeric: list[int], width: int) -> int:
    """The first row of numbers, passing over a few that a heading shows to be part of the title."""
    found: list[int] = []
    for line, cells in rows.items():
        own = cells_in(cells, numeric)
        fits = len(own) >= 2 and not any(cells[width:])
        if fits and any(map(is_number, own)) and not any(map(is_text, own)):
            found.append(line)
        elif is_heading(cells, numeric) and any(map(_is_axis, cells)):
            found = []
        if len(found) > 3:
            break
    start = found[0] if found else next(iter(rows))
    earlier = [line for line in rows if line < start]
    while earlier and _is_spoilt(cells_in(rows[earlier[-1]], numeric)):
        start = earlier.pop()
    return start


def _is_spoilt(cells: list[str]) -> bool:
    """Whether a row looks like a measurement with a remark in it, to be counted as dropped."""
    return len(cells) >= 2 and any(map(is_number, cells)) and all(map(_DIGIT.search, cells))


def _fitted(line: int, cells: list[str], width: int, delimiter: str) -> list[str]:
    """A row cut to the table's width; refused or blanked if its numbers may have moved."""
    if any(map(is_number, cells[width:])) and sum(map(is_number, cells[:width])) >= 2:
        raise ValueError(
            f"Line {line} has {len(cells)} fields where most have {width}. If a number holds the "
            "delimiter, quote it or export with tabs; or leave the line out with --lines."
        )
    return [] if delimiter == " " and len(cells) < width else cells[:width]


def header_splits(line: str, delimiter: str) -> list[list[str]]:
    line = _COMMENT.sub("", line)
    if delimiter != " ":
        return [split(line, delimiter)]
    # Names may hold spaces: try wide gaps, then words with their bracketed units.
    return [
        re.split(r"\s{2,}|\t", line.strip()),
        re.findall(r"\S+(?:\s+[\[(][^\])]{0,80}[\])])?", line),
        split(line, " "),
    ]


def _header_cells(line: str, delimiter: str, width: int) -> list[str]:
    guesses = header_splits(line, delimiter)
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
