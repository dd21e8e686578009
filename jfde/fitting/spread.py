"""The size of the noise in one quantity: a floor, a part in proportion to the model, or both."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jfde.fitting.readings import Readings, neighbours_correlation

_CLEAR = 7.0  # a gain in -2 log likelihood that is worth following
_OUTLYING = 5.0  # robust deviations
_MOST_OUTLIERS = 0.1  # as a share; more are a misfit of the model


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


class Candidate(NamedTuple):
    spread: Spread
    deviations: np.ndarray
    outlying: np.ndarray
    deviance: float


def chosen(
    readings: Readings, own: np.ndarray, sizes: np.ndarray, scatter: np.ndarray
) -> Candidate:
    floor, *mixed, proportional = candidates(sizes[own], scatter[own])
    expected, other = (
        (floor, proportional) if readings.expected == "floor" else (proportional, floor)
    )
    both = min(mixed, key=lambda candidate: candidate.deviance)
    clear = _CLEAR * redundancy(readings, own, both, scatter)
    pure = other if other.deviance < expected.deviance - clear else expected
    return both if both.deviance < min(floor.deviance, proportional.deviance) - clear else pure


def candidates(sizes: np.ndarray, scatter: np.ndarray) -> Iterator[Candidate]:
    """From a floor alone, through ever lower ones, to none."""
    largest = max(sizes.max(), 1e-300)
    sizes = np.maximum(sizes, 1e-14 * largest)
    yield likeliest(Spread(1, 0, 0), np.ones_like(sizes), scatter)
    for knee in np.geomspace(3 * largest, sizes.min() / 3, 48):
        yield likeliest(Spread(knee, 1, 0), np.hypot(knee, sizes), scatter)
    yield likeliest(Spread(0, 1, 0), sizes, scatter)


def likeliest(
    spread: Spread, shape: np.ndarray, scatter: np.ndarray, suspects: np.ndarray | bool = True
) -> Candidate:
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
    return Candidate(
        Spread._make(float(scale * x) for x in spread), scale * shape, outlying, deviance
    )


def redundancy(readings: Readings, own: np.ndarray, found: Candidate, scatter: np.ndarray) -> float:
    """How many correlated readings say as much about a variance as one independent reading."""
    scaled = np.zeros(len(scatter))
    scaled[own] = np.where(found.outlying, 0, scatter[own] / found.deviations)
    square = min(neighbours_correlation(readings, scaled), 0.98) ** 2
    return (1 + square) / (1 - square)
