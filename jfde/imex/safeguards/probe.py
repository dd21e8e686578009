"""Testing one node for growth that the scheme invents or cannot follow.

The scheme is linearised there, frozen, and run on from an impulse. That needs no eigenvalues and
no Jacobian matrix, so it works at any size and on any device.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.imex.engines.march import march_block
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.history import Past
from jfde.imex.scheme.window import Stepper
from jfde.linalg.matrices import row_sizes
from jfde.support.batching import when

_HARMLESS_GAIN = 0.1  # of h^alpha |df/dy|; the stability limit is above 0.3 at every order
_PROBE_STEPS, _PROBE_BLOCK = 128, 8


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
        true_growth = (response.growth > 0.02) & (response.rate < 0.7)
        is_blow_up = response.steady | ~feeds_back | unseen
        code = jnp.where(is_blow_up, Status.BLOW_UP, Status.UNSTABLE)
        return jnp.where(jnp.where(unseen, true_growth, outruns), code, 0).astype(int)

    return when(feeds_back | rises | unseen, probe, jnp.zeros((), int))


def _outruns_the_steps(response: Response, e_folds: Array, order: int) -> Array:
    """Whether a mode grows that the steps do not resolve, given the solution's recent growth."""
    # A step makes an error near rate^(order + 1), for as many steps as the growth has lasted.
    error = response.rate ** (order + 1) * e_folds / response.growth
    unresolved = (response.rate > 0.4) | ((e_folds > 1) & (error > 0.3))
    return (response.growth == jnp.inf) | ((response.growth > 1e-3) & unresolved)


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
        steady = overlaps > 0.9 * jnp.sqrt(squares[1:-1]) * jnp.sqrt(squares[2:])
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
