"""Walking over the interval, as often as it takes for two passes to agree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.radau.agreement import disagreement
from jfde.radau.attempt import Watch
from jfde.radau.dynamics import Dynamics
from jfde.radau.outputs import Log, Values
from jfde.radau.record import Record
from jfde.radau.step import turn
from jfde.radau.walk import RUNNING, Walk, start_walk
from jfde.support.batching import any_member
from jfde.support.precision import roundoff, strongly_typed

_FIRST, _UNCHECKED = 3.0, 1.0  # the strictness of the first pass, with and without a second
_TIGHTENING = 12.0  # from one pass to the one that checks it
_LOOSEST = 1e-3  # relative tolerance of a step; beyond it, the estimates mean little
_MOST_PASSES = 9
# A coarse pass can fail in these ways where a finer one does not.
_WORTH_CHECKING = (Status.SUCCESS, Status.BLOW_UP, Status.F_NOT_FINITE, Status.NEWTON_FAILED)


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
    passes: Array
    unfinished: Array
    lost: Array  # the first time at which the last two passes disagree


def checked_passes(dynamics: Dynamics, watch: Watch | None) -> tuple[Values, Verdict]:
    """One loop body serves all passes, so that the check costs no compilation."""
    fixed = lax.stop_gradient(dynamics)
    rtol = fixed.tolerance.rtol
    first = jnp.minimum(_FIRST if fixed.setup.check else _UNCHECKED, _LOOSEST / rtol)
    if not fixed.setup.check:
        return one_pass(dynamics, first, watch, jnp.array(True), jnp.int32(0))

    def again(old: _Search) -> _Search:
        values, verdict = one_pass(dynamics, old.next_strictness, watch, old.unfinished, old.passes)
        return _compared(fixed, old, values, verdict)

    none, record = jnp.int32(0), Log.empty(fixed).record
    blank = Verdict(jnp.int32(RUNNING), none, none, jnp.zeros(()), first, record)
    start = _Search(Values.blank(fixed), blank, first, none, jnp.array(True), jnp.array(jnp.inf))
    values, verdict, *_, lost = lax.while_loop(lambda s: s.unfinished, again, strongly_typed(start))
    is_lost = (verdict.code == 0) & jnp.isfinite(lost)
    verdict = verdict._replace(
        code=jnp.where(is_lost, jnp.int32(Status.ACCURACY_LOST), verdict.code),
        known=jnp.where(is_lost, jnp.searchsorted(fixed.ts, lost).astype(jnp.int32), verdict.known),
    )
    return values._replace(end=jnp.where(is_lost, lost, values.end)), verdict


def _compared(dynamics: Dynamics, old: _Search, values: Values, verdict: Verdict) -> _Search:
    known = jnp.minimum(verdict.known, old.verdict.known)
    found = disagreement(dynamics, *lax.stop_gradient((values, old.values)), known)
    both = (old.verdict.code == 0) & (verdict.code == 0)
    (rtol, atol), strictness = dynamics.tolerance, verdict.strictness
    tightest = 8 * roundoff() / (rtol + atol / jnp.where(found.size > 0, found.size, 1))
    # If this pass cannot be within the tolerance either, checking it would be wasted. After such
    # a leap, the gap says nothing of the pass that followed it.
    leaps = both & (old.verdict.strictness < 1.01 * _TIGHTENING * strictness)
    leap = jnp.where(leaps, jnp.clip(found.excess / 4, _TIGHTENING, 1e4), _TIGHTENING)
    following = jnp.clip(strictness / leap, _TIGHTENING * tightest, strictness / _TIGHTENING)
    can_tighten = (strictness > 1.01 * tightest) & (old.passes < _MOST_PASSES)
    unfinished = jnp.where(
        old.passes == 0,
        jnp.any(verdict.code == np.array(_WORTH_CHECKING)),
        (verdict.code == 0) & (~both | (found.excess > 1)) & can_tighten,
    )
    verdict = verdict._replace(estimate=jnp.where(both, found.gap, jnp.inf))
    lost = jnp.where(both, found.time, dynamics.t0)
    return _Search(values, verdict, following, old.passes + 1, unfinished, lost)
