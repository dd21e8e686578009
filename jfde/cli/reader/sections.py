"""Picking one table out of an instrument's export, by the names above it.

Such a file has settings, perhaps other tables, and a header that may stand some lines above its
rows, follow a keyword, or be split in another way than they are.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator

from jfde.cli.reader.numbers import is_number, is_quantity, tidy
from jfde.cli.reader.table import DELIMITERS, Table, best_delimiter, header_splits, split, table_of

Lines = dict[int, str]
Wanted = Callable[[list[str]], bool]

_GAP = 12  # lines between a header and its rows, at most
_LONGEST = 4000  # characters of a header
_KEYWORD = re.compile(r"^\W*\w+ ?[=:] *(?=\S)")


def wanted_table(source: str, lines: Lines, wanted: Wanted) -> Table | None:
    """The table whose names are `wanted`, if there is one."""
    numbers = [n for n, line in lines.items() if line.strip(' \t,;|"')]
    is_data = [_is_data(lines[n]) for n in numbers]
    headers: list[int] = []
    for i in range(1, len(numbers)):
        if is_data[i] and not is_data[i - 1]:
            above = range(i - 1, max(i - 1 - _GAP, *headers[-1:], -1), -1)
            found = next(
                (j for j in above if not is_data[j] and _names(lines[numbers[j]], wanted)), None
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
    words = [word for word in map(tidy, re.split(r"[\s,;|]+", line[:_LONGEST])) if word]
    count = sum(map(is_quantity, words))
    return count >= 3 and 2 * count >= len(words)


def _readings(line: str) -> Iterator[list[str]]:
    for text in (line, _KEYWORD.sub("", line), line.strip(" \t,;|").strip('"')):
        for delimiter in DELIMITERS:
            yield from header_splits(text, delimiter)


def _names(line: str, wanted: Wanted) -> list[list[str]]:
    return list(filter(wanted, _readings(line))) if len(line) <= _LONGEST else []


def _section(source: str, lines: Lines, wanted: Wanted) -> tuple[int, Table] | None:
    """The first of `lines` is the header. Rows of another width, after some text, end the table."""
    first, *rest = lines
    data = [n for n in rest if _is_data(lines[n])]
    delimiter = best_delimiter([lines[n] for n in data[:8]])
    rows = {n: split(lines[n], delimiter) for n in rest}
    widths = {n: _width(rows[n]) for n in data}
    width = Counter(widths[n] for n in data[:8]).most_common(1)[0][0]
    own = [n for n in data if widths[n] == width]
    after_text = (b for a, b in itertools.pairwise(rest) if a not in widths and b in widths)
    end = next((n for n in after_text if n > own[0] and widths[n] != width), rest[-1] + 1)
    last = max(n for n in data if n < end)
    options = [names for names in _names(lines[first], wanted) if 0 <= _width(names) - width <= 2]
    if len(own) < 3 or not options:
        return None
    names = min(options, key=lambda names: (_width(names), sum(map(len, names))))[:width]
    above = [names, *(rows[n] for n in rest if n < own[0] and _width(rows[n]) > width / 2)]
    body = {n: rows[n] for n in rest if own[0] <= n <= last}
    return first, table_of(source, body, lambda *_: above, delimiter, names)


def _width(cells: list[str]) -> int:
    """Without empty cells at the end, or a name that is only a number."""
    is_header = not any(map(is_number, cells[:-1]))
    return max(
        (i + 1 for i, c in enumerate(cells) if c and not (is_header and is_number(c))), default=0
    )
