"""File formats: from the bytes of a file to its table.

A file is text, in whatever encoding, unless it begins with one of the signatures in `FORMATS`. To
add a format, write a function like `read_workbook` that returns {row number: cells as text},
counted from 1, and list it there. Headers, units and the meaning of the columns are then found as
for any other file.
"""

import codecs
import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jfde.files.options import ReadOptions
from jfde.files.table import (
    Lines,
    Rows,
    Table,
    Wanted,
    is_quantity,
    table_of,
    text_table,
    tidy,
    wanted_table,
)

FEWEST_ROWS = 5  # that can be fitted: one more than the parameters of the usual laws

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TO_ASCII = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.+-"}  # their full-width forms
    | {"\u2019": "'", "\u201c": '"', "\u201d": '"'}
)


def read_table(path: Path, options: ReadOptions, wanted: Wanted = lambda names: False) -> Table:
    """The table in a file. One whose names are `wanted` is preferred to the file as a whole."""
    data, source = _read_bytes(path, options.max_megabytes), str(path)
    read = next((read for signature, read in FORMATS.items() if data.startswith(signature)), None)
    if read is None:
        lines = _read_text(path, data, options)
        return wanted_table(source, lines, wanted) or text_table(source, lines)
    first, last = _span(options)
    rows = {n: cells for n, cells in read(path, data, options).items() if first <= n <= last}
    found = wanted_table(source, {n: "\t".join(cells) for n, cells in rows.items()}, wanted)
    return found or table_of(source, rows, lambda n, _: [rows[k] for k in rows if k < n], "\t")


def _read_bytes(path: Path, max_megabytes: float) -> bytes:
    if not 0 < max_megabytes < 1e6:
        raise ValueError(f"--max-megabytes must be a positive size, not {max_megabytes}.")
    limit = int(max_megabytes * 1e6)
    try:
        with path.open("rb") as stream:
            # A pipe has no size to ask for, so the read is capped too.
            if path.stat().st_size <= limit and len(data := stream.read(limit + 1)) <= limit:
                return data
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    raise _too_large(str(path), max_megabytes)


def _too_large(subject: str, max_megabytes: float) -> ValueError:
    return ValueError(
        f"{subject} is larger than {max_megabytes:g} MB. Thin it, or raise --max-megabytes."
    )


def _span(options: ReadOptions) -> tuple[float, float]:
    """The first and the last line to read."""
    match = re.fullmatch(r"(\d*)-(\d*)", options.lines or "-")
    if not match:
        raise ValueError(f"--lines must look like 5-120 or 5-, not {options.lines!r}.")
    return float(match[1] or 1), float(match[2] or "inf")


def number_cell(value: float) -> str:
    """A number as a cell, without loss, and in a way that only one decimal mark can read."""
    return f"{value:.17e}"


def _read_text(path: Path, data: bytes, options: ReadOptions) -> Lines:
    """The lines that are not blank."""
    first, last = _span(options)
    text = _decode(data).translate(_TO_ASCII)
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"{path} is not a text file. Export the table as CSV or .xlsx.")
    lines = enumerate(re.split(r"\r\n|\n|\r", text), start=1)
    return {number: line for number, line in lines if first <= number <= last and line.strip()}


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # Without a mark, UTF-16 shows by the zero byte in each ASCII character.
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and punctuation, so a wrong guess can only garble a name.
        return data.decode("cp1252", errors="replace")


def read_workbook(path: Path, data: bytes, options: ReadOptions) -> Rows:
    """The chosen sheet of an .xlsx workbook, or else the only one with a table."""
    (first, last), sheet, max_megabytes = _span(options), options.sheet, options.max_megabytes
    with _readable(path):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if unpacked > max_megabytes * 1e6:
        raise _too_large(f"{path}, once unpacked,", max_megabytes)
    import openpyxl  # here, since it takes a while and most files are text

    with _readable(path):
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    chosen = sheets if sheet is None else [_named(sheets, sheet)]
    # A cell far to the right or far down stands for all the empty ones before it.
    budget = [max_megabytes * 1e6]
    with _readable(path):
        tables = {each.title: dict(_rows(each, first, last, budget)) for each in chosen}
    if budget[0] < 0:
        raise _too_large(f"{path}, with its empty cells,", max_megabytes)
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
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # As it is shown: a cell that is formatted as percent holds the fraction.
        is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return number_cell(100 * value) + "%" if is_percent else number_cell(value)
    if isinstance(value, datetime.timedelta):
        return number_cell(value.total_seconds())
    return "" if value is None else tidy(" ".join(str(value).translate(_TO_ASCII).split()))


def _the_one_with_numbers(path: Path, tables: dict[str, Rows]) -> Rows:
    counts = {
        title: sum(sum(map(is_quantity, cells)) >= 2 for cells in rows.values())
        for title, rows in tables.items()
    }
    filled = [title for title, count in counts.items() if count >= FEWEST_ROWS]
    if len(filled) > 1:
        raise ValueError(f"{path} has tables in {', '.join(filled[:12])}. Choose one with --sheet.")
    return (
        tables[max(tables, key=lambda title: (counts[title], len(tables[title])))] if tables else {}
    )


FORMATS: dict[bytes, Callable[[Path, bytes, ReadOptions], Rows]] = {
    b"PK\x03\x04": read_workbook,  # any zip archive
}
"""The reader of each binary format, by the bytes with which its files begin."""
