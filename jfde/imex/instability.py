"""Failure where a solution runs away from the truth, while its numbers are still finite.

Instability and blow-up make a solution rough: its third differences grow. So do harmless things,
such as a jump in f, so a rough node is only a suspect. To test it, the scheme is linearised there,
frozen, and run on from an impulse. If the response grows like exp(mu k) with a mu that the steps do
not resolve, the solve fails. That needs no eigenvalues and no Jacobian matrix, so it works at any
size and on any device.

Growth that is faster than even the finest step leaves no roughness, as implicit steps damp it. For
that, the first node is tested at ever smaller steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.imex.history import Past
from jfde.imex.march import march_block
from jfde.imex.mesh import BLOCK, Mesh
from jfde.imex.window import Grid, Stepper
from jfde.linalg.matrices import irregular, row_sizes
from jfde.tracing.transforms import when

_HARMLESS_GAIN = 0.1  # of h^alpha |df/dy|; the stability limit is above 0.3 at every order
_PROBE_STEPS, _PROBE_BLOCK = 128, 8  # enough for a growth of `_LEAST_GROWTH` to show
# Of mu, for one step
_LEAST_GROWTH, _CLEAR_GROWTH = 1e-3, 0.02
_RESOLVED, _BARELY_RESOLVED = 0.4, 0.7  # the size up to which the scheme follows exp(mu k)
_MOST_ERROR = 0.3  # relative, that the steps may have gathered while the solution grew
_STEADY = 0.9  # the cosine between two steps of a response that blows up, and does not flip
_FAR_STEEPER = 10.0  # the slope of f at a neighbour, which is then tested in place of the suspect
_ALGEBRAIC = 0.02  # the order below which no step changes the gain
_RESOLVING_GAIN = 0.25  # down to which the first node's step is shrunk
_ROUGH = 5e-4  # third difference over size; a sawtooth of 6e-5 or 80 steps per period
_CHUNK = 256  # nodes; each chunk that is rough has at least one suspect
_ZOOM = 4.0  # between the step sizes at which the first node is probed


class Suspect(NamedTuple):
    """A node to test."""

    node: Array
    u: Array
    impulse: Array
    shrink: Array  # of the node's step; below 1 it looks at scales that the mesh never takes


class Response(NamedTuple):
    """The frozen run, seen as exp(mu k)."""

    growth: Array  # the real part of mu; infinite if the run overflows
    rate: Array  # near the size of mu
    steady: Array  # whether it keeps its direction from step to step


def rates(grid: Grid, suspect: Suspect) -> tuple[Array, Array]:
    """How f, and how lam y + f, respond to the impulse, over the mass."""
    t, system = grid.time(grid.mesh.position(suspect.node)), grid.system
    of_f = jax.jvp(lambda u: system.f(t, u), (suspect.u,), (suspect.impulse,))[1]
    both = of_f, of_f + system.lam(suspect.impulse)
    if system.mass is None:
        return both
    masses = row_sizes(system.mass, len(of_f))
    return both[0] / masses, both[1] / masses


def judge(grid: Grid, sizes: Array, suspect: Suspect) -> Array:
    """A `Status` for the suspect. `sizes` holds that of the solution at each node."""
    node, method = suspect.node, grid.scheme.method
    step = grid.step_size(grid.mesh.level(node - 1)) * suspect.shrink
    weights = method.weights(grid.system.alpha, step)
    gains = [jnp.max(abs(weights.scale * rate)) for rate in rates(grid, suspect)]
    feeds_back = (gains[0] > _HARMLESS_GAIN) & (not method.implicit_in_f)
    rises = (gains[1] > _HARMLESS_GAIN) & (sizes[node] > sizes[node - 1])
    unseen = suspect.shrink < 1

    def probe() -> Array:
        response = _respond(grid, Stepper(weights, grid.system.lam, grid.scheme), suspect)
        halfway = grid.mesh.node_before(grid.mesh.position(node) / 2)
        earlier = jnp.max(jnp.where(jnp.arange(len(sizes)) <= halfway, sizes, 0))
        outruns = _outruns_the_steps(response, jnp.log(sizes[node] / earlier), method.order)
        # At a step that the mesh never takes, only resolved growth counts: that is the equation's.
        true_growth = (response.growth > _CLEAR_GROWTH) & (response.rate < _BARELY_RESOLVED)
        is_blow_up = response.steady | ~feeds_back | unseen
        code = jnp.where(is_blow_up, Status.BLOW_UP, Status.UNSTABLE)
        return jnp.where(jnp.where(unseen, true_growth, outruns), code, 0).astype(int)

    return when(feeds_back | rises | unseen, probe, jnp.zeros((), int))


def _outruns_the_steps(response: Response, e_folds: Array, order: int) -> Array:
    """Whether a mode grows that the steps do not resolve, given the solution's recent growth."""
    # A step makes an error near rate^(order + 1), for as many steps as the growth has lasted.
    error = response.rate ** (order + 1) * e_folds / response.growth
    unresolved = (response.rate > _RESOLVED) | ((e_folds > 1) & (error > _MOST_ERROR))
    return (response.growth == jnp.inf) | ((response.growth > _LEAST_GROWTH) & unresolved)


def _respond(grid: Grid, stepper: Stepper, suspect: Suspect) -> Response:
    times = jnp.full(_PROBE_BLOCK, grid.time(grid.mesh.position(suspect.node)))
    window = grid.window(stepper, grid.initial_past(), grid.contexts(times), _PROBE_BLOCK)
    window = window.linearised(jnp.broadcast_to(suspect.u, window.source.shape), window.source)
    impulse = grid.scheme.weighed(suspect.impulse)

    def advance(past: Past, steps: Any) -> tuple[Past, Any]:
        """Only a few numbers are kept of each step, as the system may be large."""
        source = jnp.where(steps[:, None] == 0, impulse, 0)
        block = dataclasses.replace(window, past=past, source=source)
        run = jnp.concatenate([past.ys[1:], march_block(block)])
        squares = jnp.sum(abs(run) ** 2, axis=1)
        overlaps = jnp.sum((run[1:-1].conj() * run[2:]).real, axis=1)
        steady = overlaps > _STEADY * jnp.sqrt(squares[1:-1]) * jnp.sqrt(squares[2:])
        size, bend = (jnp.max(abs(x), axis=1) for x in (run[2:], jnp.diff(run, 2, axis=0)))
        return block.past_after(run[2:]), (size, bend, steady)

    steps = np.arange(_PROBE_STEPS).reshape(-1, _PROBE_BLOCK)
    size, bend, steady = map(jnp.ravel, lax.scan(advance, window.past, steps)[1])
    quarters = jnp.max(size.reshape(4, -1), axis=1)
    end = jnp.argmin(jnp.append(size < jnp.finfo(size.dtype).max ** 0.25, False))
    growth = jnp.log(quarters[3] / quarters[1]) / (_PROBE_STEPS / 2)
    rate = jnp.sqrt(jnp.max(bend[2 - _PROBE_STEPS // 4 :]) / quarters[3])
    return Response(
        jnp.where(end < len(size), jnp.inf, growth), rate, steady[jnp.maximum(end - 1, 1)]
    )


class Failure(NamedTuple):
    """A status, which is zero if nothing has failed, and the first node that it spoils."""

    code: Array
    node: Array

    @classmethod
    def none(cls) -> "Failure":
        return cls(jnp.zeros((), int), jnp.zeros((), int))


class NodeValues(NamedTuple):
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


def first_instability(
    grid: Grid, run: NodeValues, bar: Array, wanted: Array
) -> tuple[Failure, Array]:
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
        u = jnp.where(zooming, us[row], _steepest(grid, us, row, node, impulse))
        code = judge(grid, run.sizes, Suspect(node, u, impulse, _ZOOM**-search.zooms))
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
    return Failure(end.code, run.first + end.node), end.bar


def _steepest(grid: Grid, us: Array, row: Array, node: Array, impulse: Array) -> Array:
    """The value in this row, unless f is far steeper at one of the three before. An explicit step
    can overshoot up an exponential, and be thrown from there to where f is flat and all is calm."""
    if grid.layer_indicators is None or grid.layer_indicators.is_polynomial:
        return us[row]
    t, recent = grid.time(grid.mesh.position(node)), us[jnp.maximum(row - np.arange(4), 1)]
    slopes = jax.vmap(lambda u: jax.jvp(lambda u: grid.system.f(t, u), (u,), (impulse,))[1])(recent)
    gains = jnp.max(abs(slopes), axis=1) * np.array([_FAR_STEEPER, 1, 1, 1])
    return recent[jnp.argmax(jnp.nan_to_num(gains, posinf=0))]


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
    needed = jnp.log(gains / _RESOLVING_GAIN) / (alpha * np.log(_ZOOM))
    most = -np.finfo(gains.dtype).minexp / 8
    return jnp.minimum(
        jnp.ceil(jnp.max(jnp.where((alpha > _ALGEBRAIC) & (needed > 0), needed, 0))), most
    )


def _is_forgotten(mesh: Mesh, node: Array, score: Array, sizes: Array) -> Array:
    """Whether a wobble is too early and too small to reach any output; it weighs s / t at t."""
    position = mesh.position(node)
    return (position < mesh.earliest) & (score * position < _ROUGH * mesh.earliest * sizes[0])
