"""What a law predicts for the records, and their weighted residuals. All of it is NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jfde.analysis.response import Drive, step_response
from jfde.analysis.transfer import TransferFunction
from jfde.cli.rheology.records import Record
from jfde.support import memory

Predictor = Callable[[TransferFunction], np.ndarray]
"""From a law to a table like a record's values."""

_MOST_TIMES = 2000  # beyond that, a step response is interpolated
_BYTES_PER_SAMPLE = 2**15
_STRAY = 0.1  # the share of rows of the other sign that counts as noise


def predictor(record: Record, xs: np.ndarray, unit: float) -> Predictor:
    """`unit` is that of the law's time."""
    if record.test == "oscillation":
        return lambda law: law.ratio.at(np.log(1j * xs * unit)).view(float).reshape(-1, 2)
    if record.history is not None:
        knots, loads = record.history
        last = np.searchsorted(knots, xs.max()) + 1
        memory.check(_BYTES_PER_SAMPLE * last, memory.MAX_BYTES, "So many rows", "Thin the file.")
        drive = Drive(knots[:last] / unit, loads[:last], False, xs / unit)
        return lambda law: drive.response(law.ratio)[:, None]
    if len(xs) <= _MOST_TIMES:
        return lambda law: step_response(law.ratio, xs / unit)[:, None]
    return _interpolating(xs / unit)


def _interpolating(ts: np.ndarray) -> Predictor:
    """A step response is so smooth in log t that a spline holds it to 1e-9."""
    from scipy.interpolate import CubicSpline

    grid = np.geomspace(ts[ts > 0].min(), ts.max(), _MOST_TIMES)
    logs = np.log(np.maximum(ts, grid[0]))

    def predict(law: TransferFunction) -> np.ndarray:
        values = step_response(law.ratio, np.r_[0, grid])
        return np.where(ts > 0, CubicSpline(np.log(grid), values[1:])(logs), values[0])[:, None]

    return predict


def choose_weights(records: list[Record], asked: str | None) -> str:
    if records[0].sigmas is not None:
        if asked:
            raise ValueError("--sigma and --weights both set the weights. Pass only one of them.")
        return "sigma"
    ys = np.concatenate([record.ys for record in records])
    if asked == "relative" and np.mean(ys == 0) > _STRAY:
        raise ValueError("Many values are zero, so --weights relative cannot work. Use absolute.")
    one_sign = max(np.mean(ys > 0), np.mean(ys < 0)) >= 1 - _STRAY
    return asked or ("relative" if one_sign and records[0].history is None else "absolute")


def deviations(record: Record, weights: str) -> np.ndarray:
    if record.sigmas is not None:
        return np.broadcast_to(record.sigmas, record.ys.shape)
    if weights == "absolute":
        return np.ones_like(record.ys)
    return np.stack([_relative(column) for column in record.ys.T], axis=1)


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

    @classmethod
    def of(cls, records: list[Record], weights: str, unit: float, most: float = np.inf) -> "Sample":
        """Of about `most` rows of each record."""
        predictors, values, sigmas = [], [], []
        for record in records:
            rows: Any = slice(None) if len(record.xs) <= most else _spread(record.xs, int(most))
            predictors.append(predictor(record, record.xs[rows], unit))
            values.append(record.ys[rows].ravel())
            sigmas.append(deviations(record, weights)[rows].ravel())
        return cls(predictors, np.concatenate(values), 1 / np.concatenate(sigmas))

    def predicted(self, law: TransferFunction) -> np.ndarray:
        return np.concatenate([predict(law).ravel() for predict in self.predictors])


def _spread(xs: np.ndarray, count: int) -> np.ndarray:
    """Rows spread evenly, and others crowded at the start, where a curve changes fastest."""
    ranks = np.r_[np.linspace(1, len(xs), count // 2), np.geomspace(1, len(xs), count // 2)]
    return np.argsort(xs)[np.unique(ranks.astype(int) - 1)]
