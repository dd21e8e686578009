"""Minimising the residuals: by a trust-region Gauss-Newton method, or by any optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.optimize import least_squares

from jfde.fitting.objective import Objective
from jfde.fitting.parameters import Parameters
from jfde.support import inputs
from jfde.support.precision import real_dtype, roundoff
from jfde.support.progress import Bar

Tick = Callable[[float], None]
"""Receives the fraction of the allowed iterations that is used up."""

_PATIENCE = 50  # optax iterations without progress that end a fit
_STEPS_BACK = 30


class Minimum(NamedTuple):
    vector: np.ndarray
    iterations: int
    met_failure: bool  # whether the solve failed at some trial point


Minimiser = Callable[[Objective, Parameters, np.ndarray], Minimum]


def minimiser(optimizer: Any, max_iterations: int | None, bar: Bar | None) -> Minimiser:
    """The search that the arguments of `fit` ask for."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(1e-2) or None, not {optimizer!r}.")
    default = 200 if optimizer is None else 2000
    limit = inputs.count("max_iterations", default if max_iterations is None else max_iterations)
    search = _trust_region if optimizer is None else functools.partial(_descend, optimizer)
    tick = bar.show if bar else lambda fraction: None

    def minimise(objective: Objective, parameters: Parameters, start: np.ndarray) -> Minimum:
        minimum = search(objective, parameters, start, limit, tick)
        tick(1.0)
        return minimum

    return minimise


def _trust_region(
    objective: Objective, parameters: Parameters, start: np.ndarray, limit: int, tick: Tick
) -> Minimum:
    """SciPy's bounded Levenberg-Marquardt variant, which shrinks its step on a NaN."""
    scale, norm, finite = parameters.scale, _data_norm(objective), []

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
    return Minimum(_onto_bounds(found.x * scale, parameters), len(finite), not all(finite))


def _data_norm(objective: Objective) -> float:
    return float(np.linalg.norm(objective.data.weights * objective.data.values)) or 1.0


def _onto_bounds(vector: np.ndarray, parameters: Parameters) -> np.ndarray:
    """The method stays strictly inside the box; what it has all but reached counts as reached."""
    for bound in (parameters.lower, parameters.upper):
        size = np.where(np.isfinite(bound) & (bound != 0), abs(bound), 1e-3 * parameters.scale)
        vector = np.where(abs(vector - bound) <= 1e-7 * size, bound, vector)
    return vector


class _Loss(eqx.Module):
    """Half the squared residuals over those of a zero model, in units of the starting values."""

    objective: Objective
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    norm: np.ndarray

    def __call__(self, x: Array) -> Array:
        inside = self.clip(x)  # a line search may overshoot the box
        values, _ = self.objective.residuals(self.scale * inside)
        return jnp.sum((values / self.norm) ** 2) / 2

    def clip(self, x: Array) -> Array:
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    @eqx.filter_jit
    def value_and_slope(self, x: Array) -> tuple[Array, Array]:
        """The slope leaves out what only pushes against a bound."""
        value, slope = jax.value_and_grad(lambda x: self(x))(x)
        blocked = ((x <= self.lower) & (slope > 0)) | ((x >= self.upper) & (slope < 0))
        return value, jnp.where(blocked, 0, slope)

    @eqx.filter_jit
    def propose(
        self, optimizer: Any, x: Array, state: Any, value: Array, slope: Array
    ) -> tuple[Array, Any]:
        update = optax.with_extra_args_support(optimizer).update
        change, state = update(slope, state, x, value=value, grad=slope, value_fn=lambda x: self(x))
        return self.clip(x + change), _strongly_typed(state)


def _strongly_typed(state: Any) -> Any:
    """Optax starts some states with weak types, which would compile the update twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _descend(
    optimizer: Any,
    objective: Objective,
    parameters: Parameters,
    start: np.ndarray,
    limit: int,
    tick: Tick,
) -> Minimum:
    """Projected descent that halves any step to a point where the solve fails."""
    scale = parameters.scale
    box = (scale, parameters.lower / scale, parameters.upper / scale, _data_norm(objective))
    loss = _Loss(objective, *(np.asarray(x, real_dtype()) for x in box))
    x = jnp.asarray(start / scale)
    state, (value, slope) = _strongly_typed(optimizer.init(x)), loss.value_and_slope(x)
    best, lowest, improved, met_failure = x, value, 0, False
    for iteration in range(1, limit + 1):
        trial, state = loss.propose(optimizer, x, state, value, slope)
        for _ in range(_STEPS_BACK):
            value, slope = loss.value_and_slope(trial)
            if np.isfinite(value) and np.isfinite(slope).all():
                break
            trial, met_failure = (x + trial) / 2, True
        else:
            break
        moved, x = float(np.max(abs(trial - x))), trial
        if value < lowest:
            improved = iteration if value < (1 - 1e-9) * lowest else improved
            best, lowest = x, value
        tick(iteration / (limit + 1))
        if 0 < moved < roundoff() ** 0.6 or iteration - improved > _PATIENCE:
            break
    return Minimum(_onto_bounds(np.asarray(best) * scale, parameters), iteration, met_failure)
