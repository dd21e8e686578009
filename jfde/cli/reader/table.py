"""Finding the table in a text file: its delimiter, its header and its rows."""

import csv
import dataclasses
import re
from collections import Counter
from pathlib import Path

from jfde.cli.reader.numbers import is_number, is_text, tidy
from jfde.cli.reader.text import read_lines

Rows = dict[int, list[str]]  # cells by line number

TIME_NAME = re.compile(r"^t(?![a-z])|(?<![a-z])(?i:time|zeit|temps|tiempo|tempo|seconds)(?![a-z])")

_DELIMITERS = ("\t", ";", "|", ",", " ")  # a tie goes to the first; a space is any white space
_SAMPLE_LINES = 500
_COMMENT = re.compile(r"^\s*(#(?![A-Z/0]+[!?]|N/A|[,;\t])|%|//)+ *")
_UNIT = re.compile(r"[\[(].*[\])]|[mnu\u00b5]?s|sec|min|h|[kMG]?Pa|1/[kMG]?Pa|%|-?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of equal width from the first measurement on."""

    names: list[str]  # empty strings where there is no header
    rows: Rows
    numeric: list[int]  # the columns that mostly hold numbers
    delimiter: str

    def column(self, index: int) -> dict[int, str]:
        return {line: cells[index] for line, cells in self.rows.items()}

    def label(self, index: int) -> str:
        """The column as the user would name it."""
        return f"{index + 1} ({self.names[index]})" if self.names[index] else str(index + 1)


def read_table(path: Path, max_megabytes: float, span: str | None = None) -> Table:
    lines = read_lines(path, max_megabytes, span)
    comments = {number for number, line in lines.items() if _COMMENT.match(line)}
    sample = [line for number, line in lines.items() if number not in comments]
    sample = sample[:: max(1, len(sample) // _SAMPLE_LINES)]
    delimiter = max(_DELIMITERS, key=lambda candidate: _fitness(sample, candidate))
    split = {n: _split(_COMMENT.sub("", line), delimiter) for n, line in lines.items()}
    rows = {n: cells for n, cells in split.items() if any(cells) and n not in comments}
    data = [cells for cells in rows.values() if sum(map(is_number, cells)) >= 2]
    if not data:
        raise ValueError(
            f"{path} has no rows with two numbers. It needs a column of times and one of values, "
            "as plain numbers split by tabs, commas, semicolons or spaces."
        )
    width = Counter(map(len, data)).most_common(1)[0][0]
    counts = Counter(i for cells in data for i, cell in enumerate(cells[:width]) if is_number(cell))
    numeric = sorted(i for i, count in counts.items() if 2 * count >= len(data))
    start = _first_data_line(rows, numeric, width)
    above = [_header_cells(lines[n], delimiter, width) for n in lines if n < start]
    body = {n: _fitted(n, cells, width, delimiter) for n, cells in rows.items() if n >= start}
    return Table(_names(above, numeric, width), body, numeric, delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [tidy(cell) for cell in cells]


def _fitness(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Most rows with two numbers first, then fewest leftovers that still hold digits."""
    rows = [_split(line, delimiter) for line in lines]
    data = [cells for cells in rows if sum(map(is_number, cells)) >= 2]
    leftovers = sum(bool(re.search(r"\d", c)) and not is_number(c) for cells in data for c in cells)
    # A few title lines must not tip the choice, so count in tenths of the file.
    return round(10 * len(data) / max(len(rows), 1) + 0.49), -round(leftovers / max(len(data), 1))


def is_heading(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row has words, and no number, where the measurements have numbers."""
    own = [cells[i] for i in numeric if i < len(cells)]
    return sum(map(is_text, own)) >= 2 and not any(map(is_number, own))


def _first_data_line(rows: Rows, numeric: list[int], width: int) -> int:
    """The first row of numbers, passing over a few that a heading shows to be part of the title."""
    found: list[int] = []
    for line, cells in rows.items():
        own = [cells[i] for i in numeric if i < len(cells)]
        fits = len(own) >= 2 and not any(cells[width:])
        if fits and any(map(is_number, own)) and not any(map(is_text, own)):
            found.append(line)
        elif is_heading(cells, numeric) and any(map(TIME_NAME.search, cells)):
            found = []
        if len(found) > 3:
            break
    return found[0] if found else next(iter(rows))


def _fitted(line: int, cells: list[str], width: int, delimiter: str) -> list[str]:
    """A row at the table's width. Refused or blanked if its numbers may have changed columns."""
    if any(map(is_number, cells[width:])) and sum(map(is_number, cells[:width])) >= 2:
        raise ValueError(
            f"Line {line} has {len(cells)} fields where most have {width}. If a number holds the "
            "delimiter, quote it or export with tabs; or leave the line out with --lines."
        )
    if delimiter == " " and len(cells) < width:
        return [""] * width
    return (cells + [""] * width)[:width]


def _header_cells(line: str, delimiter: str, width: int) -> list[str]:
    line = _COMMENT.sub("", line)
    if delimiter != " ":
        return _split(line, delimiter)
    # Names may hold spaces: try wide gaps, then words with their bracketed units.
    guesses = [
        re.split(r"\s{2,}|\t", line.strip()),
        re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", line),
        _split(line, " "),
    ]
    return next((cells for cells in guesses if len(cells) == width), [])


def _names(above: list[list[str]], numeric: list[int], width: int) -> list[str]:
    """The row of names among the title, header and units rows."""
    headings = [cells for cells in above if is_heading(cells, numeric)]
    named = [cells for cells in headings if not all(map(_UNIT.fullmatch, cells))]
    timed = [cells for cells in named if any(map(TIME_NAME.search, cells))]
    names = (timed or named or [[]])[-1]
    if len(names) == width - 1 and numeric[-1] == width - 1 and (timed or len(above) == 1):
        names = []  # one name is missing, and there is no telling which
    elif timed and len(names) <= numeric[-1]:
        raise ValueError(
            f"The header has {len(names)} names but the rows have {width} fields. If commas are "
            "both delimiter and decimal mark, export with tabs; or skip the header with --lines."
        )
    return (names + [""] * width)[:width]
