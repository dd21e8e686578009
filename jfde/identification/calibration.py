"""Fitting laws to records, and ranking them.

Each law goes through the loop of `jfde.fit`, from its own starting values. Its estimates are then
taken from the coordinates of the search to the units of the file. Laws are ranked by Schwarz's
criterion, BIC = -2 log likelihood + parameters * log(observations).

The starting values come from the data, by a search from many starts. A named law lists shapes to
start from. A network draws them at random, with a fixed seed, so that each element matters at some
measured frequency. Each shape is scaled to the data by linear least squares. The best few get a
short search on a subsample of the rows, and the best of those wins.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jfde.analysis.network import Element, Junction, Part
from jfde.files.options import is_plain
from jfde.files.record import Record
from jfde.fitting.data import Observations
from jfde.fitting.estimation import Estimate, estimate
from jfde.fitting.noise import TREND, NoiseEstimate, autocorrelation
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import trust_region
from jfde.fitting.uncertainty import Assessment, assess, intervals
from jfde.identification import laws
from jfde.identification.laws import Law, Params, search_range, to_vector
from jfde.identification.prediction import (
    LawResiduals,
    Sample,
    choose_weights,
    observations_in,
    predictor,
)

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
_CROSSOVERS = 7  # times for a named law to turn at: about one a decade, on a usual record
_NAMED_STARTS = 4  # with different orders, since starts of one order end in one minimum
_STARTS_PER_PARAMETER = 2  # of a network, whose local minima grow in number with its size
_DRAWS = 12  # for each of those starts; a draw costs far less than a search
_FINALISTS = 3  # of those starts, which get a second and longer search
_SHORT_SEARCH, _LONGER_SEARCH = 12, 60  # evaluations: enough to rank starts, and to tell them apart
_LEAST_SHARE = 0.01  # of the data for each part of a sum, as one that starts at zero never returns
_LEAST_ELECTRIC_ORDER, _LEAST_MECHANICAL_ORDER = 0.5, 0.1  # that are usual
Sizes = Callable[[float], float]
"""Roughly, the size of the law at an angular frequency."""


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


def best_start(
    law: Law, records: list[Record], sample: Sample, unit: float
) -> tuple[Parameters, np.ndarray]:
    """The box round the start that does best on `sample`, and the point that it leads to."""

    def squares(trial: tuple[LawResiduals, np.ndarray]) -> float:
        return float(np.nan_to_num(np.sum(trial[0].residuals(trial[1]) ** 2), nan=np.inf))

    first, last = time_range(records)
    times = (first / unit, last / unit)
    if law.shapes is not None:
        starts = _listed_starts(law, sample, times)
    else:
        starts = _drawn_starts(law, sample, times, _rough_sizes(records, unit))
    objectives = [LawResiduals(law, sample, _box_around(x), central=False) for x in starts]
    trials = [(each, searched(each, each.parameters.start, _SHORT_SEARCH)) for each in objectives]
    if law.shapes is None:
        finalists = sorted(trials, key=squares)[:_FINALISTS]
        trials = [(each, searched(each, x, _LONGER_SEARCH)) for each, x in finalists]
    best, vector = min(trials, key=squares)
    return best.parameters, vector


def searched(objective: LawResiduals, start: np.ndarray, limit: int) -> np.ndarray:
    """The minimum from `start`, with any exchangeable parts put in order."""
    box = objective.parameters
    found = trust_region(objective, box, start, limit).vector
    ordered = to_vector(objective.law.in_order(objective.params(found)))
    return found if np.allclose(ordered, found) else np.clip(ordered, box.lower, box.upper)


def _box_around(start: Params) -> Parameters:
    vector = to_vector(start)
    lower, upper = np.transpose([search_range(*pair) for pair in zip(start, vector, strict=True)])
    return Parameters(list(start), vector, lower, upper)


def time_range(records: list[Record]) -> tuple[float, float]:
    """The shortest and the longest time on which the records say anything."""
    times = []
    for record in records:
        xs = record.xs if record.history is None else record.xs - record.history[0][0]
        if record.history is not None:
            times.append(np.median(np.diff(record.history[0]))[None])
        times.append(1 / xs if record.is_sweep else xs[xs > 0])
    return float(np.concatenate(times).min()), float(np.concatenate(times).max())


def _rough_sizes(records: list[Record], unit: float) -> Callable[[float], float]:
    """The size of the law at an angular frequency, in the time `unit`."""
    record = records[0]
    sizes = np.linalg.norm(record.ys, axis=1)
    if record.history is not None:
        sizes = np.full(len(sizes), sizes.max() / abs(record.history[1]).max())
    used = (sizes > 0) & (record.xs > 0 if record.history is None else True)
    logs = np.log(np.abs(record.xs[used] * unit if record.is_sweep else unit / record.xs[used]))
    order, heights = np.argsort(logs), np.log(sizes[used]) * (-1 if record.test == "creep" else 1)
    return lambda omega: float(np.exp(np.interp(np.log(omega), logs[order], heights[order])))


def _listed_starts(law: Law, sample: Sample, times: tuple[float, float]) -> list[Params]:
    """The best of a law's own shapes. `times` is the range that the data speak of."""
    assert law.shapes is not None
    crossovers = np.geomspace(times[0] / 3, 3 * times[1], _CROSSOVERS)
    ranked = _ranked([_scaled(law, shape, sample) for shape in law.shapes(crossovers)])
    unlike = {(start["alpha"], start.get("beta")): start for start in reversed(ranked)}
    return sorted(unlike.values(), key=ranked.index)[:_NAMED_STARTS]


def _drawn_starts(
    law: Law, sample: Sample, times: tuple[float, float], sizes: Sizes
) -> list[Params]:
    assert law.network is not None
    count, rng = _STARTS_PER_PARAMETER * len(law.network.names), np.random.default_rng(0)
    draws = [dict(_drawn(law.network, rng, times, sizes)) for _ in range(_DRAWS * count)]
    is_sum = isinstance(law.network, Junction) and law.network.adds != sample.inverts
    scale = _balanced if is_sum else _scaled
    # The best of each few keeps more variety than the best few of all.
    return [_ranked([scale(law, x, sample) for x in draws[i::count]])[0] for i in range(count)]


def _ranked(trials: list[tuple[float, Params]]) -> list[Params]:
    usable = sorted((trial for trial in trials if np.isfinite(trial[0])), key=lambda pair: pair[0])
    if not usable:
        raise ValueError("The values and the load have opposite signs. Check --value and --input.")
    return [start for _, start in usable]


def _drawn(
    part: Part, rng: np.random.Generator, times: tuple[float, float], sizes: Sizes, near: float = 0
) -> Iterator[tuple[str, float]]:
    """Each arc gets its time constant at a measured frequency, and the size of the data there."""
    omega = np.exp(-rng.uniform(np.log(times[0]), np.log(times[1])))
    if isinstance(part, Element):
        yield from _drawn_element(part, rng, near or omega, sizes(near or omega)).items()
        return
    for own in part.parts:
        # The parts of a sum act in ranges of their own; elsewhere they meet at one frequency.
        shared = 0 if part.adds and rng.random() < (0.5 if near else 1) else near or omega
        yield from _drawn(own, rng, times, sizes, shared)


def _drawn_element(element: Element, rng: np.random.Generator, omega: float, size: float) -> Params:
    """Values for which the element has about this `size` at the angular frequency `omega`."""
    kind = element.kind
    least = _LEAST_ELECTRIC_ORDER if kind.is_electric else _LEAST_MECHANICAL_ORDER
    others = [
        rng.uniform(least, 1) if suffix == "alpha" else 1 / omega if suffix == "tau" else 1.0
        for suffix in kind.suffixes
    ]
    first = (size / abs(kind.law(1j * omega, 1.0, *others))) ** kind.sign
    return dict(zip(element.names, [first, *others], strict=True))


def _scaled(law: Law, shape: Params, sample: Sample) -> tuple[float, Params]:
    """The norm of the residuals, and the values, at the best common factor."""
    target, curve = sample.weights * sample.values, sample.weighted(lambda s: law.at(shape, s))
    factor, sign = curve @ target / (curve @ curve), -1 if sample.inverts else 1
    if not (factor > 0 or ("y0" in shape and factor < 0)):
        return np.inf, shape
    scaled = {
        name: shape[name] * factor ** (sign * power) for name, power in law.amplitudes.items()
    }
    return float(np.linalg.norm(factor * curve - target)), shape | scaled


def _balanced(law: Law, shape: Params, sample: Sample) -> tuple[float, Params]:
    """Likewise with a factor for each part, where the response is their sum."""
    from scipy.optimize import nnls

    assert isinstance(law.network, Junction)
    parts, target = law.network.parts, sample.weights * sample.values
    curves = np.stack([sample.weighted(functools.partial(part.at, shape)) for part in parts], 1)
    norms = np.linalg.norm(curves, axis=0)
    if not np.isfinite(curves).all():
        return np.inf, shape
    norms = np.where(norms > 0, norms, 1)  # a dashpot alone shows in no relaxation
    shares, distance = nnls(curves / norms, target, maxiter=1000)
    factors = np.maximum(shares, _LEAST_SHARE * np.linalg.norm(target)) / norms
    sign = -1 if sample.inverts else 1
    scaled = {
        e.name: shape[e.name] * factor ** (sign * e.kind.sign)
        for part, factor in zip(parts, factors, strict=True)
        for e in part.elements
    }
    return (distance if shares.any() else np.inf), shape | scaled
