"""Delays: what f reads of the past, and the breakpoints that the past causes.

The step knows only the interface `Delays`, which by itself stands for none. It asks for the further
arguments of f, hands over each accepted step, and asks where it must end next.

If y is not smooth at a time b, then f is not at b + tau, for each delay tau. Each such propagated
breakpoint is smoother than the last by the order of the equation (Bellen and Zennaro, Numerical
Methods for Delay Differential Equations, chapter 2).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.discretisation import Interval
from jfde.radau.tableau import DenseOutput, Polynomial, Tableau

_KEPT_BREAKPOINTS = 512  # the latest; the error control finds any others
_SMOOTH = 4.0  # a kink like t^4 is too mild to be worth ending a step on


class PastBreakpoints(NamedTuple):
    """A ring of the times at which y was not smooth."""

    times: Array
    smoothness: Array  # y behaves like the time since then to this power
    added: Array

    @classmethod
    def empty(cls) -> "PastBreakpoints":
        return cls(jnp.zeros(_KEPT_BREAKPOINTS), jnp.full(_KEPT_BREAKPOINTS, jnp.inf), jnp.int32(0))

    def add(self, time: Array, smoothness: Array, kept: Array) -> "PastBreakpoints":
        kept &= smoothness < _SMOOTH
        here = kept & (jnp.arange(_KEPT_BREAKPOINTS) == self.added % _KEPT_BREAKPOINTS)
        times = jnp.where(here, time, self.times)
        smoothness = jnp.where(here, smoothness, self.smoothness)
        return PastBreakpoints(times, smoothness, self.added + kept)


class DelayState(NamedTuple):
    """The part of the loop's state that delays own."""

    steps: DenseOutput
    breakpoints: PastBreakpoints


class Lagged(eqx.Module):
    """The delayed values at the stages, as an affine function of the step's own increments."""

    known: Array  # (stages, delays, d)
    weights: Array  # (stages, delays, stages); zero unless the delay is shorter than the step
    is_found: Array  # whether the ring of steps still had them all

    def __call__(self, increments: Array) -> Array:
        return self.known + self.weights @ increments


class Delays(eqx.Module):
    """The interface, as it acts when f reads the present alone."""

    def init(self, capacity: int, tableau: Tableau, size: int) -> Any:
        """The state before the first step, with room for so many steps of `size` numbers."""
        return None

    def record_step(self, past: Any, step: Polynomial, kept: Array) -> Any:
        return past

    def record_breakpoint(self, past: Any, time: Array, smoothness: Array, kept: Array) -> Any:
        return past

    def next_breakpoint(self, past: Any, now: Array) -> tuple[Array, Array] | None:
        """Its time, and the smoothness of y at the one that causes it."""
        return None

    def at_rest(self, u: Array) -> tuple[Array, ...]:
        """The arguments of f after t, for a solution that has always been `u`."""
        return (u,)

    def at_start(self, t: Array, u: Array) -> tuple[Array, ...]:
        """The same at a time before the first step."""
        return (u,)

    def at(self, past: Any, t: Array, u: Array) -> tuple[Array, ...]:
        """The same at a time up to which `past` is complete."""
        return (u,)

    def inside(self, past: Any, t: Array, step: Polynomial, x: Array) -> tuple[Array, ...]:
        """The same at the fraction `x` of a step that is not yet in `past`."""
        return (step.at_fraction(x),)

    def over_stages(
        self, past: Any, times: Array, h: Array, u: Array, tableau: Tableau
    ) -> tuple[Lagged, ...]:
        """The arguments of f after u, over a step that starts from `u`."""
        return ()

    def reads_initial(self, t: Array) -> tuple[Array, ...]:
        """Which delays reach back into an initial function that the user gave."""
        return ()

    def with_initial(self, t: Array, *lagged_and_flags: Array) -> tuple[Array, ...]:
        """The delayed values, with that function called where `reads_initial` says. A branch on t
        inside it then shows as one of the equation."""
        return lagged_and_flags

    def of_perturbation(self) -> "Delays":
        """The same for a change of the solution that is zero before t0."""
        return self

    @property
    def lags(self) -> Array | None:
        return None


class ConstantDelays(Delays):
    """Fixed delays. They read the polynomials of earlier steps, or before t0 a given function."""

    delays: Array
    interval: Interval
    start: Array  # the time up to which the initial function holds
    u0: Array
    initial_function: Callable[[Array], Array] | None  # None if it is `u0` throughout

    def init(self, capacity: int, tableau: Tableau, size: int) -> DelayState:
        return DelayState(
            DenseOutput.empty(capacity, tableau.stages, size), PastBreakpoints.empty()
        )

    def record_step(self, past: DelayState, step: Polynomial, kept: Array) -> DelayState:
        return past._replace(steps=past.steps.add(step, kept))

    def record_breakpoint(
        self, past: DelayState, time: Array, smoothness: Array, kept: Array
    ) -> DelayState:
        return past._replace(breakpoints=past.breakpoints.add(time, smoothness, kept))

    def next_breakpoint(self, past: DelayState, now: Array) -> tuple[Array, Array]:
        smoothness, margin = past.breakpoints.smoothness[:, None], self.interval.margin
        times = past.breakpoints.times[:, None] + self.delays
        is_ahead = jnp.isfinite(smoothness) & (times > now + margin(now))
        times = jnp.where(is_ahead, times, jnp.inf)
        first = times.ravel()[jnp.argmin(times)]
        coincides = is_ahead & (times <= first + margin(first))
        return first, jnp.min(jnp.where(coincides, smoothness, jnp.inf))

    def at_rest(self, u: Array) -> tuple[Array, ...]:
        return u, jnp.tile(u, (len(self.delays), 1))

    def at_start(self, t: Array, u: Array) -> tuple[Array, ...]:
        return u, jax.vmap(self._before_start)(t - self.delays)

    def at(self, past: DelayState, t: Array, u: Array) -> tuple[Array, ...]:
        return u, self.look_back(past, t - self.delays)[0]

    def inside(self, past: DelayState, t: Array, step: Polynomial, x: Array) -> tuple[Array, ...]:
        u, earlier = self.at(past, t, step.at_fraction(x))
        fractions = x - self.delays / jnp.where(step.length > 0, step.length, 1)
        own = step.at_fraction(jnp.maximum(fractions, 0))
        return u, jnp.where(fractions[:, None] > 0, own, earlier)

    def over_stages(
        self, past: DelayState, times: Array, h: Array, u: Array, tableau: Tableau
    ) -> tuple[Lagged, ...]:
        fractions = tableau.nodes[:, None] - self.delays / h
        inside = fractions > 0
        known, is_found = self.look_back(past, times[:, None] - self.delays)
        weights = tableau.basis(jnp.where(inside, fractions, 0))
        return (
            Lagged(jnp.where(inside[..., None], u, known), weights, jnp.all(is_found | inside)),
        )

    def reads_initial(self, t: Array) -> tuple[Array, ...]:
        return () if self.initial_function is None else (t - self.delays <= self.start,)

    def with_initial(self, t: Array, *lagged_and_flags: Array) -> tuple[Array, ...]:
        if self.initial_function is None:
            return lagged_and_flags
        lagged, is_early = lagged_and_flags
        given = jax.vmap(self.initial_function)(jnp.minimum(t - self.delays, self.start))
        return (jnp.where(is_early[:, None], given, lagged),)

    def of_perturbation(self) -> "ConstantDelays":
        zeros = lax.stop_gradient(0 * self.u0)
        return dataclasses.replace(self, start=self.interval.t0, u0=zeros, initial_function=None)

    @property
    def lags(self) -> Array:
        return self.delays

    def look_back(self, past: DelayState, times: Array) -> tuple[Array, Array]:
        """The vectors at times of any shape, and whether each is still known."""
        solved, is_found = past.steps.at(times.ravel())
        is_early = times.ravel() <= self.start
        given = jax.vmap(self._before_start)(jnp.where(is_early, times.ravel(), self.start))
        values = jnp.where(is_early[:, None], given, solved[:, : given.shape[1]])
        return values.reshape(*times.shape, -1), (is_found | is_early).reshape(times.shape)

    def _before_start(self, t: Array) -> Array:
        return self.u0 if self.initial_function is None else self.initial_function(t)
