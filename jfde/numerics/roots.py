"""Roots of equations: Newton's method for a system, and a search for the first root on a line.

`damped_newton` halves its step until the residual falls, and `newton` adds derivatives to that by
the implicit function theorem. `first_marked` cuts an interval into cells and zooms in on the first
one that its caller marks, from left to right. It finds events, and the switches of f in t and in y.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.matrices import Map, as_real, from_real
from jfde.linalg.solver import solve_near_identity
from jfde.numerics.derivatives import following_root
from jfde.support.machine import roundoff
from jfde.tracing.decisions import Decisions
from jfde.tracing.transforms import any_in_batch, select

_MOST_ITERATIONS = 100  # halvings included; an exponential gives up about one e-fold in each
_CELLS = 32  # one vectorised call of the function gains five bits of the root
_MOST_ZOOMS = 400  # twice what it takes to cross the whole exponent range of float64


class NewtonStep(NamedTuple):
    """What Newton's method finds at one point."""

    step: Array
    norm: Array  # of the residual
    converged: Array
    is_blind: Array  # the slope is infinite, so there is no telling how far is too far
    extra: Any = None  # for the caller


class _DampedIterate(NamedTuple):
    base: Array  # the best point so far
    found: NewtonStep  # there, with its step halved as often as that has failed
    iterations: Array


def damped_newton(
    step_at: Callable[[Array, Any], NewtonStep],
    guess: Array,
    extra: Any = None,
    most_iterations: int = _MOST_ITERATIONS,
) -> tuple[Array, Array, Any]:
    """The last iterate, whether it is a root, and the last `extra`.

    `step_at(x, extra)` receives the `extra` of the best point so far.
    """

    def iterate(old: _DampedIterate) -> _DampedIterate:
        x = old.base + old.found.step
        new = step_at(x, old.found.extra)
        is_better = new.converged | (new.norm < old.found.norm) | (new.norm == 0)
        new = new._replace(norm=jnp.where(new.is_blind, jnp.inf, new.norm))
        halved = old.found._replace(step=old.found.step / 2)
        base, found = select(is_better, (x, new), (old.base, halved))
        return _DampedIterate(base, found, old.iterations + 1)

    def unfinished(state: _DampedIterate) -> Array:
        is_finite = jnp.all(jnp.isfinite(state.base + state.found.step))
        return ~state.found.converged & is_finite & (state.iterations < most_iterations)

    no = jnp.array(False)
    first = NewtonStep(jnp.zeros_like(guess), jnp.full((), jnp.inf, guess.dtype), no, no, extra)
    base, last, _ = lax.while_loop(unfinished, iterate, _DampedIterate(guess, first, jnp.int32(0)))
    return base + last.step, last.converged, last.extra


def newton(
    residual: Map, guess: Array, corrected: Callable[[Map, Array], Array] | None = None
) -> Array:
    """The root of `residual` near `guess`, or NaN. Its Jacobian should be near the identity.

    `corrected` may put another root in its place. It receives the iteration, as a function from a
    guess to a root, and what that found.
    """

    def pack(x: Array) -> Array:
        return as_real(x.ravel())

    def unpack(x: Array) -> Array:
        return from_real(x, jnp.iscomplexobj(guess)).reshape(guess.shape)

    def solve(packed: Map, start: Array) -> Array:
        iterate = functools.partial(_real_root, packed)
        return iterate(start) if corrected is None else corrected(iterate, iterate(start))

    start = pack(lax.stop_gradient(guess))
    root = lax.custom_root(lambda x: pack(residual(unpack(x))), start, solve, solve_near_identity)
    return unpack(root)


def _real_root(residual: Map, guess: Array) -> Array:
    def step_at(x: Array, _: None) -> NewtonStep:
        value, jacobian = jax.linearize(residual, x)
        step, norm = -solve_near_identity(jacobian, value), jnp.max(abs(value))
        is_blind = ~jnp.all(jnp.isfinite(jacobian(jnp.ones_like(x)))) & jnp.isfinite(norm)
        step = jnp.where(is_blind & ~jnp.isfinite(step), -value, step)
        # The error after a step is about its square, so the step need not reach rounding level.
        size = abs(x) + abs(guess)
        converged = jnp.all(abs(step) <= roundoff() ** 0.6 * size + 64 * roundoff() * jnp.max(size))
        return NewtonStep(step, norm, converged, is_blind)

    root, converged, _ = damped_newton(step_at, guess)
    return jnp.where(converged, root, jnp.nan)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    note: Array
    is_found: Array
    zooms: Array


def first_marked(
    mark: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    end: Array,
    finest: Array | float,
    note: Array,
) -> tuple[Array, Array]:
    """The right end of the first cell that stays marked until it is as narrow as rounding or
    `finest`, or else infinity; and the note on that cell.

    `mark(xs, note)` receives the edges of some cells, and the note for the first edge. It returns
    whether each cell needs a closer look, and a note for each edge.
    """

    def is_open(bracket: _Bracket) -> Array:
        return ~bracket.is_found & (bracket.low < end) & (bracket.zooms < _MOST_ZOOMS)

    def zoom(old: _Bracket) -> _Bracket:
        width = old.high - old.low
        xs = jnp.minimum(old.low + width * np.linspace(0, 1, _CELLS + 1), old.high)
        xs = xs.at[-1].set(old.high)
        marks, notes = mark(xs, old.note)
        # With no mark the search goes on to the right, and zooms out as it goes.
        cell = jnp.argmax(jnp.append(marks, True))
        low, high = xs[cell], jnp.append(xs[1:], jnp.minimum(old.high + _CELLS * width, end))[cell]
        is_found = (cell < _CELLS) & (high - low <= jnp.maximum(2 * roundoff() * abs(high), finest))
        return select(is_open(old), _Bracket(low, high, notes[cell], is_found, old.zooms + 1), old)

    whole = _Bracket(start, end, note, jnp.array(False), jnp.int32(0))
    last = lax.while_loop(lambda bracket: any_in_batch(is_open(bracket)), zoom, whole)
    return jnp.where(last.is_found, last.high, jnp.inf), last.note


def first_rise(level: Map, is_enabled: Array, noise: Array) -> Array:
    """The first x in [0, 1] at which `level(x)` has risen to zero, with its derivative; else
    infinity. Unless it `is_enabled` at the start, the level must first fall below -`noise`."""

    def mark(xs: Array, was_enabled: Array) -> tuple[Array, Array]:
        values = lax.stop_gradient(jax.vmap(level)(xs))
        first_below = jnp.argmax(jnp.append(values < -noise, True))
        enabled = was_enabled | (np.arange(len(xs)) >= first_below)
        # A cell that is bent by more than its distance from zero may hide a pair of roots.
        bends = jnp.pad(abs(jnp.diff(values, 2)), 1, mode="edge")
        hides = jnp.minimum(abs(values[1:]), abs(values[:-1])) < jnp.maximum(bends[1:], bends[:-1])
        bends_are_real = xs[-1] - xs[0] > roundoff() ** 0.4
        return (enabled[:-1] & (values[1:] >= 0)) | (hides & bends_are_real), enabled

    zero = jnp.zeros(())
    has_jumped = is_enabled & (level(zero) >= 0)
    x, _ = first_marked(mark, zero, 1 - has_jumped.astype(zero.dtype), 2 * roundoff(), is_enabled)
    is_inside = x <= 1
    x = jnp.where(is_inside, following_root(level, jnp.where(is_inside, x, 1)), x)
    return jnp.where(has_jumped, 0, x)


def first_switch(
    decisions: Decisions, arguments: tuple[Array, ...], start: Array, end: Array, finest: Array
) -> Array:
    """The first switch between two times, to rounding or to within `finest`; else infinity.
    `arguments` are any values for those after t."""
    fixed, arguments = lax.stop_gradient((decisions, arguments))

    def mark(ts: Array, _: Array) -> tuple[Array, Array]:
        """The note on a cell is the index of a decision that flips in it."""
        outcomes = jax.vmap(lambda t: fixed.outcomes(t, *arguments))(ts)
        flipped = outcomes[1:] != outcomes[0]
        return jnp.any(flipped, axis=1), jnp.append(jnp.argmax(flipped, axis=1), 0)

    def margin(t: Array) -> Array:
        return decisions.switching(jnp.full(decisions.size, jnp.nan), t, *arguments)[which]

    start, end = lax.stop_gradient((start, end))
    time, which = first_marked(mark, start, end, finest, jnp.int32(0))
    found = jnp.isfinite(time)
    return jnp.where(found, following_root(margin, jnp.where(found, time, start)), jnp.inf)
