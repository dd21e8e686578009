"""Deciding whether a fixed-step solve is to be believed, and if not, from where and why.

Fixed steps have no error estimate, so the finished values are searched for each known way to fail:
instability, numbers that are not finite, a step that leaps a pole or a thin layer of f, a mesh too
coarse for the solution, and a pulse of f that falls between two steps. The earliest one counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.equations.system import System
from jfde.imex.engines import Uniform, WindowLayout
from jfde.imex.instability import Failure, NodeValues, first_instability, roughness
from jfde.imex.mesh import Mesh
from jfde.imex.window import Grid
from jfde.linalg.direct import Pencil
from jfde.linalg.matrices import Blocks, as_real, from_real, irregular
from jfde.numerics.layers import find_leap
from jfde.numerics.roots import first_switch
from jfde.support.machine import roundoff
from jfde.tracing.decisions import Decisions, decisions_on_time
from jfde.tracing.traced import PartiallyEvaluated

_CHUNK = 256  # steps, in each of which the first few zeros are looked at
Forces = Callable[[Array], Array]
"""f at a vector of positions, counted in steps from t0, for one fixed state."""
_SAMPLES = 2**13  # over the interval, and fewer for a wide state
_MOST_SWITCHES = 128  # that are examined, which bounds the time for a periodic f
_LOW_PULSE = 1e-6  # of the solution; a pulse this low would not matter even over a whole step
_COARSE = 2e-3  # third difference over size, as of 50 steps per period
_NEGLIGIBLE = 1e-4  # of the solution's peak, below which roughness does not count
_MANY = 0.1  # of the steps; a few rough ones may be jumps in f, but more mean aliasing
_NARROW = 1000  # steps; the edges of a shorter pulse put an error of more than 1e-3 into it


def diagnose(grid: Grid, us: Array, layout: WindowLayout, uniform: Uniform) -> Failure:
    """The earliest failure among the values `us` at all nodes; on success, the node count."""
    failure = failure_among(grid, us)
    if not layout.engine.accepts_march:
        failure = _with_picard_failure(failure, layout, uniform, len(us) - len(uniform.ys))
    return or_invalid(grid, failure)


def failure_among(grid: Grid, us: Array) -> Failure:
    """Noise makes every node rough, so it has a test of its own in place of the probe."""
    run = NodeValues(us, 0, jnp.max(abs(us), axis=1))
    if grid.system.noise is not None:
        return _first_non_finite(grid, run)
    return first_failure(grid, run, jnp.zeros(()), jnp.array(True))[0]


def first_failure(grid: Grid, run: NodeValues, bar: Array, wanted: Array) -> tuple[Failure, Array]:
    """The arguments are those of `first_instability`."""
    unstable, bar = first_instability(grid, run, bar, wanted)
    failure = _earlier(unstable, first_leaping_step(grid, run))
    return _earlier(failure, _first_non_finite(grid, run)), bar


def or_invalid(grid: Grid, failure: Failure) -> Failure:
    system = grid.system
    valid = system.valid & system.is_finite & (grid.span > 0) & jnp.isfinite(grid.span)
    refusal = jnp.where(valid, _is_singular(grid) * Status.SINGULAR_MASS, Status.INVALID_INPUT)
    code = jnp.where(refusal == 0, failure.code, refusal)
    return Failure(code, jnp.where(code == 0, grid.mesh.nodes, failure.node * (refusal == 0)))


def _is_singular(grid: Grid) -> Array:
    mass, u0 = grid.system.mass, grid.system.u0
    if mass is None:
        return jnp.array(False)
    pencil = Pencil(jnp.ones(1), jnp.zeros(1), Blocks.diagonal(jnp.zeros(1)), mass, len(u0))
    x = jnp.asarray(irregular(u0.shape), u0.dtype)
    return ~(jnp.max(abs(pencil.solve(pencil.factor(), mass(x)) - x)) < roundoff() ** 0.25)


def _earlier(first: Failure, second: Failure) -> Failure:
    use_first = (first.code != 0) & ((second.code == 0) | (first.node <= second.node))
    return Failure(*(jnp.where(use_first, a, b) for a, b in zip(first, second, strict=True)))


def _first_non_finite(grid: Grid, run: NodeValues) -> Failure:
    """Engines leave NaN where they fail; the last good value tells why."""
    row = jnp.argmin(jnp.append(jnp.all(jnp.isfinite(run.us), axis=1), False))
    node, last = run.first + row, run.us[row - 1]
    times = grid.time(grid.mesh.position(node + jnp.arange(-1, 1)))
    f_is_finite = jnp.all(jnp.isfinite(jax.vmap(lambda t: grid.system.f(t, last))(times)))
    huge = jnp.max(abs(last)) > jnp.finfo(last.dtype).max ** 0.1
    is_newton = grid.scheme.method.implicit_in_f | ((node == 1) & (not grid.mesh.levels))
    code = jnp.select(
        [row == len(run.us), huge, ~f_is_finite, is_newton],
        [Status.SUCCESS, Status.BLOW_UP, Status.F_NOT_FINITE, Status.NEWTON_FAILED],
        Status.BLOW_UP,
    )
    return Failure(code, node)


def _with_picard_failure(
    failure: Failure, layout: WindowLayout, uniform: Uniform, offset: int
) -> Failure:
    """Blame Picard for the first window that it left to the march, unless the march failed too."""
    failed = uniform.efforts.marched > 0
    node = offset + layout.length * jnp.argmax(failed)
    blamed = jnp.any(failed) & ((failure.code == 0) | (failure.node > node + layout.length))
    code = jnp.where(uniform.wraps_around, Status.WRAP_AROUND, Status.PICARD_FAILED)
    return Failure(jnp.where(blamed, code, failure.code), jnp.where(blamed, node, failure.node))


def first_leaping_step(grid: Grid, run: NodeValues) -> Failure:
    system, indicators, steps = grid.system, grid.layer_indicators, len(run.us) - 1
    if indicators is None or indicators.is_polynomial:
        return Failure.none()
    length = min(_CHUNK, steps)

    def search(first: Array) -> Array:
        us = as_real(lax.dynamic_slice_in_dim(run.us, first, length + 1))
        times = grid.time(
            grid.mesh.position(jnp.maximum(run.first + first + jnp.arange(len(us)), 1))
        )

        def rate(row: Array, x: Array) -> Array:
            u = from_real(x, jnp.iscomplexobj(run.us))
            return as_real(system.lam(u) + system.f(times[row + 1], u))

        row = find_leap(rate, jax.vmap(indicators)(times, us), us)
        return jnp.where(row < length, first + row, steps)

    row = jnp.min(lax.map(search, jnp.minimum(jnp.arange(0, steps, length), steps - length)))
    code = Status.NEWTON_FAILED if grid.scheme.method.implicit_in_f else Status.UNSTABLE
    return Failure(jnp.where(row < steps, code, 0), run.first + row + 1)


def coarseness(mesh: Mesh, values: Array, first: Any) -> Array:
    """The roughness that shows a mesh to be too coarse."""
    return roughness(mesh, values, first, threshold=_COARSE)


def or_unresolved(failure: Failure, mesh: Mesh, scores: Array, sizes: Array) -> Failure:
    """Fail if many uniform steps are rough."""
    start = sum(mesh.levels)
    rough = scores[start:] > _NEGLIGIBLE * jnp.max(sizes[start:])
    return _or(failure, jnp.mean(rough) > _MANY, Status.UNRESOLVED, start + jnp.argmax(rough))


def or_lost_pulse(failure: Failure, mesh: Mesh, position: Array) -> Failure:
    """`position` is infinite if no pulse is lost."""
    node = mesh.node_before(jnp.minimum(position, mesh.steps)) + 1
    return _or(failure, jnp.isfinite(position), Status.MISSED_PULSE, node)


def _or(failure: Failure, holds: Array, status: Status, node: Array) -> Failure:
    fails = (failure.code == 0) & holds
    return Failure(jnp.where(fails, status, failure.code), jnp.where(fails, node, failure.node))


class Pulses(NamedTuple):
    """The first of each kind, in steps from t0; infinity if there is none."""

    lost: Array
    narrow: Array


def find_pulses(system: System, t0: Array, t1: Array, steps: int, us: Array) -> Pulses | None:
    """None if there is no need to look."""
    force = PartiallyEvaluated(system.f, t0, system.u0)
    if not force.depends_on_time:
        return None
    switches, unanalysed = decisions_on_time(system.f, t0, system.u0)
    samples = min(_SAMPLES, 64 * _SAMPLES // len(system.u0)) * (1 + unanalysed.time) // steps
    if not switches.size and samples < 2:
        return None
    h, u = (t1 - t0) / steps, jnp.where(jnp.isfinite(us[-1]), us[-1], system.u0)

    def forces(positions: Array) -> Array:
        return as_real(force.along(t0 + h * jnp.clip(positions, 1e-3, steps), u))

    least = _LOW_PULSE * jnp.nanmax(abs(us)) / jnp.max(h**system.alpha)
    found = Pulses(jnp.array(jnp.inf), jnp.array(jnp.inf))
    if switches.size:
        found = _at_switches(switches, u, forces, t0, t1, h, least)
    if samples >= 2:
        found = found._replace(
            lost=jnp.minimum(found.lost, _between(forces, steps, samples, least))
        )
    return found


def _stands_out(inside: Array, nodes: Array, least: Array) -> Array:
    """Whether values leave the range of the nodes around them by more than that range is wide.

    Both have their points on the last axis but one, and the components on the last.
    """
    low, high = jnp.min(nodes, axis=-2), jnp.max(nodes, axis=-2)
    beyond = jnp.maximum(jnp.max(inside, axis=-2) - high, low - jnp.min(inside, axis=-2))
    return jnp.any(beyond > high - low + least + 64 * roundoff() * abs(high), axis=-1)


def _between(forces: Forces, steps: int, samples: int, least: Array) -> Array:
    values = forces(jnp.arange(-samples, (steps + 3) * samples) / samples)
    values = values.reshape(steps + 4, samples, -1)
    nodes = jnp.stack([values[k : k + steps, 0] for k in range(4)], axis=1)
    lost = _stands_out(values[1 : steps + 1], nodes, least)
    return jnp.min(jnp.where(lost, np.arange(steps), jnp.inf))


class _PulseSearch(NamedTuple):
    time: Array
    edge: Array  # the position of the latest discontinuity
    found: Pulses
    visited: Array


def _at_switches(
    switches: Decisions, u: Array, forces: Forces, t0: Array, t1: Array, h: Array, least: Array
) -> Pulses:
    nudge = 16 * roundoff() * (abs(t0) + abs(t1))

    def visit(search: _PulseSearch) -> _PulseSearch:
        time = first_switch(switches, (u,), search.time + nudge, t1 - nudge, nudge / 8)
        at = (time - t0) / h
        around = jnp.concatenate(
            [
                at + nudge / h * np.array([-1, 1]),
                jnp.floor(at) + np.arange(-1, 3),
                at + np.array([-16, -8, 8, 16]),
            ]
        )
        sides, nodes, far = jnp.split(forces(around), [2, 6])
        is_edge = jnp.any(abs(sides[1] - sides[0]) > least + 1e-3 * jnp.ptp(nodes, axis=0))
        is_spike = _stands_out(sides, far, least + 10 * jnp.max(jnp.ptp(far, axis=0)))
        narrow = jnp.where(is_edge & (at - search.edge < _NARROW), search.edge, jnp.inf)
        found = Pulses(
            jnp.minimum(
                search.found.lost, jnp.where(_stands_out(sides, nodes, least), at, jnp.inf)
            ),
            jnp.minimum(search.found.narrow, jnp.where(is_spike, at, narrow)),
        )
        return _PulseSearch(time, jnp.where(is_edge, at, search.edge), found, search.visited + 1)

    never = jnp.array(jnp.inf)
    start = _PulseSearch(t0, -never, Pulses(never, never), jnp.int32(0))
    return lax.while_loop(
        lambda s: (s.time < t1) & (s.visited < _MOST_SWITCHES), visit, start
    ).found
