"""The command `jfde fit`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from jfde.cli import terminal
from jfde.cli.arguments import NETWORKS
from jfde.cli.measured import laws, report
from jfde.cli.measured.calibration import calibrate
from jfde.cli.measured.curves import choose_weights
from jfde.cli.measured.reading import read_record
from jfde.cli.measured.record import Record, is_plain


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot and Path(arguments.plot).resolve() in map(Path.resolve, arguments.files):
        raise ValueError("--plot names the data file, which it would overwrite.")
    laws.is_circuit(arguments.model)  # a mistake in it comes before any in the file
    records = _replicates(arguments)
    weights = choose_weights(records, arguments.weights)
    fits = [calibrate(model, records, weights) for model in _models(records[0], arguments)]
    # A circuit with a part too many can fit a little better, and yet leave that part open.
    is_circuit = records[0].test == "impedance"
    ranking = sorted(fits, key=lambda fit: (is_circuit and not fit.success, fit.bic))
    outcome = report.report_of(records, weights, ranking)
    terminal.show(
        *(
            report.as_json(outcome)
            if arguments.json
            else report.as_text(outcome, ranking[0].law.formula)
        )
    )
    if arguments.plot:
        report.draw(records, weights, ranking[0], arguments.plot)
    if not ranking[0].success:
        raise ValueError(" ".join(["The estimates are not reliable.", *ranking[0].warnings]))


def _models(record: Record, arguments: argparse.Namespace) -> Sequence[str]:
    model, is_spectrum = arguments.model or "best", record.test == "impedance"
    if model != "best" and laws.is_circuit(model) != is_spectrum:
        remedy = 'a circuit such as "R0-p(R1,CPE1)"' if is_spectrum else "a mechanical network"
        raise ValueError(
            f"--model {model} does not suit {record.test}. Give {remedy}, or change --test."
        )
    if is_plain(record, arguments):
        return ["relaxation"]
    return [model] if model != "best" else laws.CIRCUITS if is_spectrum else NETWORKS


def _replicates(arguments: argparse.Namespace) -> list[Record]:
    records = []
    for path in arguments.files:
        try:
            records.append(read_record(path, arguments))
        except ValueError as error:
            is_clear = len(arguments.files) == 1 or str(path) in str(error)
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
