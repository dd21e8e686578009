"""What a law predicts for the records, and their weighted residuals. All of it is NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jfde.analysis.response import Drive
from jfde.analysis.transfer import s
from jfde.cli.measured.record import Record
from jfde.fitting.readings import Readings, running_median
from jfde.numerics.quadrature import hyperbola
from jfde.support.machine import MAX_BYTES, check_memory

Response = Callable[[Any], Any]
"""A law as a function of numbers s, of `jfde.s`, or of anything else that has powers."""

Predictor = Callable[[Response], np.ndarray]
"""From a law to a table like a record's values."""

_MOST_TIMES = 2000  # beyond that, a step response is interpolated
_BYTES_PER_SAMPLE = 2**15
_STRAY = 0.1  # the share of rows of the other sign that counts as noise


def predictor(record: Record, xs: np.ndarray, unit: float) -> Predictor:
    """`unit` is that of the law's time."""
    if record.is_sweep:
        points = 1j * xs * unit
        return lambda law: law(points).view(float).reshape(-1, 2)
    if record.history is not None:
        knots, loads = record.history
        last = np.searchsorted(knots, xs.max()) + 1
        check_memory(_BYTES_PER_SAMPLE * last, MAX_BYTES, "So many rows", "Thin the file.")
        drive = Drive(knots[:last] / unit, loads[:last], False, xs / unit)
        return lambda law: drive.response(law(s).ratio)[:, None]
    ts = xs / unit
    positive = _on_contours(ts[ts > 0]) if len(xs) <= _MOST_TIMES else _interpolating(ts[ts > 0])

    def predict(law: Response) -> np.ndarray:
        values = np.full(len(ts), law(np.float64(np.inf)) if np.any(ts == 0) else 0.0)
        values[ts > 0] = positive(law)
        return values[:, None]

    return predict


@dataclasses.dataclass(frozen=True)
class _Contours:
    """The points s = node / t, whose powers take few exponentials."""

    ts: np.ndarray
    nodes: np.ndarray

    def __pow__(self, order: float) -> np.ndarray:
        return np.outer(self.ts**-order, self.nodes**order)


def _on_contours(ts: np.ndarray) -> Predictor:
    """The step response at positive times. These laws are passive and have no inertia, so the
    contour takes in all their poles, and they need not be expanded to look for others."""
    nodes, weights = hyperbola(0)
    grid, weights = _Contours(ts, nodes), weights * np.exp(nodes) / nodes
    # Not a matrix product, whose threads cost ten times the work on a busy machine.
    return lambda law: np.einsum("tn,n->t", law(grid), weights).real


def _interpolating(ts: np.ndarray) -> Predictor:
    """A step response is so smooth in log t that a spline holds it to 1e-9."""
    from scipy.interpolate import CubicSpline

    knots = np.geomspace(ts.min(), ts.max(), _MOST_TIMES)
    exact = _on_contours(knots)
    return lambda law: CubicSpline(np.log(knots), exact(law))(np.log(ts))


def time_range(records: list[Record]) -> tuple[float, float]:
    """The shortest and the longest time on which the records say anything."""
    times = []
    for record in records:
        xs = record.xs if record.history is None else record.xs - record.history[0][0]
        if record.history is not None:
            times.append(np.median(np.diff(record.history[0]))[None])
        times.append(1 / xs if record.is_sweep else xs[xs > 0])
    return float(np.concatenate(times).min()), float(np.concatenate(times).max())


def rough_sizes(records: list[Record], unit: float) -> Callable[[float], float]:
    """The size of the law at an angular frequency, in the time `unit`."""
    record = records[0]
    sizes = np.linalg.norm(record.ys, axis=1)
    if record.history is not None:
        sizes = np.full(len(sizes), sizes.max() / abs(record.history[1]).max())
    used = (sizes > 0) & (record.xs > 0 if record.history is None else True)
    logs = np.log(np.abs(record.xs[used] * unit if record.is_sweep else unit / record.xs[used]))
    order, heights = np.argsort(logs), np.log(sizes[used]) * (-1 if record.test == "creep" else 1)
    return lambda omega: float(np.exp(np.interp(np.log(omega), logs[order], heights[order])))


def choose_weights(records: list[Record], asked: str | None) -> str:
    if records[0].sigmas is not None:
        if asked in ("relative", "absolute"):
            raise ValueError("--sigma and --weights both set the weights. Pass only one of them.")
        return asked or "sigma"
    ys = np.concatenate([record.ys for record in records])
    if asked == "relative" and records[0].test != "impedance" and np.mean(ys == 0) > _STRAY:
        raise ValueError("Many values are zero, so --weights relative cannot work. Use absolute.")
    return asked or "auto"


def _expects_proportion(records: list[Record]) -> bool:
    ys = np.concatenate([record.ys for record in records])
    one_sign = max(np.mean(ys > 0), np.mean(ys < 0)) >= 1 - _STRAY
    return records[0].test == "impedance" or bool(one_sign and records[0].history is None)


def _deviations(record: Record, kind: str, is_smoothed: bool, is_complex: bool) -> np.ndarray:
    if record.sigmas is not None:
        return np.broadcast_to(record.sigmas, record.ys.shape)
    if kind == "floor":
        return np.ones_like(record.ys)
    if is_complex:
        sizes = _relative(np.linalg.norm(record.ys, axis=1))[:, None] * np.ones(2)
    else:
        sizes = np.stack([_relative(column) for column in record.ys.T], axis=1)
    if not is_smoothed:
        return sizes
    # A first guess, in which no single low reading may take all the weight.
    order = np.argsort(record.xs, kind="stable")
    return running_median(sizes[order])[np.argsort(order)]


def _readings(records: list[Record], weights: str, is_complex: bool) -> Readings:
    """`is_complex` says that both values of a row have the noise of their modulus."""
    is_relative = weights == "relative" or (weights == "auto" and _expects_proportion(records))
    kind = "sigma" if records[0].sigmas is not None else "proportional" if is_relative else "floor"
    values = np.concatenate([record.ys.ravel() for record in records])
    deviations = np.concatenate(
        [_deviations(r, kind, weights == "auto", is_complex).ravel() for r in records]
    )
    places, series, start = np.arange(len(values)), list[np.ndarray](), 0
    for record in records:
        own = start + np.arange(record.ys.size).reshape(record.ys.shape)
        series, start = series + list(own[np.argsort(record.xs, kind="stable")].T), start + own.size
    partners = places ^ 1 if is_complex else places
    return Readings(values, deviations, series, [places], partners, kind)


def _relative(ys: np.ndarray) -> np.ndarray:
    """|y|, unless a few rows have the other sign. They show the level of the noise, and values
    near that level are then weighted by it, since their relative error is huge."""
    stray = ys[ys * np.sign(np.median(ys)) <= 0]
    if not len(stray):
        return abs(ys)
    noise = np.sqrt(np.mean(stray**2))
    return np.hypot(
        ys, min(100 * noise, np.median(abs(ys))) if noise else np.min(abs(ys[ys != 0]), initial=1)
    )


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of all the records, as one vector."""

    predictors: list[Predictor]
    values: np.ndarray
    weights: np.ndarray
    inverts: bool  # whether they show the reciprocal of the law
    readings: Readings  # of all the rows

    @classmethod
    def of(
        cls,
        records: list[Record],
        weights: str,
        unit: float,
        inverts: bool,
        is_complex: bool,
        most: float = np.inf,
    ) -> "Sample":
        """Of about `most` rows of each record."""
        predictors, places, start, readings = (
            [],
            [],
            0,
            _readings(records, weights, is_complex),
        )
        for record in records:
            rows: Any = slice(None) if len(record.xs) <= most else _spread(record.xs, int(most))
            predictors.append(predictor(record, record.xs[rows], unit))
            places.append(start + np.arange(record.ys.size).reshape(record.ys.shape)[rows].ravel())
            start += record.ys.size
        own = np.concatenate(places)
        return cls(
            predictors, readings.values[own], 1 / readings.deviations[own], inverts, readings
        )

    def oriented(self, law: Response) -> Response:
        return (lambda s: 1 / law(s)) if self.inverts else law

    def weighted(self, law: Response) -> np.ndarray:
        """What the law predicts, times the weights; NaN if it has no response."""
        try:
            tables = [predict(self.oriented(law)).ravel() for predict in self.predictors]
        except ValueError:
            return np.nan * self.values
        return self.weights * np.concatenate(tables)


def _spread(xs: np.ndarray, count: int) -> np.ndarray:
    """Rows spread evenly, and others crowded at the start, where a curve changes fastest."""
    ranks = np.r_[np.linspace(1, len(xs), count // 2), np.geomspace(1, len(xs), count // 2)]
    return np.argsort(xs)[np.unique(ranks.astype(int) - 1)]
