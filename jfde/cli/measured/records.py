"""One file's measurements, as a modulus or a compliance wherever the file allows that."""

import argparse
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from jfde.cli.arguments import FORMS
from jfde.cli.measured import spectra
from jfde.cli.measured.roles import (
    LOAD,
    RESPONSE,
    Roles,
    assign_roles,
    described,
    is_raw,
    may_be_spectrum,
)
from jfde.cli.reader import columns
from jfde.cli.reader.files import read_table
from jfde.cli.reader.table import Table


@dataclasses.dataclass
class Record:
    """It is built up in place, and keeps an account of all that was done to the file's numbers."""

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

    def divide(self, divisor: float, note: str) -> None:
        self.ys = self.ys / divisor
        self.sigmas = None if self.sigmas is None else self.sigmas / abs(divisor)
        self.notes.append(note)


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
        loads = numbers(roles.input)[:, 0] / _percent(table, roles.input, record)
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
        _to_impedance(record, table, roles, arguments.form)
    elif record.test == "oscillation":
        _to_angular(record, described(table, roles.time))
    else:
        _to_material(record, table, roles, arguments)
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


def is_plain(record: Record, arguments: argparse.Namespace) -> bool:
    """Whether the values are fitted as they are, by the `relaxation` model."""
    by_default = arguments.model is None and record.test == "relaxation"
    return by_default or arguments.model == "relaxation"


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


def reasons(dropped: dict[str, int]) -> str:
    return "; ".join(f"{count} {reason}" for reason, count in dropped.items()) or "none"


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


def _to_angular(record: Record, name: str) -> None:
    if re.search(r"hz", name, re.IGNORECASE):
        prefix = re.search(r"(?<![A-Za-z])([kKMGm]?)(?i:hz)", name)
        factor = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3}.get(
            prefix[1] if prefix else "", 1
        )
        record.xs, record.axes = (
            2 * np.pi * factor * record.xs,
            ("Angular frequency (rad/s)", record.axes[1]),
        )
        record.notes.append("The frequencies are converted from Hz to rad/s.")
    elif not re.search(r"ang|omega|rad|\u03c9|^w\b", name, re.IGNORECASE):
        record.warnings.append(
            "The frequency has no unit, and is taken to be angular. If it is in Hz, the orders "
            "stand but V and G do not: put Hz in its name."
        )


def _to_impedance(record: Record, table: Table, roles: Roles, asked: str | None) -> None:
    name = described(table, roles.time)
    if not re.search(r"hz|ang|omega|rad|\u03c9|^w\b", name, re.IGNORECASE):
        record.notes.append("The frequency has no unit, and is taken to be in Hz.")
        name = "Hz"
    _to_angular(record, name)
    in_radians = bool(re.search(r"rad", described(table, roles.values[1]), re.IGNORECASE))
    form = asked or _plausible_form(record, roles.form, in_radians)
    if form.startswith("modulus") and record.sigmas is not None and record.sigmas.shape[1] > 1:
        raise ValueError(
            "With a modulus and a phase, --sigma takes one column: that of the modulus."
        )
    record.ys = spectra.impedances(record.ys, form, in_radians).view(float).reshape(-1, 2)
    record.axes = ("Frequency (Hz)", ["Re Z", "Im Z"])
    record.notes.append(f"The values are read as --form {form}.")


def _plausible_form(record: Record, named: str | None, in_radians: bool) -> str:
    """Exports disagree on signs. Another reading is taken if it is far nearer to a causal law."""
    usual = named or FORMS[0]
    forms = [form for form in FORMS if named is None or form[:4] == named[:4]]
    scores = {
        f: spectra.implausibility(record.xs, spectra.impedances(record.ys, f, in_radians))
        for f in forms
    }
    best = min(scores, key=scores.__getitem__)
    if scores[best] > min(scores[usual] / 2, scores[usual] - 0.2):
        return usual
    record.warnings.append(
        f"Read as {usual}, the phase does not match the slope of the modulus, so the values are "
        f"taken for {best}. Pass --form to say which they are."
    )
    return best


def _percent(table: Table, index: int, record: Record) -> float:
    is_converted = table.suffixes.get(index) == "%"  # as its cells were read
    if is_converted or not (is_raw(table, index, "strain") and "%" in described(table, index)):
        return 1.0
    record.notes.append(f"Column {table.label(index)} is converted from percent.")
    return 100.0


def _to_material(record: Record, table: Table, roles: Roles, arguments: argparse.Namespace) -> None:
    """Divide a stress or a strain by the load that was held."""
    if is_plain(record, arguments) and arguments.applied is None:
        return
    value, (response, load) = roles.values[0], (RESPONSE[record.test], LOAD[record.test])
    if is_raw(table, value, load):
        raise ValueError(
            f"Column {table.label(value)} is a {load}, but {record.test} measures the {response}. "
            "Change --value or --test."
        )
    percent = _percent(table, value, record)
    record.ys, record.sigmas = (
        record.ys / percent,
        None if record.sigmas is None else record.sigmas / percent,
    )
    quantity = "compliance" if record.test == "creep" else "modulus"
    held = _held_load(record, table, roles, arguments)
    if held is not None:
        record.divide(held, f"The {quantity} is the value over a {load} of {held:g}.")
        record.axes = (record.axes[0], [f"{table.names[value] or response} / {load}"])
    elif record.history is None and is_raw(table, value, response):
        record.warnings.append(
            f"Column {table.label(value)} is a {response}, not a {quantity}, and the {load} is "
            f"missing. The orders stand, but the other estimates hold only for a {load} of 1. "
            "Pass it with --applied."
        )
    if record.history is None and arguments.model != "creep" and np.median(record.ys) < 0:
        record.divide(-1, "The values are negative, as in compression, so their sign is changed.")


def _held_load(record: Record, table: Table, roles: Roles, arguments: argparse.Namespace) -> Any:
    if arguments.applied is not None:
        if record.history is not None or not 0 < abs(arguments.applied) < np.inf:
            raise ValueError("--applied must be a number other than zero, and excludes --input.")
        return arguments.applied
    found = [
        i for i in table.numeric if is_raw(table, i, LOAD[record.test]) and i not in roles.sigmas
    ]
    if (
        record.history is not None
        or len(found) != 1
        or not is_raw(table, roles.values[0], RESPONSE[record.test])
    ):
        return None
    ts, loads = (columns.numbers(table, i, arguments.decimal) for i in (roles.time, found[0]))
    loads = loads[np.isin(ts - (arguments.t0 or 0), record.xs) & np.isfinite(loads)]
    held = np.median(loads) if len(loads) else 0
    if not held:
        return None
    record.columns["load"] = table.label(found[0])
    if np.mean(abs(loads - held) > 0.05 * abs(held)) > 0.05:
        record.warnings.append(
            f"Column {table.label(found[0])} is not held constant. Pass it as --input."
        )
    return held / _percent(table, found[0], record)
