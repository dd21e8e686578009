"""Choosing the length of the next step, and a guess for its stages."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre as series

from jfde.numerics.quadrature import horner
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.tableau import combine, radau_iia
from jfde.radau.stepping.acceptance import StepResult
from jfde.radau.stepping.attempt import Attempt
from jfde.radau.stepping.initial import negligible_share, reach_from
from jfde.radau.stepping.state import Controller, LoopState, Statistics
from jfde.support.machine import roundoff

_MOST_GROWTH = 8.0
_WORTH_FACTORING = 1.6  # the least growth that pays for new factors
_TREND = 0.9  # how much of the latest change in the ideal length is expected again


def next_controller(
    dynamics: Dynamics, state: LoopState, tried: Attempt, result: StepResult, stats: Statistics
) -> Controller:
    old = state.controller
    h, is_first = tried.extent.h, old.offset == 0
    log_error = jnp.log(jnp.clip(result.error, 1e-12, 1e12))
    stages = dynamics.tableau.stages
    log_ideal = jnp.log(h) - log_error / stages
    # Steps go on growing fast only while they leave a singularity behind.
    rise = jnp.where(2 * h > old.offset, 0.9, 0.3)
    trend = jnp.where(is_first, 0, _TREND * jnp.clip(log_ideal - old.log_ideal, -1.2, rise))
    factor = _factor(log_error, trend, is_first, old.rejections > 0, stages)
    factor = jnp.where(tried.converged, factor, jnp.where(is_first, _retreat(dynamics, state), 0.4))
    if dynamics.solver.keeps_factors:
        factor = jnp.where(
            result.accepted & (factor > 0.9) & (factor < _WORTH_FACTORING), 1, factor
        )
    proposed = jnp.minimum(h * factor, 0.8 * tried.longest)
    # Stretches tend to begin alike, whether at the kinks of a signal or at a series of doses.
    fresh = h * jnp.clip(0.5 * jnp.exp(-0.4 * log_error), 0.5, 100)
    fresh = jnp.where(result.advances & is_first, fresh, old.fresh)
    goes_on = result.accepted & ~result.restarts
    lasted = old.offset + result.cut.polynomial.length > roundoff() ** 0.7 * (
        abs(result.end) + dynamics.span
    )
    reach = reach_from(dynamics, result.end, stats.written, stats.pending)
    restart = jnp.where(result.forced, h, fresh)
    restart = jnp.where(result.leaps, reach * negligible_share(dynamics, state.strictness), restart)
    return Controller(
        offset=jnp.where(result.restarts, 0, old.offset + jnp.where(goes_on, h, 0)),
        h=jnp.where(result.restarts, restart, proposed),
        guess=jnp.where(
            goes_on & ~is_first, _extrapolated(tried.polynomial.increments, proposed / h), 0
        ),
        log_ideal=jnp.where(result.advances, log_ideal, old.log_ideal),
        fresh=fresh,
        reach=jnp.where(result.restarts, reach, old.reach),
        power=jnp.where(result.restarts & result.advances, 1, old.power),
        rejections=jnp.where(result.accepted | result.leaps, 0, old.rejections + 1),
        stalls=jnp.where(
            result.forced | result.switches, jnp.where(lasted, 1, old.stalls + 1), old.stalls
        ),
        is_leaping=result.leaps | (old.is_leaping & ~result.advances),
        noise=_noise(dynamics, old, tried, result),
        tangent_error=tried.errors.tangents,
    )


def _noise(dynamics: Dynamics, old: Controller, tried: Attempt, result: StepResult) -> Array:
    """After a restart the steps are of another size altogether."""
    if tried.noises[0] is None or not dynamics.solver.is_dense:
        return old.noise
    noise = tried.noises[0].total
    return jnp.where(
        jnp.isfinite(noise) & tried.converged & ~result.restarts,
        noise,
        old.noise * ~result.restarts,
    )


def _retreat(dynamics: Dynamics, state: LoopState) -> Array:
    """The factor on a first step that has found no root: h^alpha must fall, and not only h."""
    alpha = jnp.min(dynamics.orders(state.path.anchor[None]))
    return jnp.where(state.controller.is_leaping, 0.03, jnp.clip(8 ** (-1 / alpha), 1e-6, 0.03))


def _factor(log_error: Array, trend: Array, is_first: Array, is_retry: Array, stages: int) -> Array:
    """The next length over this one."""
    rejected = log_error > 0
    # The first step of a stretch holds a singularity, so its error falls slowly with its length.
    power = jnp.where(is_first & rejected, 0.6, 1 / stages)
    factor = 0.85 * jnp.exp(jnp.where(rejected, 0, trend) - power * log_error)
    most = jnp.where(is_retry, jnp.where(rejected, 0.3, 1), _MOST_GROWTH)
    return jnp.clip(factor, jnp.where(is_first, 1e-4, 0.1), most)


def _extrapolated(increments: Array, ratio: Array) -> Array:
    """The last step's polynomial over the next step, which is `ratio` times as long.

    The Legendre series diverges out there, so it is cut off at its smallest terms.
    """
    stages, tableau = len(increments), radau_iia(len(increments))
    powers = [np.pad(series.leg2poly(row), (0, stages))[: stages + 1] for row in np.eye(stages + 1)]
    ahead = 1 + 2 * ratio * tableau.nodes[:, None]
    polynomials = horner(np.stack(powers[1:], axis=1), ahead) - 1  # (stage, degree)
    coefficients = combine(tableau.to_legendre[1:], increments)
    terms = abs(coefficients) * polynomials[-1][:, None]
    pairs = terms + jnp.concatenate([terms[1:], terms[-1:]])
    last = jnp.argmin(pairs, axis=0) - (ratio > 3)
    return combine(polynomials, jnp.where(np.arange(stages)[:, None] <= last, coefficients, 0))
