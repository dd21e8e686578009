"""Fit a fractional relaxation or creep law to two columns of a text file."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jfde.cli import terminal
from jfde.cli.models import MODELS, BuiltIn
from jfde.cli.reader.columns import Series, select_series
from jfde.cli.reader.table import read_table
from jfde.fitting.fit import fit
from jfde.fitting.result import FitResult

_GUESS_POINTS = 2000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a table, such as a CSV export")
    add("--model", choices=list(MODELS), default="relaxation", help="default: %(default)s")
    add("--time", metavar="COLUMN", help="the time column, by name or by number from 1")
    add("--value", metavar="COLUMN", help="the measured column, likewise")
    add("--from", dest="first", type=float, default=-math.inf, metavar="T", help="first time used")
    add("--to", dest="last", type=float, default=math.inf, metavar="T", help="last time used")
    add("--t0", type=float, default=0.0, metavar="T", help="when the load was applied; default: 0")
    add("--weights", choices=["relative", "absolute"], help="default: relative, if of one sign")
    add("--decimal", choices=["point", "comma"], help="the decimal mark, if the file is unclear")
    add("--lines", metavar="FIRST-LAST", help="read only these lines of the file")
    add("--max-megabytes", type=float, default=20, metavar="N", help="default: %(default)s")
    add("--json", action="store_true", help="print only JSON")


def run(arguments: argparse.Namespace) -> None:
    model = MODELS[arguments.model]
    if arguments.plot and Path(arguments.plot).resolve() == arguments.file.resolve():
        raise ValueError("--plot names the data file, which it would overwrite.")
    table = read_table(arguments.file, arguments.max_megabytes, arguments.lines)
    series = select_series(
        table, arguments.time, arguments.value, model.quantities, arguments.decimal
    )
    series = series.without(series.ts < arguments.t0, "before the time --t0")
    outside = (series.ts < arguments.first) | (series.ts > arguments.last)
    series = series.without(outside, "outside --from and --to")
    if arguments.model == "creep":
        series = series.without(series.ts == arguments.t0, "at --t0, where creep is zero")
    _check_enough(series)
    weights = _choose_weights(series.ys, arguments.weights)
    result = _fit(model, series.ts - arguments.t0, series.ys, weights)
    report = _report(arguments.model, series, weights, result)
    as_json = json.dumps(_without_infinities(report), indent=2).splitlines()
    terminal.show(*(as_json if arguments.json else _text(report)))
    if arguments.plot:
        result.plot(arguments.plot)
    if not result.success:
        raise ValueError(" ".join(["The estimates are not reliable.", *result.warnings]))


def _check_enough(series: Series) -> None:
    if (count := len(np.unique(series.ts))) < 5:
        raise ValueError(
            f"A fit needs at least 5 different times, but {count} are left (dropped: "
            f"{_describe(series.dropped)}). Check --time, --value, --from and --to."
        )
    if np.ptp(series.ys) == 0:
        raise ValueError(f"Column {series.value} is constant. Choose another with --value.")


def _choose_weights(ys: np.ndarray, asked: str | None) -> str:
    if asked == "relative" and not ys.all():
        raise ValueError("Some values are zero, so --weights relative cannot work. Use absolute.")
    return asked or ("relative" if (ys > 0).all() or (ys < 0).all() else "absolute")


def _fit(model: BuiltIn, ts: np.ndarray, ys: np.ndarray, weights: str) -> FitResult:
    sigma = abs(ys) if weights == "relative" else np.ones_like(ys)
    some = slice(None, None, math.ceil(len(ts) / _GUESS_POINTS))
    start, bounds = model.guess(ts[some], ys[some], sigma[some])
    return fit(model.problem, start, ts, ys, bounds=bounds, sigma=sigma, absolute_sigma=False)


def _report(name: str, series: Series, weights: str, result: FitResult) -> dict[str, Any]:
    fitted = {key: (float(x), float(result.stderr[key])) for key, x in result.params.items()}
    estimates = MODELS[name].report(fitted)
    residuals, nonzero = np.asarray(result.residuals), series.ys != 0
    return {
        "model": name,
        "success": result.success,
        "params": {key: value for key, (value, _) in estimates.items()},
        "stderr": {key: error for key, (_, error) in estimates.items()},
        "mean_relative_error": float(np.mean(abs(residuals[nonzero] / series.ys[nonzero]))),
        "rms_error": float(np.sqrt(np.mean(residuals**2))),
        "weights": weights,
        "columns": {"time": series.time, "value": series.value},
        "rows_used": len(series.ts),
        "rows_dropped": sum(series.dropped.values()),
        "dropped_because": series.dropped,
        "warnings": result.warnings + _misfit_warning(series.ts, series.ys, residuals, weights),
    }


def _misfit_warning(
    ts: np.ndarray, ys: np.ndarray, residuals: np.ndarray, weights: str
) -> list[str]:
    """Say so if the residuals are a curve and not scatter, as the standard errors assume."""
    scaled = (residuals / (ys if weights == "relative" else np.ptp(ys)))[np.argsort(ts)]
    size = np.sqrt(np.mean(scaled**2))
    if np.std(residuals) > 0.5 * np.std(ys):
        return ["The model explains little of the data. See --plot, and narrow --from and --to."]
    if size > 1e-4 and np.mean(scaled[1:] * scaled[:-1]) > 0.7 * size**2:
        return [
            "The residuals follow a trend: the model misses some of the shape of the data, "
            "and the standard errors are too small."
        ]
    return []


def _describe(dropped: dict[str, int]) -> str:
    return "; ".join(f"{count} {reason}" for reason, count in dropped.items()) or "none"


def _text(report: dict[str, Any]) -> list[str]:
    columns, errors = report["columns"], report["stderr"]
    reasons = f" ({_describe(report['dropped_because'])})" if report["rows_dropped"] else ""
    lines = [
        f"Model: {MODELS[report['model']].formula}",
        f"Time: column {columns['time']}. Value: column {columns['value']}.",
        f"Rows: {report['rows_used']} used, {report['rows_dropped']} dropped{reasons}.",
        *(f"  {key:<5} = {x:.6g} +- {errors[key]:.2g}" for key, x in report["params"].items()),
        f"Mean relative error {report['mean_relative_error']:.2%}, "
        f"rms error {report['rms_error']:.3g}, with {report['weights']} weights.",
    ]
    return lines + report["warnings"]


def _without_infinities(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
