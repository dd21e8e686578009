"""Fitting one law to the records.

The search and its assessment are those of `jfde.fit`. The laws are evaluated in NumPy, with
differences for derivatives, because compiling them would take longer than the whole fit.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jfde.cli.measured import laws
from jfde.cli.measured.curves import Response, Sample, rough_sizes, time_range
from jfde.cli.measured.laws import Law, Params
from jfde.cli.measured.records import Record
from jfde.cli.measured.starts import starts
from jfde.fitting import noise as noises
from jfde.fitting.assessment import Assessment, assess
from jfde.fitting.correlation import widened
from jfde.fitting.parameters import Parameters
from jfde.fitting.profile import intervals
from jfde.fitting.search import trust_region

_SCOUTING_ROWS, _SCOUTING_ITERATIONS, _ITERATIONS = 80, 12, 200
_FINALISTS = 3  # of the many starts of a network
_VAGUE = 0.2  # a standard error that leaves an order all but open
_POOR = 0.15  # a median relative error, at which a trend in the residuals is no fit
_LITTLE = (
    "The model explains little of the data. See --plot; narrow --from and --to, or give --model a "
    "network of more parts."
)


@dataclasses.dataclass(frozen=True)
class _Misfit:
    """As `jfde.fitting.search.Residuals`."""

    law: Law
    sample: Sample
    parameters: Parameters
    central: bool
    unit: float = 1.0  # of the sample's times, in that of the parameters

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.sample.weights * self.sample.values))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.sample.weights))

    def params(self, vector: np.ndarray) -> Params:
        return laws.from_vector(self.parameters.names, vector)

    def response(self, vector: np.ndarray) -> Response:
        params = self.params(vector)
        return functools.partial(
            self.law.at, params if self.unit == 1 else self.law.in_unit(params, self.unit)
        )

    def weighted_by(self, weights: np.ndarray) -> "_Misfit":
        return dataclasses.replace(self, sample=dataclasses.replace(self.sample, weights=weights))

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        return (
            self.sample.weighted(self.response(vector)) - self.sample.weights * self.sample.values
        )

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, box, columns = self.residuals(vector), self.parameters, []
        for i, name in enumerate(box.names):
            size = laws.typical_size(name, max(abs(vector[i]), box.scale[i]))
            step = (np.arange(len(vector)) == i) * size * (1e-5 if self.central else 1e-7)
            high, low = np.minimum(vector + step, box.upper), np.maximum(vector - step, box.lower)
            if not self.central and high[i] > vector[i] + step[i] / 2:
                low = vector
            behind = here if low is vector else self.residuals(low)
            columns.append((self.residuals(high) - behind) / (high[i] - low[i]))
        return here, np.stack(columns, axis=1)


class Calibration(NamedTuple):
    name: str
    formula: str
    estimates: dict[str, tuple[float, float]]  # physical values with their standard errors
    unit: float  # of time, in the fit
    bic: float
    success: bool
    warnings: list[str]
    noise: noises.Noise | None
    found: Assessment
    misfit: _Misfit
    vector: np.ndarray

    @property
    def response(self) -> Response:
        """In the unit of time of the fit, and inverted for creep."""
        return self.misfit.sample.oriented(self.misfit.response(self.vector))

    def intervals(self) -> dict[str, list[float]]:
        """Profiled in the parameters that are reported, since the others mix them."""
        misfit, names = self.misfit, self.misfit.parameters.names
        start, vector = (
            _physical(misfit, self.unit, x) for x in (misfit.parameters.start, self.vector)
        )
        box = Parameters(names, start, *np.transpose([laws.open_range(name) for name in names]))
        with np.errstate(all="ignore"):
            found = _in_physical_terms(misfit, self.unit, self.vector, self.found)
            ends = intervals(
                _Misfit(misfit.law, misfit.sample, box, False, self.unit), box, vector, found, 0.95
            )
            low, high = (laws.reported(laws.from_vector(names, end)) for end in ends)
        return {key: sorted([float(low[key]), float(high[key])]) for key in low}


def calibrate(model: str, records: list[Record], weights: str) -> Calibration:
    law, (first, last) = laws.law_named(model), time_range(records)
    unit = math.sqrt(first * last)
    # The relaxation model describes the values themselves, rising or falling.
    inverts = records[0].test == "creep" and model != "relaxation"
    # A network takes each row of a sweep for one complex number, as is usual for circuits.
    is_complex = records[0].is_sweep and law.shapes is None
    with np.errstate(all="ignore"):
        scouts = Sample.of(records, weights, unit, inverts, is_complex, _SCOUTING_ROWS)
        guesses = starts(law, scouts, (first / unit, last / unit), rough_sizes(records, unit))
        misfit, vector = _best_of([_Misfit(law, scouts, _parameters(x), False) for x in guesses])
        misfit = _Misfit(
            law, Sample.of(records, weights, unit, inverts, is_complex), misfit.parameters, True
        )
        vector, readings, noise = (
            _searched(misfit, vector, _ITERATIONS),
            misfit.sample.readings,
            None,
        )
        unweighted = misfit.weighted_by(np.ones_like(readings.values))
        if weights == "auto":
            vector, noise = noises.learnt(
                readings,
                vector,
                unweighted.linearised,
                lambda own, start: _searched(misfit.weighted_by(own), start, _ITERATIONS),
            )
            misfit = misfit.weighted_by(1 / noise.deviations)
        found, residuals = (
            assess(misfit, None, misfit.parameters, vector, weights == "sigma"),
            unweighted.residuals(vector),
        )
        if noise is None:
            remarks = noises.warning(
                noises.contradictions(readings, residuals), "Try --weights auto."
            )
        else:
            if not readings.are_exact(residuals):
                found = widened(found, readings, noise, *misfit.linearised(vector))
            remarks = noises.remarks(found.neighbours)
        estimates = _estimates(misfit, unit, vector, found)
        doubts = list(_doubts(estimates, found, readings, residuals, misfit.sample.weights > 0))
    remarks += [_LITTLE] * _explains_little(readings, residuals, misfit.sample.weights > 0)
    bic = _deviance(misfit, vector, weights == "sigma") if noise is None else noise.deviance
    return Calibration(
        law.name,
        law.formula,
        estimates,
        unit,
        float(bic + len(vector) * math.log(len(residuals))),
        found.success and not doubts,
        list(dict.fromkeys([*found.remarks(), *doubts, *remarks])),
        noise,
        found,
        misfit,
        vector,
    )


def _best_of(misfits: list[_Misfit]) -> tuple[_Misfit, np.ndarray]:
    def squares(trial: tuple[_Misfit, np.ndarray]) -> float:
        return float(np.nan_to_num(np.sum(trial[0].residuals(trial[1]) ** 2), nan=np.inf))

    trials = [
        (each, _searched(each, each.parameters.start, _SCOUTING_ITERATIONS)) for each in misfits
    ]
    if misfits[0].law.shapes is None:
        best = sorted(trials, key=squares)[:_FINALISTS]
        trials = [(each, _searched(each, x, 5 * _SCOUTING_ITERATIONS)) for each, x in best]
    return min(trials, key=squares)


def _searched(misfit: _Misfit, start: np.ndarray, limit: int) -> np.ndarray:
    box = misfit.parameters
    found = trust_region(misfit, box, start, limit, lambda _: None).vector
    ordered = laws.to_vector(misfit.law.in_order(misfit.params(found)))
    return found if np.allclose(ordered, found) else np.clip(ordered, box.lower, box.upper)


def _parameters(start: Params) -> Parameters:
    vector = laws.to_vector(start)
    lower, upper = np.transpose(
        [laws.search_range(*pair) for pair in zip(start, vector, strict=True)]
    )
    return Parameters(list(start), vector, lower, upper)


def _physical(misfit: _Misfit, unit: float, vector: np.ndarray) -> np.ndarray:
    """The vector for the file's own unit of time."""
    return laws.to_vector(misfit.law.in_unit(misfit.params(vector), 1 / unit))


def _in_physical_terms(
    misfit: _Misfit, unit: float, vector: np.ndarray, found: Assessment
) -> Assessment:
    """With the errors of that vector, which follow to first order."""
    names, here = misfit.parameters.names, _physical(misfit, unit, vector)
    steps = 1e-6 * np.array(
        [laws.typical_size(*pair) or 1 for pair in zip(names, vector, strict=True)]
    )
    slopes = (
        np.stack([_physical(misfit, unit, vector + step) - here for step in np.diag(steps)], 1)
        / steps
    )
    slopes = np.where(abs(slopes * steps) > 1e-13 * abs(here)[:, None], slopes, 0)

    def propagated(stderr: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        parts = np.where(slopes != 0, slopes * stderr, 0)
        variances = np.einsum("ij,jk,ik->i", parts, np.nan_to_num(correlation), parts)
        return np.where(np.isfinite(parts).all(axis=1), np.sqrt(abs(variances)), np.inf)

    plain = (propagated(*found.plain), found.plain[1])
    return dataclasses.replace(
        found, stderr=propagated(found.stderr, found.correlation), plain=plain
    )


def _estimates(
    misfit: _Misfit, unit: float, vector: np.ndarray, found: Assessment
) -> dict[str, tuple[float, float]]:
    errors = _in_physical_terms(misfit, unit, vector, found).stderr
    params = misfit.params(_physical(misfit, unit, vector))
    pairs = zip(laws.reported(params).items(), params.items(), errors, strict=True)
    return {
        key: (float(value), float(error * abs(laws.slope_of_reported(*own))))
        for (key, value), own, error in pairs
    }


def _explains_little(readings: noises.Readings, residuals: np.ndarray, kept: np.ndarray) -> bool:
    return bool(np.std(residuals[kept]) > 0.5 * np.std(readings.values[kept]))


def _doubts(
    estimates: dict[str, tuple[float, float]],
    found: Assessment,
    readings: noises.Readings,
    residuals: np.ndarray,
    kept: np.ndarray,
) -> Iterator[str]:
    """A law that is fitted to noise can have a sharp minimum, but one that means nothing."""
    explains_little = _explains_little(readings, residuals, kept)
    is_loose = found.on_bound.any() or any(2 * error > abs(x) for x, error in estimates.values())
    orders = [name for name in estimates if laws.is_order(name)]
    vague = [name for name in orders if _VAGUE < estimates[name][1] < np.inf]
    if vague or (explains_little and is_loose and orders):
        yield (
            f"The data do not determine the order {' or '.join(vague or orders[:1])}. "
            "Add replicates, cover more decades, or choose a simpler --model."
        )
    relative = np.clip(np.nan_to_num(residuals / readings.sizes(0 * residuals)), -1, 1) * kept
    has_trend = noises.neighbours_correlation(readings, relative) > noises.TREND
    if has_trend and (explains_little or np.median(abs(relative[kept])) > _POOR):
        yield _LITTLE


def _deviance(misfit: _Misfit, vector: np.ndarray, known_variance: bool) -> float:
    """Residuals at rounding level all count alike, so that the simplest exact law wins."""
    squares = max(float(np.sum(misfit.residuals(vector) ** 2)), (1e-8 * misfit.norm) ** 2)
    return squares if known_variance else misfit.count * math.log(squares / misfit.count)
