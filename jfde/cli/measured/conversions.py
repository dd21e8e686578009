"""Turning the columns of a file into a modulus, a compliance or an impedance."""

import argparse
import re
from typing import Any

import numpy as np

from jfde.cli.arguments import FORMS
from jfde.cli.measured import spectra
from jfde.cli.measured.record import Record, is_plain
from jfde.cli.measured.roles import (
    LOAD,
    RESPONSE,
    Roles,
    described,
    is_raw,
)
from jfde.cli.reader import columns
from jfde.cli.reader.table import Table


def to_angular(record: Record, name: str) -> None:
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


def to_impedance(record: Record, table: Table, roles: Roles, asked: str | None) -> None:
    name = described(table, roles.time)
    if not re.search(r"hz|ang|omega|rad|\u03c9|^w\b", name, re.IGNORECASE):
        record.notes.append("The frequency has no unit, and is taken to be in Hz.")
        name = "Hz"
    to_angular(record, name)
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
        if named is None and scores[best] < 0.8 * scores[usual]:
            record.warnings.append(
                f"The values are taken for {usual}, but may be {best}. Pass --form to say which."
            )
        return usual
    record.warnings.append(
        f"Read as {usual}, the phase does not match the slope of the modulus, so the values are "
        f"taken for {best}. Pass --form to say which they are."
    )
    return best


def percent_factor(table: Table, index: int, record: Record) -> float:
    is_converted = table.suffixes.get(index) == "%"  # as its cells were read
    if is_converted or not (is_raw(table, index, "strain") and "%" in described(table, index)):
        return 1.0
    record.notes.append(f"Column {table.label(index)} is converted from percent.")
    return 100.0


def to_material(record: Record, table: Table, roles: Roles, arguments: argparse.Namespace) -> None:
    """Divide a stress or a strain by the load that was held."""
    if is_plain(record, arguments) and arguments.applied is None:
        return
    value, (response, load) = roles.values[0], (RESPONSE[record.test], LOAD[record.test])
    if is_raw(table, value, load):
        raise ValueError(
            f"Column {table.label(value)} is a {load}, but {record.test} measures the {response}. "
            "Change --value or --test."
        )
    percent = percent_factor(table, value, record)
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
    return held / percent_factor(table, found[0], record)
