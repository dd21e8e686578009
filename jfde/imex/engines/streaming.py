"""The march for a large system with few outputs, which keeps only the nodes around those."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.imex.engines.start import Marching, block_rows, next_block
from jfde.imex.safeguards.diagnosis import first_failure, or_invalid
from jfde.imex.safeguards.resolution import coarseness
from jfde.imex.safeguards.runaway import Finding, Run
from jfde.imex.scheme.grid import Grid
from jfde.support.batching import select
from jfde.support.progress import Monitor


class _Watch(NamedTuple):
    """The safeguards see each block as it passes."""

    finding: Finding
    bar: Array
    recent: Array  # the three values before the block
    sizes: Array  # at every node


def streamed(grid: Grid, nodes: Array, monitor: Monitor) -> tuple[Array, Finding, Any]:
    """The values at these nodes, how far they can be trusted, and the `coarseness` and the size at
    every node."""
    mesh, u0 = grid.mesh, grid.system.u0
    count, fixed = math.ceil((mesh.nodes - 1) / mesh.block), lax.stop_gradient(grid)

    def advance(carry: tuple[Marching, Array, _Watch], row: tuple[Any, ...]) -> tuple[Any, Array]:
        marching, kept, watch = carry
        monitor.passing(row[0], count, mesh.block)
        marching, ys = next_block(grid, marching, row[1:])
        own = nodes - (row[0] * mesh.block + 1)
        kept = jnp.where(((own >= 0) & (own < mesh.block))[:, None], ys[own % mesh.block], kept)
        watch, rough = _watched(fixed, watch, row[0] * mesh.block, lax.stop_gradient(ys))
        return (marching, kept, watch), rough

    first = fixed.system.u0
    sizes = jnp.zeros(count * mesh.block + 1).at[0].set(jnp.max(abs(first)))
    watch = _Watch(Finding.none(), jnp.zeros(()), jnp.tile(first, (3, 1)), sizes)
    start = (Marching.start(grid), jnp.tile(u0, (len(nodes), 1)), watch)
    (_, kept, watch), rough = lax.scan(advance, start, (np.arange(count), *block_rows(mesh, count)))
    profile = (jnp.append(0, rough)[: mesh.nodes], watch.sizes[: mesh.nodes])
    return kept, or_invalid(fixed, watch.finding), profile


def _watched(grid: Grid, old: _Watch, done: Array, ys: Array) -> tuple[_Watch, Array]:
    sizes = lax.dynamic_update_slice_in_dim(old.sizes, jnp.max(abs(ys), axis=1), done + 1, 0)
    run = Run(jnp.concatenate([old.recent, ys]), done - 2, sizes)
    finding, bar = first_failure(grid, run, old.bar, old.finding.code == 0)
    is_first = (old.finding.code == 0) & (finding.code != 0) & (finding.node < grid.mesh.nodes)
    rough = coarseness(grid.mesh, run.us[:, :: grid.system.width], run.first)[3:]
    return _Watch(select(is_first, finding, old.finding), bar, run.us[-3:], sizes), rough
