"""What a derivative gains where several discontinuities share one stop.

Steps move with the stop that they start from, which accounts for one discontinuity. Any other that
comes later by dt leaves f at its old value for that long. That is an impulse of dt times the
fall of f: zero in value, but not in its derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.equations.result import lost_derivative
from jfde.linalg import matrices
from jfde.radau.discontinuities.branches import Locked, margin_noise
from jfde.radau.discontinuities.stops import margin
from jfde.radau.scheme import history
from jfde.radau.scheme.dense_output import DenseOutput, Polynomial
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.lagged import arguments_at, look_back
from jfde.radau.scheme.tableau import combine, radau_iia
from jfde.support.machine import roundoff
from jfde.tracing.transforms import linear_map


class Seam(NamedTuple):
    """How the last step ended."""

    time: Array  # at which it read f
    slope: Array
    outcomes: Array  # of the branches on the state
    impulse: Array  # from the events since
    integral: Array  # of u; its derivative is bounded where that of a delayed value is not

    @classmethod
    def start(cls, dynamics: Dynamics) -> "Seam":
        zeros, count = jnp.zeros_like(dynamics.u0), dynamics.branches.size
        before = dynamics.t0 - margin(dynamics, dynamics.t0) * (dynamics.t0 > dynamics.origin)
        return cls(before, zeros, jnp.zeros(count), zeros, zeros)

    def with_integral(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial of a step, widened by that of its integral."""
        matrix = radau_iia(len(polynomial.increments)).matrix
        gains = polynomial.length * combine(matrix, polynomial.start + polynomial.increments)
        return polynomial._replace(
            start=jnp.append(polynomial.start, self.integral),
            increments=jnp.hstack([polynomial.increments, gains]),
        )


def change_of(x: Array) -> Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


@jax.custom_jvp
def no_slope(gaps: Array, throws: Array | None, t: Array) -> Array:
    """Zero. A stop that moves against the checkpoint on which it lies leaves no derivative.
    `gaps` holds the distance of each such stop from it, and NaN for the others."""
    return jnp.zeros(())


@no_slope.defjvp
def _no_slope_jvp(primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    gaps, throws, t = lax.stop_gradient(primals)

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(x != 0, lost_derivative(jnp.any(abs(x) > 0), throws, t) + jnp.nan, 0)

    spoilt = lax.custom_linear_solve(lambda x: x, changes[0], spoil, spoil)
    return jnp.zeros(()), jnp.sum(jnp.where(jnp.isnan(gaps), 0, spoilt))


def impulse_of_switches(
    dynamics: Dynamics, seam: Seam, memory: Any, t: Array, arguments: tuple[Array, ...]
) -> Array:
    """From the branches on t that have flipped between the seam and `t`. `memory` holds the
    amplitudes of the modes, and their unit of time."""
    fixed, point = lax.stop_gradient((dynamics, dynamics.timed_arguments(t, *arguments)))
    before, after = (fixed.switches.outcomes(time, *point) for time in (seam.time, t))
    margins = dynamics.switches.margins(before, t, *point)
    t, memory = lax.stop_gradient((t, memory))
    speeds = jax.jvp(lambda t: fixed.switches.margins(before, t, *point), (t,), (t * 0 + 1,))[1]
    noise = abs(speeds) * (roundoff() ** 0.7 * (abs(t) + fixed.span))
    rate = Partial(_with_switches, fixed, memory, (t, *point))
    return _of_crossings(rate, before, after, margins, speeds, noise)


def _with_switches(dynamics: Dynamics, memory: Any, point: Any, forced: Array) -> Array:
    """An order that jumps changes the other side of the equation."""
    force, *order = dynamics.switches.results(forced, *point)
    if not order:
        return force
    alpha, (amplitudes, unit) = dynamics.state_map.spread(order[0]), memory
    derivative = history.derivative_now(alpha, dynamics.modes, amplitudes) / unit**alpha
    return force - matrices.times(dynamics.mass, derivative)


def impulse_of_branches(
    dynamics: Dynamics, seam: Seam, past: DenseOutput | None, t: Array, u: Array, after: Array
) -> Array:
    """From the branches on the state whose outcomes have become `after`."""
    approach = _approach(dynamics, seam, past, t, u)
    fixed, past, t, u = lax.stop_gradient((dynamics, past, t, u))
    rate = Partial(_with_branches, fixed.branches, (t, *arguments_at(fixed, past, t, u)))
    return _of_crossings(rate, seam.outcomes, after, *approach)


def lost_at_checkpoint(
    dynamics: Dynamics, seam: Seam, past: DenseOutput | None, t: Array, u: Array
) -> Array:
    """Zero, with no derivative if a branch ends here: the next piece has no seam to tell it so."""
    margins, speeds, noise = _approach(dynamics, seam, past, t, u)
    ends = (abs(lax.stop_gradient(margins)) <= noise) & (speeds != 0)
    return no_slope(
        jnp.where(ends, jnp.stack([margins, 0 * speeds + t - dynamics.t1]), jnp.nan), None, t
    )


def _approach(
    dynamics: Dynamics, seam: Seam, past: DenseOutput | None, t: Array, u: Array
) -> tuple[Array, Array, Array]:
    """The margins of the last step's branches, their speeds, and how far rounding moves them."""

    def margins(dynamics: Dynamics, past: Any, t: Array, u: Array) -> Array:
        return dynamics.branches.margins(seam.outcomes, t, *arguments_at(dynamics, past, t, u))

    now = margins(dynamics, past, t, u)
    fixed, past, t, u, slope = lax.stop_gradient((dynamics, past, t, u, seam.slope))
    speeds = jax.jvp(lambda t, u: margins(fixed, past, t, u), (t, u), (t * 0 + 1, slope))[1]
    point = (t, *arguments_at(fixed, past, t, u))
    noise = 64 * margin_noise(fixed, Locked(fixed.branches, seam.outcomes), *point)
    return now, speeds, noise + 16 * abs(speeds) * margin(fixed, t)


def _with_branches(branches: Any, point: Any, forced: Array) -> Array:
    return branches.results(forced, *point)[0]


def _of_crossings(
    rate: Partial, before: Array, after: Array, margins: Array, speeds: Array, noise: Array
) -> Array:
    """A decision that flips far from its threshold only follows another, or a jump of the state."""
    crosses = (before != after) & ~(abs(lax.stop_gradient(margins)) > noise)
    crosses &= (speeds != 0) | jnp.isnan(margins)
    speeds = jnp.where(jnp.isnan(margins), 1, speeds)
    lateness = -jnp.where(crosses, margins, 0) / jnp.where(crosses, speeds, 1)
    lateness *= jnp.where(crosses & jnp.isnan(margins), jnp.nan, 1)  # unknown, so no derivative
    return _impulse(rate, *(jnp.where(crosses, x, jnp.nan) for x in (before, after)), lateness)


def echoes(
    dynamics: Dynamics, seam: Seam, past: DenseOutput, times: Array, h: Array, u: Array
) -> tuple[Array, Array]:
    """The impulse from jumps in the delayed values, and a term for their mean over the step.

    The past need not move with the present, and then the derivative of a delayed value is singular
    after each echo. That term gives it the right integral. `times` are the start and the stages.
    """
    assert dynamics.delays is not None
    lags = jnp.append(seam.time, times)[:, None] - dynamics.delays
    values = look_back(dynamics, past, lags)[0]
    ends = lags[np.array([0, 1, -1])]
    integrals = past.at(ends.ravel())[0][:, len(u) :].reshape(3, -1, len(u))
    since = (ends - dynamics.origin)[..., None]
    integrals = jnp.where(since > 0, integrals, since * dynamics.u0)
    is_solved = (since[0] >= -4 * margin(dynamics, times[0])) & (since[2] > 0)
    before, after = lax.stop_gradient(values[:2])
    jumps = is_solved & (abs(after - before) > roundoff() ** 0.5 * (abs(after) + abs(before)))
    at_jump = jnp.where(jumps, integrals[1] - integrals[0], 0)
    quadrature = h * jnp.tensordot(dynamics.tableau.matrix[-1], values[2:], 1)
    defect = change_of(integrals[2] - integrals[0] - at_jump - quadrature) / lax.stop_gradient(h)
    rate = Partial(_with_lagged, *lax.stop_gradient((dynamics.force, times[0], u)))
    lateness = -at_jump / jnp.where(jumps, after - before, 1)
    impulse = _impulse(
        rate, jnp.where(jumps, before, after).ravel(), after.ravel(), lateness.ravel()
    )
    return impulse, jnp.where(is_solved & (dynamics.delays[:, None] > h), defect, 0)


def _with_lagged(force: Any, t: Array, u: Array, lagged: Array) -> Array:
    return force(t, u, lagged.reshape(-1, len(u)))


@jax.custom_jvp
def _impulse(rate: Partial, before: Array, after: Array, lateness: Array) -> Array:
    """The fall of `rate` as each entry in turn goes from `before` to `after`, times the change in
    its lateness. The result is zero but for its derivative."""
    like = jax.eval_shape(rate, before)
    return jnp.zeros(like.shape, like.dtype)


@_impulse.defjvp
def _impulse_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    zeros = _impulse(*primals)

    def forward(known: Any, lateness: Array) -> Array:
        return _over_flips(known, lambda total, j, fall: total + fall * lateness[j], None)

    def backward(known: Any, weights: Array) -> Array:
        start = jnp.zeros_like(known[1])
        return _over_flips(known, lambda sums, j, fall: sums.at[j].set(fall @ weights), start)

    return zeros, linear_map(forward, backward, lax.stop_gradient(primals[:3]), tangents[3], zeros)


def _over_flips(known: Any, visit: Callable[..., Array], start: Array | None) -> Array:
    rate, before, after = known

    def pending(mixture: Array) -> Array:
        return (mixture != after) & ~jnp.isnan(after) & ~jnp.isnan(mixture)

    def flip(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mixture, old, total = loop
        j = jnp.argmax(pending(mixture))
        mixture = mixture.at[j].set(after[j])
        new = rate(mixture)
        # A branch that is not defined past its end is taken to join the next one.
        return mixture, new, visit(total, j, jnp.where(jnp.isfinite(old - new), old - new, 0))

    first = rate(before)
    loop = (before, first, jnp.zeros_like(first) if start is None else start)
    return lax.while_loop(lambda loop: jnp.any(pending(loop[0])), flip, loop)[2]
