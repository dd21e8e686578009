"""Minimising the residuals by a trust-region Gauss-Newton method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jfde.fitting.parameters import Parameters
from jfde.support.machine import real_dtype, roundoff

Tick = Callable[[float], None]
"""Receives the fraction of the allowed iterations that is used up."""


class Residuals(Protocol):
    """What a search and an assessment need of a model and its data."""

    @property
    def norm(self) -> float:
        """The size of the residuals of a model that is zero."""

    @property
    def count(self) -> int:
        """How many real numbers were measured."""

    def linearised(self, vector: Any) -> tuple[Any, ...]:
        """The residuals and their Jacobian, first."""


class Minimum(NamedTuple):
    vector: np.ndarray
    iterations: int
    met_failure: bool  # whether the solve failed at some trial point


def trust_region(
    objective: Residuals, parameters: Parameters, start: np.ndarray, limit: int, tick: Tick
) -> Minimum:
    """SciPy's bounded Levenberg-Marquardt variant, which shrinks its step on a NaN."""
    from scipy.optimize import least_squares  # here, so that a solve does not wait for it

    scale, norm, finite = parameters.scale, objective.norm, []

    @functools.lru_cache(maxsize=1)
    def evaluate(*x: float) -> tuple[np.ndarray, np.ndarray]:
        vector = (scale * x).astype(real_dtype())
        values, jacobian = (np.asarray(a, float) for a in objective.linearised(vector)[:2])
        finite.append(np.isfinite(values).all() and np.isfinite(jacobian).all())
        tick(len(finite) / (limit + 1))
        return values / norm if finite[-1] else values * np.nan, jacobian * scale / norm

    with np.errstate(all="ignore"):
        found = least_squares(
            lambda x: evaluate(*x)[0],
            start / scale,
            lambda x: evaluate(*x)[1],
            bounds=(parameters.lower / scale, parameters.upper / scale),
            x_scale="jac",
            ftol=max(roundoff() ** 0.7, 1e-15),
            xtol=roundoff() ** 0.6,
            gtol=None,
            max_nfev=limit,
        )
    return Minimum(onto_bounds(found.x * scale, parameters), len(finite), not all(finite))


def onto_bounds(vector: np.ndarray, parameters: Parameters) -> np.ndarray:
    """The method stays strictly inside the box; what it has all but reached counts as reached."""
    for bound in (parameters.lower, parameters.upper):
        size = np.where(np.isfinite(bound) & (bound != 0), abs(bound), 1e-3 * parameters.scale)
        vector = np.where(abs(vector - bound) <= 1e-7 * size, bound, vector)
    return vector
