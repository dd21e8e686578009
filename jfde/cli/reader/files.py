"""The table in a file of either kind."""

from pathlib import Path

from jfde.cli.reader.sections import Wanted, wanted_table
from jfde.cli.reader.table import Table, table_of, text_table
from jfde.cli.reader.text import numbered_lines, read_bytes
from jfde.cli.reader.workbook import is_workbook, read_workbook


def read_table(
    path: Path,
    max_megabytes: float,
    span: str | None = None,
    sheet: str | None = None,
    wanted: Wanted = lambda names: False,
) -> Table:
    """`span` is like "5-120", and counts lines or a sheet's rows. A table whose names are `wanted`
    is preferred to the file as a whole."""
    data, source = read_bytes(path, max_megabytes), str(path)
    if not is_workbook(data):
        lines = numbered_lines(path, data, span)
        return wanted_table(source, lines, wanted) or text_table(source, lines)
    rows = read_workbook(path, data, max_megabytes, sheet, span)
    found = wanted_table(source, {n: "\t".join(cells) for n, cells in rows.items()}, wanted)
    return found or table_of(
        source, rows, lambda start, _: [rows[n] for n in rows if n < start], "\t"
    )
