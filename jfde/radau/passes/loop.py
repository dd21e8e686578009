"""Walking over the interval, as often as it takes for two passes to agree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Status
from jfde.radau.passes.agreement import disagreement
from jfde.radau.passes.outputs import OutputBuffers, Values
from jfde.radau.scheme.dense_output import DenseOutput
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.stepping.driver import repeat_while
from jfde.radau.stepping.initial import initial_state
from jfde.radau.stepping.state import RUNNING, LoopState, PassChoice
from jfde.radau.stepping.step import step
from jfde.support.machine import roundoff, strongly_typed
from jfde.tracing.transforms import any_member, select

_FIRST, _CAREFUL = 3.0, 1.0  # the strictness of the first pass; the latter if it must suffice
_MANY_STOPS = 256
TIGHTENING = 12.0  # from one pass to the one that checks it
LOOSEST = 3e-3  # relative tolerance of a step; beyond it, the estimates mean little
_MOST_PASSES = 9
# A coarse pass can fail in these ways where a finer one does not.
_WORTH_CHECKING = (Status.SUCCESS, Status.BLOW_UP, Status.F_NOT_FINITE, Status.NEWTON_FAILED)


class PassReport(NamedTuple):
    """All of a solve that has no derivative."""

    code: Array
    known: Array  # the number of outputs with a value
    steps: Array
    estimate: Array
    choice: PassChoice
    dense: DenseOutput

    @classmethod
    def blank(cls, dynamics: Dynamics, strictness: Array) -> "PassReport":
        none, dense = jnp.int32(0), OutputBuffers.empty(dynamics).dense
        return cls(
            jnp.int32(RUNNING), none, none, jnp.zeros(()), PassChoice(strictness, none), dense
        )


def one_pass(
    dynamics: Dynamics, choice: PassChoice, wanted: Array
) -> tuple[Values, PassReport, LoopState]:
    def advance(carry: tuple[LoopState, OutputBuffers]) -> tuple[LoopState, OutputBuffers]:
        old, buffers = carry
        new, output = step(dynamics, old)
        _report(dynamics, choice.number, old.time, new.time)
        return new, buffers.after(dynamics, output, old.stats, new.stats)

    state = initial_state(dynamics, choice)
    state = state._replace(stats=state.stats._replace(code=jnp.where(wanted, state.stats.code, 0)))
    state, buffers = repeat_while(
        dynamics,
        lambda s: any_member(s[0].is_running),
        advance,
        (state, OutputBuffers.empty(dynamics)),
    )
    stats = state.stats
    report = PassReport(stats.code, stats.written, stats.steps, stats.error, choice, buffers.dense)
    return buffers.values(dynamics, state), report, state


def _report(dynamics: Dynamics, number: Array, before: Array, after: Array) -> None:
    """The first two passes take most of the bar, and each further one half of the rest."""
    if report := dynamics.settings.monitor.report:
        done = (jnp.stack([before, after]) - dynamics.t0) / (dynamics.t1 - dynamics.t0)
        if not dynamics.settings.kept:  # a large system spends as many steps on its first moments
            done = (done + jnp.clip(1 + jnp.log2(done) / 20, 0, 1)) / 2
        if dynamics.settings.check:
            done = 1 - 0.4**number * (1 - 0.6 * done)
        percents = lax.stop_gradient(jnp.floor(99 * done))
        lax.cond(any_member(percents[1] > percents[0]), report, lambda _: None, percents[1] / 100)


class _Refinement(NamedTuple):
    values: Values
    report: PassReport
    next_strictness: Array
    passes: Array
    unfinished: Array
    excesses: Array  # of the last two gaps over the tolerance
    lost: Array  # the first time at which the last two passes disagree
    of_values: Array  # whether they do so in the values, and not only in the derivatives


def checked_passes(dynamics: Dynamics) -> tuple[Values, PassReport]:
    """One loop body serves all passes, so that the check costs no compilation."""
    fixed = lax.stop_gradient(dynamics)
    rtol = fixed.tolerance.rtol
    # Among the errors after many stops, one would call for a third pass.
    is_bold = fixed.settings.check and len(fixed.stops) < _MANY_STOPS
    first = jnp.minimum(_FIRST if is_bold else _CAREFUL, LOOSEST / rtol)
    if not fixed.settings.check:
        return one_pass(dynamics, PassChoice(first, jnp.int32(0)), jnp.array(True))[:2]

    def again(old: _Refinement) -> _Refinement:
        values, report, _ = one_pass(
            dynamics, PassChoice(old.next_strictness, old.passes), old.unfinished
        )
        return _compared(fixed, old, values, report)

    none, blank = jnp.int32(0), PassReport.blank(fixed, first)
    yes, never = jnp.array(True), jnp.array(jnp.inf)
    start = strongly_typed(
        _Refinement(Values.blank(fixed), blank, first, none, yes, jnp.full(2, never), never, yes)
    )
    values, report, *_, lost, of_values = lax.while_loop(lambda s: s.unfinished, again, start)
    return or_lost(fixed, values, report, lost, of_values)


def or_lost(
    dynamics: Dynamics, values: Values, report: PassReport, lost: Array, of_values: Array | bool
) -> tuple[Values, PassReport]:
    """Fail from the time `lost` on, unless that is infinite."""
    is_lost = (report.code == 0) & jnp.isfinite(lost)
    code = jnp.where(of_values, Status.ACCURACY_LOST, Status.DERIVATIVE_LOST).astype(jnp.int32)
    report = report._replace(
        code=jnp.where(is_lost, code, report.code),
        known=jnp.where(
            is_lost, jnp.searchsorted(dynamics.ts, lost).astype(jnp.int32), report.known
        ),
    )
    return values._replace(end=jnp.where(is_lost, lost, values.end)), report


def strictest(dynamics: Dynamics, size: Array) -> Array:
    """The strictness at which a solution of that size is held to its rounding error."""
    rtol, atol = dynamics.tolerance
    return 8 * roundoff() / (rtol + atol / jnp.where(size > 0, size, 1))


def _compared(
    dynamics: Dynamics, old: _Refinement, values: Values, report: PassReport
) -> _Refinement:
    known = jnp.minimum(report.known, old.report.known)
    found = disagreement(dynamics, values, old.values, known)
    both = (old.report.code == 0) & (report.code == 0)
    strictness, tightest = report.choice.strictness, strictest(dynamics, found.size)
    # If this pass cannot be within the tolerance either, checking it would be wasted. After such
    # a leap, the gap says nothing of the pass that followed it.
    leaps = both & (old.report.choice.strictness < 1.01 * TIGHTENING * strictness)
    leap = jnp.where(leaps, jnp.clip(found.excess / 4, TIGHTENING, 1e4), TIGHTENING)
    following = jnp.clip(strictness / leap, TIGHTENING * tightest, strictness / TIGHTENING)
    can_tighten = (strictness > 1.01 * tightest) & (old.passes < _MOST_PASSES)
    # A modest gap that stays as it is comes from the modes, and shorter steps cannot close it.
    # It takes three to tell, since one unlucky pass is equally far from both its neighbours.
    excess = lax.stop_gradient(jnp.where(both, found.excess, jnp.inf))
    can_tighten &= ~((excess < 100) & jnp.all(abs(excess / old.excesses - 1) < 0.05))
    unfinished = jnp.where(
        old.passes == 0,
        jnp.any(report.code == np.array(_WORTH_CHECKING)),
        (report.code == 0) & (~both | (found.excess > 1)) & can_tighten,
    )
    report = report._replace(estimate=jnp.where(both, found.gap, jnp.inf))
    lost = jnp.where(both, found.time, dynamics.t0)
    excesses, of_values = jnp.append(old.excesses[1], excess), found.of_values | ~both
    new = _Refinement(
        values, report, following, old.passes + 1, unfinished, excesses, lost, of_values
    )
    # If two passes have disagreed and a third is too strict for Newton's method, that gap stands.
    is_too_strict = (report.code == Status.NEWTON_FAILED) & jnp.isfinite(old.excesses[1])
    return select(is_too_strict, old._replace(unfinished=unfinished), new)
