"""Reading a record: its columns, and the rows that count."""

import argparse
from pathlib import Path

import numpy as np

from jfde.cli.measured import spectra
from jfde.cli.measured.conversions import percent_factor, to_angular, to_impedance, to_material
from jfde.cli.measured.record import Record, is_plain, reasons
from jfde.cli.measured.roles import (
    Roles,
    assign_roles,
    described,
    may_be_spectrum,
)
from jfde.cli.reader import columns
from jfde.cli.reader.files import read_table
from jfde.cli.reader.table import Table


def read_record(path: Path, arguments: argparse.Namespace) -> Record:
    wanted = spectra.is_spectrum_header if may_be_spectrum(arguments) else lambda names: False
    table = read_table(path, arguments.max_megabytes, arguments.lines, arguments.sheet, wanted)
    roles = assign_roles(table, arguments)

    def numbers(*indices: int) -> np.ndarray:
        return np.stack([columns.numbers(table, i, arguments.decimal) for i in indices], axis=1)

    xs = numbers(roles.time)[:, 0]
    columns.check_single_table(table, -xs if roles.test == "impedance" and _falls(xs) else xs)
    axes = (_axis(table, roles.time), [_axis(table, i) for i in roles.values])
    sigmas = numbers(*roles.sigmas) if roles.sigmas else None
    record = Record(
        path, roles.test or "", xs, numbers(*roles.values), sigmas, _labels(table, roles), axes
    )
    if roles.input is not None:
        loads = numbers(roles.input)[:, 0] / percent_factor(table, roles.input, record)
        record.history = _history(xs, loads, arguments)
    _select_rows(record, list(table.rows), arguments)
    if roles.test is None:
        _guess_test(record)
    record.notes += [
        f"The cells of column {table.label(i)} carry the unit {table.suffixes[i]}"
        + (", and are converted from percent." if table.suffixes[i] == "%" else ".")
        for i in table.suffixes
        if i in (roles.time, *roles.values, roles.input)
    ]
    if record.test == "impedance":
        to_impedance(record, table, roles, arguments.form)
    elif record.test == "oscillation":
        to_angular(record, described(table, roles.time))
    else:
        to_material(record, table, roles, arguments)
    return record


def _falls(xs: np.ndarray) -> bool:
    return bool(np.sum(np.diff(xs) < 0) > np.sum(np.diff(xs) > 0))


def _axis(table: Table, index: int) -> str:
    name, unit = table.names[index] or f"column {index + 1}", table.units[index]
    return f"{name} ({unit})" if unit.strip("-") and unit != name else name


def _labels(table: Table, roles: Roles) -> dict[str, str]:
    drive = [] if roles.input is None else [roles.input]
    own = {"time": [roles.time], "value": roles.values, "sigma": roles.sigmas, "input": drive}
    return {role: " and ".join(map(table.label, each)) for role, each in own.items() if each}


def _select_rows(record: Record, lines: list[int], arguments: argparse.Namespace) -> None:
    every = np.column_stack(
        [record.xs, record.ys, record.ys if record.sigmas is None else record.sigmas]
    )
    unusable = ~np.isfinite(every).all(axis=1)
    record.drop(unusable, f"without two numbers, the first on line {lines[np.argmax(unusable)]}")
    origin = arguments.t0 or 0.0
    if record.is_sweep:
        if origin:
            raise ValueError("--t0 is a time, so it does not suit a test over frequency.")
        record.drop(record.xs <= 0, "at no positive frequency")
    elif record.history is None:
        record.drop(record.xs < origin, "before the time --t0")
    else:
        knots, origin = record.history[0], 0.0
        record.drop((record.xs <= knots[0]) | (record.xs > knots[-1]), "outside the --input")
    record.drop(
        (record.xs < arguments.first) | (record.xs > arguments.last), "outside --from and --to"
    )
    record.xs = record.xs - origin
    if record.history is None and not is_plain(record, arguments):
        reason = "creep is zero" if arguments.model == "creep" else "a law may be zero or infinite"
        record.drop(record.xs == 0, f"at --t0, where {reason}")
    _check_enough(record)


def _check_enough(record: Record) -> None:
    if (count := len(np.unique(record.xs))) < 5:
        raise ValueError(
            f"A fit needs at least 5 different times, but {count} are left (dropped: "
            f"{reasons(record.dropped)}). Check --time, --value, --from and --to."
        )
    if np.ptp(record.ys) == 0:
        raise ValueError(
            f"Column {record.columns['value']} is constant. Choose another with --value."
        )
    if record.sigmas is not None and np.any(record.sigmas <= 0):
        raise ValueError(f"Column {record.columns['sigma']} must be positive to serve as --sigma.")


def _history(
    ts: np.ndarray, loads: np.ndarray, arguments: argparse.Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """The load at rising times. It acts from its first sample, whatever --from says."""
    used = (
        np.isfinite(ts)
        & np.isfinite(loads)
        & (ts >= (-np.inf if arguments.t0 is None else arguments.t0))
    )
    knots, places = np.unique(ts[used], return_inverse=True)
    means = np.bincount(places, loads[used]) / np.bincount(places)
    if len(knots) < 2 or not means.any():
        raise ValueError(
            "--input holds no load: it needs values at two times or more, not all zero."
        )
    return knots, means


def _guess_test(record: Record) -> None:
    ratios = abs(record.ys[np.argsort(record.xs), 0])
    if record.history is not None:
        loads = np.maximum.accumulate(abs(np.interp(np.sort(record.xs), *record.history)))
        ratios = ratios[loads > 0] / loads[loads > 0]
    early, late = np.array_split(ratios, 2)
    rises = np.median(late) > np.median(early)
    record.test = "creep" if rises else "relaxation"
    record.warnings.append(
        f"The columns do not name the test. The values {'rise' if rises else 'fall'}, so it is "
        f"taken for {record.test}. Pass --test to say which it is."
    )
