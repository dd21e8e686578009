"""What a law predicts for records, and its weighted residuals.

Over frequency a law G predicts G(i omega). After a step of the load it predicts the inverse Laplace
transform of G / s, and under a measured load the convolution with that. For creep, 1 / G takes the
place of G. The Jacobian of the residuals comes from finite differences.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jfde.analysis.laplace import Drive
from jfde.analysis.transfer import BYTES_PER_SAMPLE, s
from jfde.files.record import Record
from jfde.fitting.data import NoiseKind, Observations
from jfde.fitting.noise import running_median
from jfde.fitting.parameters import Parameters
from jfde.identification.laws import Law, Params, from_vector, typical_size
from jfde.numerics.quadrature import hyperbola
from jfde.support.machine import MAX_BYTES, check_memory

Response = Callable[[Any], Any]
"""A law as a function of numbers s, of `jfde.s`, or of anything else that has powers."""

Predictor = Callable[[Response], np.ndarray]
"""From a law to a table like a record's values."""

_MOST_TIMES = 2000  # beyond that, a step response is interpolated
_STRAY = 0.1  # the share of rows of the other sign that counts as noise
_NOISE_LEVELS = 100  # values below so many times the noise are known to no better than 1%
_CENTRAL_STEP, _FORWARD_STEP = 1e-5, 1e-7  # near the cube root and the square root of rounding


def predictor(record: Record, xs: np.ndarray, unit: float) -> Predictor:
    """The prediction for a record at the times or frequencies `xs`. The law's time is in `unit`."""
    if record.is_sweep:
        points = 1j * xs * unit
        return lambda law: law(points).view(float).reshape(-1, 2)
    if record.history is not None:
        knots, loads = record.history
        last = np.searchsorted(knots, xs.max()) + 1
        check_memory(BYTES_PER_SAMPLE * last, MAX_BYTES, "So many rows", "Thin the file.")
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


# The weights that a fit begins with.


def choose_weights(records: list[Record], asked: str | None) -> str:
    """One of "auto", "relative", "absolute" or "sigma": `asked`, if that suits the records."""
    if records[0].sigmas is not None:
        if asked in ("relative", "absolute"):
            raise ValueError("--sigma and --weights both set the weights. Pass only one of them.")
        return asked or "sigma"
    ys = np.concatenate([record.ys for record in records])
    if asked == "relative" and records[0].test != "impedance" and np.mean(ys == 0) > _STRAY:
        raise ValueError("Many values are zero, so --weights relative cannot work. Use absolute.")
    return asked or "auto"


def observations_in(records: list[Record], weights: str, is_complex: bool) -> Observations:
    """`is_complex` says that both values of a row have the noise of their modulus."""
    is_relative = weights == "relative" or (weights == "auto" and _expects_proportion(records))
    kind: NoiseKind = "proportional" if is_relative else "additive"
    kind = kind if records[0].sigmas is None else "sigma"
    values = np.concatenate([record.ys.ravel() for record in records])
    tables = [_deviations(record, kind, weights == "auto", is_complex) for record in records]
    deviations, places = np.concatenate(tables, axis=None), np.arange(len(values))
    pairs = zip(records, _places(records), strict=True)
    series = [column for r, own in pairs for column in own[np.argsort(r.xs, kind="stable")].T]
    partners = places ^ 1 if is_complex else places
    return Observations(values, deviations, series, [places], partners, kind)


def _expects_proportion(records: list[Record]) -> bool:
    ys = np.concatenate([record.ys for record in records])
    one_sign = max(np.mean(ys > 0), np.mean(ys < 0)) >= 1 - _STRAY
    return records[0].test == "impedance" or bool(one_sign and records[0].history is None)


def _deviations(record: Record, kind: NoiseKind, is_smoothed: bool, is_complex: bool) -> np.ndarray:
    if record.sigmas is not None:
        return np.broadcast_to(record.sigmas, record.ys.shape)
    if kind == "additive":
        return np.ones_like(record.ys)
    if is_complex:
        sizes = _relative(np.linalg.norm(record.ys, axis=1))[:, None] * np.ones(2)
    else:
        sizes = np.stack([_relative(column) for column in record.ys.T], axis=1)
    if not is_smoothed:
        return sizes
    # A first guess, in which no single low value may take all the weight.
    order = np.argsort(record.xs, kind="stable")
    return running_median(sizes[order])[np.argsort(order)]


def _relative(ys: np.ndarray) -> np.ndarray:
    """|y|, unless a few rows have the other sign. They show the level of the noise, and values
    near that level are then weighted by it, since their relative error is huge."""
    stray = ys[ys * np.sign(np.median(ys)) <= 0]
    if not len(stray):
        return abs(ys)
    noise = np.sqrt(np.mean(stray**2))
    return np.hypot(
        ys,
        min(_NOISE_LEVELS * noise, np.median(abs(ys)))
        if noise
        else np.min(abs(ys[ys != 0]), initial=1),
    )


# The residuals.


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of all the records, as one vector."""

    predictors: list[Predictor]
    values: np.ndarray
    weights: np.ndarray
    inverts: bool  # whether they show the reciprocal of the law

    @classmethod
    def of(
        cls,
        records: list[Record],
        observations: Observations,
        unit: float,
        inverts: bool,
        most: float = np.inf,
    ) -> "Sample":
        """A sample of about `most` rows of each record."""
        predictors, places = [], []
        for record, own in zip(records, _places(records), strict=True):
            rows: Any = slice(None) if len(record.xs) <= most else _thinned(record.xs, int(most))
            predictors.append(predictor(record, record.xs[rows], unit))
            places.append(own[rows].ravel())
        used = np.concatenate(places)
        return cls(
            predictors, observations.values[used], 1 / observations.deviations[used], inverts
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


def _places(records: list[Record]) -> Iterator[np.ndarray]:
    """For each record, a table of the indices of its values among all the observations."""
    start = 0
    for record in records:
        yield start + np.arange(record.ys.size).reshape(record.ys.shape)
        start += record.ys.size


def _thinned(xs: np.ndarray, count: int) -> np.ndarray:
    """Rows spread evenly, and others crowded at the start, where a curve changes fastest."""
    ranks = np.r_[np.linspace(1, len(xs), count // 2), np.geomspace(1, len(xs), count // 2)]
    return np.argsort(xs)[np.unique(ranks.astype(int) - 1)]


@dataclasses.dataclass(frozen=True)
class LawResiduals:
    """The `Residuals` of a law on a sample, in the coordinates of the search."""

    law: Law
    sample: Sample
    parameters: Parameters
    central: bool  # whether differences are central, which takes twice as long
    unit: float = 1.0  # of the sample's times, in that of the parameters

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.sample.weights * self.sample.values))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.sample.weights))

    def params(self, vector: np.ndarray) -> Params:
        return from_vector(self.parameters.names, vector)

    def response(self, vector: np.ndarray) -> Response:
        params = self.params(vector)
        return functools.partial(
            self.law.at, params if self.unit == 1 else self.law.in_unit(params, self.unit)
        )

    def with_deviations(self, deviations: np.ndarray) -> "LawResiduals":
        sample = dataclasses.replace(self.sample, weights=1 / deviations)
        return dataclasses.replace(self, sample=sample)

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        return (
            self.sample.weighted(self.response(vector)) - self.sample.weights * self.sample.values
        )

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, box, columns = self.residuals(vector), self.parameters, []
        relative_step = _CENTRAL_STEP if self.central else _FORWARD_STEP
        for i, name in enumerate(box.names):
            size = typical_size(name, max(abs(vector[i]), box.scale[i]))
            step = (np.arange(len(vector)) == i) * size * relative_step
            high, low = np.minimum(vector + step, box.upper), np.maximum(vector - step, box.lower)
            if not self.central and high[i] > vector[i] + step[i] / 2:
                low = vector
            behind = here if low is vector else self.residuals(low)
            columns.append((self.residuals(high) - behind) / (high[i] - low[i]))
        return here, np.stack(columns, axis=1)
