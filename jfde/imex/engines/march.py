"""Solving a window step by step: near history directly, far history once per block."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.imex.scheme.history import Past
from jfde.imex.scheme.mesh import BLOCK
from jfde.imex.scheme.window import Window
from jfde.numerics import blocks
from jfde.numerics.newton import newton


def march(window: Window) -> Array:
    """The solution of a window whose length is a whole number of blocks."""

    def advance(past: Past, rows: tuple[Any, Array]) -> tuple[Past, Array]:
        block = dataclasses.replace(window, past=past, contexts=rows[0], source=rows[1])
        ys = march_block(block)
        return block.past_after(ys), ys

    rows = in_groups((window.contexts, window.source), BLOCK)
    return lax.scan(advance, window.past, rows)[1].reshape(window.source.shape)


def march_block(block: Window) -> Array:
    """The solution of a short window.

    One array holds the load on the steps still to come, and behind it the values found so far.
    With so little state, XLA compiles the loop of a simple scalar equation as a single kernel.
    """
    known = block.known()
    ahead = block.scheme.kernel.within[1 : len(known)]
    rows = np.arange(len(ahead), dtype=np.int8)[:, None]

    weights = block.stepper.weights

    def explicit(y: Array, f_old: Array, f_now: Array) -> Array:
        return block.standstill(y) + weights.f_now * f_now + weights.f_old * f_old

    def step(state: tuple[Array, ...], context: Any) -> tuple[tuple[Array, ...], None]:
        queue, waiting, y, f_now, terms = state
        increment = _increment(block, context, queue[0] + terms, y)
        y += increment
        pending = queue[1:] - jnp.where(rows < waiting, ahead * increment, 0)
        queue, f_new = jnp.concatenate([pending, y[None]]), block.force(context, y)
        return (queue, waiting - 1, y, f_new, explicit(y, f_now, f_new)), None

    y, (f_old, f_now) = block.past.ys[-1], block.past.fs
    start: tuple[Array, ...] = (known, jnp.int8(len(ahead)), y, f_now, explicit(y, f_old, f_now))
    return lax.scan(step, start, block.contexts, len(known))[0][0]


def _increment(block: Window, context: Any, explicit: Array, y: Array) -> Array:
    """The change of y over one step."""
    weights, inverse = block.stepper.weights, block.stepper.inverse
    if not block.scheme.method.implicit_in_f:
        return blocks.apply(inverse, explicit)

    def residual(new: Array) -> Array:
        return new - y - blocks.apply(inverse, explicit + weights.f_new * block.force(context, new))

    return newton(residual, y) - y


def in_groups(rows: Any, size: int) -> Any:
    """Split the leading axis of every leaf into groups of `size` rows."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)
