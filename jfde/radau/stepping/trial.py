"""Measuring a solved step: its values, its tangents, and the growth that it may hide."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfde.radau.control import growth
from jfde.radau.control.error_norm import step_sizes
from jfde.radau.control.estimate import Defects, Rounding
from jfde.radau.control.tangents import allowed_in_tangents, worst
from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.scheme.stages import Stages
from jfde.radau.stepping.state import LoopState

_TANGENT_SHARE = 3.0  # of the tolerance; the global check tightens it where that is too much
_ROUGHEST = 0.03  # estimate for the perturbation, however little a step counts


class Trial(NamedTuple):
    """Nothing in it has a derivative. Errors are in units of what is allowed."""

    state: LoopState
    stages: Stages
    increments: Array
    inverse: IterationMatrix
    h: Array
    elapsed: Array  # from t0 to its start
    weight: Array  # of its error
    leniency: Array | float

    def measured(self, defects: Defects) -> tuple[Array, Rounding | None]:
        """The estimate of the error, and the noise in it."""
        scale, inverse = self.stages.scale, self.inverse
        return defects.estimate(scale, inverse, self.elapsed > 0, self.leniency), defects.noise(
            scale, inverse
        )

    def of_tangents(self, defects: Defects) -> tuple[Array, Rounding | None]:
        """The error in the worst direction, and the noise in each."""
        (estimate, noise), state, dynamics = (
            self.measured(defects),
            self.state,
            self.stages.dynamics,
        )
        assert state.tangent_magnitudes is not None and noise is not None
        sizes = step_sizes(dynamics.state_map, defects.start, defects.increments)
        tolerated, rounding = allowed_in_tangents(
            dynamics, sizes, state.tangent_magnitudes, state.magnitudes, self.elapsed + self.h
        )
        allowed = _TANGENT_SHARE * state.strictness * tolerated + rounding + noise.total
        return self.weight * worst(jnp.max(estimate / allowed)), noise

    def of_perturbation(self, table: Array, times: Array) -> tuple[Array, Array | None]:
        """Its error, and its increments."""
        own, stages, dynamics = self.state.perturbation, self.stages, self.stages.dynamics
        if own is None:
            return jnp.zeros(()), None
        resolution = growth.resolution(dynamics, self.state.strictness)
        load = stages.derivative.load(table, own.amplitudes, self.h / self.state.unit)
        allowed = jnp.minimum(resolution / self.weight, _ROUGHEST)
        accuracy = resolution if dynamics.solver.is_dense else allowed / 2
        found = own.increments(
            stages, self.increments, self.inverse, load, (times, self.h), accuracy
        )
        allowed = jnp.where(self.state.controller.offset > 0, allowed, resolution / self.weight)
        return own.error(dynamics, found, (self.state.controller.offset, self.h), allowed), found

    def longest(self, is_rough: Array) -> Array:
        """The step that would resolve every mode that the eigenvalues show to last."""
        stages, controller = self.stages, self.state.controller
        # An oscillation that the first step of a stretch misses never shows again.
        is_missed = is_rough & (controller.offset == 0)
        slowest = jnp.where(is_missed, -40 / controller.reach, 1 / stages.dynamics.span)
        alpha, scale = stages.derivative.alpha[-1], stages.scale[-1]
        longest = growth.time_scale(self.inverse, alpha, scale, self.h, slowest)
        resolution = growth.resolution(stages.dynamics, self.state.strictness)
        reach = growth.reach(resolution, len(self.increments))
        return jnp.where(jnp.any(self.increments != 0), longest * reach, jnp.inf)
