"""The tables in an .xlsx workbook."""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jfde.cli.reader.numbers import is_quantity, tidy
from jfde.cli.reader.table import Rows
from jfde.cli.reader.text import PLAIN, parse_span, too_large


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_workbook(
    path: Path, data: bytes, max_megabytes: float, sheet: str | None, span: str | None
) -> Rows:
    first, last = parse_span(span)
    with _readable(path):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked > max_megabytes * 1e6:
        raise too_large(f"{path}, once unpacked,", max_megabytes)
    import openpyxl  # here, since it takes a while and most files are text

    with _readable(path):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    chosen = sheets if sheet is None else [_named(sheets, sheet)]
    # A cell far to the right or far down stands for all the empty ones before it.
    budget = [max_megabytes * 1e6]
    with _readable(path):
        tables = {each.title: dict(_rows(each, first, last, budget)) for each in chosen}
    if budget[0] < 0:
        raise too_large(f"{path}, with its empty cells,", max_megabytes)
    return _the_one_with_numbers(path, tables)


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            yield
    except Exception as error:  # a damaged file can raise nearly anything in the parser
        raise ValueError(
            f"{path} is not a text file, and cannot be read as an .xlsx workbook ({error}). "
            "Save it as .xlsx or CSV."
        ) from None


def _named(sheets: list[Any], wanted: str) -> Any:
    titles = [sheet.title.strip().casefold() for sheet in sheets]
    for keys in (titles, [str(i + 1) for i in range(len(sheets))]):
        if wanted.strip().casefold() in keys:
            return sheets[keys.index(wanted.strip().casefold())]
    raise ValueError(f"--sheet {wanted!r} is not among {', '.join(s.title for s in sheets[:12])}.")


def _rows(
    sheet: Any, first: float, last: float, budget: list[float]
) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers state them wrongly
    for number, row in enumerate(sheet.iter_rows(), start=1):
        budget[0] -= len(row) + 1
        if budget[0] < 0 or number > last:
            return
        cells = [_as_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells and number >= first:
            yield number, cells


def _as_text(cell: Any) -> str:
    """Numbers are written in a way that only one decimal mark can read."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # As it is shown: a cell that is formatted as percent holds the fraction.
        is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return f"{100 * value:.17e}%" if is_percent else f"{value:.17e}"
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.17e}"
    return "" if value is None else tidy(" ".join(str(value).translate(PLAIN).split()))


def _the_one_with_numbers(path: Path, tables: dict[str, Rows]) -> Rows:
    counts = {
        title: sum(sum(map(is_quantity, cells)) >= 2 for cells in rows.values())
        for title, rows in tables.items()
    }
    filled = [title for title, count in counts.items() if count >= 5]
    if len(filled) > 1:
        raise ValueError(f"{path} has tables in {', '.join(filled[:12])}. Choose one with --sheet.")
    return (
        tables[max(tables, key=lambda title: (counts[title], len(tables[title])))] if tables else {}
    )
