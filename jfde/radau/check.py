"""The global error check: integrate again, more strictly, until two integrations agree.

Each integration holds its steps to the user's tolerance times a factor. The gap between two of them
is about the error of the coarser one, at every output and every event, in values and in tangents.
The finer one is returned once that gap is within the tolerance.

A whole solve can always start again, so each integration is compared with the one before. A piece
of a resumed run cannot redo the earlier pieces. Its checkpoint holds a coarse and a fine solution,
and it takes both further. They start stricter, and tighten before their gap fills the tolerance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.equations.solution import reference_sizes
from jfde.radau.controller import LOOSEST
from jfde.radau.dynamics import Dynamics, SavedControl, SavedSolution
from jfde.radau.errors import Magnitudes, rounding_level
from jfde.radau.integration import Report, Values, blank_results, integrate_once
from jfde.radau.state import Accuracy, Integrator, to_save
from jfde.radau.tangents import allowed_in_tangents, relative_tolerance, tangent_of, worst
from jfde.support.machine import roundoff, strongly_typed
from jfde.tracing.transforms import select

_TIGHTENING = 12.0  # of the factor, from one integration to the one that checks it
_CANCELLED = 0.03  # of two slopes; what is left of their difference cannot be as exact as either

# A whole solve
_FIRST_FACTOR = 3.0  # the estimate of a step is far above its error; 1 if there is no second try
_MANY_BREAKPOINTS = 256  # among the errors after so many, one would call for a third integration
_MOST_INTEGRATIONS = 9  # by then the factor has fallen by nine digits or more
_MOST_TIGHTENING = 1e4  # at once
_MODEST, _UNCHANGED = 100.0, 0.05  # a gap over the tolerance, and its relative change
# A coarse integration can fail in these ways where a finer one does not.
_WORTH_CHECKING = (Status.SUCCESS, Status.BLOW_UP, Status.F_NOT_FINITE, Status.NEWTON_FAILED)

# A piece
_COARSE_FACTOR = 0.25  # at most
_RANGE = 1e-4  # of that, to which it may be held for later pieces
_MOST_PAIRS = 3  # more cannot help, since the gap then comes from earlier pieces
_HELPED = 0.7  # of the last gap, which a stricter pair must get below for another to be tried
_TIGHTEN_AT, _LOOSEN_AT = 0.1, 0.02  # the gaps over the tolerance, for the next piece's factor
_TIGHTER, _LOOSER = 1 / 3, 1.3  # loosen slowly, as an error that a piece has made stays


class Gap(NamedTuple):
    """Between two integrations."""

    excess: Array  # the largest, in units of the tolerance; infinite unless both succeeded
    time: Array  # the first at which that is above 1; else infinity
    of_values: Array  # whether it is so in the values, and not only in their derivatives
    largest: Array  # in units of y


class Checked(NamedTuple):
    """The state of the check, after the latest integration."""

    values: Values
    report: Report
    to_save: Any  # for a piece, from both solutions
    gap: Gap  # to the integration before
    excess_before: Array  # the gap one integration earlier
    following: Accuracy
    done: Array
    unfinished: Array


Policy = Callable[[Dynamics, Checked, Checked], Checked]
"""From the states before and after an integration to the latter, with its last fields set."""


def solve_whole(integrator: Integrator) -> tuple[Values, Report]:
    dynamics = integrator.dynamics
    is_bold = dynamics.settings.check and len(integrator.breakpoints.times) < _MANY_BREAKPOINTS
    factor = jnp.minimum(_FIRST_FACTOR if is_bold else 1.0, LOOSEST / dynamics.tolerance.rtol)
    return _checked(integrator, factor, _tighten_each)[:2]


def solve_piece(
    integrator: Integrator,
) -> tuple[Values, Report, SavedSolution, tuple[SavedControl, Array]]:
    """The fine solution's results; and for the next piece both solutions, and a factor."""
    assert integrator.saved is not None
    dynamics, factor = lax.stop_gradient((integrator.dynamics, integrator.saved.tolerance_factor))
    end = _checked(integrator, factor, _tighten_pairs)
    (values, report), (solution, control) = end[:2], end.to_save
    if dynamics.settings.differentiated:  # as where a switch on y lies on the checkpoint
        is_lost = jnp.isinf(worst(jnp.max(abs(tangent_of(solution.u)))))
        lost = jnp.where(is_lost, dynamics.interval.t1, jnp.inf)
        values, report = _or_lost(dynamics, values, report, lost, False)
    factor = _factor_for_next_piece(dynamics, end) if dynamics.settings.check else factor
    return values, report, solution, (control, factor)


def _checked(integrator: Integrator, factor: Array, policy: Policy) -> Checked:
    """One loop body serves all integrations, so that the check costs no compilation."""
    fixed, saved, none = lax.stop_gradient(integrator), integrator.saved, jnp.int32(0)

    def integrated(old: Checked) -> Checked:
        values, report, state = integrate_once(integrator, old.following, old.unfinished)
        own, number = old.to_save and to_save(integrator, state), old.following.number
        rows = jax.tree.map(lambda rows, x: rows.at[number].set(x), old.to_save, own)
        return old._replace(values=values, report=report, to_save=rows, done=old.done + 1)

    def again(old: Checked) -> Checked:
        new = integrated(old)
        gap = _gap(fixed, new, old)
        report = new.report._replace(estimate=gap.largest)
        return policy(
            fixed.dynamics, old, new._replace(report=report, gap=gap, excess_before=old.gap.excess)
        )

    never, yes, accuracy = jnp.array(jnp.inf), jnp.array(True), Accuracy(factor, none)
    rows = saved and (saved.solution, lax.stop_gradient(saved.control))
    blank = (*blank_results(fixed, accuracy), rows, Gap(never, never, yes, never), never)
    first = strongly_typed(Checked._make((*blank, accuracy, none, yes)))
    if not fixed.dynamics.settings.check:
        return integrated(first)
    end = lax.while_loop(lambda state: state.unfinished, again, first)
    values, report = _or_lost(
        fixed.dynamics, end.values, end.report, end.gap.time, end.gap.of_values
    )
    return end._replace(values=values, report=report)


def _tighten_each(dynamics: Dynamics, old: Checked, new: Checked) -> Checked:
    factor, excess = new.report.accuracy.factor, new.gap.excess
    tightest = _tightest_factor(dynamics, new.values)
    # If this integration cannot be within the tolerance either, checking it would be wasted. After
    # such a skip, the gap says nothing of the integration that followed it.
    may_skip = jnp.isfinite(new.gap.largest) & (
        old.report.accuracy.factor < 1.01 * _TIGHTENING * factor
    )
    tightening = jnp.where(
        may_skip, jnp.clip(excess / 4, _TIGHTENING, _MOST_TIGHTENING), _TIGHTENING
    )
    following = jnp.clip(factor / tightening, _TIGHTENING * tightest, factor / _TIGHTENING)
    # A modest gap that stays as it is comes from the memory, and shorter steps cannot close it.
    # It takes three to tell, since one unlucky integration is equally far from both its neighbours.
    earlier = jnp.stack([old.excess_before, old.gap.excess])
    stays = (excess < _MODEST) & jnp.all(abs(excess / earlier - 1) < _UNCHANGED)
    can_tighten = (factor > 1.01 * tightest) & (old.done < _MOST_INTEGRATIONS) & ~stays
    unfinished = jnp.where(
        old.done == 0,
        jnp.any(new.report.code == np.array(_WORTH_CHECKING)),
        (new.report.code == 0) & (excess > 1) & can_tighten,
    )
    # If two have disagreed and a third is too strict for Newton's method, that gap stands.
    is_too_strict = (new.report.code == Status.NEWTON_FAILED) & jnp.isfinite(old.gap.excess)
    new = select(is_too_strict, old, new._replace(following=Accuracy(following, new.done)))
    return new._replace(unfinished=unfinished)


def _tighten_pairs(dynamics: Dynamics, old: Checked, new: Checked) -> Checked:
    """The coarse solution is followed by the fine one, and both again while that helps."""
    (factor, number), excess = new.report.accuracy, new.gap.excess
    can_tighten = factor > _TIGHTENING * _tightest_factor(dynamics, new.values)
    helps = (excess <= _HELPED * old.excess_before) & can_tighten & (new.done < 2 * _MOST_PAIRS)
    unfinished = (number == 0) | ((new.report.code == 0) & (excess > 1) & helps)
    following = Accuracy(jnp.where(number == 0, factor / _TIGHTENING, factor), 1 - number)
    return new._replace(following=following, unfinished=unfinished)


def first_factor_of_run(rtol: Array, check: bool) -> Array:
    return jnp.minimum(_COARSE_FACTOR if check else 1.0, LOOSEST / rtol)


def _factor_for_next_piece(dynamics: Dynamics, end: Checked) -> Array:
    most, excess = first_factor_of_run(dynamics.tolerance.rtol, check=True), end.gap.excess
    least = jnp.maximum(_RANGE * most, _TIGHTENING * _tightest_factor(dynamics, end.values))
    change = jnp.where(excess > _TIGHTEN_AT, _TIGHTER, jnp.where(excess < _LOOSEN_AT, _LOOSER, 1))
    coarse = _TIGHTENING * end.report.accuracy.factor
    return lax.stop_gradient(jnp.minimum(jnp.maximum(change * coarse, least), most))


def _tightest_factor(dynamics: Dynamics, values: Values) -> Array:
    """The one at which this solution is held to its rounding error."""
    (rtol, atol), size = dynamics.tolerance, jnp.max(_of_outputs(dynamics, values.magnitudes).peak)
    return 8 * roundoff() / (rtol + atol / jnp.where(size > 0, size, 1))


def _or_lost(
    dynamics: Dynamics, values: Values, report: Report, lost: Array, of_values: Array | bool
) -> tuple[Values, Report]:
    """Fail from the time `lost` on, unless that is infinite."""
    is_lost = (report.code == 0) & jnp.isfinite(lost)
    code = jnp.where(of_values, Status.ACCURACY_LOST, Status.DERIVATIVE_LOST)
    code, known = select(is_lost, (code, jnp.searchsorted(dynamics.interval.ts, lost)), report[:2])
    return values._replace(end=jnp.where(is_lost, lost, values.end)), report._replace(
        code=code, known=known
    )


def _gap(integrator: Integrator, fine: Checked, coarse: Checked) -> Gap:
    """`integrator` must have no derivative."""
    dynamics, has_events = integrator.dynamics, bool(integrator.events.conditions)
    moving = [
        (each.values.ys, each.values.event_times, each.values.drifting) for each in (fine, coarse)
    ]
    (new, old), times = lax.stop_gradient((fine.values, coarse.values)), dynamics.interval.ts
    counted = jnp.arange(len(times)) < jnp.minimum(fine.report.known, coarse.report.known)
    # A wild value in one integration must not raise the allowance for rounding in the other.
    peak = jnp.minimum(new.magnitudes.peak, 2 * old.magnitudes.peak)
    new = new._replace(magnitudes=new.magnitudes._replace(peak=peak))
    allowed = _allowed(integrator, new, counted)
    if has_events:
        counted &= ~_near_events(dynamics, new.event_times)
    gaps = jnp.where(counted[:, None], abs(dynamics.state_map.flat(new.ys - old.ys)), 0)
    excesses = jnp.max(gaps / allowed, axis=1)
    if has_events:
        ours, theirs = (
            jnp.nan_to_num(each.event_times, nan=dynamics.interval.t1) for each in (new, old)
        )
        times = jnp.append(times, jnp.minimum(ours, theirs))
        excesses = jnp.append(excesses, abs(ours - theirs) / _time_tolerance(dynamics))
    excesses = jnp.where(jnp.isnan(excesses), jnp.inf, excesses)
    of_values = jnp.any(excesses > 1)
    if dynamics.settings.differentiated:
        counted &= ~_near_restart(dynamics, new) & ~_near_restart(dynamics, old)
        excesses = jnp.maximum(excesses, _in_tangents(integrator, new, tangent_of(moving), counted))
    found = Gap(
        jnp.max(excesses),
        jnp.min(jnp.where(excesses > 1, times, jnp.inf)),
        of_values,
        jnp.max(gaps),
    )
    both = (fine.report.code == 0) & (coarse.report.code == 0)
    return select(~both, Gap._make((jnp.inf, dynamics.interval.t0, True, jnp.inf)), found)


def _allowed(integrator: Integrator, values: Values, counted: Array) -> Array:
    """The gap that the tolerance allows at each output."""
    dynamics, (rtol, atol) = integrator.dynamics, integrator.dynamics.tolerance
    seen, sizes = _of_outputs(dynamics, values.magnitudes), _sizes(dynamics, values.ys, counted)
    if integrator.saved is not None:
        sizes = jnp.fmax(
            sizes, _floor_of_piece(dynamics, integrator.saved.solution.u[-1], values.ys[-1], seen)
        )
    # An output that happens to lie on a zero is no more accurate than the values around it.
    floor = roundoff() * seen.peak * jnp.where(seen.crossed, 1024, 16 * rtol)
    rounding = 4 * rounding_level(dynamics.state_map, sizes, seen.peak) + _inherited(sizes, seen)
    return atol + rtol * sizes + rounding + floor


def _floor_of_piece(dynamics: Dynamics, u: Array, last: Array, seen: Magnitudes) -> Array:
    """A piece cannot tell from its outputs which components pass through zero. Those count that
    have done so, or that will within a quarter of the time so far if they go on as they have."""
    state_map, interval = dynamics.state_map, dynamics.interval
    start = state_map.flat(state_map.components(u))
    end = state_map.flat(last)
    mean = seen.area / interval.length
    fall = (abs(start) - abs(end)) * interval.length / 4 / (interval.ts[-1] - interval.t0)
    return jnp.where(seen.crossed, mean, jnp.fmin(fall, mean))


def _in_tangents(integrator: Integrator, values: Values, tangents: Any, counted: Array) -> Array:
    """The excess at each output and state event, from the tangents of both in two integrations."""
    assert values.tangent_magnitudes is not None
    fine, coarse = tangents
    dynamics = integrator.dynamics
    interval = integrator.dynamics.interval
    flat = integrator.dynamics.state_map.flat
    own, seen = (_of_outputs(dynamics, m) for m in (values.tangent_magnitudes, values.magnitudes))
    sizes = _sizes(dynamics, fine[0], counted)
    elapsed = values.end - interval.origin + interval.shortest
    if dynamics.settings.breakpoints_move:
        sizes = jnp.maximum(sizes, _CANCELLED * abs(flat(fine[2])))
        own = own._replace(area=jnp.where(own.crossed, _CANCELLED, 1) * own.area)
    tolerated, rounding = allowed_in_tangents(dynamics, sizes, own, seen, elapsed)
    gaps = jnp.where(counted[:, None], abs(flat(fine[0] - coarse[0])), 0)
    excesses = jnp.max(gaps / (tolerated + 4 * rounding + _inherited(sizes, own)), axis=1)
    if integrator.events.conditions:
        share = jnp.maximum(
            relative_tolerance(dynamics), _time_tolerance(dynamics) / interval.length
        )
        size = abs(fine[1]) + 1e-3 * jnp.max(abs(fine[1]))
        allowed = share * size + 1024 * roundoff() * interval.length
        excesses = jnp.append(excesses, abs(fine[1] - coarse[1]) / allowed)
    return worst(excesses)


def _of_outputs(dynamics: Dynamics, magnitudes: Magnitudes) -> Magnitudes:
    stride = dynamics.state_map.width * dynamics.state_map.parts
    return jax.tree.map(lambda x: x[::stride], magnitudes)


def _sizes(dynamics: Dynamics, ys: Array, counted: Array) -> Array:
    return reference_sizes(dynamics.state_map.flat(jnp.where(counted[:, None], ys, jnp.nan)))


def _inherited(sizes: Array, seen: Magnitudes) -> Array:
    return jnp.minimum(seen.noise, roundoff() ** 0.25) * jnp.max(sizes, axis=1, keepdims=True)


def _time_tolerance(dynamics: Dynamics) -> Array:
    (rtol, atol), interval = dynamics.tolerance, dynamics.interval
    return jnp.where(rtol > 0, rtol, atol) * interval.length + 64 * roundoff() * abs(interval.t1)


def _near_events(dynamics: Dynamics, event_times: Array) -> Array:
    """The outputs that two good integrations may put on different sides of an event."""
    times, ts = jnp.nan_to_num(event_times, nan=jnp.inf), dynamics.interval.ts
    slack = _time_tolerance(dynamics) / 64
    return abs(times[jnp.searchsorted(times, ts - slack)] - ts) <= slack


def _near_restart(dynamics: Dynamics, values: Values) -> Array:
    """Likewise for any breakpoint, where a derivative is one-sided at best."""
    interval = dynamics.interval
    slack = 16 * interval.margin(interval.ts)
    if dynamics.roughness.state_switches.size:
        slack += _time_tolerance(dynamics) / 64
    return (values.restarts > interval.origin) & (interval.ts - values.restarts <= slack)
