"""Fitting laws to records, and ranking them.

Each law goes through the loop of `jfde.fit`, from its own starting values. Its estimates are then
taken from the coordinates of the search to the units of the file. Laws are ranked by Schwarz's
criterion, BIC = -2 log likelihood + parameters * log(observations).
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfde.files.options import is_plain
from jfde.files.record import Record
from jfde.fitting.data import Observations
from jfde.fitting.estimation import Estimate, estimate
from jfde.fitting.noise import TREND, NoiseEstimate, autocorrelation
from jfde.fitting.parameters import Parameters
from jfde.fitting.uncertainty import Assessment, assess, intervals
from jfde.identification import laws
from jfde.identification.laws import Law
from jfde.identification.prediction import (
    LawResiduals,
    Sample,
    choose_weights,
    observations_in,
    predictor,
)
from jfde.identification.starts import best_start, searched, time_range

_SUBSAMPLE = 80  # rows of each record on which starts are compared: some ten for each decade
_ITERATIONS = 200  # as in `jfde.fit`
_LEVEL = 0.95  # of the intervals
_VAGUE = 0.2  # a standard error that leaves an order all but open
_POOR = 0.15  # a median relative error, at which a trend in the residuals is no fit
_UNEXPLAINED = 0.5  # of the data's standard deviation, which leaves an R^2 below 0.75
_ROUNDING = 1e-8  # of the data: the accuracy of a step response
_LITTLE = (
    "The model explains little of the data. See --plot; narrow --from and --to, or give --model a "
    "network of more parts."
)


class LawFit(NamedTuple):
    """A `WeightedFit` of a law."""

    objective: LawResiduals
    vector: np.ndarray
    known_variance: bool

    @property
    def assessment(self) -> Assessment:
        return assess(self.objective, self.objective.parameters, self.vector, self.known_variance)


class Calibration(NamedTuple):
    """One law, fitted to the records."""

    law: Law
    estimates: dict[str, tuple[float, float]]  # in the file's units, with their standard errors
    bic: float
    success: bool
    warnings: list[str]
    weights: str  # as `choose_weights` names them
    observations: Observations
    noise: NoiseEstimate | None
    assessment: Assessment  # in the coordinates of the search
    fit: LawFit
    unit: float  # of time, in the search

    def predict(self, record: Record, xs: np.ndarray) -> np.ndarray:
        """A table like the record's values, at the times or angular frequencies `xs`."""
        objective, vector, _ = self.fit
        return predictor(record, xs, self.unit)(
            objective.sample.oriented(objective.response(vector))
        )

    @np.errstate(all="ignore")
    def intervals(self) -> dict[str, list[float]]:
        """Profile intervals. They are found in the file's units, since another unit mixes them."""
        (objective, vector, _), names = self.fit, self.assessment.names
        start = _in_file_units(objective, self.unit, objective.parameters.start)
        centre = _in_file_units(objective, self.unit, vector)
        box = Parameters(names, start, *np.transpose(list(map(laws.profile_range, names, centre))))
        converted = LawResiduals(self.law, objective.sample, box, central=False, unit=self.unit)
        found = _propagated(self.fit, self.unit, self.assessment)
        low, high = (
            laws.reported(laws.from_vector(names, laws.opened(names, centre, end)))
            for end in intervals(converted, box, centre, found, _LEVEL)
        )
        return {key: sorted([float(low[key]), float(high[key])]) for key in low}


def identify(
    records: list[Record], model: str | None = None, weights: str | None = None
) -> list[Calibration]:
    """Fit `model` to replicate records, or for "best" each usual law. The winner comes first."""
    weights, test = choose_weights(records, weights), records[0].test
    fits = [calibrate(each, records, weights) for each in _candidates(test, model)]
    # A circuit with a part too many can fit a little better, and yet leave that part open.
    return sorted(fits, key=lambda fit: (test == "impedance" and not fit.success, fit.bic))


def _candidates(test: str, model: str | None) -> Sequence[str]:
    is_best, is_spectrum = not model or model == "best", test == "impedance"
    if not is_best and laws.is_circuit(model) != is_spectrum:
        remedy = 'a circuit such as "R0-p(R1,CPE1)"' if is_spectrum else "a mechanical network"
        raise ValueError(f"--model {model} does not suit {test}. Give {remedy}, or change --test.")
    if is_plain(test, model):
        return ["relaxation"]
    return [str(model)] if not is_best else laws.CIRCUITS if is_spectrum else laws.NETWORKS


@np.errstate(all="ignore")  # trial points overflow
def calibrate(model: str, records: list[Record], weights: str) -> Calibration:
    """Fit one law, with `weights` from `choose_weights`."""
    law = laws.law_named(model)
    unit = math.sqrt(math.prod(time_range(records))) if law.allows_unit else 1.0
    # The relaxation law describes the values themselves, rising or falling.
    inverts = records[0].test == "creep" and law.name != "relaxation"
    # A network takes each row of a sweep for one complex number, as is usual for circuits.
    observations = observations_in(records, weights, records[0].is_sweep and law.shapes is None)
    subsample = Sample.of(records, observations, unit, inverts, _SUBSAMPLE)
    box, start = best_start(law, records, subsample, unit)
    plain = LawResiduals(law, Sample.of(records, observations, unit, inverts), box, central=True)

    def minimise(deviations: np.ndarray, start: np.ndarray) -> LawFit:
        objective = plain.with_deviations(deviations)
        return LawFit(objective, searched(objective, start, _ITERATIONS), weights == "sigma")

    found = estimate(minimise, observations, start, weights == "auto", "Try --weights auto.")
    return _judged(found, observations, weights, unit)


def _judged(
    found: Estimate[LawFit], observations: Observations, weights: str, unit: float
) -> Calibration:
    fit, assessment = found.fits[-1], found.assessment
    estimates, kept = _estimates(fit, unit, assessment), fit.objective.sample.weights > 0
    unexplained = np.std(found.residuals[kept]) > _UNEXPLAINED * np.std(observations.values[kept])
    doubts = list(_open_orders(estimates, assessment, bool(unexplained)))
    doubts += [_LITTLE] * _misses_shape(observations, found.residuals, kept, bool(unexplained))
    warnings = [*assessment.remarks(), *doubts, *found.remarks, *[_LITTLE] * bool(unexplained)]
    deviance = _deviance(fit) if found.noise is None else found.noise.deviance
    return Calibration(
        law=fit.objective.law,
        estimates=estimates,
        bic=float(deviance + len(fit.vector) * math.log(len(kept))),
        success=assessment.success and not doubts,
        warnings=list(dict.fromkeys(warnings)),
        weights=weights,
        observations=observations,
        noise=found.noise,
        assessment=assessment,
        fit=fit,
        unit=unit,
    )


def _open_orders(
    estimates: dict[str, tuple[float, float]], found: Assessment, unexplained: bool
) -> Iterator[str]:
    """A law that is fitted to noise can have a sharp minimum, but one that means nothing."""
    is_loose = found.on_bound.any() or any(2 * error > abs(x) for x, error in estimates.values())
    orders = [name for name in estimates if laws.is_order(name)]
    vague = [name for name in orders if _VAGUE < estimates[name][1] < np.inf]
    if vague or (unexplained and is_loose and orders):
        yield (
            f"The data do not determine the order {' or '.join(vague or orders[:1])}. "
            "Add replicates, cover more decades, or choose a simpler --model."
        )


def _misses_shape(
    observations: Observations, residuals: np.ndarray, kept: np.ndarray, unexplained: bool
) -> bool:
    """Whether the residuals are a curve, and a large one."""
    sizes = observations.model_sizes(0 * residuals)  # those of the data
    relative = np.clip(np.nan_to_num(residuals / sizes), -1, 1) * kept
    is_large = unexplained or np.median(abs(relative[kept])) > _POOR
    return bool(is_large and autocorrelation(observations, relative) > TREND)


def _deviance(fit: LawFit) -> float:
    """Residuals at rounding level all count alike, so that the simplest exact law wins."""
    objective, vector, known_variance = fit
    squares = max(
        float(np.sum(objective.residuals(vector) ** 2)), (_ROUNDING * objective.norm) ** 2
    )
    return squares if known_variance else objective.count * math.log(squares / objective.count)


# From the coordinates of the search to the values that are reported.


def _estimates(fit: LawFit, unit: float, found: Assessment) -> dict[str, tuple[float, float]]:
    errors = _propagated(fit, unit, found).stderr
    params = fit.objective.params(_in_file_units(fit.objective, unit, fit.vector))
    pairs = zip(laws.reported(params).items(), params.items(), errors, strict=True)
    return {
        key: (float(value), float(error * abs(laws.slope_of_reported(*own))))
        for (key, value), own, error in pairs
    }


def _in_file_units(objective: LawResiduals, unit: float, vector: np.ndarray) -> np.ndarray:
    return laws.to_vector(objective.law.in_unit(objective.params(vector), 1 / unit))


def _propagated(fit: LawFit, unit: float, found: Assessment) -> Assessment:
    """`found` with the errors of the vector in the file's units, to first order."""
    objective, vector, _ = fit
    here = _in_file_units(objective, unit, vector)
    steps = 1e-6 * np.array([size or 1 for size in map(laws.typical_size, found.names, vector)])
    moved = [_in_file_units(objective, unit, vector + step) for step in np.diag(steps)]
    changes = np.stack(moved, axis=1) - here[:, None]
    # A change at rounding level must be none, lest it pass on an infinite error.
    slopes = np.where(abs(changes) > 1e-13 * abs(here)[:, None], changes / steps, 0)

    def errors(stderr: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        parts = np.where(slopes != 0, slopes * stderr, 0)
        variances = np.einsum("ij,jk,ik->i", parts, np.nan_to_num(correlation), parts)
        return np.where(np.isfinite(parts).all(axis=1), np.sqrt(abs(variances)), np.inf)

    stderr = errors(found.stderr, found.correlation)
    independent = (errors(*found.independent), found.independent[1])
    return dataclasses.replace(found, stderr=stderr, independent=independent)
