"""Minimising the sum of squares |r(x)|^2 of the residuals r, for x within a box.

With the Jacobian J and the diagonal D of its column norms, a Levenberg-Marquardt step d solves

    (J'J + damping D^2) d = -J'r.

`trust_region` finds the estimates, to near rounding, by SciPy's variant for bounds (Branch, Coleman
and Li, 1999). `conditional_minimum` takes such steps itself, for profile intervals. It starts next
to its minimum and needs only the value there, roughly, so that one evaluation usually suffices.
`descend` runs an optax optimiser, which needs no Jacobian.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.fitting.parameters import Parameters
from jfde.support.machine import real_dtype, roundoff, strongly_typed
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced, trace

_ON_BOUND = 1e-7  # the relative distance at which an interior method has reached a bound
_NEAR_ZERO = 1e-3  # of a parameter's scale: what that distance is relative to, for a bound of zero

_CONDITIONAL_ITERATIONS = 25  # a limit for curved valleys
_FIRST_DAMPING = 1e-10  # next to none, since the start is near the minimum
_LEAST_DAMPING = 1e-13  # keeps the matrix regular where two parameters act as one
_RETRY_DAMPING = 1e-5  # the least that shortens a rejected step noticeably
_DAMPING_FALL, _DAMPING_RISE = 10, 30  # Marquardt's factor, and a larger one to save evaluations

_PATIENCE = 50  # iterations without progress that end a descent, as momentum may climb for a while
_PROGRESS = 1e-9  # a smaller relative fall of the loss is no progress
_HALVINGS = 30  # of a step on which the solve fails, which leave a billionth of it

Tick = Callable[[float], None]
"""Receives the fraction of the allowed iterations that is used up."""


class Residuals(Protocol):
    """The weighted model less the weighted data, as a function of the vector of parameters."""

    @property
    def norm(self) -> float:
        """The size of the residuals of a model that is zero."""

    @property
    def count(self) -> int:
        """How many observations have a weight."""

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. Where the model fails they are not finite."""


class Minimum(NamedTuple):
    vector: np.ndarray
    iterations: int
    met_failure: bool  # whether the solve failed at some trial point


def trust_region(
    objective: Residuals,
    parameters: Parameters,
    start: np.ndarray,
    limit: int,
    tick: Tick = lambda _: None,
) -> Minimum:
    """Search for at most `limit` evaluations. SciPy shrinks its step where the model fails."""
    from scipy.optimize import least_squares  # here, so that a solve does not wait for it

    scale, norm, finite = parameters.scale, objective.norm, []

    @functools.lru_cache(maxsize=1)
    def evaluate(*x: float) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = objective.linearised(scale * x)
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
            ftol=max(roundoff() ** 0.7, 1e-15),  # well above the rounding in a sum of squares
            xtol=_shortest_step(),
            gtol=None,
            max_nfev=limit,
        )
    return Minimum(_onto_bounds(found.x * scale, parameters), len(finite), not all(finite))


def _shortest_step() -> float:
    """Rounding fixes a minimum to about its square root, so a search ends a little below that."""
    return roundoff() ** 0.6


def _onto_bounds(vector: np.ndarray, parameters: Parameters) -> np.ndarray:
    """The method stays strictly inside the box; what it has all but reached counts as reached."""
    for bound in (parameters.lower, parameters.upper):
        has_size = np.isfinite(bound) & (bound != 0)
        size = np.where(has_size, abs(bound), _NEAR_ZERO * parameters.scale)
        vector = np.where(abs(vector - bound) <= _ON_BOUND * size, bound, vector)
    return vector


def conditional_minimum(
    objective: Residuals, box: Parameters, starts: Sequence[np.ndarray], held: int, atol: float
) -> tuple[np.ndarray, float]:
    """The minimum with the parameter `held` fixed, and its sum of squares to within `atol`.

    It begins at the first of `starts` where the model does not fail. With none the sum is infinite.
    """
    for start in starts:
        best = np.clip(start, box.lower, box.upper)
        residuals, jacobian = objective.linearised(best)
        if np.isfinite(residuals @ residuals) and np.isfinite(jacobian).all():
            break
    else:
        return best, np.inf
    damping, others = _FIRST_DAMPING / _DAMPING_FALL, np.arange(len(best)) != held
    for _ in range(_CONDITIONAL_ITERATIONS - 1):
        free = others & np.where(jacobian.T @ residuals < 0, best < box.upper, best > box.lower)
        predicted = residuals + jacobian @ damped_step(jacobian, residuals, free)
        if residuals @ residuals - predicted @ predicted < atol:
            return best, predicted @ predicted
        step = damped_step(jacobian, residuals, free, damping)
        trial = np.clip(best + step, box.lower, box.upper)
        values, slopes = objective.linearised(trial)
        if values @ values < residuals @ residuals and np.isfinite(slopes).all():
            best, residuals, jacobian, damping = trial, values, slopes, damping / _DAMPING_FALL
        else:
            damping = max(_DAMPING_RISE * damping, _RETRY_DAMPING)
    return best, residuals @ residuals


def damped_step(
    jacobian: np.ndarray, residuals: np.ndarray, free: np.ndarray, damping: float = _FIRST_DAMPING
) -> np.ndarray:
    """The Levenberg-Marquardt step in the parameters that the mask `free` picks."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    columns = np.nan_to_num(jacobian / norms) * free
    normal = columns.T @ columns + max(damping, _LEAST_DAMPING) * np.eye(len(norms))
    return np.linalg.solve(normal, -columns.T @ np.nan_to_num(residuals)) / norms


def descend(
    optimizer: Any,
    objective: Any,
    parameters: Parameters,
    start: np.ndarray,
    limit: int,
    tick: Tick,
) -> Minimum:
    """Projected descent that halves any step to a point where the solve fails.

    `objective.residuals` must be differentiable by JAX, as that of an `Objective` is.
    """
    scale = parameters.scale
    box = (scale, parameters.lower / scale, parameters.upper / scale, objective.norm)
    loss = _Loss(objective, *(np.asarray(x, real_dtype()) for x in box))
    x = jnp.asarray(start / scale)
    (proposer, state), (value, slope) = _proposer(optimizer, loss, x), loss.value_and_slope(x)
    best, lowest, improved, met_failure = x, value, 0, False
    for iteration in range(1, limit + 1):
        trial, state = _propose(proposer, loss, x, state, value, slope)
        for _ in range(_HALVINGS):
            value, slope = loss.value_and_slope(trial)
            if np.isfinite(value) and np.isfinite(slope).all():
                break
            trial, met_failure = (x + trial) / 2, True
        else:
            break
        moved, x = float(np.max(abs(trial - x))), trial
        if value < lowest:
            improved = iteration if value < (1 - _PROGRESS) * lowest else improved
            best, lowest = x, value
        tick(iteration / (limit + 1))
        if 0 < moved < _shortest_step() or iteration - improved > _PATIENCE:
            break
    return Minimum(_onto_bounds(np.asarray(best) * scale, parameters), iteration, met_failure)


class _Loss(eqx.Module):
    """Half the squared residuals over those of a zero model, in units of the starting values."""

    objective: Any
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

    @compiled
    def value_and_slope(self, x: Array) -> tuple[Array, Array]:
        """The slope leaves out what only pushes against a bound."""
        value, slope = jax.value_and_grad(lambda x: self(x))(x)
        blocked = ((x <= self.lower) & (slope > 0)) | ((x >= self.upper) & (slope < 0))
        return value, jnp.where(blocked, 0, slope)


def _proposer(optimizer: Any, loss: _Loss, x: Array) -> tuple[Traced, Any]:
    """The optimiser's update as it acts now, and its first state."""
    import optax  # here, since it takes a while and most fits do without it

    errors = []
    # A line search refuses any argument that it does not know, so the rarer name comes second.
    for names in (["value_fn"], ["value_fn", "obj_fn"]):
        try:
            inner = optimizer.init(x)
            state = strongly_typed((inner, x if isinstance(inner, optax.LookaheadState) else None))
            update = functools.partial(_update, optimizer, names)
            return trace(update, loss, x, state, x[0], x)[0], state
        except Exception as error:
            errors.append(error)
    raise TypeError(
        "optimizer cannot be used here. It must work on one flat vector, and need no more than "
        f"the loss, its value and its gradient, as optax.adam and optax.lbfgs do: {errors[0]}"
    ) from errors[0]


def _update(
    optimizer: Any, names: Sequence[str], loss: _Loss, x: Array, state: Any, *known: Array
) -> tuple[Array, Any]:
    """One step from the `known` value and slope. The optimiser gets the loss by `names`."""
    import optax

    (inner, slow), (value, slope) = state, known
    extras = {"value": value, "grad": slope} | dict.fromkeys(names, lambda x: loss(x))
    params = x if slow is None else optax.LookaheadParams(x, slow)
    change, inner = optax.with_extra_args_support(optimizer).update(slope, inner, params, **extras)
    moved = jax.tree.map(loss.clip, optax.apply_updates(params, change))
    x, slow = (moved, None) if slow is None else moved
    return x, strongly_typed((inner, slow))


@compiled
def _propose(proposer: Traced, *arguments: Any) -> tuple[Array, Any]:
    return proposer(*arguments)
