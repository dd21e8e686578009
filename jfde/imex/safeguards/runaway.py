"""Finding where a solution runs away from the truth, while its numbers are still finite.

Runaway growth makes the solution rough. So do harmless things, such as a jump in f, so rough
nodes are only suspects for the probe. Growth that is faster than even the finest step leaves no
roughness, as implicit steps damp it; for that, the first node is probed at smaller steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.imex.safeguards.probe import Suspect, judge, rates
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.mesh import BLOCK, Mesh

_ROUGH = 5e-4  # third difference over size; a sawtooth of 6e-5 or 80 steps per period
_CHUNK = 256  # nodes; each chunk that is rough has at least one suspect
_ZOOM = 4.0  # between the step sizes at which the first node is probed


class Finding(NamedTuple):
    """A status, and the first node that it spoils."""

    code: Array
    node: Array


class _Search(NamedTuple):
    zooms: Array  # still to take at the first node
    node: Array  # the last one examined
    bar: Array  # its roughness, or zero at the start of a chunk
    code: Array


def _third_difference(us: Array) -> Array:
    return us[3:] - 3 * us[2:-1] + 3 * us[1:-2] - us[:-3]


def roughness(mesh: Mesh, us: Array, threshold: float = _ROUGH) -> Array:
    """For each node, the largest third difference that ends there and is above `threshold`
    times its component's size, or else zero."""
    size = jnp.maximum(jnp.maximum(abs(us[3:]), abs(us[2:-1])), abs(us[1:-2]))
    third = abs(_third_difference(us))
    rough = jnp.pad(jnp.max(jnp.where(third > threshold * size, third, 0), axis=1), (3, 0))
    # Just after a change of level, the stencil spans two step sizes.
    uneven = np.isin(np.arange(mesh.first_nodes[-1] + 3), mesh.first_nodes[:, None] + [1, 2])
    return jnp.where(jnp.pad(uneven, (0, len(rough) - len(uneven))), 0, rough)[: len(us)]


def first_runaway(grid: Grid, us: Array) -> Finding:
    """The first node at which the scheme is unstable or outrun by the solution."""
    scores = roughness(grid.mesh, us)
    scores = jnp.pad(scores, (0, -len(scores) % _CHUNK)).reshape(-1, _CHUNK)
    rough_chunks, sizes = jnp.any(scores > 0, axis=1), jnp.max(abs(us), axis=1)
    noise = jnp.asarray(np.sin(np.arange(1, us.shape[1] + 1) ** 2.0), us.dtype)
    # A slope that is infinite at y0 falls too fast over the first steps to be taken as frozen.
    slope = jax.jvp(lambda u: grid.system.f(grid.time(grid.mesh.sizes[0]), u), (us[0],), (noise,))[
        1
    ]
    first = jnp.where(jnp.all(jnp.isfinite(slope)), 1, min(BLOCK, len(us) - 1))

    def examine(search: _Search) -> _Search:
        zooming = search.zooms > 0
        node, bar = _next_suspect(scores, rough_chunks, search)
        node, bar = jnp.where(zooming, first, node), jnp.where(zooming, 0, bar)
        wiggle = _third_difference(us[jnp.maximum(node + np.arange(-3, 1), 0)])[0]
        # Between chunks there is no suspect, and a zero impulse has no gain.
        impulse = jnp.where(zooming, noise, jnp.where(bar > 0, wiggle / jnp.max(abs(wiggle)), 0))
        code = judge(grid, us, sizes, Suspect(node, impulse, _ZOOM**-search.zooms))
        forgiven = (code == Status.UNSTABLE) & _is_forgotten(grid.mesh, node, bar, sizes)
        return _Search(jnp.maximum(search.zooms - 1, 0), node, bar, jnp.where(forgiven, 0, code))

    def unfinished(search: _Search) -> Array:
        return (search.code == Status.SUCCESS) & (search.node < len(us))

    start = _Search(_zooms(grid, us, first, noise), first - 1, jnp.zeros(()), jnp.array(0))
    end = lax.while_loop(unfinished, examine, start)
    return Finding(end.code, end.node)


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


def _zooms(grid: Grid, us: Array, first: Array, noise: Array) -> Array:
    """How often the finest step must shrink to resolve every rate at the first node."""
    if not grid.mesh.levels:
        return jnp.zeros(())  # the paper's scheme is taken as it is
    alpha = grid.system.alpha
    gains = abs(grid.step_size(0) ** alpha * rates(grid, us, first, noise)[1])
    # Near order 0 a component is algebraic, and no step changes its gain.
    needed = jnp.log(gains / 0.25) / (alpha * np.log(_ZOOM))
    most = -np.finfo(gains.dtype).minexp / 8
    return jnp.minimum(jnp.ceil(jnp.max(jnp.where((alpha > 0.02) & (needed > 0), needed, 0))), most)


def _is_forgotten(mesh: Mesh, node: Array, score: Array, sizes: Array) -> Array:
    """Whether a wobble is too early and too small to reach any output; it weighs s / t at t."""
    position = mesh.position(node)
    return (position < mesh.earliest) & (score * position < _ROUGH * mesh.earliest * sizes[0])
