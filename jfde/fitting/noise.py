"""Learning the noise from the residuals of a fit: a floor, a part in proportion, and outliers.

Weights come from the model and never from the data, which would favour readings that happen to be
low. A richer description is taken only where the residuals clearly ask for it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_OUTLYING = 5.0  # robust deviations
_MOST_OUTLIERS = 0.1  # as a share; more are a misfit of the model
_CLEAR, _PLAIN = 7.0, 20.0  # gains in -2 log likelihood: to be followed, and to be warned of
_FEWEST = 10  # readings from which a quantity gets a noise of its own
_EXACT = 1e-7  # of the data; residuals below that are the solver's, and not noise
_ROUNDS = 12
_SMOOTH, _OVERWHELMING = 0.5, 2.5  # a correlation of neighbours, and a gain for each reading
_KINDS = ("floor", "proportional", "sigma")
TREND = 0.7  # a correlation of neighbours from which the residuals are more a curve than scatter


class Readings(NamedTuple):
    """The measurements of a fit as one real vector. Index arrays leave out the missing ones."""

    values: np.ndarray
    deviations: np.ndarray  # that a plain fit would assume, up to a factor; infinite if missing
    series: list[np.ndarray]  # neighbours, in order
    quantities: list[np.ndarray]  # that share a noise
    partners: np.ndarray  # the other part of a complex number, or else the reading itself
    expected: str  # "floor", "proportional", or "sigma" if `deviations` is the noise's shape

    def sizes(self, residuals: np.ndarray) -> np.ndarray:
        """Of the model, from its excess over the data."""
        model = self.values + residuals
        return np.hypot(
            model, np.where(self.partners == np.arange(len(model)), 0, model[self.partners])
        )

    def are_exact(self, residuals: np.ndarray, level: float = _EXACT) -> bool:
        norms = (np.linalg.norm(x / self.deviations) for x in (residuals, level * self.values))
        return bool(next(norms) <= next(norms))


class Spread(NamedTuple):
    """The noise of one quantity, sd^2 = floor^2 + (proportion model)^2, or sd = factor sigma."""

    floor: float
    proportion: float
    factor: float

    def __str__(self) -> str:
        parts = {
            f"a floor of {self.floor:.3g}": self.floor,
            f"{100 * self.proportion:.3g}% of the model": self.proportion,
            f"{self.factor:.3g} times sigma": self.factor,
        }
        return " and ".join(text for text, size in parts.items() if size) or "none"


class Noise(NamedTuple):
    spreads: list[Spread]
    deviations: np.ndarray  # that weight the fit; infinite for an outlier
    scatter: np.ndarray  # that the residuals show, which is the same unless they are a misfit
    outliers: np.ndarray  # indices
    deviance: float  # -2 log likelihood, in which an outlier counts as barely one


class _Candidate(NamedTuple):
    spread: Spread
    deviations: np.ndarray
    outlying: np.ndarray
    deviance: float


def learnt(
    readings: Readings,
    vector: np.ndarray,
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    refit: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, Noise]:
    """Estimate the noise and fit again, in turns, from the plain fit `vector`.

    `linearised` gives the model less the data and its Jacobian, unweighted, and `refit(weights,
    start)` a new minimum.
    """
    residuals = linearised(vector)[0]
    if readings.are_exact(residuals):
        return vector, _no_noise(readings)

    def settled(vector: np.ndarray, keeps_shape: bool) -> tuple[np.ndarray, Noise]:
        deviations = readings.deviations
        for _ in range(_ROUNDS):
            residuals, jacobian = linearised(vector)
            scatter = _unshrunk(residuals, jacobian / deviations[:, None])
            noise = _noise(readings, residuals, scatter, keeps_shape)
            vector = refit(1 / noise.deviations, vector)
            if _are_alike(noise.deviations, deviations):
                break
            deviations = noise.deviations
        return vector, noise

    free = settled(vector, False)
    scaled = (residuals / readings.deviations, linearised(free[0])[0] / free[1].deviations)
    if not any(_is_smooth(readings, each) for each in scaled):
        return free
    # The size of a misfit is no noise. Weights that followed it would favour the part of the data
    # that the model happens to suit, so it takes a great gain to change them.
    vector, kept = settled(vector, True)
    if kept.deviance > free[1].deviance + _OVERWHELMING * sum(map(len, readings.series)):
        return refit(1 / free[1].deviations, free[0]), free[1]
    residuals = linearised(vector)[0]
    seen = _noise(readings, residuals, residuals, False)
    return vector, kept._replace(spreads=seen.spreads, scatter=seen.scatter)


def _no_noise(readings: Readings) -> Noise:
    """All exact fits get one deviance, so that the simplest law wins."""
    deviations = readings.deviations
    level = _EXACT * np.sqrt(np.mean((readings.values / deviations) ** 2))
    deviance = 2 * np.sum(np.log(level * deviations[np.concatenate(readings.series)]))
    return Noise([Spread(0, 0, 0)], deviations, deviations, np.zeros(0, int), deviance)


def _is_smooth(readings: Readings, scaled: np.ndarray) -> bool:
    """Whether much of the residuals is a curve. Their signs tell that where a few are large."""
    return max(neighbours_correlation(readings, x) for x in (scaled, np.sign(scaled))) > _SMOOTH


def _are_alike(new: np.ndarray, old: np.ndarray) -> bool:
    used = np.isfinite(new)
    return np.array_equal(used, np.isfinite(old)) and bool(
        np.ptp(np.log(new[used] / old[used])) < 0.02
    )


def _unshrunk(residuals: np.ndarray, weighted_jacobian: np.ndarray) -> np.ndarray:
    """A fit draws the model towards the readings that have the most leverage on it."""
    columns = np.nan_to_num(weighted_jacobian)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    leverage = np.sum(basis[:, singular > 1e-8 * singular[0]] ** 2, axis=1)
    return residuals / np.sqrt(np.maximum(1 - leverage, 0.05))


def _groups(readings: Readings) -> list[np.ndarray]:
    is_apart = min(map(len, readings.quantities)) >= _FEWEST
    return readings.quantities if is_apart else [np.concatenate(readings.quantities)]


def _noise(
    readings: Readings, residuals: np.ndarray, scatter: np.ndarray, keeps_shape: bool
) -> Noise:
    sizes, deviations = readings.sizes(residuals), np.full(len(residuals), np.inf)
    spreads, outliers, deviance, shown = [], [], 0.0, deviations.copy()
    for own in _groups(readings):
        unit = Spread._make(float(readings.expected == kind) for kind in _KINDS)
        if keeps_shape:
            best = _scaled(
                unit, readings.deviations[own], scatter[own], _isolated(readings, scatter)[own]
            )
        elif readings.expected == "sigma":
            best = _scaled(unit, readings.deviations[own], scatter[own])
        else:
            best = _chosen(readings, own, sizes, scatter)
        deviations[own] = np.where(best.outlying, np.inf, best.deviations)
        shown[own] = best.deviations
        spreads.append(best.spread)
        outliers.append(own[best.outlying])
        deviance += best.deviance
    return Noise(spreads, deviations, shown, np.sort(np.concatenate(outliers)), deviance)


def _isolated(readings: Readings, scatter: np.ndarray) -> np.ndarray:
    """The residuals that their neighbours do not share."""
    around = np.zeros(len(scatter))
    for own in readings.series:
        around[own] = running_median(scatter[own])
    return abs(scatter - around) > 0.6 * abs(scatter)


def running_median(rows: np.ndarray) -> np.ndarray:
    """Over seven rows."""
    padded = np.pad(rows, [(3, 3)] + [(0, 0)] * (rows.ndim - 1), "edge")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 7, 0), axis=-1)


def _chosen(
    readings: Readings, own: np.ndarray, sizes: np.ndarray, scatter: np.ndarray
) -> _Candidate:
    floor, *mixed, proportional = _candidates(sizes[own], scatter[own])
    expected, other = (
        (floor, proportional) if readings.expected == "floor" else (proportional, floor)
    )
    both = min(mixed, key=lambda candidate: candidate.deviance)
    clear = _CLEAR * _redundancy(readings, own, both, scatter)
    pure = other if other.deviance < expected.deviance - clear else expected
    return both if both.deviance < min(floor.deviance, proportional.deviance) - clear else pure


def _candidates(sizes: np.ndarray, scatter: np.ndarray) -> Iterator[_Candidate]:
    """From a floor alone, through ever lower ones, to none."""
    largest = max(sizes.max(), 1e-300)
    sizes = np.maximum(sizes, 1e-14 * largest)
    yield _scaled(Spread(1, 0, 0), np.ones_like(sizes), scatter)
    for knee in np.geomspace(3 * largest, sizes.min() / 3, 48):
        yield _scaled(Spread(knee, 1, 0), np.hypot(knee, sizes), scatter)
    yield _scaled(Spread(0, 1, 0), sizes, scatter)


def _scaled(
    spread: Spread, shape: np.ndarray, scatter: np.ndarray, suspects: np.ndarray | bool = True
) -> _Candidate:
    """The likeliest multiple of a shape, with the outliers set aside."""
    ratios = abs(scatter) / shape
    most = int(_MOST_OUTLIERS * len(ratios))
    least = np.partition(ratios, len(ratios) - 1 - most)[len(ratios) - 1 - most]
    outlying = suspects & (ratios > max(_OUTLYING * 1.4826 * np.median(ratios), least))
    scale = max(np.sqrt(np.mean(ratios[~outlying] ** 2)), 1e-150)
    outlying &= ratios > _OUTLYING * scale  # the median of a few readings can be far too low
    scale = max(np.sqrt(np.mean(ratios[~outlying] ** 2)), 1e-150)
    squares = np.where(outlying, _OUTLYING**2, (ratios / scale) ** 2)
    deviance = float(np.sum(squares + 2 * np.log(scale * shape)))
    return _Candidate(
        Spread._make(float(scale * x) for x in spread), scale * shape, outlying, deviance
    )


def _redundancy(
    readings: Readings, own: np.ndarray, found: _Candidate, scatter: np.ndarray
) -> float:
    """How many correlated readings say as much about a variance as one independent reading."""
    scaled = np.zeros(len(scatter))
    scaled[own] = np.where(found.outlying, 0, scatter[own] / found.deviations)
    square = min(neighbours_correlation(readings, scaled), 0.98) ** 2
    return (1 + square) / (1 - square)


def neighbours_correlation(readings: Readings, scaled: np.ndarray) -> float:
    products = sum(scaled[own[1:]] @ scaled[own[:-1]] for own in readings.series)
    return max(float(products / max(scaled @ scaled, 1e-300)), 0.0)


def contradictions(readings: Readings, residuals: np.ndarray) -> list[str]:
    """What the residuals of a plain fit show that it does not assume, as noun phrases."""
    if readings.are_exact(residuals, 1e-4):
        return []
    sizes, found, outliers = readings.sizes(residuals), [], 0
    scaled = np.zeros(len(residuals))
    for own in _groups(readings):
        assumed = _scaled(Spread(0, 0, 1), readings.deviations[own], residuals[own])
        best = min(
            _candidates(sizes[own], residuals[own]), key=lambda candidate: candidate.deviance
        )
        if best.deviance < assumed.deviance - _PLAIN * _redundancy(readings, own, best, residuals):
            found, assumed = ["a noise of another shape than the weights"], best
        outliers += int(assumed.outlying.sum())
        scaled[own] = np.where(assumed.outlying, 0, residuals[own] / assumed.deviations)
    levels = [np.std(residuals[own] / readings.deviations[own]) for own in _groups(readings)]
    if max(levels) > 4 * min(levels):
        found.append("more noise in one quantity than in another")
    correlation = neighbours_correlation(readings, scaled)
    if correlation > max(0.3, 4 / np.sqrt(np.count_nonzero(scaled) + 1)) or correlation > TREND:
        found.append(f"a trend, in which neighbours correlate by {correlation:.2f}")
    return found + [counted(outliers, "outlier")] * bool(outliers)


def counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'' if count == 1 else 's'}"


def described(noise: Noise, correlation: float) -> str:
    """A sentence for a report."""
    spreads = "; ".join(map(str, noise.spreads[:6])) + "; ..." * (len(noise.spreads) > 6)
    neighbours = f"correlate by {correlation:.2f}" if correlation else "do not correlate"
    outliers = counted(len(noise.outliers), "outlier")
    return f"Noise: {spreads}; {outliers} set aside; neighbours {neighbours}."


def remarks(correlation: float) -> list[str]:
    trend = (
        f"The residuals follow a trend, in which neighbours correlate by {correlation:.2f}. The "
        "errors are widened for that, but the model may miss some of the shape of the data."
    )
    return [trend] * (correlation > TREND)


def warning(found: list[str], remedy: str) -> list[str]:
    """From the `contradictions`."""
    text = (
        f"The residuals show {' and '.join(found)}, so the standard errors may not hold. {remedy}"
    )
    return [text] * bool(found)
