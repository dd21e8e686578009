"""Learning the noise from the residuals of a fit, by iteratively reweighted least squares.

The variance model of a measured quantity is

    sd^2 = additive^2 + (proportion |model|)^2,    or    sd = factor sigma if sigma is given.

Its numbers minimise the deviance, sum of (r / sd)^2 + 2 log sd over the residuals r, which is -2
log likelihood. This is the pseudo-likelihood method of Carroll and Ruppert, "Transformation and
Weighting in Regression" (1988). The weights follow the model and never the data, which would favour
observations that happen to be low. A richer variance model must lower the deviance clearly.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jfde.fitting.data import EXACT, Observations

_ROUNDS = 12  # of reweighting; a limit for outliers that come and go
_SETTLED = 0.02  # a relative change of the weights that is too small to move an estimate
_FEWEST_OBSERVATIONS = 10  # for a variance of its own; fewer fix it to no better than half
_MOST_QUANTITIES = 32  # more are the points of one field, and share a variance model
_KNEES = 48  # trial sizes of the model at which both parts of the variance are equal
_LEAST_FREEDOM = 0.05  # of 1 - leverage, since the residual of a point fitted exactly says nothing

# Gains in deviance. By chance, one more parameter gains a chi-square of one degree of freedom.
_CLEAR_GAIN = 7.0  # worth following: chance gives it less than once in a hundred
_CERTAIN_GAIN = 20.0  # worth a warning: once in a hundred thousand
_OVERWHELMING_GAIN = 2.5  # for each observation, as if every residual shrank 3.5 times

_OUTLYING = 5.0  # standard deviations, which normal noise exceeds once in two million
_SD_PER_MEDIAN = 1.4826  # of |r|, for normal noise
_MOST_OUTLIERS = 0.1  # as a share; more mean that the model is wrong
_UNSHARED = 0.6  # the part of a residual that its neighbours must lack, for it to be isolated

# Correlations of neighbouring residuals.
_SMOOTH = 0.5  # from here on, they are taken for a curve that the model misses
TREND = 0.7  # from here on, the user is told so
_NOTABLE = 0.3  # this widens standard errors by a third
_SIGNIFICANT = 4  # standard errors of a correlation, which are 1 / sqrt(count)
_MOST_CORRELATION = 0.98  # at 1, a series would hold no information

_NEARLY_EXACT = 1e-4  # of the data; such residuals may be a fixed-step error, and earn no warning
_UNEQUAL = 4  # the ratio between the noise of two quantities that earns one


class VarianceModel(NamedTuple):
    """The numbers in the formulas above, for one quantity."""

    additive: float = 0.0
    proportion: float = 0.0
    factor: float = 0.0

    def __str__(self) -> str:
        parts = {
            f"a floor of {self.additive:.3g}": self.additive,
            f"{100 * self.proportion:.3g}% of the model": self.proportion,
            f"{self.factor:.3g} times sigma": self.factor,
        }
        return " and ".join(text for text, size in parts.items() if size) or "none"


_UNIT_MODELS = {
    "additive": VarianceModel(additive=1),
    "proportional": VarianceModel(proportion=1),
    "sigma": VarianceModel(factor=1),
}


class NoiseEstimate(NamedTuple):
    """The noise of all the observations."""

    models: list[VarianceModel]
    deviations: np.ndarray  # that weight the fit; infinite for an outlier
    apparent: np.ndarray  # the deviations that the residuals show; others if the model is wrong
    outliers: np.ndarray  # indices
    deviance: float  # in which an outlier counts as barely one

    def described(self, correlation: float) -> str:
        """A sentence for a report."""
        models = "; ".join(map(str, self.models[:6])) + "; ..." * (len(self.models) > 6)
        neighbours = f"correlate by {correlation:.2f}" if correlation else "do not correlate"
        outliers = _counted(len(self.outliers), "outlier")
        return f"Noise: {models}; {outliers} set aside; neighbours {neighbours}."


class _VarianceFit(NamedTuple):
    """One variance model, fitted to the residuals of one quantity."""

    model: VarianceModel
    deviations: np.ndarray
    outlying: np.ndarray  # a mask
    deviance: float


def learn_noise(
    observations: Observations,
    vector: np.ndarray,
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    refit: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> NoiseEstimate:
    """Estimate the noise and fit again, in turns, from the plain fit `vector`.

    `linearised` gives the model less the data and its Jacobian, unweighted. `refit(deviations,
    start)` gives a new minimum, and its last call is the one with the deviations that are returned.
    """
    residuals = linearised(vector)[0]
    if observations.are_exact(residuals):
        return _no_noise(observations)

    def reweighted(vector: np.ndarray, keeps_shape: bool) -> tuple[np.ndarray, NoiseEstimate]:
        deviations = observations.deviations
        for _ in range(_ROUNDS):
            residuals, jacobian = linearised(vector)
            corrected = _without_leverage(residuals, jacobian / deviations[:, None])
            noise = _noise_of(observations, residuals, corrected, keeps_shape)
            vector = refit(noise.deviations, vector)
            if _are_alike(noise.deviations, deviations):
                break
            deviations = noise.deviations
        return vector, noise

    free_vector, free = reweighted(vector, keeps_shape=False)
    scaled = (residuals / observations.deviations, linearised(free_vector)[0] / free.deviations)
    if not any(_is_smooth(observations, each) for each in scaled):
        return free
    # Smooth residuals mean a wrong model, and not noise. Weights that followed them would favour
    # the part of the data that the model happens to suit, so it takes a great gain to change them.
    vector, kept = reweighted(vector, keeps_shape=True)
    if kept.deviance > free.deviance + _OVERWHELMING_GAIN * sum(map(len, observations.series)):
        refit(free.deviations, free_vector)
        return free
    residuals = linearised(vector)[0]
    seen = _noise_of(observations, residuals, residuals, keeps_shape=False)
    return kept._replace(models=seen.models, apparent=seen.apparent)


def _no_noise(observations: Observations) -> NoiseEstimate:
    """All exact fits get one deviance, so that the simplest law wins."""
    deviations = observations.deviations
    level = EXACT * np.sqrt(np.mean((observations.values / deviations) ** 2))
    deviance = 2 * np.sum(np.log(level * deviations[np.concatenate(observations.series)]))
    return NoiseEstimate(
        [VarianceModel(0, 0, 0)], deviations, deviations, np.zeros(0, int), deviance
    )


def _are_alike(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether two sets of deviations agree up to a factor."""
    used = np.isfinite(new)
    same_outliers = np.array_equal(used, np.isfinite(old))
    return same_outliers and bool(np.ptp(np.log(new[used] / old[used])) < _SETTLED)


def _without_leverage(residuals: np.ndarray, weighted_jacobian: np.ndarray) -> np.ndarray:
    """A fit shrinks the variance of a residual by 1 - leverage. This undoes that."""
    columns = np.nan_to_num(weighted_jacobian)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    leverage = np.sum(basis[:, singular > 1e-8 * singular[0]] ** 2, axis=1)
    return residuals / np.sqrt(np.maximum(1 - leverage, _LEAST_FREEDOM))


def _noise_of(
    observations: Observations, residuals: np.ndarray, corrected: np.ndarray, keeps_shape: bool
) -> NoiseEstimate:
    """With `keeps_shape` only the level is fitted, and only isolated points can be outliers."""
    sizes, deviations = observations.model_sizes(residuals), np.full(len(residuals), np.inf)
    models, outliers, deviance, apparent = [], [], 0.0, deviations.copy()
    for own in _groups(observations):
        if keeps_shape or observations.expected == "sigma":
            suspects = _isolated(observations, corrected)[own] if keeps_shape else True
            unit = _UNIT_MODELS[observations.expected]
            best = _likeliest(unit, observations.deviations[own], corrected[own], suspects)
        else:
            best = _selected(observations, own, sizes, corrected)
        deviations[own] = np.where(best.outlying, np.inf, best.deviations)
        apparent[own] = best.deviations
        models.append(best.model)
        outliers.append(own[best.outlying])
        deviance += best.deviance
    return NoiseEstimate(models, deviations, apparent, np.sort(np.concatenate(outliers)), deviance)


def _groups(observations: Observations) -> list[np.ndarray]:
    """The sets of observations that each get a variance model."""
    each = observations.quantities
    is_apart = min(map(len, each)) >= _FEWEST_OBSERVATIONS and len(each) <= _MOST_QUANTITIES
    return each if is_apart else [np.concatenate(each)]


def _selected(
    observations: Observations, own: np.ndarray, sizes: np.ndarray, residuals: np.ndarray
) -> _VarianceFit:
    """The expected kind of noise, unless the other kind or a sum of both is clearly likelier."""
    additive, *mixed, proportional = _candidates(sizes[own], residuals[own])
    pure = (additive, proportional)
    expected, other = pure if observations.expected == "additive" else pure[::-1]
    both = min(mixed, key=lambda candidate: candidate.deviance)
    clear = _CLEAR_GAIN * _redundancy(observations, own, both, residuals)
    if both.deviance < min(expected.deviance, other.deviance) - clear:
        return both
    return other if other.deviance < expected.deviance - clear else expected


def _candidates(sizes: np.ndarray, residuals: np.ndarray) -> Iterator[_VarianceFit]:
    """From additive noise alone, through ever less of it, to proportional noise alone."""
    largest = max(sizes.max(), 1e-300)
    sizes = np.maximum(sizes, 1e-14 * largest)  # a smaller value is rounding
    yield _likeliest(_UNIT_MODELS["additive"], np.ones_like(sizes), residuals)
    for knee in np.geomspace(3 * largest, sizes.min() / 3, _KNEES):
        yield _likeliest(VarianceModel(knee, 1), np.hypot(knee, sizes), residuals)
    yield _likeliest(_UNIT_MODELS["proportional"], sizes, residuals)


def _likeliest(
    unit: VarianceModel,
    shape: np.ndarray,
    residuals: np.ndarray,
    suspects: np.ndarray | bool = True,
) -> _VarianceFit:
    """The likeliest multiple of `unit`, whose deviations are `shape`, with outliers set aside."""
    ratios = abs(residuals) / shape
    last_kept = len(ratios) - 1 - int(_MOST_OUTLIERS * len(ratios))
    least = np.partition(ratios, last_kept)[last_kept]
    outlying = suspects & (ratios > max(_OUTLYING * _SD_PER_MEDIAN * np.median(ratios), least))
    scale = max(np.sqrt(np.mean(ratios[~outlying] ** 2)), 1e-150)
    outlying &= ratios > _OUTLYING * scale  # the median of a few residuals can be far too low
    scale = max(np.sqrt(np.mean(ratios[~outlying] ** 2)), 1e-150)
    squares = np.where(outlying, _OUTLYING**2, (ratios / scale) ** 2)
    deviance = float(np.sum(squares + 2 * np.log(scale * shape)))
    model = VarianceModel._make(float(scale * x) for x in unit)
    return _VarianceFit(model, scale * shape, outlying, deviance)


def _redundancy(
    observations: Observations, own: np.ndarray, found: _VarianceFit, residuals: np.ndarray
) -> float:
    """How many correlated residuals say as much about a variance as one independent residual."""
    scaled = np.zeros(len(residuals))
    scaled[own] = np.where(found.outlying, 0, residuals[own] / found.deviations)
    square = min(autocorrelation(observations, scaled), _MOST_CORRELATION) ** 2
    return (1 + square) / (1 - square)


def autocorrelation(observations: Observations, scaled: np.ndarray) -> float:
    """The correlation of neighbouring residuals, or zero if it is negative."""
    products = sum(scaled[own[1:]] @ scaled[own[:-1]] for own in observations.series)
    return max(float(products / max(scaled @ scaled, 1e-300)), 0.0)


def _is_smooth(observations: Observations, scaled: np.ndarray) -> bool:
    """Whether much of the residuals is a curve. Their signs tell that where a few are large."""
    return max(autocorrelation(observations, x) for x in (scaled, np.sign(scaled))) > _SMOOTH


def _isolated(observations: Observations, residuals: np.ndarray) -> np.ndarray:
    """A mask of the residuals that their neighbours do not share."""
    around = np.zeros(len(residuals))
    for own in observations.series:
        around[own] = running_median(residuals[own])
    return abs(residuals - around) > _UNSHARED * abs(residuals)


def running_median(rows: np.ndarray) -> np.ndarray:
    """The median of every seven rows, which three stray ones in a row cannot spoil."""
    padded = np.pad(rows, [(3, 3)] + [(0, 0)] * (rows.ndim - 1), "edge")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 7, 0), axis=-1)


def contradictions(observations: Observations, residuals: np.ndarray) -> list[str]:
    """What the residuals of a plain fit show that it does not assume, as noun phrases."""
    if observations.are_exact(residuals, _NEARLY_EXACT):
        return []
    sizes, found, outliers = observations.model_sizes(residuals), [], 0
    scaled, groups = np.zeros(len(residuals)), _groups(observations)
    for own in groups:
        assumed = _likeliest(_UNIT_MODELS["sigma"], observations.deviations[own], residuals[own])
        best = min(_candidates(sizes[own], residuals[own]), key=lambda each: each.deviance)
        certain = _CERTAIN_GAIN * _redundancy(observations, own, best, residuals)
        if best.deviance < assumed.deviance - certain:
            found, assumed = ["a noise of another shape than the weights"], best
        outliers += int(assumed.outlying.sum())
        scaled[own] = np.where(assumed.outlying, 0, residuals[own] / assumed.deviations)
    levels = [np.std(residuals[own] / observations.deviations[own]) for own in groups]
    if max(levels) > _UNEQUAL * min(levels):
        found.append("more noise in one quantity than in another")
    correlation = autocorrelation(observations, scaled)
    by_chance = _SIGNIFICANT / np.sqrt(np.count_nonzero(scaled) + 1)
    if correlation > min(max(_NOTABLE, by_chance), TREND):
        found.append(f"a trend, in which neighbours correlate by {correlation:.2f}")
    return found + [_counted(outliers, "outlier")] * bool(outliers)


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'' if count == 1 else 's'}"
