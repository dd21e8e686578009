"""Solving a window step by step: near history directly, far history once per block."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.imex.scheme.branch import ImplicitStep
from jfde.imex.scheme.history import Past
from jfde.imex.scheme.mesh import BLOCK
from jfde.imex.scheme.window import Force, Stepper, Window
from jfde.linalg.jacobians import Sparsity, block_jacobian
from jfde.linalg.matrices import Blocks, Matrix, added
from jfde.numerics.newton import newton


def march(window: Window) -> Array:
    """The solution of a window whose length is a whole number of blocks."""

    def advance(past: Past, rows: tuple[Any, Array]) -> tuple[Past, Array]:
        block = dataclasses.replace(window, past=past, contexts=rows[0], source=rows[1])
        ys = march_block(block)
        return block.past_after(ys), ys

    rows = in_groups((window.contexts, window.source), BLOCK)
    return lax.scan(advance, window.past, rows)[1].reshape(window.source.shape)


class _Queued(NamedTuple):
    """One array holds the load on the steps still to come, and behind it the values found so far.
    With so little state, XLA compiles the loop of a simple scalar equation as a single kernel."""

    queue: Array
    waiting: Array
    y: Array
    f: Array
    explicit: Array  # the terms of the next step in y and f


def march_block(block: Window) -> Array:
    """The solution of a short window."""
    first, step = stepping(block)
    return lax.scan(lambda *x: (step(*x), None), first, block.contexts, len(block.source))[0].queue


def stepping(block: Window) -> tuple[_Queued, Callable[[_Queued, Any], _Queued]]:
    """The state before a short window, and the step from one state and a context to the next."""
    known, weights, solve = block.known(), block.stepper.weights, _step_solver(block)
    ahead = block.scheme.kernel.within[1 : len(known)]
    rows = np.arange(len(ahead), dtype=np.int8)[:, None]

    def explicit(y: Array, f_old: Array, f_now: Array) -> Array:
        return block.standstill(y) + weights.f_now * f_now + weights.f_old * f_old

    def step(old: _Queued, context: Any) -> _Queued:
        increment = solve(context, old.queue[0] + old.explicit, old.y)
        y, load = old.y + increment, ahead * block.scheme.weighed(increment)
        queue = jnp.concatenate([old.queue[1:] - jnp.where(rows < old.waiting, load, 0), y[None]])
        f = block.force(context, y)
        return _Queued(queue, old.waiting - 1, y, f, explicit(y, old.f, f))

    y, (f_old, f_now) = block.past.ys[-1], block.past.fs
    return _Queued(known, jnp.int8(len(ahead)), y, f_now, explicit(y, f_old, f_now)), step


def _step_solver(block: Window) -> Callable[[Any, Array, Array], Array]:
    """From a context, the known terms and y to the change of y over one step."""
    stepper, scheme = block.stepper, block.scheme
    if not scheme.method.implicit_in_f:
        return lambda context, explicit, y: stepper.solve(explicit)
    whole = stepper if scheme.sparsity is None else _with_jacobian(block, scheme.sparsity)

    def increment(context: Any, explicit: Array, y: Array) -> Array:
        def residual(new: Array) -> Array:
            terms = explicit + stepper.weights.f_new * block.force(context, new)
            if whole is stepper:
                return new - y - stepper.solve(terms)
            return whole.solve(stepper.pencil(new - y) - terms)

        if scheme.branch is None:
            return newton(residual, y) - y
        scale, is_first = (
            stepper.weights.f_new,
            ~jnp.any(block.past.amplitudes) & jnp.all(y == block.past.ys[0]),
        )
        rest = explicit / scale - scheme.lam(y)
        step = lax.stop_gradient(
            ImplicitStep(Partial(_forced, block.force, context, rest), y, scale)
        )
        return newton(residual, y, functools.partial(scheme.branch.corrected, step, is_first)) - y

    return increment


def _forced(force: Force, context: Any, rest: Array, u: Array) -> Array:
    return force(context, u) + rest


def _with_jacobian(block: Window, sparsity: Sparsity) -> Stepper:
    """A preconditioner that has f's Jacobian at the start of the block."""
    block, y = lax.stop_gradient((block, block.past.ys[-1]))
    context = jax.tree.map(lambda rows: rows[0], block.contexts)
    of_f = jax.linearize(lambda y: block.force(context, y), y)[1]
    if sparsity.block and isinstance(block.scheme.lam, Blocks):
        own: Matrix = block_jacobian(lambda x: of_f(x.astype(y.dtype)), sparsity.block, len(y))
    else:
        own = sparsity.jacobian(of_f, y.dtype)
    return Stepper(block.stepper.weights, added(own, block.scheme.lam, len(y)), block.scheme)


def in_groups(rows: Any, size: int) -> Any:
    """Split the leading axis of every leaf into groups of `size` rows."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), rows)
