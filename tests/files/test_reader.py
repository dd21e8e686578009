"""Files as people save them."""

import contextlib
import cProfile
import datetime
import io
import pstats
import tracemalloc
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest

from jfde.files.formats import FORMATS, number_cell
from jfde.files.options import ReadOptions
from jfde.files.record import read_record

TS = [0.01, 0.5, 2.0, 30.0, 1200.5, 4000.0]
YS = [2500.25, 1800.0, 950.5, 40.0, -3.125, -0.5]


def rows(template, swap=""):
    text = "".join(
        template.format(i=i + 1, t=t, y=y) for i, (t, y) in enumerate(zip(TS, YS, strict=True))
    )
    return text.translate(str.maketrans(swap, swap[::-1]))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        record = read_record(path, ReadOptions(max_megabytes=1, **options))
        labels = {role: record.columns[role] for role in ("time", "value")}
        return SimpleNamespace(ts=record.xs, ys=record.ys[:, 0], dropped=record.dropped, **labels)

    return read


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


PAIRS = list(zip(TS, YS, strict=True))
RHEOMETER = (
    "Test:\tgel 20\r\nInterval:\t1\r\nPoint No.\tTime\tShear Stress\tRelaxation Modulus\tStatus\r\n"
    "\t\t\t\t\r\n\t[s]\t[Pa]\t[\u00b5Pa]\t\r\n" + rows("{i}\t{t}\t{i}7\t{y}\tok\r\n", ".,")
)
FILES = {
    "plain": "t,y\n" + rows("{t},{y}\n"),
    "full width": "t,y\n" + rows("{t},{y}\n").replace("0.01", "\uff10\uff0e\uff10\uff11"),
    "no header": rows("{t}\t{y}\n"),
    "byte-order mark": rows("{t},{y}\n").encode("utf-8-sig"),
    "utf-16": RHEOMETER.encode("utf-16"),
    "utf-16 without a mark": RHEOMETER.encode("utf-16-be"),
    "code page": RHEOMETER.encode("cp1252"),
    "semicolons": "sep=;\nZeit;Modul;\n" + rows("{t};{y};\r", ".,"),
    "spaces and decimal commas": "Time (s) Modulus (Pa)\n" + rows("  {t}   {y}\n", ".,"),
    "quoted and grouped": '"t","y"\n' + rows('"{t:,}","{y:,}"\n'),
    "grouped the German way": "t;y\n" + rows("{t:,};{y:,}\n", ".,"),
    "comments": "# run 3, 20, 25\n# value,time\n" + rows("{y},{t}\n\n"),
    "numbers in the title": "20,25\ntime,y\ns,Pa\n" + rows("{t},{y}\n"),
    "ledger negatives": rows("{t},{y}\n").replace("-3.125", "(3.125)").replace("-0.5", "0.5-"),
    "workbook": workbook(notes=[["gel", 3]], data=[["Run 3"], [], ["time", "y"], *PAIRS]),
    "workbook of text": workbook(
        data=[line.split(";") for line in rows("{t};{y}\n", ".,").split()]
    ),
    "index column": ",time,y\n" + rows("{i},{t},{y}\n"),
    "exponents and minus signs": rows("{t:E} {y:E}\n").replace("E", "D").replace("-", "\u2212"),
}


@pytest.mark.parametrize("name", FILES)
def test_reads_the_same_numbers(read, name):
    series = read(FILES[name])
    np.testing.assert_array_equal([series.ts, series.ys], [TS, YS])
    assert not series.dropped


def test_counts_what_it_drops(read):
    series = read("t,y\n0,NaN\n" + rows("{t},{y}\n") + "5000,\nMean,3\n")
    np.testing.assert_array_equal(series.ys, YS)
    assert series.dropped == {"without two numbers, the first on line 2": 3}


def test_columns_by_name_or_number(read):
    for value in ("3", "shear stress", "Stress"):
        series = read(RHEOMETER, value=value)
        assert (series.time, series.value) == ("2 (Time)", "3 (Shear Stress)")


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (rows("{t},{y},7\n"), "--value", {"value": "2"}),
        (rows("{y},{t}\n"), "--time", {"time": "2"}),
        (rows("{i},{t},{y}\n"), "--time", {"time": "2", "value": "3"}),
        (
            "t\ty\n1\t2,500\n2\t1,800\n3\t9\n4\t8\n5\t7\n",
            "Line 2 has 2,500.*--decimal",
            {"decimal": "point"},
        ),
        (
            2 * ("t,y\n" + rows("{t},{y}\n")),
            "second table starts on line 8.*--lines",
            {"lines": "1-7"},
        ),
        (workbook(a=[(t, -y) for t, y in PAIRS], b=PAIRS), "a, b.*--sheet", {"sheet": "b"}),
        (rows("{t},{y}\n") + "5000,1,5\n", "Line 7 has 3 fields", {"lines": "-6"}),
    ],
    ids=lambda value: value if isinstance(value, str) and "--" in value else "",
)
def test_ambiguity_names_the_flag_that_settles_it(read, content, message, remedy):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **remedy).ys[1] == 1800


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows with two numbers"),
        (b"PK\x03\x04\x14\x00\x06\x00 spreadsheet", "not a text file"),
        ("1,2\n" * 300000, "larger than 1 MB"),
        ("t,y\n" + rows("{t},{y}\n").replace(".", ","), "delimiter and decimal mark"),
        ("time,a,b\n" + rows("10:0{i},{t},{y}\n"), "1 .time. holds dates or times"),
        ("time,a,b\n" + rows("{i} to {i},{t},{y}\n"), "does not hold plain numbers"),
        ("day,y\n" + rows("2020-01-0{i},{y}\n"), "Column 1 of .* holds dates"),
        (workbook(a=[(datetime.date(2020, 1, i), 2.5) for i in range(1, 9)]), "holds dates"),
        (workbook(a=[(1, 2)] * 15000), "once unpacked, is larger than 1 MB"),
        (workbook(a=[{16000: 1}] * 100), "with its empty cells, is larger"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        lambda n: ",".join(["1"] * n) + "\n" + "x\n" * n,
        lambda n: "".join(f"t,y\n{i},2\n" for i in range(n)),
    ],
    ids=["one wide row", "a header before every row"],
)
def test_work_and_memory_follow_the_size_of_the_file(read, content):
    def cost(size):
        profile = cProfile.Profile()
        tracemalloc.start()
        with profile, contextlib.suppress(ValueError):
            read(content(size))
        peak = tracemalloc.get_traced_memory()[1] - 10**6  # less the buffer for the largest file
        tracemalloc.stop()
        return pstats.Stats(profile).total_calls, max(peak, 10**6)

    assert np.all(np.divide(cost(3000), cost(300)) < 12)


def test_a_spoilt_first_row_is_counted_as_dropped(read):
    record = read("t,y\nabout 0.001,2600\n" + rows("{t},{y}\n"))
    assert record.ts.tolist() == TS and sum(record.dropped.values()) == 1


def test_a_new_format_is_one_function_and_one_entry(read, monkeypatch):
    def read_doubles(path, data, options):
        pairs = np.frombuffer(data, offset=8).reshape(-1, 2)
        return dict(enumerate([["time", "y"], *([*map(number_cell, p)] for p in pairs)], start=1))

    monkeypatch.setitem(FORMATS, b"DOUBLES:", read_doubles)
    content = b"DOUBLES:" + np.array(PAIRS).tobytes()
    record = read(content)
    np.testing.assert_array_equal([record.ts, record.ys], [TS, YS])
    assert record.time == "1 (time)" and read(content, lines="3-").ts.tolist() == TS[1:]
