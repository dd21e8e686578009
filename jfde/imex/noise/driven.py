"""The march for noise that depends on the state, where each step gives Z at the next."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.imex.engines.march import stepping
from jfde.imex.engines.start import Marching, after_block, block_at, block_rows
from jfde.imex.noise.shift import Driver, Remainder, nearest_step
from jfde.imex.scheme.convolution import joined
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.window import Force
from jfde.support.progress import Monitor


class _Shift(NamedTuple):
    amplitudes: Array
    now: Array  # at the start of the present equal step, which the graded start may cut up
    ahead: Array  # at its end


def driven_march(grid: Grid, driver: Driver, monitor: Monitor) -> tuple[Array, Array]:
    """v at all nodes, and both parts of Z at the equal steps."""
    mesh, u0 = grid.mesh, grid.system.u0
    count = math.ceil((mesh.nodes - 1) / mesh.block)

    def advance(carry: tuple[Marching, _Shift], row: tuple[Any, ...]) -> tuple[Any, Any]:
        monitor.passing(row[0], count, mesh.block)
        return _next_block(grid, driver, *carry, row[1:])

    zeros = jnp.zeros((2, len(u0)), u0.dtype)
    rest = _Shift(jnp.zeros((len(driver.kernel.weights), len(u0)), u0.dtype), zeros, zeros)
    rows = (np.arange(count), *block_rows(mesh, count))
    found = lax.scan(advance, (Marching.start(grid), rest), rows)[1]
    vs, zs = (x.reshape(-1, *x.shape[2:])[: mesh.nodes - 1] for x in found)
    return joined(u0[None], vs), mesh.on_steps(joined(zeros[None], zs))


def _force(force: Force, remainder: Remainder, context: tuple[Any, Array], v: Array) -> Array:
    return remainder.with_force(lambda u: force(context[0], u), v, context[1])


def _next_block(
    grid: Grid, driver: Driver, marching: Marching, shift: _Shift, row: tuple[Any, ...]
) -> tuple[Any, tuple[Array, Array]]:
    block, ends = block_at(grid, marching, row)
    contexts, held = block.contexts, jnp.tile(shift.ahead, (len(ends), 1, 1))
    force = Partial(_force, block.force, driver.remainder)
    block = dataclasses.replace(block, force=force, contexts=(contexts, held))
    first, take_step = stepping(block)

    def step(carry: tuple[Any, _Shift], own: tuple[Any, ...]) -> tuple[Any, Array]:
        (state, shift), (context, start, end) = carry, own
        index = jnp.floor(start).astype(np.int32)
        shift = lax.cond(
            start == index, lambda: _kicked(driver, shift, index, state.y), lambda: shift
        )
        z = jnp.where(nearest_step(end) > index, shift.ahead, shift.now)
        return (take_step(state, (context, z)), shift), z

    (last, shift), zs = lax.scan(
        step, (first, shift), (contexts, jnp.append(row[1], ends[:-1]), ends)
    )
    block = dataclasses.replace(block, contexts=(contexts, zs))
    return (after_block(grid, marching, row, block, last.queue), shift), (last.queue, zs)


def _kicked(driver: Driver, old: _Shift, step: Array, v: Array) -> _Shift:
    kernel, kicks = driver.kernel, driver.kicks(step, driver.draws[step], v + old.ahead.sum(axis=0))
    ahead = (kernel.own * kicks).at[0].add(jnp.sum(kernel.weights * old.amplitudes, axis=0))
    amplitudes = np.exp(-kernel.modes.rates)[:, None] * old.amplitudes + kicks[0]
    return _Shift(amplitudes, old.ahead, ahead)
