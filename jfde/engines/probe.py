"""Finding growth that the scheme invents or cannot follow, while the numbers are still finite.

Such growth makes the solution rough. So do harmless things, such as a jump in f. Rough nodes are
therefore only suspects: at each, the scheme is linearised, frozen and run on, and it stands
accused only if that run grows in a way that its steps do not resolve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde import blocks
from jfde.engines.grid import Grid
from jfde.engines.march import march
from jfde.result import Status
from jfde.scheme.mesh import Mesh
from jfde.scheme.methods import Method

_ROUGH = 5e-4  # third difference over size; a sawtooth of 6e-5 or 80 steps per period
_HARMLESS_GAIN = 0.1  # of h^alpha |df/dy|; the stability limit is above 0.3 at every order
_CHUNK = 256  # nodes; each chunk that is rough has at least one suspect
_PROBE_STEPS = 128


class Finding(NamedTuple):
    """A status, and the first node that it spoils."""

    code: Array
    node: Array


def _third_difference(us: Array) -> Array:
    return us[3:] - 3 * us[2:-1] + 3 * us[1:-2] - us[:-3]


def roughness(mesh: Mesh, us: Array, threshold: float = _ROUGH) -> Array:
    """For each node, the largest third difference that ends there and is above `threshold`
    times its component's size, or else zero."""
    padded = jnp.pad(us, ((3, 0), (0, 0)))
    third, size = abs(_third_difference(padded)), abs(padded)
    size = jnp.maximum(jnp.maximum(size[3:], size[2:-1]), jnp.maximum(size[1:-2], size[:-3]))
    rough = jnp.max(jnp.where(third > threshold * size, third, 0), axis=1)
    uneven = np.append(mesh.first_nodes[:, None] + [1, 2], 0)  # the stencil spans two step sizes
    return rough.at[uneven].set(0, mode="drop")


class _Search(NamedTuple):
    node: Array  # the last one examined
    bar: Array  # its roughness, or zero at the start of a chunk
    code: Array


def first_runaway(grid: Grid, us: Array) -> Finding:
    """The first node at which the scheme is unstable or outrun by the solution."""
    scores = roughness(grid.mesh, us)
    scores = jnp.pad(scores, (0, -len(scores) % _CHUNK)).reshape(-1, _CHUNK)
    chunks, offsets = jnp.arange(len(scores)), jnp.arange(_CHUNK)
    rough_chunks = jnp.any(scores > 0, axis=1)
    sizes = jnp.max(abs(us), axis=1)

    def examine(search: _Search) -> _Search:
        chunk, offset = jnp.divmod(search.node, _CHUNK)
        suspects = (offsets > offset) & (scores[chunk] > 2 * search.bar)
        found, offset = jnp.any(suspects), jnp.argmax(suspects)
        node = chunk * _CHUNK + offset
        code = _judge(grid, us, sizes, node, found)
        next_chunk = jnp.min(jnp.where(rough_chunks & (chunks > chunk), chunks, len(chunks)))
        node = jnp.where(found, node, next_chunk * _CHUNK)
        return _Search(node, jnp.where(found, scores[chunk, offset], 0), code)

    def unfinished(search: _Search) -> Array:
        return (search.code == Status.SUCCESS) & (search.node < len(us))

    end = lax.while_loop(unfinished, examine, _Search(jnp.array(0), jnp.zeros(()), jnp.array(0)))
    return Finding(end.code, end.node)


def _judge(grid: Grid, us: Array, sizes: Array, node: Array, found: Array) -> Array:
    """The verdict on one suspect."""
    mesh, system = grid.mesh, grid.system
    recent = us[jnp.maximum(node + np.arange(-3, 1), 0)]
    wiggle = _third_difference(recent)[0]
    wiggle /= jnp.max(abs(wiggle))
    stepper, position = grid.stepper(mesh.level(node - 1)), mesh.position(node)
    t, u = grid.time(position), recent[-1]

    def gain(rate: Array) -> Array:
        return jnp.max(abs(stepper.weights.scale * rate))

    response = jax.jvp(lambda u: system.f(t, u), (u,), (wiggle,))[1]
    explicit = 0 if grid.scheme.method.implicit_in_f else gain(response)
    total = gain(response + blocks.apply(system.lam, wiggle))
    rising = sizes[node] > sizes[node - 1]
    suspect = found & ((explicit > _HARMLESS_GAIN) | (rising & (total > _HARMLESS_GAIN)))

    def probe() -> Array:
        window = grid.window(stepper, grid.initial_past(), jnp.full(_PROBE_STEPS, t))
        frozen = jnp.broadcast_to(u, window.source.shape)
        run = march(window.linearised(frozen, window.source.at[0].set(wiggle)))
        earlier = jnp.arange(len(sizes)) <= mesh.node_before(position / 2)
        e_folds = jnp.log(sizes[node] / jnp.max(jnp.where(earlier, sizes, 0)))
        return _verdict(run, e_folds, grid.scheme.method)

    return lax.cond(suspect, probe, lambda: jnp.array(0))


def _verdict(run: Array, e_folds: Array, method: Method) -> Array:
    """Judge the frozen scheme's response to an impulse.

    `e_folds` is how much the solution itself has lately grown.
    """
    size = jnp.max(abs(run), axis=1)
    end = jnp.sum(jnp.cumprod(size < jnp.finfo(size.dtype).max ** 0.25))
    steps = jnp.arange(len(run))
    late = (steps < end) & (4 * steps >= 3 * end)
    middle = (2 * steps < end) & (4 * steps >= end)

    def peak(values: Array, where: Array) -> Array:
        return jnp.max(jnp.where(where, values, 0))

    def late_difference(n: int) -> Array:
        difference = jnp.max(abs(jnp.diff(run, n, axis=0)), axis=1)
        return peak(difference, late[n:]) / peak(size, late)

    # The run behaves like exp(mu k): `growth` is the real part of mu and `rate` near its size.
    growth = jnp.log(peak(size, late) / peak(size, middle)) / (end / 2)
    rate = jnp.sqrt(late_difference(2))
    # A step makes an error near rate^(p + 2), for as many steps as the growth has lasted.
    error = rate ** (method.p + 2) * e_folds / growth
    unresolved = (rate > 0.4) | ((e_folds > 1) & (error > 1))
    runaway = (end < len(run)) | ((growth > 1e-3) & unresolved)
    last, before = run[jnp.maximum(end - 1, 1)], run[jnp.maximum(end - 2, 0)]
    steady = jnp.vdot(before, last).real > 0.9 * jnp.linalg.norm(before) * jnp.linalg.norm(last)
    is_blow_up = steady | method.implicit_in_f
    return jnp.where(runaway, jnp.where(is_blow_up, Status.BLOW_UP, Status.UNSTABLE), 0).astype(int)
