"""Telling from the names of a table's columns which test it records, and what each column is."""

import argparse
import re
from typing import NamedTuple

import numpy as np

from jfde.cli.measured import spectra
from jfde.cli.measured.laws import is_circuit
from jfde.cli.reader import columns
from jfde.cli.reader.table import FREQUENCY_NAME, TIME_NAME, Table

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
RESPONSE = {"relaxation": "stress", "creep": "strain"}
LOAD = {"relaxation": "strain", "creep": "stress"}


class Roles(NamedTuple):
    """Columns, by index."""

    test: str | None  # None if the names do not tell
    time: int
    values: list[int]  # the storage and the loss modulus, for an oscillation
    sigmas: list[int]
    input: int | None
    form: str | None = None  # of an impedance, if the names tell


def assign_roles(table: Table, arguments: argparse.Namespace) -> Roles:
    def given(flag: str) -> list[int]:
        return columns.find_all(table, getattr(arguments, flag), f"--{flag}")

    time, values, sigmas, drive = map(given, ("time", "value", "sigma", "input"))
    taken = {*time, *values, *sigmas, *drive}
    if len(taken) < len(time + values + sigmas + drive):
        twice = max(taken, key=(time + values + sigmas + drive).count)
        raise ValueError(
            f"Two of --time, --value, --sigma and --input mean column {table.label(twice)}."
        )
    if _is_spectrum(table, arguments):
        if drive:
            raise ValueError("--input is a history in time, so it does not suit a spectrum.")
        free = [i for i in table.numeric if i not in taken and not any(table.names)]
        frequency = (time or free or [_frequency_column(table, taken)])[0]  # first, by custom
        parts = spectra.chosen_parts(table, values, taken | {frequency})
        return Roles("impedance", frequency, parts.columns, sigmas, None, parts.form)
    if arguments.test == "oscillation" or (arguments.test is None and _is_sweep(table, time)):
        if drive:
            raise ValueError("--input is a history in time, so it does not suit an oscillation.")
        frequency = time[0] if time else _frequency_column(table, taken)
        return Roles(
            "oscillation", frequency, _moduli(table, values, taken | {frequency}), sigmas, None
        )
    if max(map(len, (time, values, sigmas, drive))) > 1:
        raise ValueError("Only --test oscillation takes two columns, for --value and --sigma.")
    clock = time[0] if time else columns.time_column(table, taken)
    if FREQUENCY_NAME.search(described(table, clock)):
        raise ValueError(
            f"Column {table.label(clock)} is a frequency, and not a time. Use --test oscillation, "
            "or choose another column with --time."
        )
    if (
        not time
        and _NO_CLOCK.search(described(table, clock))
        and not TIME_NAME.search(table.names[clock])
    ):
        raise ValueError(
            f"The file has no time or frequency: column {table.label(clock)} is another quantity, "
            "as in a flow curve. If some column is the time, choose it with --time."
        )
    own_test = arguments.model if arguments.model in RESPONSE else None
    test = arguments.test or own_test or _named_test(table, values, drive, arguments)
    patterns = [_COMPLIANCE if test == "creep" else _MODULUS, RESPONSE[test or "relaxation"]]
    value = values or [columns.value_column(table, taken | {clock}, patterns[bool(drive) :])]
    return Roles(test, clock, value, sigmas, drive[0] if drive else None)


def may_be_spectrum(arguments: argparse.Namespace) -> bool:
    return arguments.test in (None, "impedance")


def _is_spectrum(table: Table, arguments: argparse.Namespace) -> bool:
    if arguments.test == "impedance" or is_circuit(arguments.model) or arguments.form:
        return may_be_spectrum(arguments)
    if not may_be_spectrum(arguments):
        return False
    is_open = not arguments.value and arguments.model in (None, "best")
    return spectra.is_spectrum_header(table.names) or (
        is_open and spectra.looks_like_spectrum(table, arguments.decimal)
    )


def described(table: Table, index: int) -> str:
    """A column's name together with its unit."""
    return f"{table.names[index]} {table.units[index]}".strip()


def is_raw(table: Table, index: int, quantity: str) -> bool:
    """Whether a column is a stress or a strain, and not their ratio or a rate."""
    name = table.names[index].casefold()
    return quantity in name and not re.search(r"modul|complian|rate|/ ?(strain|stress)", name)


def named(table: Table, pattern: str) -> list[int]:
    primes = str.maketrans({"\u2032": "'", "\u2033": '"'})
    return [
        i for i in table.numeric if re.search(pattern, table.names[i].casefold().translate(primes))
    ]


def _frequencies(table: Table) -> list[int]:
    found = [i for i in table.numeric if spectra.is_frequency(described(table, i))]
    return [i for i in found if len(set(table.columns[i].values())) > 2]


def _is_sweep(table: Table, time: list[int]) -> bool:
    frequencies = _frequencies(table)
    if time:
        return time[0] in frequencies
    has_clock = any(map(TIME_NAME.search, table.names))
    return bool(frequencies) and (not has_clock or all(named(table, part) for part in _PARTS))


def _frequency_column(table: Table, taken: set[int]) -> int:
    found = [i for i in _frequencies(table) if i not in taken]
    if not found and any(map(TIME_NAME.search, table.names)):
        raise ValueError("No column is named like a frequency. Choose one with --time.")
    return found[0] if found else columns.time_column(table, taken)


def _moduli(table: Table, given: list[int], taken: set[int]) -> list[int]:
    by_name = [
        [i for i in named(table, part) if i not in named(table, "complian")] for part in _PARTS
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
        f"--value 2,3, from {columns.listed(table, rest + given)}."
    )


def _named_test(
    table: Table, values: list[int], drive: list[int], arguments: argparse.Namespace
) -> str | None:
    if arguments.model is None:
        return "relaxation"
    for test, load in LOAD.items():
        if drive and is_raw(table, drive[0], load):
            return test
    among = set(values or table.numeric)
    for patterns in ((r"modul", r"complian"), (_MODULUS, _COMPLIANCE), tuple(RESPONSE.values())):
        found = {t: among & set(named(table, p)) for t, p in zip(RESPONSE, patterns, strict=True)}
        # Of a stress and a strain, the one that is held is the load.
        tests = [
            t for t in found if any(not _is_held(table, i, arguments.decimal) for i in found[t])
        ]
        if len(tests) == 1:
            return tests[0]
        if tests:
            raise ValueError("The columns suit both relaxation and creep. Choose with --test.")
    return None


def _is_held(table: Table, index: int, decimal: str | None) -> bool:
    values = columns.numbers(table, index, decimal)
    low, middle, high = np.nanquantile(values, [0.25, 0.5, 0.75])
    return bool(high - low <= 0.01 * abs(middle))
