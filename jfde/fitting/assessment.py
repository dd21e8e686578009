"""Judging an estimate: is it converged, resolved and determined by the data?"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jfde.fitting.objective import Objective
from jfde.fitting.parameters import Parameters
from jfde.fitting.statistics import LocalModel
from jfde.support.precision import real_dtype, roundoff

_TWINS = 0.9995  # the correlation from which two parameters are all but one


@dataclasses.dataclass(frozen=True)
class Assessment:
    stderr: np.ndarray
    correlation: np.ndarray
    converged: bool
    resolved: bool  # whether a finer solve would leave the estimate where it is
    undetermined: np.ndarray
    on_bound: np.ndarray
    reduced_chi_square: float

    @property
    def success(self) -> bool:
        return self.converged and self.resolved and not self.undetermined.any()


def assess(
    objective: Objective,
    finer_residuals: ArrayLike,
    parameters: Parameters,
    vector: np.ndarray,
    known_variance: bool,
) -> Assessment:
    """Assess `vector`. Without `known_variance` the scatter of the residuals sets the errors."""
    point = vector.astype(real_dtype())
    residuals, jacobian = (np.asarray(a, float) for a in objective.linearised(point)[:2])
    on_bound = (vector <= parameters.lower) | (vector >= parameters.upper)
    weights = objective.data.weights
    freedom = np.count_nonzero(weights) * (len(residuals) // weights.size) - len(vector)
    chi_square = float(residuals @ residuals / freedom) if freedom > 0 else np.inf
    local = LocalModel(np.nan_to_num(jacobian), 1.0 if known_variance else chi_square, on_bound)
    sizes = np.maximum(abs(vector), 0.1 * parameters.scale)
    floor = max(2e-5, 1e3 * roundoff())
    remaining = np.clip(local.step(residuals), parameters.lower - vector, parameters.upper - vector)
    change = np.asarray(finer_residuals, float) - residuals
    resolved = np.isfinite(change).all() and local.is_negligible(local.step(change), sizes, floor)
    converged = np.isfinite(jacobian).all() and local.is_negligible(remaining, sizes, 5 * floor)
    return Assessment(
        local.stderr,
        local.correlation,
        bool(converged),
        bool(resolved),
        local.undetermined | (freedom < 0),
        on_bound,
        chi_square,
    )


def remarks(found: Assessment, names: list[str], known_variance: bool) -> Iterator[str]:
    """A sentence for everything that the user should know before quoting the estimates."""

    def listed(mask: ArrayLike) -> str:
        chosen = [names[i] for i in np.flatnonzero(mask)]
        return ", ".join(chosen[:8]) + (", ..." if len(chosen) > 8 else "")

    if not found.converged:
        yield "The fit did not converge. Try other starting values or bounds, or more iterations."
    elif not found.resolved:
        yield "A finer solve would move the estimates. Use more steps."
    if found.on_bound.any():
        yield f"On a bound, where a standard error is only a guide: {listed(found.on_bound)}."
    if found.undetermined.any():
        yield (
            f"The data cannot determine these parameters or tell them apart: "
            f"{listed(found.undetermined)}. Fix one of them, or measure more."
        )
    twins = (abs(found.correlation) - np.eye(len(names)) > _TWINS).any(axis=0)
    if twins.any():
        yield f"The data can barely tell these parameters apart: {listed(twins)}."
    if known_variance and 4 < found.reduced_chi_square < np.inf:
        yield (
            f"The residuals are {found.reduced_chi_square**0.5:.3g} times as large as sigma says, "
            "so the standard errors are too small. Check the model and sigma."
        )
