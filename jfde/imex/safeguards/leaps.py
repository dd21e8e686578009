"""Finding a step that leaps a pole or a thin layer of f, beyond which all may look smooth again."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Status
from jfde.imex.safeguards.runaway import Finding, Run
from jfde.imex.scheme.grid import Grid
from jfde.linalg.vectors import as_real, from_real
from jfde.numerics.layers import first_leap

_CHUNK = 256  # steps, in each of which the first few zeros are looked at


def first_leaping_step(grid: Grid, run: Run) -> Finding:
    system, levels, steps = grid.system, grid.levels, len(run.us) - 1
    if levels is None or levels.is_polynomial:
        return Finding.none()
    length = min(_CHUNK, steps)

    def search(first: Array) -> Array:
        us = as_real(lax.dynamic_slice_in_dim(run.us, first, length + 1))
        times = grid.time(
            grid.mesh.position(jnp.maximum(run.first + first + jnp.arange(len(us)), 1))
        )

        def rate(row: Array, x: Array) -> Array:
            u = from_real(x, jnp.iscomplexobj(run.us))
            return as_real(system.lam(u) + system.f(times[row + 1], u))

        row = first_leap(rate, jax.vmap(levels)(times, us), us)
        return jnp.where(row < length, first + row, steps)

    row = jnp.min(lax.map(search, jnp.minimum(jnp.arange(0, steps, length), steps - length)))
    code = Status.NEWTON_FAILED if grid.scheme.method.implicit_in_f else Status.UNSTABLE
    return Finding(jnp.where(row < steps, code, 0), run.first + row + 1)
