"""The loop of every fit: minimise, learn the noise and minimise again, then judge the result.

How one weighted minimum is found is left to the caller. `jfde.fit` solves equations in JAX and
refines their meshes, and the command evaluates linear laws in NumPy.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jfde.fitting.data import Observations
from jfde.fitting.noise import TREND, NoiseEstimate, contradictions, learn_noise
from jfde.fitting.search import Residuals
from jfde.fitting.uncertainty import Assessment, widened


class WeightedFit(Protocol):
    """The minimum for one set of weights."""

    @property
    def objective(self) -> Residuals: ...

    @property
    def vector(self) -> np.ndarray: ...

    @property
    def assessment(self) -> Assessment:
        """It is asked for only of the last fit."""


Fit = TypeVar("Fit", bound=WeightedFit)


class Estimate(NamedTuple, Generic[Fit]):
    """The outcome of the loop."""

    fits: list[Fit]  # for each set of weights in turn; the last one counts
    assessment: Assessment  # of the last, with allowance for the noise
    residuals: np.ndarray  # the model less the data, unweighted
    noise: NoiseEstimate | None  # if it was learnt
    remarks: list[str]  # on the noise


def estimate(
    minimise: Callable[[np.ndarray, np.ndarray], Fit],
    observations: Observations,
    start: np.ndarray,
    learns_noise: bool,
    remedy: str,
) -> Estimate[Fit]:
    """Fit by `minimise(deviations, start)`, which weights each residual by 1 / deviation.

    Without `learns_noise` the weights stay. If the residuals then contradict them, a remark says so
    and ends in `remedy`.
    """
    fits = [minimise(observations.deviations, start)]

    def unweighted(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = fits[0].objective.linearised(vector)
        deviations = np.nan_to_num(observations.deviations, posinf=0)
        return deviations * np.nan_to_num(residuals), deviations[:, None] * jacobian

    def refit(deviations: np.ndarray, start: np.ndarray) -> np.ndarray:
        fits.append(minimise(deviations, start))
        return fits[-1].vector

    noise = learn_noise(observations, fits[0].vector, unweighted, refit) if learns_noise else None
    last = fits[-1]
    found, residuals = last.assessment, unweighted(last.vector)[0]
    if noise is None:
        doubts = " and ".join(contradictions(observations, residuals))
        remark = f"The residuals show {doubts}, so the standard errors may not hold. {remedy}"
        return Estimate(fits, found, residuals, None, [remark] if doubts else [])
    if not observations.are_exact(residuals):
        found = widened(found, observations, noise, *last.objective.linearised(last.vector))
    rho = found.autocorrelation
    remark = (
        f"The residuals follow a trend, in which neighbours correlate by {rho:.2f}. The "
        "errors are widened for that, but the model may miss some of the shape of the data."
    )
    return Estimate(fits, found, residuals, noise, [remark] if rho > TREND else [])
