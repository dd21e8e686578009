"""One file's measurements as a modulus, a compliance or an impedance.

Rows that cannot be used are dropped, frequencies are made angular, and a stress or a strain is
divided by the load. A `Record` keeps an account of each such change, for the report.
"""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jfde.files.columns import (
    LOAD,
    RESPONSE,
    Roles,
    assign_roles,
    check_single_table,
    is_raw,
)
from jfde.files.formats import FEWEST_ROWS, read_table
from jfde.files.options import ReadOptions, is_plain
from jfde.files.spectra import impedances, is_spectrum_header, plausible_form
from jfde.files.table import Table

_STEADY = 0.05  # a held load stays within this share of its median, on all but this share of rows
_ANGULAR = re.compile(r"ang|omega|rad|\u03c9|^w\b", re.IGNORECASE)
_PREFIXES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3}


@dataclasses.dataclass
class Record:
    """The measurements of one test. It is changed in place while the file is read."""

    path: Path
    test: str
    xs: np.ndarray  # times from the origin, or angular frequencies
    ys: np.ndarray  # a column for each value
    sigmas: np.ndarray | None
    columns: dict[str, str]  # labels, by role
    axes: tuple[str, list[str]]  # names, for a plot
    history: tuple[np.ndarray, np.ndarray] | None = None  # of the load
    dropped: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def is_sweep(self) -> bool:
        return self.test in ("oscillation", "impedance")

    @property
    def shown_xs(self) -> np.ndarray:
        return self.xs / (2 * np.pi) if self.test == "impedance" else self.xs

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if rows.any():
            self.dropped[reason] = int(rows.sum())
            self.xs, self.ys = self.xs[~rows], self.ys[~rows]
            self.sigmas = None if self.sigmas is None else self.sigmas[~rows]

    def divide(self, divisor: float) -> None:
        self.ys = self.ys / divisor
        self.sigmas = None if self.sigmas is None else self.sigmas / abs(divisor)


def reasons(dropped: dict[str, int]) -> str:
    return "; ".join(f"{count} {reason}" for reason, count in dropped.items()) or "none"


def read_record(path: Path, options: ReadOptions) -> Record:
    """The measurements in a file. A `ValueError` says why there are none, and what to change."""
    wanted = is_spectrum_header if options.allows_spectrum else lambda names: False
    table = read_table(path, options, wanted)
    roles = assign_roles(table, options)
    record = _as_written(path, table, roles, options)
    _select_rows(record, list(table.rows), options)
    if roles.test is None:
        _guess_test(record)
    record.notes += [
        f"The cells of column {table.label(i)} carry the unit {table.suffixes[i]}"
        + (", and are converted from percent." if table.suffixes[i] == "%" else ".")
        for i in table.suffixes
        if i in (roles.time, *roles.values, roles.input)
    ]
    if record.test == "impedance":
        _to_impedance(record, table, roles, options.form)
    elif record.test == "oscillation":
        _to_angular(record, table.name_and_unit(roles.time))
    else:
        _to_material(record, table, roles, options)
    return record


def read_replicates(paths: Sequence[Path], options: ReadOptions) -> list[Record]:
    """The records of several files, which must be of one test."""
    records = []
    for path in paths:
        try:
            records.append(read_record(path, options))
        except ValueError as error:
            is_clear = len(paths) == 1 or str(path) in str(error)
            raise (error if is_clear else ValueError(f"{path}: {error}")) from None
    for record in records[1:]:
        if record.test != records[0].test:
            raise ValueError(
                f"{record.path} records {record.test} and {records[0].path} {records[0].test}, so "
                "they are not replicates. Fit them apart."
            )
        if record.axes != records[0].axes:
            record.warnings.append(
                f"The columns of {record.path} are not named like those of {records[0].path}. "
                "Check that they have the same units."
            )
    return records


def _as_written(path: Path, table: Table, roles: Roles, options: ReadOptions) -> Record:
    """The chosen columns, with all their rows."""

    def numbers(*indices: int) -> np.ndarray:
        return np.stack([table.numbers(i, options.decimal) for i in indices], axis=1)

    xs = numbers(roles.time)[:, 0]
    check_single_table(table, -xs if roles.test == "impedance" and _falls(xs) else xs)
    axes = (_axis(table, roles.time), [_axis(table, i) for i in roles.values])
    sigmas = numbers(*roles.sigmas) if roles.sigmas else None
    ys, labels = numbers(*roles.values), _labels(table, roles)
    record = Record(path, roles.test or "", xs, ys, sigmas, labels, axes)
    if roles.input is not None:
        loads = numbers(roles.input)[:, 0] / _percent_factor(table, roles.input, record)
        record.history = _history(xs, loads, options.t0)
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


def _select_rows(record: Record, lines: list[int], options: ReadOptions) -> None:
    every = np.column_stack(
        [record.xs, record.ys, record.ys if record.sigmas is None else record.sigmas]
    )
    unusable = ~np.isfinite(every).all(axis=1)
    record.drop(unusable, f"without two numbers, the first on line {lines[np.argmax(unusable)]}")
    origin = options.t0 or 0.0
    if record.is_sweep:
        if origin:
            raise ValueError("--t0 is a time, so it does not suit a test over frequency.")
        record.drop(record.xs <= 0, "at no positive frequency")
    elif record.history is None:
        record.drop(record.xs < origin, "before the time --t0")
    else:
        knots, origin = record.history[0], 0.0
        record.drop((record.xs <= knots[0]) | (record.xs > knots[-1]), "outside the --input")
    is_outside = (record.xs < options.first) | (record.xs > options.last)
    record.drop(is_outside, "outside --from and --to")
    record.xs = record.xs - origin
    if record.history is None and not is_plain(record.test, options.model):
        reason = "creep is zero" if options.model == "creep" else "a law may be zero or infinite"
        record.drop(record.xs == 0, f"at --t0, where {reason}")
    _check_enough(record)


def _check_enough(record: Record) -> None:
    if (count := len(np.unique(record.xs))) < FEWEST_ROWS:
        raise ValueError(
            f"A fit needs at least {FEWEST_ROWS} different times, but {count} are left (dropped: "
            f"{reasons(record.dropped)}). Check --time, --value, --from and --to."
        )
    if np.ptp(record.ys) == 0:
        raise ValueError(
            f"Column {record.columns['value']} is constant. Choose another with --value."
        )
    if record.sigmas is not None and np.any(record.sigmas <= 0):
        raise ValueError(f"Column {record.columns['sigma']} must be positive to serve as --sigma.")


def _history(ts: np.ndarray, loads: np.ndarray, t0: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The load at rising times. It acts from its first sample, whatever --from says."""
    used = np.isfinite(ts) & np.isfinite(loads) & (ts >= (-np.inf if t0 is None else t0))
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


# Conversions.


def _to_angular(record: Record, name: str) -> None:
    """`name` is that of the frequency, with its unit."""
    if "hz" in name.lower():
        prefix = re.search(r"(?<![A-Za-z])([kKMGm]?)(?i:hz)", name)
        record.xs = 2 * np.pi * _PREFIXES[prefix[1] if prefix else ""] * record.xs
        record.axes = ("Angular frequency (rad/s)", record.axes[1])
        record.notes.append("The frequencies are converted from Hz to rad/s.")
    elif not _ANGULAR.search(name):
        record.warnings.append(
            "The frequency has no unit, and is taken to be angular. If it is in Hz, the orders "
            "stand but V and G do not: put Hz in its name."
        )


def _to_impedance(record: Record, table: Table, roles: Roles, form: str | None) -> None:
    name = table.name_and_unit(roles.time)
    if "hz" not in name.lower() and not _ANGULAR.search(name):
        record.notes.append("The frequency has no unit, and is taken to be in Hz.")
        name = "Hz"
    _to_angular(record, name)
    in_radians = bool(re.search(r"rad", table.name_and_unit(roles.values[1]), re.IGNORECASE))
    if form is None:
        form, warnings = plausible_form(record.xs, record.ys, roles.form, in_radians)
        record.warnings += warnings
    if form.startswith("modulus") and record.sigmas is not None and record.sigmas.shape[1] > 1:
        raise ValueError(
            "With a modulus and a phase, --sigma takes one column: that of the modulus."
        )
    record.ys = impedances(record.ys, form, in_radians).view(float).reshape(-1, 2)
    record.axes = ("Frequency (Hz)", ["Re Z", "Im Z"])
    record.notes.append(f"The values are read as --form {form}.")


def _percent_factor(table: Table, index: int, record: Record) -> float:
    is_converted = table.suffixes.get(index) == "%"  # as its cells were read
    if is_converted or not (is_raw(table, index, "strain") and "%" in table.name_and_unit(index)):
        return 1.0
    record.notes.append(f"Column {table.label(index)} is converted from percent.")
    return 100.0


def _to_material(record: Record, table: Table, roles: Roles, options: ReadOptions) -> None:
    """Divide a stress or a strain by the load that was held."""
    if is_plain(record.test, options.model) and options.applied is None:
        return
    value, (response, load) = roles.values[0], (RESPONSE[record.test], LOAD[record.test])
    if is_raw(table, value, load):
        raise ValueError(
            f"Column {table.label(value)} is a {load}, but {record.test} measures the {response}. "
            "Change --value or --test."
        )
    record.divide(_percent_factor(table, value, record))
    quantity = "compliance" if record.test == "creep" else "modulus"
    held = _held_load(record, table, roles, options)
    if held is not None:
        record.divide(held)
        record.notes.append(f"The {quantity} is the value over a {load} of {held:g}.")
        record.axes = (record.axes[0], [f"{table.names[value] or response} / {load}"])
    elif record.history is None and is_raw(table, value, response):
        record.warnings.append(
            f"Column {table.label(value)} is a {response}, not a {quantity}, and the {load} is "
            f"missing. The orders stand, but the other estimates hold only for a {load} of 1. "
            "Pass it with --applied."
        )
    if record.history is None and options.model != "creep" and np.median(record.ys) < 0:
        record.divide(-1)
        record.notes.append("The values are negative, as in compression, so their sign is changed.")


def _held_load(record: Record, table: Table, roles: Roles, options: ReadOptions) -> float | None:
    """The load of --applied, or else the median of its column, if the value is a raw response."""
    if options.applied is not None:
        if record.history is not None or not 0 < abs(options.applied) < np.inf:
            raise ValueError("--applied must be a number other than zero, and excludes --input.")
        return options.applied
    load, response = LOAD[record.test], RESPONSE[record.test]
    found = [i for i in table.numeric if is_raw(table, i, load) and i not in roles.sigmas]
    is_raw_step = record.history is None and is_raw(table, roles.values[0], response)
    if not is_raw_step or len(found) != 1:
        return None
    ts, loads = (table.numbers(i, options.decimal) for i in (roles.time, found[0]))
    loads = loads[np.isin(ts - (options.t0 or 0), record.xs) & np.isfinite(loads)]
    held = np.median(loads) if len(loads) else 0
    if not held:
        return None
    record.columns["load"] = table.label(found[0])
    if np.mean(abs(loads - held) > _STEADY * abs(held)) > _STEADY:
        record.warnings.append(
            f"Column {table.label(found[0])} is not held constant. Pass it as --input."
        )
    return held / _percent_factor(table, found[0], record)
