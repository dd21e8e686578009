"""The table in a file of either kind."""

from pathlib import Path

from jfde.cli.reader.table import Table, text_table
from jfde.cli.reader.text import numbered_lines, read_bytes
from jfde.cli.reader.workbook import is_workbook, read_workbook


def read_table(
    path: Path, max_megabytes: float, span: str | None = None, sheet: str | None = None
) -> Table:
    """`span` is like "5-120", and counts lines or a sheet's rows."""
    data = read_bytes(path, max_megabytes)
    if is_workbook(data):
        return read_workbook(path, data, max_megabytes, sheet, span)
    return text_table(str(path), numbered_lines(path, data, span))
