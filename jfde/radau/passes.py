"""Walking over the interval, as often as it takes for two passes to agree."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations import accuracy
from jfde.equations.result import Status
from jfde.radau.attempt import Watch
from jfde.radau.control import rounding_level
from jfde.radau.dynamics import Dynamics
from jfde.radau.outputs import Log, Values
from jfde.radau.record import Record
from jfde.radau.step import turn
from jfde.radau.walk import RUNNING, Walk, start_walk
from jfde.support.batching import any_member
from jfde.support.precision import roundoff

_FIRST, _UNCHECKED = 3.0, 1.0  # the strictness of the first pass, with and without a second
_TIGHTENING = 12.0  # from one pass to the one that checks it
_LOOSEST = 1e-3  # relative tolerance of a step; beyond it, the estimates mean little


class Verdict(NamedTuple):
    """All of a solve that has no derivative."""

    code: Array
    known: Array  # the number of outputs with a value
    steps: Array
    estimate: Array
    strictness: Array
    record: Record


def one_pass(
    dynamics: Dynamics, strictness: Array, watch: Watch | None, wanted: Array, number: Array
) -> tuple[Values, Verdict]:
    def advance(state: tuple[Walk, Log]) -> tuple[Walk, Log]:
        old, log = state
        new, stride = turn(dynamics, old, watch)
        _report(dynamics, number, old.time, new.time)
        return new, log.after(dynamics, stride, old.tally, new.tally)

    walk = start_walk(dynamics, strictness)
    walk = walk._replace(tally=walk.tally._replace(code=jnp.where(wanted, walk.tally.code, 0)))
    walk, log = lax.while_loop(
        lambda s: any_member(s[0].is_running), advance, (walk, Log.empty(dynamics))
    )
    tally = walk.tally
    verdict = Verdict(tally.code, tally.written, tally.steps, tally.error, strictness, log.record)
    return log.values(dynamics, walk), verdict


def _report(dynamics: Dynamics, number: Array, before: Array, after: Array) -> None:
    """The first two passes take most of the bar, and each further one half of the rest."""
    if report := dynamics.setup.report:
        done = (jnp.stack([before, after]) - dynamics.t0) / dynamics.span
        if dynamics.setup.check:
            done = 1 - 0.4**number * (1 - 0.6 * done)
        percents = lax.stop_gradient(jnp.floor(99 * done))
        lax.cond(any_member(percents[1] > percents[0]), report, lambda _: None, percents[1] / 100)


class _Search(NamedTuple):
    values: Values
    verdict: Verdict
    next_strictness: Array
    count: Array
    unfinished: Array
    lost: Array  # the first output, or else event, at which the last two passes disagree


def checked_passes(dynamics: Dynamics, watch: Watch | None) -> tuple[Values, Verdict]:
    """One loop body serves all passes, so that the check costs no compilation."""
    fixed = lax.stop_gradient(dynamics)
    rtol = fixed.tolerance.rtol
    first = jnp.minimum(_FIRST if fixed.setup.check else _UNCHECKED, _LOOSEST / rtol)
    if not fixed.setup.check:
        return one_pass(dynamics, first, watch, jnp.array(True), jnp.int32(0))

    def again(old: _Search) -> _Search:
        values, verdict = one_pass(dynamics, old.next_strictness, watch, old.unfinished, old.count)
        return _compared(fixed, old, values, verdict)

    blank = Verdict(
        jnp.int32(RUNNING),
        jnp.int32(0),
        jnp.int32(0),
        jnp.zeros(()),
        first,
        Log.empty(fixed).record,
    )
    start = _Search(
        Values.blank(fixed), blank, first, jnp.int32(0), jnp.array(True), jnp.array(jnp.inf)
    )
    end = lax.while_loop(lambda search: search.unfinished, again, jax.tree.map(_strong, start))
    is_lost = (end.verdict.code == 0) & jnp.isfinite(end.lost)
    verdict = end.verdict._replace(
        code=jnp.where(is_lost, jnp.int32(Status.ACCURACY_LOST), end.verdict.code),
        known=jnp.where(is_lost, jnp.sum(fixed.ts < end.lost, dtype=jnp.int32), end.verdict.known),
    )
    return end.values._replace(end=jnp.where(is_lost, end.lost, end.values.end)), verdict


def _strong(leaf: Array) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _compared(dynamics: Dynamics, old: _Search, values: Values, verdict: Verdict) -> _Search:
    fine, coarse = lax.stop_gradient(((values, verdict.known), (old.values, old.verdict.known)))
    excess, lost, gap, largest = _disagreement(dynamics, *fine, *coarse)
    rtol, atol = dynamics.tolerance
    tightest = 8 * roundoff() / (rtol + atol / jnp.where(largest > 0, largest, 1))
    strictness, both = verdict.strictness, (old.verdict.code == 0) & (verdict.code == 0)
    # If this pass cannot be within the tolerance either, checking it would be wasted.
    leap = jnp.where(both & (excess > _TIGHTENING), jnp.minimum(excess / 4, 1e4), _TIGHTENING)
    leap = jnp.where(
        old.verdict.strictness > 1.01 * _TIGHTENING * strictness,
        _TIGHTENING,
        jnp.maximum(leap, _TIGHTENING),
    )
    following = jnp.minimum(
        jnp.maximum(strictness / leap, _TIGHTENING * tightest), strictness / _TIGHTENING
    )
    # A coarse pass can fail where a finer one does not, but only by losing its way.
    may_recover = functools.reduce(jnp.logical_or, [verdict.code == s for s in _RECOVERABLE])
    unfinished = jnp.where(
        verdict.code == 0,
        (old.count == 0)
        | ((~both | (excess > 1)) & (strictness > 1.01 * tightest) & (old.count < 9)),
        may_recover & (old.count == 0),
    )
    estimate = jnp.where(both, gap, jnp.inf)
    lost = jnp.where(both, lost, dynamics.t0)
    return _Search(
        values, verdict._replace(estimate=estimate), following, old.count + 1, unfinished, lost
    )


_RECOVERABLE = (Status.BLOW_UP, Status.F_NOT_FINITE, Status.NEWTON_FAILED, Status.EVENTS_PILE_UP)


def _disagreement(
    dynamics: Dynamics, fine: Values, known: Array, coarse: Values, coarse_known: Array
) -> tuple[Array, Array, Array, Array]:
    """The largest gap in units of the tolerance, the first time at which it is above 1, the
    largest gap itself, and the largest value."""
    (rtol, atol), packing = dynamics.tolerance, dynamics.packing
    rows = np.arange(len(dynamics.ts))[:, None]
    ys = packing.flat(jnp.where(rows < known, fine.ys, jnp.nan))
    sizes = accuracy.sizes(ys)
    peak = jnp.maximum(jnp.max(sizes, axis=0), abs(packing.flat(packing.heads(dynamics.u0))))
    peak = jnp.maximum(peak, abs(packing.flat(packing.heads(fine.peak))))
    # A value that happens to lie near a zero is no more accurate than its neighbours.
    floor = (
        16 * roundoff() * peak * jnp.where(fine.crossed[:: packing.width * packing.parts], 64, rtol)
    )
    allowed = atol + rtol * sizes + 4 * rounding_level(packing, sizes, peak) + floor
    counted = rows < jnp.minimum(known, coarse_known)
    times, excesses = dynamics.ts, jnp.zeros(0)
    if dynamics.has_events:
        counted &= ~_near_crossings(dynamics, fine)[:, None]
    gaps = jnp.where(counted, abs(packing.flat(fine.ys - coarse.ys)), 0)
    excesses = jnp.max(gaps / allowed, axis=1)
    if dynamics.watched:
        ours, theirs = (jnp.nan_to_num(v.event_times, nan=dynamics.t1) for v in (fine, coarse))
        shifts = abs(ours - theirs) / _time_tolerance(dynamics)
        times, excesses = jnp.append(times, jnp.minimum(ours, theirs)), jnp.append(excesses, shifts)
    excesses = jnp.nan_to_num(excesses, nan=jnp.inf)
    return (
        jnp.max(excesses),
        jnp.min(jnp.where(excesses > 1, times, jnp.inf)),
        jnp.max(gaps),
        jnp.max(peak),
    )


def _time_tolerance(dynamics: Dynamics) -> Array:
    rtol, atol = dynamics.tolerance
    return jnp.where(rtol > 0, rtol, atol) * dynamics.span + 64 * roundoff() * abs(dynamics.t1)


def _near_crossings(dynamics: Dynamics, values: Values) -> Array:
    """The outputs that two good passes may put on different sides of a watched event."""
    if not dynamics.watched:
        return jnp.zeros(len(dynamics.ts), bool)
    times, slack = jnp.nan_to_num(values.event_times, nan=jnp.inf), _time_tolerance(dynamics) / 64
    following = times[jnp.searchsorted(times, dynamics.ts - slack)]
    return abs(following - dynamics.ts) <= slack
