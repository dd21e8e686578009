"""Finding where the condition of an event rises through zero, along the polynomial of a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.functions import UserFunction
from jfde.linalg.matrices import irregular
from jfde.numerics.derivatives import following_root
from jfde.radau.scheme.dense_output import Polynomial
from jfde.radau.scheme.dynamics import StateMap
from jfde.support.machine import roundoff

_CELLS = 32
_MOST_ZOOMS = 400


class Crossing(NamedTuple):
    fraction: Array  # of the step; infinite if there is none
    level: Callable[[Array], Array]  # the condition, at a fraction
    noise: Array  # its rounding error: it must fall by more than this to fire again


def first_crossing(
    when: UserFunction, state_map: StateMap, polynomial: Polynomial, armed: Array
) -> Crossing:
    """`armed` says that the condition has been below zero since it last fired."""

    def level(x: Array) -> Array:
        t = polynomial.anchor + (polynomial.offset + x * polynomial.length)
        return when(t, state_map.state(polynomial.at_fraction(x)))

    noise = level_and_noise(
        when, state_map, polynomial.anchor + polynomial.offset, polynomial.start
    )[1]
    return Crossing(first_root(level, armed, noise), level, noise)


def level_and_noise(
    when: UserFunction, state_map: StateMap, t: Array, u: Array
) -> tuple[Array, Array]:
    """The condition, and its rounding error."""
    when, t, u = lax.stop_gradient((when, t, u))
    # Irregular signs keep the terms of a difference from cancelling.
    wiggle = (t, u * irregular(u.shape))
    level, change = jax.jvp(lambda t, u: when(t, state_map.state(u)), (t, u), wiggle)
    return level, jnp.nan_to_num(32 * roundoff() * abs(change), posinf=0)


def first_root(level: Callable[[Array], Array], armed: Array, noise: Array) -> Array:
    """The first fraction of a step at which `level` has risen to zero; else infinity."""
    found = _scan(lambda x: lax.stop_gradient(level(x)), armed, noise)
    inside = (found > 0) & (found <= 1)  # at the very start it is a jump that crossed
    return jnp.where(inside, following_root(level, jnp.where(inside, found, 1)), found)


class _Bracket(NamedTuple):
    start: Array
    width: Array
    armed: Array  # at `start`
    found: Array
    zooms: Array


def _scan(level: Callable[[Array], Array], armed: Array, noise: Array) -> Array:
    """From left to right, zooming in on each cell that has a crossing or is bent enough to hide
    a pair of them."""

    def look(window: _Bracket) -> _Bracket:
        xs = window.start + window.width * np.linspace(0, 1, _CELLS + 1)
        values = jax.vmap(level)(xs)
        first_below = jnp.argmax(jnp.append(values < -noise, True))
        armed = window.armed | (np.arange(_CELLS + 1) >= first_below)
        crosses = armed[:-1] & (values[1:] >= 0)
        bends = jnp.pad(abs(jnp.diff(values, 2)), 1, mode="edge")
        hides = jnp.minimum(abs(values[1:]), abs(values[:-1])) < jnp.maximum(bends[1:], bends[:-1])
        suspect = crosses | (hides & (window.width > roundoff() ** 0.4))
        cell, any_suspect = jnp.argmax(suspect), jnp.any(suspect)
        found = jnp.where(any_suspect & (window.width < 64 * roundoff()), xs[cell + 1], jnp.inf)
        start = jnp.where(any_suspect, xs[cell], xs[-1])
        width = jnp.where(
            any_suspect, window.width / _CELLS, jnp.minimum(window.width * _CELLS, 1 - start)
        )
        found = jnp.where(window.armed & (values[0] >= 0), xs[0], found)
        return _Bracket(
            start, width, armed[jnp.where(any_suspect, cell, _CELLS)], found, window.zooms + 1
        )

    def unfinished(window: _Bracket) -> Array:
        return jnp.isinf(window.found) & (window.start < 1) & (window.zooms < _MOST_ZOOMS)

    whole = _Bracket(jnp.zeros(()), jnp.ones(()), armed, jnp.array(jnp.inf), jnp.int32(0))
    return lax.while_loop(unfinished, look, whole).found
