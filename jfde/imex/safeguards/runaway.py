"""Finding where a solution runs away from the truth, while its numbers are still finite.

Runaway growth makes the solution rough. So do harmless things, such as a jump in f, so rough
nodes are only suspects for the probe. Growth that is faster than even the finest step leaves no
roughness, as implicit steps damp it; for that, the first node is probed at smaller steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.imex.safeguards.probe import Suspect, judge, rates
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.mesh import BLOCK, Mesh
from jfde.linalg.vectors import irregular

_ROUGH = 5e-4  # third difference over size; a sawtooth of 6e-5 or 80 steps per period
_CHUNK = 256  # nodes; each chunk that is rough has at least one suspect
_ZOOM = 4.0  # between the step sizes at which the first node is probed


class Finding(NamedTuple):
    """A status, and the first node that it spoils."""

    code: Array
    node: Array

    @classmethod
    def none(cls) -> "Finding":
        return cls(jnp.zeros((), int), jnp.zeros((), int))


class Run(NamedTuple):
    """The values at all nodes, or at a block and the three before it."""

    us: Array
    first: Any  # the node of the first row
    sizes: Array  # at all nodes so far


class _Search(NamedTuple):
    zooms: Array  # still to take at the first node
    node: Array  # the last one examined, counted from the start of the run
    bar: Array  # its roughness, or zero at the start of a chunk
    code: Array


def _third_difference(us: Array) -> Array:
    return us[3:] - 3 * us[2:-1] + 3 * us[1:-2] - us[:-3]


def roughness(mesh: Mesh, us: Array, first: Any, threshold: float = _ROUGH) -> Array:
    """For each node from the `first`, the largest third difference that ends there and is above
    `threshold` times its component's size, or else zero."""
    size = jnp.maximum(jnp.maximum(abs(us[3:]), abs(us[2:-1])), abs(us[1:-2]))
    third = abs(_third_difference(us))
    rough = jnp.pad(jnp.max(jnp.where(third > threshold * size, third, 0), axis=1), (3, 0))
    # Just after a change of level, the stencil spans two step sizes.
    uneven = np.isin(np.arange(mesh.first_nodes[-1] + 4), mesh.first_nodes[:, None] + [1, 2])
    if isinstance(first, int):
        return jnp.where(jnp.pad(uneven[:-1], (0, len(rough) - len(uneven) + 1)), 0, rough)[
            : len(us)
        ]
    return jnp.where(
        jnp.asarray(uneven)[jnp.clip(first + np.arange(len(us)), 0, len(uneven) - 1)], 0, rough
    )


def first_runaway(grid: Grid, run: Run, bar: Array, wanted: Array) -> tuple[Finding, Array]:
    """The first node at which the scheme is unstable or outrun by the solution. `bar` is the
    roughness of the latest suspect, and is returned for the next run."""
    us, is_block = run.us, not isinstance(run.first, int)
    scores = roughness(grid.mesh, us, run.first)
    scores = jnp.pad(scores, (0, -len(scores) % _CHUNK)).reshape(-1, _CHUNK)
    rough_chunks = jnp.any(scores > 0, axis=1)
    noise = jnp.asarray(irregular(us.shape[1:]), us.dtype)
    # A slope that is infinite at y0 falls too fast over the first steps to be taken as frozen.
    t = grid.time(grid.mesh.sizes[0])
    slope = jax.jvp(lambda u: grid.system.f(t, u), (us[0],), (noise,))[1]
    first = jnp.where(jnp.all(jnp.isfinite(slope)), 1 + 2 * is_block, min(BLOCK, len(us) - 1))

    def examine(search: _Search) -> _Search:
        zooming = search.zooms > 0
        row, bar = _next_suspect(scores, rough_chunks, search)
        row, bar = jnp.where(zooming, first, row), jnp.where(zooming, 0, bar)
        wiggle = _third_difference(us[jnp.maximum(row + np.arange(-3, 1), 0)])[0]
        # Between chunks there is no suspect, and a zero impulse has no gain.
        impulse = jnp.where(zooming, noise, jnp.where(bar > 0, wiggle / jnp.max(abs(wiggle)), 0))
        node = run.first + row
        code = judge(grid, run.sizes, Suspect(node, us[row], impulse, _ZOOM**-search.zooms))
        forgiven = (code == Status.UNSTABLE) & _is_forgotten(grid.mesh, node, bar, run.sizes)
        bar = jnp.where(is_block & (row >= len(us)), search.bar, bar)
        return _Search(jnp.maximum(search.zooms - 1, 0), row, bar, jnp.where(forgiven, 0, code))

    def unfinished(search: _Search) -> Array:
        return wanted & (search.code == Status.SUCCESS) & (search.node < len(us))

    def zooms() -> Array:
        return _zooms(grid, Suspect(run.first + first, us[first], noise, jnp.ones(())))

    is_start = run.first <= 0
    count = lax.cond(is_start, zooms, lambda: jnp.zeros(())) if is_block else zooms()
    bar = jnp.where((run.first + 2) % _CHUNK == 0, 0, bar)
    start = _Search(count, jnp.where(is_start, first - 1, 2), bar, jnp.array(0))
    end = lax.while_loop(unfinished, examine, start)
    return Finding(end.code, run.first + end.node), end.bar


def _next_suspect(scores: Array, rough_chunks: Array, search: _Search) -> tuple[Array, Array]:
    """The next node in the chunk that is twice as rough, or the start of the next rough chunk."""
    chunk, offset = jnp.divmod(search.node, _CHUNK)
    suspects = (jnp.arange(_CHUNK) > offset) & (scores[chunk] > 2 * search.bar)
    offset = jnp.argmax(suspects)
    found = suspects[offset]
    chunks = jnp.arange(len(scores))
    next_chunk = jnp.argmax(jnp.append(rough_chunks & (chunks > chunk), True))
    node = jnp.where(found, chunk * _CHUNK + offset, next_chunk * _CHUNK)
    return node, jnp.where(found, scores[chunk, offset], 0)


def _zooms(grid: Grid, first: Suspect) -> Array:
    """How often the finest step must shrink to resolve every rate at the first node."""
    if not grid.mesh.levels:
        return jnp.zeros(())  # the paper's scheme is taken as it is
    alpha = grid.system.alpha
    gains = abs(grid.step_size(0) ** alpha * rates(grid, first)[1])
    # Near order 0 a component is algebraic, and no step changes its gain.
    needed = jnp.log(gains / 0.25) / (alpha * np.log(_ZOOM))
    most = -np.finfo(gains.dtype).minexp / 8
    return jnp.minimum(jnp.ceil(jnp.max(jnp.where((alpha > 0.02) & (needed > 0), needed, 0))), most)


def _is_forgotten(mesh: Mesh, node: Array, score: Array, sizes: Array) -> Array:
    """Whether a wobble is too early and too small to reach any output; it weighs s / t at t."""
    position = mesh.position(node)
    return (position < mesh.earliest) & (score * position < _ROUGH * mesh.earliest * sizes[0])
