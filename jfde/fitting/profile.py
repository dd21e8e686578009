"""Profile intervals: how far each parameter can go while the others do their best to make up."""

from typing import Any, NamedTuple

import numpy as np

from jfde.fitting.assessment import Assessment
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import Residuals
from jfde.support.machine import real_dtype

_TRIALS, _ITERATIONS = 30, 25
_FAR = 1e6  # sizes of a parameter, from where its interval counts as open


class _Point(NamedTuple):
    vector: np.ndarray
    height: float  # the root of the rise in the sum of squares, over that at the interval's end


def intervals(
    objective: Residuals, box: Parameters, vector: np.ndarray, found: Assessment, level: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The lows and the highs. One that the data do not set is the bound, which may be infinite."""
    from scipy.special import ndtri, stdtrit

    if isinstance(level, bool) or not (np.ndim(level) == 0 and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    if found.freedom <= 0:
        return box.lower, box.upper
    share = (1 + float(level)) / 2
    quantile = stdtrit(found.freedom, share) if np.isfinite(found.freedom) else ndtri(share)
    with np.errstate(all="ignore"):
        profile = _Profile(objective, box, vector, found, quantile)
        ends = [[profile.end(i, side) for i in range(len(vector))] for side in (-1, 1)]
    return np.array(ends[0]), np.array(ends[1])


class _Profile:
    def __init__(
        self,
        objective: Residuals,
        box: Parameters,
        vector: np.ndarray,
        found: Assessment,
        quantile: float,
    ) -> None:
        self._objective, self._box, self._vector, self._found = objective, box, vector, found
        self._quantile = quantile
        residuals, self._jacobian = self._linearised(vector)
        self._least = residuals @ residuals

    def _linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = self._objective.linearised(vector.astype(real_dtype()))[:2]
        return np.asarray(residuals, float), np.asarray(jacobian, float)

    def end(self, i: int, side: int) -> float:
        """Step outwards until the end is passed, and then close in on it."""
        found, centre = self._found, self._vector[i]
        bound, size = (
            (self._box.upper if side > 0 else self._box.lower)[i],
            max(abs(centre), self._box.scale[i]),
        )
        reach = self._quantile * found.stderr[i]
        if centre == bound or reach < 1e-9 * size:
            return float(np.clip(centre + side * reach, self._box.lower[i], self._box.upper[i]))
        rise = found.variance * self._quantile**2 * found.widening[i] ** 2
        inner, outer, value = _Point(self._vector, 0.0), None, centre + side * min(reach, 2 * size)
        for _ in range(_TRIALS):
            value = min(value, bound) if side > 0 else max(value, bound)
            point = self._pinned(inner.vector, i, value, rise)
            if abs(point.height - 1) < 0.02:
                return float(
                    np.clip(centre + (value - centre) / point.height, *sorted([centre, bound]))
                )
            inner, outer = (point, outer) if point.height < 1 else (inner, point)
            if outer is not None:
                share = (1 - inner.height) / (outer.height - inner.height)
                value = inner.vector[i] + np.clip(share or 0.5, 0.1, 0.9) * (
                    outer.vector[i] - inner.vector[i]
                )
            elif value == bound or abs(value - centre) > _FAR * size:
                return float(bound)
            else:
                value = centre + (value - centre) * min(1.05 / max(point.height, 1e-3), 4)
        return float(bound if outer is None else value)

    def _pinned(self, start: np.ndarray, i: int, value: float, rise: float) -> _Point:
        """Levenberg and Marquardt's method on the others. From so near, one step mostly does."""
        box, others = self._box, np.arange(len(start)) != i
        move = np.where(others, 0, value - start[i])
        guess = start + move + _step(self._jacobian, self._jacobian @ move, others, 1e-10)
        best, lowest, damping = start + move, np.inf, 1e-10
        residuals, jacobian, free = np.zeros(0), np.zeros(0), others
        for _ in range(_ITERATIONS):
            guess = np.clip(guess, box.lower, box.upper)
            own, slopes = self._linearised(guess)
            if own @ own < lowest and np.isfinite(slopes).all():
                best, lowest, residuals, jacobian, damping = (
                    guess,
                    own @ own,
                    own,
                    slopes,
                    damping / 10,
                )
                push = -jacobian.T @ residuals
                free = others & np.where(push > 0, best < box.upper, best > box.lower)
                left = residuals + jacobian @ _step(jacobian, residuals, free, 1e-10)
                if lowest - left @ left < 0.01 * rise:
                    lowest = left @ left
                    break
            elif np.isfinite(lowest):
                damping = max(30 * damping, 1e-5)
            elif np.array_equal(guess, best):
                break  # the model fails there
            guess = (
                best + _step(jacobian, residuals, free, damping) if np.isfinite(lowest) else best
            )
        return _Point(best, float(np.sqrt(max(lowest - self._least, 0) / rise)))


def _step(
    jacobian: np.ndarray, residuals: np.ndarray, free: np.ndarray, damping: float
) -> np.ndarray:
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    columns = np.nan_to_num(jacobian / norms) * free
    normal = columns.T @ columns + max(damping, 1e-13) * np.eye(len(norms))
    return np.linalg.solve(normal, -columns.T @ np.nan_to_num(residuals)) / norms
