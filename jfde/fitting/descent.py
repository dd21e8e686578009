"""Minimising the residuals with an optax optimiser."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jfde.fitting.objective import Objective
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import Minimum, Tick, onto_bounds
from jfde.support.machine import real_dtype, roundoff, strongly_typed
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced, trace

_PATIENCE = 50  # iterations without progress that end a fit
_STEPS_BACK = 30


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

    @compiled
    def value_and_slope(self, x: Array) -> tuple[Array, Array]:
        """The slope leaves out what only pushes against a bound."""
        value, slope = jax.value_and_grad(lambda x: self(x))(x)
        blocked = ((x <= self.lower) & (slope > 0)) | ((x >= self.upper) & (slope < 0))
        return value, jnp.where(blocked, 0, slope)


def _update(
    optimizer: Any, names: Sequence[str], loss: _Loss, x: Array, state: Any, *known: Array
) -> tuple[Array, Any]:
    """One step from the `known` value and slope. The optimiser gets the loss by `names`."""
    (inner, slow), (value, slope) = state, known
    extras = {"value": value, "grad": slope} | dict.fromkeys(names, lambda x: loss(x))
    params = x if slow is None else optax.LookaheadParams(x, slow)
    change, inner = optax.with_extra_args_support(optimizer).update(slope, inner, params, **extras)
    moved = jax.tree.map(loss.clip, optax.apply_updates(params, change))
    x, slow = (moved, None) if slow is None else moved
    return x, strongly_typed((inner, slow))


def _proposer(optimizer: Any, loss: _Loss, x: Array) -> tuple[Traced, Any]:
    """The optimiser's update as it acts now, and its first state."""
    errors = []
    # A line search refuses any argument that it does not know, so the rarer name comes second.
    for names in (["value_fn"], ["value_fn", "obj_fn"]):
        try:
            inner = optimizer.init(x)
            state = strongly_typed((inner, x if isinstance(inner, optax.LookaheadState) else None))
            return trace(functools.partial(_update, optimizer, names), loss, x, state, x[0], x)[
                0
            ], state
        except Exception as error:
            errors.append(error)
    raise TypeError(
        "optimizer cannot be used here. It must work on one flat vector, and need no more than "
        f"the loss, its value and its gradient, as optax.adam and optax.lbfgs do: {errors[0]}"
    ) from errors[0]


@compiled
def _propose(proposer: Traced, *arguments: Any) -> tuple[Array, Any]:
    return proposer(*arguments)


def descend(
    optimizer: Any,
    objective: Objective,
    parameters: Parameters,
    start: np.ndarray,
    limit: int,
    tick: Tick,
) -> Minimum:
    """Projected descent that halves any step to a point where the solve fails."""
    scale = parameters.scale
    box = (scale, parameters.lower / scale, parameters.upper / scale, objective.norm)
    loss = _Loss(objective, *(np.asarray(x, real_dtype()) for x in box))
    x = jnp.asarray(start / scale)
    (proposer, state), (value, slope) = _proposer(optimizer, loss, x), loss.value_and_slope(x)
    best, lowest, improved, met_failure = x, value, 0, False
    for iteration in range(1, limit + 1):
        trial, state = _propose(proposer, loss, x, state, value, slope)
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
    return Minimum(onto_bounds(np.asarray(best) * scale, parameters), iteration, met_failure)
