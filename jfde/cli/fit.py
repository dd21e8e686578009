"""The command `jfde fit`: it reads the files, identifies a law, and reports it.

The report is a dict, which is printed as JSON or as text. A figure may follow.
"""

import argparse
import collections
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jfde.cli.main import printable, show
from jfde.files.options import ReadOptions
from jfde.files.record import Record, read_replicates, reasons
from jfde.fitting.noise import NoiseEstimate
from jfde.identification.calibration import Calibration, identify
from jfde.identification.laws import is_circuit
from jfde.support import drawing

_RESIDUAL_LABELS = {"relative": "Relative residual", "absolute": "Residual"}


def run(arguments: argparse.Namespace) -> None:
    if arguments.plot and Path(arguments.plot).resolve() in map(Path.resolve, arguments.files):
        raise ValueError("--plot names the data file, which it would overwrite.")
    records = read_replicates(arguments.files, _read_options(arguments))
    ranking = identify(records, arguments.model, arguments.weights)
    best, report = ranking[0], _report(records, ranking)
    show(*(_as_json(report) if arguments.json else _as_text(report, best.law.formula)))
    if arguments.plot:
        _draw(records, best, arguments.plot)
    if not best.success:
        raise ValueError(" ".join(["The estimates are not reliable.", *best.warnings]))


def _read_options(arguments: argparse.Namespace) -> ReadOptions:
    flags = {name: getattr(arguments, name) for name in ReadOptions._fields}
    # This also points out a mistake in the model before any in the file.
    if is_circuit(arguments.model) and arguments.test is None:
        flags["test"] = "impedance"
    return ReadOptions(**flags)


def _report(records: list[Record], ranking: list[Calibration]) -> dict[str, Any]:
    """`ranking` has the winner first."""
    fit, dropped = ranking[0], collections.Counter[str]()
    for record in records:
        dropped.update(record.dropped)
    residuals = np.concatenate([_residuals(record, fit) for record in records])
    ys = np.concatenate([record.ys for record in records])
    if fit.observations.partners[0]:  # rows are complex numbers
        residuals, ys = np.linalg.norm([residuals, ys], axis=-1)
    relative = abs(residuals[ys != 0] / ys[ys != 0])
    report: dict[str, Any] = {
        "model": fit.law.name,
        "test": records[0].test,
        "success": fit.success,
        "params": {key: value for key, (value, _) in fit.estimates.items()},
        "stderr": {key: error for key, (_, error) in fit.estimates.items()},
        "intervals": fit.intervals(),
        "mean_relative_error": float(np.mean(relative)),
        "rms_relative_error": float(np.sqrt(np.mean(relative**2))),
        "rms_error": float(np.sqrt(np.mean(residuals**2))),
        "weights": fit.weights,
        "columns": records[0].columns,
        "rows_used": len(ys),
        "rows_dropped": dropped.total(),
        "dropped_because": dict(dropped),
        "notes": list(dict.fromkeys(note for record in records for note in record.notes)),
        "warnings": list(dict.fromkeys([*(w for r in records for w in r.warnings), *fit.warnings])),
    }
    if fit.noise is not None:
        report["noise"] = _noise(records, fit, fit.noise)
        report["notes"].append(fit.noise.described(fit.assessment.autocorrelation))
    if len(ranking) > 1:
        report["ranking"] = [
            {"model": c.law.name, "bic": c.bic, "success": c.success} for c in ranking
        ]
    return report


def _residuals(record: Record, fit: Calibration) -> np.ndarray:
    return record.ys - fit.predict(record, record.xs)


def _noise(records: list[Record], fit: Calibration, noise: NoiseEstimate) -> dict[str, Any]:
    xs = np.concatenate([np.repeat(record.shown_xs, record.ys.shape[1]) for record in records])
    return {
        "floor": noise.models[0].additive,
        "proportion": noise.models[0].proportion,
        "factor": noise.models[0].factor,
        "correlation": fit.assessment.autocorrelation,
        "outliers": np.unique(xs[noise.outliers]).tolist(),
    }


def _as_json(report: dict[str, Any]) -> list[str]:
    return json.dumps(_without_infinities(report), indent=2).splitlines()


def _without_infinities(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_infinities, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_text(report: dict[str, Any], formula: str) -> list[str]:
    roles = {"time": "Time" if report["test"] in ("relaxation", "creep") else "Frequency"}
    width = max(5, *map(len, report["params"]))
    dropped = f" ({reasons(report['dropped_because'])})" if report["rows_dropped"] else ""
    return [
        *_ranking(report.get("ranking", [])),
        f"Model: {formula}",
        f"Test: {report['test']}.",
        " ".join(
            f"{roles.get(r, r.title())}: column {label}." for r, label in report["columns"].items()
        ),
        *report["notes"],
        f"Rows: {report['rows_used']} used, {report['rows_dropped']} dropped{dropped}.",
        *(
            f"  {key:<{width}} = {x:.6g} +- {report['stderr'][key]:.2g}"
            "   95%: {:.4g} to {:.4g}".format(*report["intervals"][key])
            for key, x in report["params"].items()
        ),
        f"Mean relative error {report['mean_relative_error']:.2%}, "
        f"rms error {report['rms_error']:.3g}, with {report['weights']} weights.",
        *report["warnings"],
    ]


def _ranking(rows: list[dict[str, Any]]) -> Iterator[str]:
    if rows:
        yield "Ranked by BIC, lowest first:"
    width = max([13, *(len(row["model"]) for row in rows)])
    for row in rows:
        doubt = "" if row["success"] else "  (not reliable)"
        yield f"  {row['model']:<{width}}{row['bic']:10.1f}{doubt}"


def _draw(records: list[Record], fit: Calibration, path: str) -> None:
    estimates = [f"{key} = {x:.4g} \u00b1 {error:.2g}" for key, (x, error) in fit.estimates.items()]
    note = "\n".join([fit.law.name, *estimates])
    if records[0].test == "impedance":
        drawing.spectra([_spectrum(record, fit) for record in records], note, path)
        return
    deviations = fit.observations.deviations if fit.noise is None else fit.noise.deviations
    each = np.split(deviations, np.cumsum([record.ys.size for record in records]))
    pairs = zip(records, each, strict=False)
    curves = [c for record, own in pairs for c in _curves(record, fit, own, len(records) > 1)]
    x, ys = records[0].axes
    below = _RESIDUAL_LABELS.get(fit.weights, "Residual / sigma")
    labels = drawing.Labels(printable(x), printable(", ".join(ys)), below, note)
    drawing.comparison(curves, labels, path)


def _curves(
    record: Record, fit: Calibration, deviations: np.ndarray, named: bool
) -> Iterator[drawing.Curve]:
    fine = drawing.fine_grid(record.xs) if record.history is None else np.unique(record.xs)
    lines = fit.predict(record, fine)
    deviations = np.nan_to_num(deviations, posinf=np.nan).reshape(record.ys.shape)
    differences = _residuals(record, fit) / deviations
    for i, name in enumerate(record.axes[1]):
        parts = [record.path.name] * named + [name] * (len(record.axes[1]) > 1)
        label = printable(", ".join(parts) or record.path.name)
        points, line = (record.xs, record.ys[:, i]), (fine, lines[:, i])
        yield drawing.Curve(label, points, line, differences[:, i])


def _spectrum(record: Record, fit: Calibration) -> drawing.Curve:
    fine = np.geomspace(record.xs.min(), record.xs.max(), drawing.LINE_POINTS)
    line = (fine / (2 * np.pi), fit.predict(record, fine) @ [1, 1j])
    points = (record.shown_xs, record.ys @ [1, 1j])
    return drawing.Curve(printable(record.path.name), points, line, None)
