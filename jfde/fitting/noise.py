"""Learning the noise from the residuals of a fit: a floor, a part in proportion, and outliers.

Weights come from the model and never from the data, which would favour readings that happen to be
low. A richer description is taken only where the residuals clearly ask for it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfde.fitting.readings import EXACT, Readings, groups, isolated, neighbours_correlation
from jfde.fitting.spread import Spread, candidates, chosen, likeliest, redundancy

_PLAIN = 20.0  # a gain in -2 log likelihood that is worth a warning
_ROUNDS = 12
_SMOOTH, _OVERWHELMING = 0.5, 2.5  # a correlation of neighbours, and a gain for each reading
_KINDS = ("floor", "proportional", "sigma")
TREND = 0.7  # a correlation of neighbours from which the residuals are more a curve than scatter


class Noise(NamedTuple):
    spreads: list[Spread]
    deviations: np.ndarray  # that weight the fit; infinite for an outlier
    scatter: np.ndarray  # that the residuals show, which is the same unless they are a misfit
    outliers: np.ndarray  # indices
    deviance: float  # -2 log likelihood, in which an outlier counts as barely one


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
    level = EXACT * np.sqrt(np.mean((readings.values / deviations) ** 2))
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


def _noise(
    readings: Readings, residuals: np.ndarray, scatter: np.ndarray, keeps_shape: bool
) -> Noise:
    sizes, deviations = readings.sizes(residuals), np.full(len(residuals), np.inf)
    spreads, outliers, deviance, shown = [], [], 0.0, deviations.copy()
    for own in groups(readings):
        unit = Spread._make(float(readings.expected == kind) for kind in _KINDS)
        if keeps_shape:
            best = likeliest(
                unit, readings.deviations[own], scatter[own], isolated(readings, scatter)[own]
            )
        elif readings.expected == "sigma":
            best = likeliest(unit, readings.deviations[own], scatter[own])
        else:
            best = chosen(readings, own, sizes, scatter)
        deviations[own] = np.where(best.outlying, np.inf, best.deviations)
        shown[own] = best.deviations
        spreads.append(best.spread)
        outliers.append(own[best.outlying])
        deviance += best.deviance
    return Noise(spreads, deviations, shown, np.sort(np.concatenate(outliers)), deviance)


def contradictions(readings: Readings, residuals: np.ndarray) -> list[str]:
    """What the residuals of a plain fit show that it does not assume, as noun phrases."""
    if readings.are_exact(residuals, 1e-4):
        return []
    sizes, found, outliers = readings.sizes(residuals), [], 0
    scaled = np.zeros(len(residuals))
    for own in groups(readings):
        assumed = likeliest(Spread(0, 0, 1), readings.deviations[own], residuals[own])
        best = min(candidates(sizes[own], residuals[own]), key=lambda candidate: candidate.deviance)
        if best.deviance < assumed.deviance - _PLAIN * redundancy(readings, own, best, residuals):
            found, assumed = ["a noise of another shape than the weights"], best
        outliers += int(assumed.outlying.sum())
        scaled[own] = np.where(assumed.outlying, 0, residuals[own] / assumed.deviations)
    levels = [np.std(residuals[own] / readings.deviations[own]) for own in groups(readings)]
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
