"""Testing one node for growth that the scheme invents or cannot follow.

The scheme is linearised there, frozen, and run on from an impulse. That needs no eigenvalues and
no Jacobian matrix, so it works at any size and on any device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Status
from jfde.imex.engines.march import march
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.window import Stepper
from jfde.numerics import blocks

_HARMLESS_GAIN = 0.1  # of h^alpha |df/dy|; the stability limit is above 0.3 at every order
_PROBE_STEPS = 128


class Suspect(NamedTuple):
    """A node to test."""

    node: Array
    impulse: Array
    shrink: Array  # of the node's step; below 1 it looks at scales that the mesh never takes


class Response(NamedTuple):
    """The frozen run, seen as exp(mu k)."""

    growth: Array  # the real part of mu; infinite if the run overflows
    rate: Array  # near the size of mu
    steady: Array  # whether it keeps its direction from step to step


def rates(grid: Grid, us: Array, node: Array, change: Array) -> tuple[Array, Array]:
    """How f, and how lam y + f, respond to a change of the value at `node`."""
    t = grid.time(grid.mesh.position(node))
    of_f = jax.jvp(lambda u: grid.system.f(t, u), (us[node],), (change,))[1]
    return of_f, of_f + blocks.apply(grid.system.lam, change)


def judge(grid: Grid, us: Array, sizes: Array, suspect: Suspect) -> Array:
    """A `Status` for the suspect. `sizes` holds the size of each row of `us`."""
    node, method = suspect.node, grid.scheme.method
    step = grid.step_size(grid.mesh.level(node - 1)) * suspect.shrink
    weights = method.weights(grid.system.alpha, step)
    gains = [jnp.max(abs(weights.scale * r)) for r in rates(grid, us, node, suspect.impulse)]
    feeds_back = (gains[0] > _HARMLESS_GAIN) & (not method.implicit_in_f)
    rises = (gains[1] > _HARMLESS_GAIN) & (sizes[node] > sizes[node - 1])
    unseen = suspect.shrink < 1

    def probe() -> Array:
        response = _respond(grid, Stepper(weights, grid.system.lam), us[node], suspect)
        halfway = grid.mesh.node_before(grid.mesh.position(node) / 2)
        earlier = jnp.max(jnp.where(jnp.arange(len(sizes)) <= halfway, sizes, 0))
        outruns = _outruns_the_steps(response, jnp.log(sizes[node] / earlier), method.order)
        # At a step that the mesh never takes, only resolved growth counts: that is the equation's.
        true_growth = (response.growth > 0.02) & (response.rate < 0.7)
        is_blow_up = response.steady | ~feeds_back | unseen
        code = jnp.where(is_blow_up, Status.BLOW_UP, Status.UNSTABLE)
        return jnp.where(jnp.where(unseen, true_growth, outruns), code, 0).astype(int)

    return lax.cond(feeds_back | rises | unseen, probe, lambda: jnp.array(0))


def _outruns_the_steps(response: Response, e_folds: Array, order: int) -> Array:
    """Whether a mode grows that the steps do not resolve, given the solution's recent growth."""
    # A step makes an error near rate^(order + 1), for as many steps as the growth has lasted.
    error = response.rate ** (order + 1) * e_folds / response.growth
    unresolved = (response.rate > 0.4) | ((e_folds > 1) & (error > 0.3))
    return (response.growth == jnp.inf) | ((response.growth > 1e-3) & unresolved)


def _respond(grid: Grid, stepper: Stepper, u: Array, suspect: Suspect) -> Response:
    times = jnp.full(_PROBE_STEPS, grid.time(grid.mesh.position(suspect.node)))
    window = grid.window(stepper, grid.initial_past(), grid.contexts(times), _PROBE_STEPS)
    frozen = jnp.broadcast_to(u, window.source.shape)
    run = march(window.linearised(frozen, window.source.at[0].set(suspect.impulse)))
    size = jnp.max(abs(run), axis=1)
    quarters = jnp.max(size.reshape(4, -1), axis=1)
    bend = jnp.max(abs(jnp.diff(run[-_PROBE_STEPS // 4 :], 2, axis=0)))
    end = jnp.argmin(jnp.append(size < jnp.finfo(size.dtype).max ** 0.25, False))
    growth = jnp.log(quarters[3] / quarters[1]) / (_PROBE_STEPS / 2)
    before, last = lax.dynamic_slice_in_dim(run, jnp.maximum(end - 2, 0), 2)
    steady = jnp.vdot(before, last).real > 0.9 * jnp.linalg.norm(before) * jnp.linalg.norm(last)
    return Response(
        jnp.where(end < len(run), jnp.inf, growth), jnp.sqrt(bend / quarters[3]), steady
    )
