"""The measurements of a fit as one vector, with what is known of their neighbours."""

from typing import NamedTuple

import numpy as np

_FEWEST = 10  # readings from which a quantity gets a noise of its own
_MOST = 32  # quantities; more are the points of one field
EXACT = 1e-7  # of the data; residuals below that are the solver's, and not noise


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

    def are_exact(self, residuals: np.ndarray, level: float = EXACT) -> bool:
        norms = (np.linalg.norm(x / self.deviations) for x in (residuals, level * self.values))
        return bool(next(norms) <= next(norms))


def groups(readings: Readings) -> list[np.ndarray]:
    is_apart = min(map(len, readings.quantities)) >= _FEWEST and len(readings.quantities) <= _MOST
    return readings.quantities if is_apart else [np.concatenate(readings.quantities)]


def isolated(readings: Readings, scatter: np.ndarray) -> np.ndarray:
    """The residuals that their neighbours do not share."""
    around = np.zeros(len(scatter))
    for own in readings.series:
        around[own] = running_median(scatter[own])
    return abs(scatter - around) > 0.6 * abs(scatter)


def running_median(rows: np.ndarray) -> np.ndarray:
    """Over seven rows."""
    padded = np.pad(rows, [(3, 3)] + [(0, 0)] * (rows.ndim - 1), "edge")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 7, 0), axis=-1)


def neighbours_correlation(readings: Readings, scaled: np.ndarray) -> float:
    products = sum(scaled[own[1:]] @ scaled[own[:-1]] for own in readings.series)
    return max(float(products / max(scaled @ scaled, 1e-300)), 0.0)
