"""Fitting one law to the records, with the search and the assessment of `jfde.fit`."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jfde.cli.measured import laws
from jfde.cli.measured.curves import Response, Sample, rough_sizes, time_range
from jfde.cli.measured.estimates import physical_estimates, physical_intervals
from jfde.cli.measured.laws import Law
from jfde.cli.measured.misfit import Misfit, best_of, box_around, searched
from jfde.cli.measured.record import Record
from jfde.cli.measured.starts import starts
from jfde.fitting import noise as noises
from jfde.fitting.assessment import Assessment, assess
from jfde.fitting.correlation import widened
from jfde.fitting.readings import Readings, neighbours_correlation

_SCOUTING_ROWS, _ITERATIONS = 80, 200
_VAGUE = 0.2  # a standard error that leaves an order all but open
_POOR = 0.15  # a median relative error, at which a trend in the residuals is no fit
_LITTLE = (
    "The model explains little of the data. See --plot; narrow --from and --to, or give --model a "
    "network of more parts."
)


class Calibration(NamedTuple):
    law: Law
    estimates: dict[str, tuple[float, float]]  # physical values with their standard errors
    unit: float  # of time, in the fit
    bic: float
    success: bool
    warnings: list[str]
    noise: noises.Noise | None
    found: Assessment
    misfit: Misfit
    vector: np.ndarray

    @property
    def response(self) -> Response:
        """In the unit of time of the fit, and inverted for creep."""
        return self.misfit.sample.oriented(self.misfit.response(self.vector))

    def intervals(self) -> dict[str, list[float]]:
        return physical_intervals(self.misfit, self.unit, self.vector, self.found)


@np.errstate(all="ignore")  # trial points overflow
def calibrate(model: str, records: list[Record], weights: str) -> Calibration:
    law, unit = laws.law_named(model), math.sqrt(math.prod(time_range(records)))
    misfit, vector = _plain_fit(law, records, weights, unit)
    readings, noise = misfit.sample.readings, None
    unweighted = misfit.weighted_by(np.ones_like(readings.values))
    if weights == "auto":
        vector, noise = noises.learnt(
            readings,
            vector,
            unweighted.linearised,
            lambda own, start: searched(misfit.weighted_by(own), start, _ITERATIONS),
        )
        misfit = misfit.weighted_by(1 / noise.deviations)
    residuals, kept = unweighted.residuals(vector), misfit.sample.weights > 0
    found, remarks = _assessed(misfit, vector, residuals, noise, weights == "sigma")
    estimates = physical_estimates(misfit, unit, vector, found)
    doubts = list(_doubts(estimates, found, readings, residuals, kept))
    remarks += [_LITTLE] * _explains_little(readings, residuals, kept)
    warnings = list(dict.fromkeys([*found.remarks(), *doubts, *remarks]))
    deviance = _deviance(misfit, vector, weights == "sigma") if noise is None else noise.deviance
    bic, success = float(deviance + len(vector) * math.log(len(kept))), found.success and not doubts
    return Calibration(law, estimates, unit, bic, success, warnings, noise, found, misfit, vector)


def _plain_fit(
    law: Law, records: list[Record], weights: str, unit: float
) -> tuple[Misfit, np.ndarray]:
    """The best of several starts on a few rows, and from there on all of them."""
    # The relaxation model describes the values themselves, rising or falling.
    inverts = records[0].test == "creep" and law.name != "relaxation"
    # A network takes each row of a sweep for one complex number, as is usual for circuits.
    is_complex = records[0].is_sweep and law.shapes is None
    sample = functools.partial(Sample.of, records, weights, unit, inverts, is_complex)
    scouts, (first, last) = sample(_SCOUTING_ROWS), time_range(records)
    guesses = starts(law, scouts, (first / unit, last / unit), rough_sizes(records, unit))
    best, vector = best_of([Misfit(law, scouts, box_around(x), False) for x in guesses])
    misfit = Misfit(law, sample(), best.parameters, True)
    return misfit, searched(misfit, vector, _ITERATIONS)


def _assessed(
    misfit: Misfit,
    vector: np.ndarray,
    residuals: np.ndarray,
    noise: noises.Noise | None,
    is_known: bool,
) -> tuple[Assessment, list[str]]:
    """With the remarks on the noise."""
    found, readings = (
        assess(misfit, None, misfit.parameters, vector, is_known),
        misfit.sample.readings,
    )
    if noise is None:
        return found, noises.warning(
            noises.contradictions(readings, residuals), "Try --weights auto."
        )
    if not readings.are_exact(residuals):
        found = widened(found, readings, noise, *misfit.linearised(vector))
    return found, noises.remarks(found.neighbours)


def _explains_little(readings: Readings, residuals: np.ndarray, kept: np.ndarray) -> bool:
    return bool(np.std(residuals[kept]) > 0.5 * np.std(readings.values[kept]))


def _doubts(
    estimates: dict[str, tuple[float, float]],
    found: Assessment,
    readings: Readings,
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
    has_trend = neighbours_correlation(readings, relative) > noises.TREND
    if has_trend and (explains_little or np.median(abs(relative[kept])) > _POOR):
        yield _LITTLE


def _deviance(misfit: Misfit, vector: np.ndarray, known_variance: bool) -> float:
    """Residuals at rounding level all count alike, so that the simplest exact law wins."""
    squares = max(float(np.sum(misfit.residuals(vector) ** 2)), (1e-8 * misfit.norm) ** 2)
    return squares if known_variance else misfit.count * math.log(squares / misfit.count)
