"""Judging an estimate: is it converged, resolved and determined by the data?"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jfde.fitting.parameters import Parameters
from jfde.fitting.search import Residuals
from jfde.fitting.statistics import LocalModel
from jfde.support.machine import real_dtype, roundoff

_TWINS = 0.9995  # the correlation from which two parameters are all but one
_NEGLIGIBLE, _TOLERABLE = 0.1, 0.5  # moves, in standard errors


@dataclasses.dataclass(frozen=True)
class Assessment:
    names: list[str]
    stderr: np.ndarray
    correlation: np.ndarray
    converged: bool
    settled: bool  # whether a finer solve would leave the estimate where it is
    resolved: bool  # whether it would at least stay well inside its standard errors
    undetermined: np.ndarray
    on_bound: np.ndarray
    at_order_one: np.ndarray
    excess: float  # of the residuals over sigma; 1 if their variance is not known
    variance: float  # of a weighted residual
    freedom: float  # the degrees of freedom behind it; infinite if it is known
    plain: tuple[
        np.ndarray, np.ndarray
    ]  # `stderr` and `correlation` as if the residuals were independent
    neighbours: float = 0.0  # their correlation, if `stderr` allows for it

    @property
    def widening(self) -> np.ndarray:
        return np.nan_to_num(
            self.stderr / np.where(self.undetermined, np.nan, self.plain[0]), nan=1
        )

    @property
    def success(self) -> bool:
        return self.converged and self.resolved and not self.undetermined.any()

    def remarks(self) -> Iterator[str]:
        """A sentence for everything that the user should know before quoting the estimates."""
        if not self.converged:
            yield (
                "The fit did not converge. Try other starting values or bounds, or more iterations."
            )
        elif not self.resolved:
            yield "A finer solve would move the estimates. Use more steps, or method=jfde.Radau()."
        if self.on_bound.any():
            yield f"On a bound, where a standard error is only a guide: {self._of(self.on_bound)}."
        if self.at_order_one.any():
            yield (
                f"The order stops at 1 for {self._of(self.at_order_one)}. To let it rise to 2, "
                "give the Problem an initial slope dy0."
            )
        if self.undetermined.any():
            yield (
                f"The data cannot determine these parameters or tell them apart: "
                f"{self._of(self.undetermined)}. Fix one of them, or measure more."
            )
        twins = (abs(self.correlation) - np.eye(len(self.names)) > _TWINS).any(axis=0)
        if twins.any():
            yield f"The data can barely tell these parameters apart: {self._of(twins)}."
        if 2 < self.excess < np.inf:
            yield (
                f"The residuals are {self.excess:.3g} times as large as sigma says, "
                "so the standard errors are too small. Check the model and sigma."
            )

    def _of(self, mask: ArrayLike) -> str:
        chosen = [self.names[i] for i in np.flatnonzero(mask)]
        return ", ".join(chosen[:8]) + (", ..." if len(chosen) > 8 else "")


def assess(
    objective: Residuals,
    finer_residuals: np.ndarray | None,
    parameters: Parameters,
    vector: np.ndarray,
    known_variance: bool,
) -> Assessment:
    """Assess `vector`. Without `known_variance` the scatter of the residuals sets the errors."""
    point = vector.astype(real_dtype())
    residuals, jacobian = (np.asarray(a, float) for a in objective.linearised(point)[:2])
    on_bound = (vector <= parameters.lower) | (vector >= parameters.upper)
    freedom = objective.count - len(vector)
    chi_square = float(residuals @ residuals / freedom) if freedom > 0 else np.inf
    variance = 1.0 if known_variance else chi_square
    local = LocalModel(np.nan_to_num(jacobian), variance, on_bound)
    floors = max(2e-5, 1e3 * roundoff()) * np.maximum(abs(vector), 0.1 * parameters.scale)
    remaining = np.clip(local.step(residuals), parameters.lower - vector, parameters.upper - vector)
    change = (residuals if finer_residuals is None else finer_residuals) - residuals
    move = local.size(local.step(change), floors) if np.isfinite(change).all() else np.inf
    converged = np.isfinite(jacobian).all() and local.size(remaining, 5 * floors) <= _NEGLIGIBLE
    return Assessment(
        parameters.names,
        local.stderr,
        local.correlation,
        bool(converged),
        move <= _NEGLIGIBLE,
        move <= _TOLERABLE,
        local.undetermined | (freedom < 0),
        on_bound,
        vector == parameters.order_one,
        chi_square**0.5 if known_variance else 1.0,
        variance,
        np.inf if known_variance else freedom,
        (local.stderr, local.correlation),
    )
