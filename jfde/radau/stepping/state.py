"""The state of one pass over the interval."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Status
from jfde.numerics import singularity
from jfde.radau.control import growth
from jfde.radau.control.error_norm import Magnitudes
from jfde.radau.control.perturbation import Perturbation
from jfde.radau.discontinuities.firing import EventSpacing
from jfde.radau.discontinuities.saltation import Seam
from jfde.radau.discontinuities.stops import BreakingPoints
from jfde.radau.newton.matrix import Factored, shifts_for
from jfde.radau.scheme.dense_output import DenseOutput
from jfde.radau.scheme.dynamics import Dynamics
from jfde.support.precision import roundoff, strongly_typed

RUNNING = -1  # beside the codes of `Status`
_LEAST_OUTPUTS = 1024  # the solve is accurate from this fraction of the interval on, at the latest


class PassChoice(NamedTuple):
    """What sets one pass apart from another."""

    strictness: Array  # its tolerance for a step, over the user's
    number: Array


class SolutionState(NamedTuple):
    """The solution so far. Only this has a derivative."""

    anchor: Array  # the start of the stretch: t0, or the latest stop or event
    u: Array
    amplitudes: Array  # (d, modes)
    past: DenseOutput | None  # with delays
    breaking_points: BreakingPoints | None
    seam: Seam | None  # if a derivative moves the stops


class Controller(NamedTuple):
    """The choice of steps."""

    offset: Array  # from the anchor
    h: Array  # to try next
    guess: Array
    log_ideal: Array  # of the length that would have suited the last step
    fresh: Array  # the length to begin a stretch with
    reach: Array  # from the anchor to the first time that matters
    power: Array  # an error made at s weighs (s / reach)^power
    rejections: Array  # in a row
    stalls: Array  # restarts in a row that brought no progress
    tangent_error: Array  # the error of the tangents in the last attempt


class Statistics(NamedTuple):
    code: Array
    attempts: Array
    steps: Array
    pending: Array  # the index of the next declared stop
    written: Array  # outputs
    firings: Array
    error: Array  # the largest estimate of a step
    milestone: Array  # the time reached some thousands of attempts ago
    ended_by_event: Array


class LoopState(NamedTuple):
    path: SolutionState
    controller: Controller
    stats: Statistics
    magnitudes: Magnitudes
    tangent_magnitudes: Magnitudes | None
    perturbation: Perturbation | None
    factored: Factored | None  # if later steps may use it
    armed: Array  # for each watched event
    spacing: EventSpacing
    strictness: Array
    unit: Array  # of time, in the rates of the modes

    @property
    def time(self) -> Array:
        return self.path.anchor + self.controller.offset

    @property
    def is_running(self) -> Array:
        return self.stats.code == RUNNING


def reach_from(dynamics: Dynamics, anchor: Array, written: Array, pending: Array) -> Array:
    """The distance to the next output or stop. Errors made long before it fade."""
    ahead = jnp.stack([dynamics.ts[written], dynamics.stops[pending]]) - anchor
    nearest = jnp.min(jnp.where(ahead > 0, ahead, jnp.inf))
    return lax.stop_gradient(jnp.clip(nearest, dynamics.earliest, _latest_reach(dynamics)))


def _latest_reach(dynamics: Dynamics) -> Array:
    """Steps that are kept for `evaluate` must be accurate before the first output too."""
    return dynamics.span / (_LEAST_OUTPUTS if dynamics.settings.kept else 1)


def initial_state(dynamics: Dynamics, choice: PassChoice) -> LoopState:
    fixed, settings, strictness = lax.stop_gradient(dynamics), dynamics.settings, choice.strictness
    code, h, power = _first_step(fixed, strictness)
    zero, none, guess = (
        jnp.zeros(()),
        jnp.int32(0),
        jnp.zeros((fixed.tableau.stages, len(fixed.u0))),
    )
    pending, no = jnp.sum(fixed.stops < fixed.t0, dtype=jnp.int32), jnp.array(False)
    is_guarded = settings.check and not growth.sees_all(dynamics)
    state = LoopState(
        _initial_path(dynamics),
        Controller(zero, h, guess, zero, h, fixed.span, power, none, none, zero),
        Statistics(code.astype(jnp.int32), none, none, pending, none, none, zero, fixed.t0, no),
        Magnitudes.start(fixed.state_map, fixed.u0),
        Magnitudes.start(fixed.state_map, 0 * fixed.u0) if settings.differentiated else None,
        Perturbation.start(fixed) if is_guarded else None,
        _no_factors(fixed) if fixed.solver.keeps_factors else None,
        jnp.zeros(len(fixed.watched), bool),
        EventSpacing.start(fixed.t0),
        strictness,
        # Half a spacing turns the kernel's error round, so that the check sees that too.
        fixed.span * jnp.exp(fixed.modes.spacing * (choice.number % 2) / 2),
    )
    return strongly_typed(state)


def _no_factors(dynamics: Dynamics) -> Factored:
    alpha = dynamics.orders(dynamics.t0[None])[0]
    return dynamics.solver.blank(shifts_for(dynamics.tableau, alpha), alpha)


def _initial_path(dynamics: Dynamics) -> SolutionState:
    size, settings, has_delays = len(dynamics.u0), dynamics.settings, dynamics.delays is not None
    columns = size * (1 + settings.stops_move)
    return SolutionState(
        dynamics.t0,
        dynamics.u0,
        jnp.zeros((size, len(dynamics.modes.rates))),
        DenseOutput.empty(settings.remembered, dynamics.tableau.stages, columns)
        if has_delays
        else None,
        BreakingPoints.empty() if has_delays else None,
        Seam.start(dynamics) if settings.stops_move else None,
    )


def _first_step(dynamics: Dynamics, strictness: Array) -> tuple[Array, Array, Array]:
    """A status, the length of the first step, and the power by which early errors fade."""
    rtol, atol = dynamics.tolerance
    first = jnp.min(jnp.where(dynamics.ts > dynamics.t0, dynamics.ts - dynamics.t0, dynamics.span))
    reach = jnp.minimum(first, _latest_reach(dynamics))
    share = jnp.clip(strictness * jnp.where(rtol > 0, rtol, 1e-3 * atol), roundoff(), 1e-3)
    h, power, too_singular = reach * share, jnp.ones(()), jnp.array(False)
    if dynamics.force.depends_on_time:
        at_rest = dynamics.at_rest(dynamics.u0)
        alpha = dynamics.orders((dynamics.t0 + reach)[None])[0]
        found = singularity.measure(
            lambda t: dynamics.force(t, *at_rest),
            dynamics.t0,
            dynamics.u0,
            alpha,
            dynamics.shortest,
            first,
        )
        h, power = (
            jnp.minimum(h, found.offset_for(share)),
            jnp.min(jnp.where(found.share > 0, found.power, 1)),
        )
        too_singular = found.exceeds(rtol / 3, atol / 3)
    code = jnp.where(too_singular, Status.TOO_SINGULAR, RUNNING)
    code = jnp.where(first < 0.99 * dynamics.earliest, Status.OUTPUT_TOO_EARLY, code)
    return (
        jnp.where(dynamics.valid, code, Status.INVALID_INPUT),
        jnp.maximum(h, dynamics.shortest),
        power,
    )
