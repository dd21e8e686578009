"""Starting values from the data, by a search from many starts.

A named law lists shapes to start from. A network draws them at random, with a fixed seed, so that
each element matters at some measured frequency. Each shape is scaled to the data by linear least
squares. The best few get a short search on a subsample of the rows, and the best of those wins.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from jfde.analysis.network import Element, Junction, Part
from jfde.files.record import Record
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import trust_region
from jfde.identification.laws import Law, Params, search_range, to_vector
from jfde.identification.prediction import LawResiduals, Sample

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
