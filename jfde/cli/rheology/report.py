"""The outcome of `jfde fit`, as JSON, as text and as a figure."""

import collections
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jfde.cli.rheology.calibration import Calibration, explains_little
from jfde.cli.rheology.curves import deviations, predictor
from jfde.cli.rheology.laws import LAWS
from jfde.cli.rheology.records import Record, reasons
from jfde.cli.terminal import printable
from jfde.support import drawing


def _residuals(record: Record, fit: Calibration) -> np.ndarray:
    return record.ys - predictor(record, record.xs, fit.unit)(fit.response)


def report_of(records: list[Record], weights: str, ranking: list[Calibration]) -> dict[str, Any]:
    """`ranking` has the winner first."""
    fit, dropped = (
        ranking[0],
        sum((collections.Counter(r.dropped) for r in records), collections.Counter[str]()),
    )
    each = [_residuals(record, fit) for record in records]
    residuals, ys = np.concatenate(each), np.concatenate([record.ys for record in records])
    misfits = [
        w for record, own in zip(records, each, strict=True) for w in _misfit(record, own, weights)
    ]
    report = {
        "model": fit.name,
        "test": records[0].test,
        "success": fit.success,
        "params": {key: value for key, (value, _) in fit.estimates.items()},
        "stderr": {key: error for key, (_, error) in fit.estimates.items()},
        "mean_relative_error": float(np.mean(abs(residuals[ys != 0] / ys[ys != 0]))),
        "rms_error": float(np.sqrt(np.mean(residuals**2))),
        "weights": weights,
        "columns": records[0].columns,
        "rows_used": len(ys),
        "rows_dropped": dropped.total(),
        "dropped_because": dict(dropped),
        "notes": list(dict.fromkeys(note for record in records for note in record.notes)),
        "warnings": list(
            dict.fromkeys([*(w for r in records for w in r.warnings), *fit.warnings, *misfits])
        ),
    }
    if len(ranking) > 1:
        report["ranking"] = [{"model": c.name, "bic": c.bic, "success": c.success} for c in ranking]
    return report


def _misfit(record: Record, residuals: np.ndarray, weights: str) -> Iterator[str]:
    """Say so if the residuals are a curve and not scatter, as the standard errors assume."""
    sigmas = deviations(record, weights)
    scaled = (residuals / sigmas)[np.argsort(record.xs)]
    size = np.sqrt(np.mean(scaled**2))
    if explains_little(residuals, record.ys):
        yield "The model explains little of the data. See --plot, and narrow --from and --to."
    elif (
        size > 1e-4 * np.max(abs(record.ys / sigmas))
        and np.mean(scaled[1:] * scaled[:-1]) > 0.7 * size**2
    ):
        yield (
            "The residuals follow a trend: the model misses some of the shape of the data, "
            "and the standard errors are too small."
        )


def as_json(report: dict[str, Any]) -> list[str]:
    return json.dumps(_without_infinities(report), indent=2).splitlines()


def _without_infinities(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_infinities, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(report: dict[str, Any]) -> list[str]:
    roles = {"time": "Frequency" if report["test"] == "oscillation" else "Time"}
    dropped = f" ({reasons(report['dropped_because'])})" if report["rows_dropped"] else ""
    return [
        *_ranking(report.get("ranking", [])),
        f"Model: {LAWS[report['model']].formula}",
        f"Test: {report['test']}.",
        " ".join(
            f"{roles.get(r, r.title())}: column {label}." for r, label in report["columns"].items()
        ),
        *report["notes"],
        f"Rows: {report['rows_used']} used, {report['rows_dropped']} dropped{dropped}.",
        *(f"  {k:<5} = {x:.6g} +- {report['stderr'][k]:.2g}" for k, x in report["params"].items()),
        f"Mean relative error {report['mean_relative_error']:.2%}, "
        f"rms error {report['rms_error']:.3g}, with {report['weights']} weights.",
        *report["warnings"],
    ]


def _ranking(rows: list[dict[str, Any]]) -> Iterator[str]:
    if rows:
        yield "Ranked by BIC, lowest first:"
    for row in rows:
        yield f"  {row['model']:<13}{row['bic']:10.1f}" + (
            "" if row["success"] else "  (not reliable)"
        )


def draw(records: list[Record], weights: str, fit: Calibration, path: str) -> None:
    curves = []
    for record in records:
        fine = drawing.fine_grid(record.xs) if record.history is None else np.unique(record.xs)
        lines = predictor(record, fine, fit.unit)(fit.response)
        differences = _residuals(record, fit) / deviations(record, weights)
        for i, name in enumerate(record.axes[1]):
            parts = [record.path.name] * (len(records) > 1) + [name] * (len(record.axes[1]) > 1)
            label, points = (
                printable(", ".join(parts) or record.path.name),
                (record.xs, record.ys[:, i]),
            )
            curves.append(drawing.Curve(label, points, (fine, lines[:, i]), differences[:, i]))
    x, ys = records[0].axes
    below = {"relative": "Relative residual", "absolute": "Residual", "sigma": "Residual / sigma"}
    estimates = [
        f"{key} = {value:.4g} \u00b1 {error:.2g}" for key, (value, error) in fit.estimates.items()
    ]
    labels = drawing.Labels(
        printable(x), printable(", ".join(ys)), below[weights], "\n".join([fit.name, *estimates])
    )
    drawing.comparison(curves, labels, path)
