"""From a file's bytes to numbered lines."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789.+-"}  # their full-width forms
    | {"\u2019": "'", "\u201c": '"', "\u201d": '"'}
)


def numbered_lines(path: Path, data: bytes, span: str | None) -> dict[int, str]:
    """The lines that are not blank, by their number. `span` is like "5-120"."""
    first, last = parse_span(span)
    text = _decode(data).translate(PLAIN)
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"{path} is not a text file. Export the table as CSV or .xlsx.")
    lines = enumerate(re.split(r"\r\n|\n|\r", text), start=1)
    return {number: line for number, line in lines if first <= number <= last and line.strip()}


def parse_span(span: str | None) -> tuple[float, float]:
    match = re.fullmatch(r"(\d*)-(\d*)", span or "-")
    if not match:
        raise ValueError(f"--lines must look like 5-120 or 5-, not {span!r}.")
    return float(match[1] or 1), float(match[2] or "inf")


def read_bytes(path: Path, max_megabytes: float) -> bytes:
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
    raise too_large(str(path), max_megabytes)


def too_large(subject: str, max_megabytes: float) -> ValueError:
    return ValueError(
        f"{subject} is larger than {max_megabytes:g} MB. Thin it, or raise --max-megabytes."
    )


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and punctuation, so a wrong guess can only garble a name.
        return data.decode("cp1252", errors="replace")
