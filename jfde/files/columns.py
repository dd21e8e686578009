"""Telling from a table which test it records, and what each of its columns is.

What the user says comes first, then the names in the header, and then custom, such as that time is
the first column. Where more than one choice is plausible, the error names the flag that settles it.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jfde.files.options import ReadOptions
from jfde.files.spectra import chosen_parts, is_frequency, is_spectrum_header, looks_like_spectrum
from jfde.files.table import (
    DATES,
    FREQUENCY_NAME,
    TIME_NAME,
    Table,
    is_date,
    is_heading,
    is_text,
)

_HELD = 0.01  # a column whose quartiles differ by less than this share is a load that was held
_MOSTLY = 0.9  # of the rows, which must rise by 1 in a counter; it may skip or start again

RESPONSE = {"relaxation": "stress", "creep": "strain"}
LOAD = {"relaxation": "strain", "creep": "stress"}

_MODULUS, _COMPLIANCE = r"modul|relax|^[ge]\b", r"complian|creep|^j\b"
_PARTS = (
    r"stor|^[ge]\s?'(?!')|^[ge]_?(p|1|prime)\b",
    r"loss(?!.*(factor|angle|tan))|^[ge]\s?(''|\")|^[ge]_?(pp|2)\b",
)
_NO_CLOCK = re.compile(
    r"rate|strain|stress|viscos|temperat|modul|complian|torque|force|displac|veloc|speed|volt|"
    r"current|potential|gamma|1/s|s\^?-1",
    re.IGNORECASE,
)
_COUNTER_NAME = re.compile(r"(point|row|sample)? ?(no\.?|nr\.?|number|#)?|index|id|n|i|unnamed.*")
_DATE_NAME = re.compile(r"date|datum", re.IGNORECASE)


class Roles(NamedTuple):
    """The test, and the indices of its columns."""

    test: str | None  # None if the names do not tell
    time: int
    values: list[int]  # the storage and the loss modulus, for an oscillation
    sigmas: list[int]
    input: int | None
    form: str | None = None  # of an impedance, if the names tell


def assign_roles(table: Table, options: ReadOptions) -> Roles:
    """The test and its columns."""
    flags = ("time", "value", "sigma", "input")
    given = _GivenColumns(*(_find_all(table, getattr(options, f), f"--{f}") for f in flags))
    every = [index for columns in given for index in columns]
    if len(given.taken) < len(every):
        twice = table.label(max(given.taken, key=every.count))
        raise ValueError(f"Two of --time, --value, --sigma and --input mean column {twice}.")
    if _is_spectrum(table, options):
        return _spectrum_roles(table, given)
    if options.test == "oscillation" or (options.test is None and _is_sweep(table, given.time)):
        return _oscillation_roles(table, given)
    return _roles_in_time(table, given, options)


class _GivenColumns(NamedTuple):
    """The columns that the user chose for each role."""

    time: list[int]
    values: list[int]
    sigmas: list[int]
    input: list[int]

    @property
    def taken(self) -> set[int]:
        return {*self.time, *self.values, *self.sigmas, *self.input}


def _spectrum_roles(table: Table, given: _GivenColumns) -> Roles:
    if given.input:
        raise ValueError("--input is a history in time, so it does not suit a spectrum.")
    taken = given.taken
    unnamed = [] if any(table.names) else [i for i in table.numeric if i not in taken]
    frequency = (given.time or unnamed or [_frequency_column(table, taken)])[0]  # first, by custom
    parts = chosen_parts(table, given.values, taken | {frequency})
    return Roles("impedance", frequency, parts.columns, given.sigmas, None, parts.form)


def _oscillation_roles(table: Table, given: _GivenColumns) -> Roles:
    if given.input:
        raise ValueError("--input is a history in time, so it does not suit an oscillation.")
    frequency = given.time[0] if given.time else _frequency_column(table, given.taken)
    moduli = _moduli(table, given.values, given.taken | {frequency})
    return Roles("oscillation", frequency, moduli, given.sigmas, None)


def _roles_in_time(table: Table, given: _GivenColumns, options: ReadOptions) -> Roles:
    if max(map(len, given)) > 1:
        raise ValueError("Only --test oscillation takes two columns, for --value and --sigma.")
    clock = given.time[0] if given.time else _time_column(table, given.taken)
    if FREQUENCY_NAME.search(table.name_and_unit(clock)):
        raise ValueError(
            f"Column {table.label(clock)} is a frequency, and not a time. Use --test oscillation, "
            "or choose another column with --time."
        )
    is_time = given.time or TIME_NAME.search(table.names[clock])
    if not is_time and _NO_CLOCK.search(table.name_and_unit(clock)):
        raise ValueError(
            f"The file has no time or frequency: column {table.label(clock)} is another quantity, "
            "as in a flow curve. If some column is the time, choose it with --time."
        )
    own_test = options.model if options.model in RESPONSE else None
    test = options.test or own_test or _named_test(table, given.values, given.input, options)
    ratio, response = _COMPLIANCE if test == "creep" else _MODULUS, RESPONSE[test or "relaxation"]
    patterns = [response] if given.input else [ratio, response]
    values = given.values or [_value_column(table, given.taken | {clock}, patterns)]
    return Roles(test, clock, values, given.sigmas, given.input[0] if given.input else None)


# Which test it is.


def _is_spectrum(table: Table, options: ReadOptions) -> bool:
    if not options.allows_spectrum:
        return False
    if options.test == "impedance" or options.form or is_spectrum_header(table.names):
        return True
    is_open = not options.value and options.model in (None, "best")
    return is_open and looks_like_spectrum(table, options.decimal)


def _is_sweep(table: Table, time: list[int]) -> bool:
    frequencies = _frequencies(table)
    if time:
        return time[0] in frequencies
    has_clock = any(map(TIME_NAME.search, table.names))
    return bool(frequencies) and (not has_clock or all(_named_like(table, part) for part in _PARTS))


def _named_test(
    table: Table, values: list[int], drive: list[int], options: ReadOptions
) -> str | None:
    if options.model is None:
        return "relaxation"
    for test, load in LOAD.items():
        if drive and is_raw(table, drive[0], load):
            return test
    among = set(values or table.numeric)
    for patterns in ((r"modul", r"complian"), (_MODULUS, _COMPLIANCE), tuple(RESPONSE.values())):
        found = {
            t: among & set(_named_like(table, p)) for t, p in zip(RESPONSE, patterns, strict=True)
        }
        # Of a stress and a strain, the one that is held is the load.
        tests = [t for t in found if any(not _is_held(table, i, options.decimal) for i in found[t])]
        if len(tests) == 1:
            return tests[0]
        if tests:
            raise ValueError("The columns suit both relaxation and creep. Choose with --test.")
    return None


def _is_held(table: Table, index: int, decimal: str | None) -> bool:
    values = table.numbers(index, decimal)
    low, middle, high = np.nanquantile(values, [0.25, 0.5, 0.75])
    return bool(high - low <= _HELD * abs(middle))


def is_raw(table: Table, index: int, quantity: str) -> bool:
    """Whether a column is a stress or a strain, and not their ratio or a rate."""
    name = table.names[index].casefold()
    return quantity in name and not re.search(r"modul|complian|rate|/ ?(strain|stress)", name)


def _named_like(table: Table, pattern: str) -> list[int]:
    primes = str.maketrans({"\u2032": "'", "\u2033": '"'})
    return [
        i for i in table.numeric if re.search(pattern, table.names[i].casefold().translate(primes))
    ]


# Which column is which.


def _find_all(table: Table, wanted: str | None, flag: str) -> list[int]:
    """The columns that a flag names: none, one, or several with commas between them."""
    if wanted is None:
        return []
    is_one = any(wanted.strip().casefold() in name.casefold() for name in table.names)
    return [_find(table, part, flag) for part in ([wanted] if is_one else wanted.split(","))]


def _find(table: Table, wanted: str, flag: str) -> int:
    """The column with this number, or this name, or this as the one part of its name."""
    names, key = [name.casefold() for name in table.names], wanted.strip().casefold()
    matches = (
        [i for i in range(len(names)) if str(i + 1) == key]
        or [i for i, name in enumerate(table.names) if name == wanted]
        or [i for i, name in enumerate(names) if re.split(r"[\[(]", name)[0].rstrip() == key]
        or [i for i, name in enumerate(names) if key in name and not key.isdigit()]
    )
    if len(matches) != 1:
        raise ValueError(
            f"{flag} {wanted!r} matches {len(matches) or 'none'} of the columns. Pass a name, or "
            f"a number from 1: {table.listed(matches or range(len(names)))}."
        )
    if all(is_text(cell) or not cell for cell in table.columns[matches[0]].values()):
        _refuse_dates(table, matches)
        raise ValueError(f"Column {table.label(matches[0])} holds no numbers. Change {flag}.")
    return matches[0]


def _time_column(table: Table, taken: set[int]) -> int:
    columns = _candidates(table, taken)
    named = [i for i, name in enumerate(table.names) if TIME_NAME.search(name) and i not in taken]
    if not named and columns:
        # Time comes first by custom, unless another column has the better claim.
        rising = [
            i for i in columns if np.all(table.increments(i) >= 0) and table.increments(i).any()
        ]
        is_counter = len(table.numeric) > 2 and _counts_rows(table, columns[0])
        is_doubtful = is_counter or columns[0] not in rising
        named = columns[:1] + [i for i in rising if i != columns[0] and is_doubtful]
        if columns[0] not in rising or _DATE_NAME.fullmatch(table.names[columns[0]]):
            _refuse_dates(table, range(columns[0] + 1))
    if not named:
        raise ValueError("No column is left for the time. Choose one with --time.")
    usable = _numeric_among(table, named, columns, "--time")
    if len(usable) != 1:
        raise ValueError(f"The time could be column {table.listed(usable)}. Choose with --time.")
    return usable[0]


def _value_column(table: Table, taken: set[int], quantities: Sequence[str]) -> int:
    """`quantities` are patterns for its name, best first."""
    columns = _candidates(table, taken)
    if not columns:
        raise ValueError(
            "No column besides the time mostly holds numbers. Choose one with --value."
        )
    names = {i: name.casefold() for i, name in enumerate(table.names) if i not in taken}
    matches = ([i for i in names if re.search(pattern, names[i])] for pattern in quantities)
    columns = _numeric_among(table, next(filter(None, matches), columns), columns, "--value")
    if len(columns) > 1:
        raise ValueError(f"The value could be column {table.listed(columns)}. Choose with --value.")
    return columns[0]


def _frequencies(table: Table) -> list[int]:
    found = [i for i in table.numeric if is_frequency(table.name_and_unit(i))]
    return [i for i in found if len(set(table.columns[i].values())) > 2]


def _frequency_column(table: Table, taken: set[int]) -> int:
    found = [i for i in _frequencies(table) if i not in taken]
    if not found and any(map(TIME_NAME.search, table.names)):
        raise ValueError("No column is named like a frequency. Choose one with --time.")
    return found[0] if found else _time_column(table, taken)


def _moduli(table: Table, given: list[int], taken: set[int]) -> list[int]:
    by_name = [
        [i for i in _named_like(table, part) if i not in _named_like(table, "complian")]
        for part in _PARTS
    ]
    rest = [i for i in table.numeric if i not in taken]
    if len(given) == 2:
        return given
    if not given and all(len(found) == 1 for found in by_name):
        return [found[0] for found in by_name]
    if not given and len(rest) == 2 and not any(table.names):
        return rest
    raise ValueError(
        "A test over frequency needs the storage and the loss modulus. Choose both, as in "
        f"--value 2,3, from {table.listed(rest + given)}."
    )


def _candidates(table: Table, taken: set[int]) -> list[int]:
    """The numeric columns other than `taken` and any that the header shows to count the rows."""
    columns = [i for i in table.numeric if i not in taken]
    if len(table.numeric) <= 2 or not any(table.names):
        return columns
    counters = {i for i in columns if _COUNTER_NAME.fullmatch(table.names[i].casefold())}
    return [i for i in columns if i not in counters or not _counts_rows(table, i)]


def _counts_rows(table: Table, index: int) -> bool:
    rises = table.increments(index)
    return bool(np.sum(rises == 1) > _MOSTLY * len(rises))


def _numeric_among(table: Table, named: list[int], columns: list[int], flag: str) -> list[int]:
    """Those of `named` that are usable. If none is, no other column may silently stand in."""
    if usable := sorted(set(named) & set(columns)):
        return usable
    _refuse_dates(table, named)
    raise ValueError(
        f"Column {table.label(named[0])} does not hold plain numbers. Convert it, or choose "
        f"another column with {flag}."
    )


def _refuse_dates(table: Table, indices: Iterable[int]) -> None:
    for i in indices:
        cells = table.columns[i].values()
        if 2 * sum(map(is_date, cells)) > len(cells) or _DATE_NAME.fullmatch(table.names[i]):
            raise ValueError(f"Column {table.label(i)} {DATES}")


def check_single_table(table: Table, ts: np.ndarray) -> None:
    """A repeated header is harmless, unless the clock starts again after it."""
    rows = np.flatnonzero(np.isfinite(ts))
    lines, known = list(table.rows), ts[rows]
    for k in np.flatnonzero((known[:-1] > known[1:]) & (known[:-1] > known[:1])):
        for line in lines[rows[k] + 1 : rows[k + 1]]:
            if is_heading(table.rows[line], table.numeric):
                raise ValueError(f"A second table starts on line {line}. Choose one with --lines.")
