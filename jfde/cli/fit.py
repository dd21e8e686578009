"""The command `jfde fit`."""

import argparse
from pathlib import Path

from jfde.cli import terminal
from jfde.cli.arguments import NETWORKS
from jfde.cli.rheology import report
from jfde.cli.rheology.calibration import calibrate
from jfde.cli.rheology.curves import choose_weights
from jfde.cli.rheology.records import Record, is_plain, read_record


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot and Path(arguments.plot).resolve() in map(Path.resolve, arguments.files):
        raise ValueError("--plot names the data file, which it would overwrite.")
    records = _replicates(arguments)
    weights = choose_weights(records, arguments.weights)
    model = "relaxation" if is_plain(records[0], arguments) else arguments.model or "best"
    fits = [
        calibrate(name, records, weights) for name in (NETWORKS if model == "best" else [model])
    ]
    ranking = sorted(fits, key=lambda fit: fit.bic)
    outcome = report.report_of(records, weights, ranking)
    terminal.show(*(report.as_json if arguments.json else report.as_text)(outcome))
    if arguments.plot:
        report.draw(records, weights, ranking[0], arguments.plot)
    if not ranking[0].success:
        raise ValueError(" ".join(["The estimates are not reliable.", *ranking[0].warnings]))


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
