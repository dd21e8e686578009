"""One piece of a continued solve: a pass for each of its two runs, which must agree.

Earlier pieces cannot be solved again. So both runs start stricter than the passes of one solve, and
tighten as soon as their gap takes up a tenth of the tolerance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.control.tangents import tangent_of, worst
from jfde.radau.passes.agreement import disagreement
from jfde.radau.passes.loop import LOOSEST, TIGHTENING, PassReport, one_pass, or_lost, strictest
from jfde.radau.passes.outputs import Values
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.scheme.runs import Memory, Notes
from jfde.radau.stepping.initial import left_by
from jfde.radau.stepping.state import PassChoice
from jfde.support.machine import strongly_typed
from jfde.tracing.transforms import select

_RELAXED = 0.25  # the strictness of the loose run, at most
_RANGE = 1e-4  # of that, to which it may be held for later pieces
_MOST_PASSES = 6


class _BothRuns(NamedTuple):
    values: Values
    report: PassReport
    left: tuple[Memory, Notes]
    strictness: Array  # of the loose run
    passes: Array
    unfinished: Array
    excess: Array
    lost: Array
    of_values: Array


def relaxed_strictness(rtol: Array, check: bool) -> Array:
    return jnp.minimum(_RELAXED if check else 1.0, LOOSEST / rtol)


def paired_passes(dynamics: Dynamics) -> tuple[Values, PassReport, Memory, tuple[Notes, Array]]:
    """The strict run's results; and for the next piece the memory, the notes and the strictness."""
    fixed, runs, yes = lax.stop_gradient(dynamics), dynamics.runs, jnp.array(True)
    assert runs is not None
    strictness = lax.stop_gradient(runs.strictness)
    if not fixed.settings.check:
        values, report, state = one_pass(dynamics, PassChoice(strictness, jnp.int32(0)), yes)
        memory, notes = jax.tree.map(lambda x: x[None], left_by(dynamics, state))
        return *_or_no_slope(fixed, values, report, memory), memory, (notes, strictness)

    def again(old: _BothRuns) -> _BothRuns:
        number = old.passes % 2
        choice = PassChoice(old.strictness / jnp.where(number, TIGHTENING, 1), number)
        values, report, state = one_pass(dynamics, choice, old.unfinished)
        left = jax.tree.map(
            lambda rows, x: rows.at[number].set(x), old.left, left_by(dynamics, state)
        )
        new = old._replace(values=values, report=report, left=left, passes=old.passes + 1)
        judged = _judged(fixed, old, new)
        return new._replace(
            **{name: select(number, x, getattr(new, name)) for name, x in judged.items()}
        )

    never, left = jnp.array(jnp.inf), (runs.memory, lax.stop_gradient(runs.notes))
    blank = Values.blank(fixed), PassReport.blank(fixed, strictness)
    start = strongly_typed(
        _BothRuns(*blank, left, strictness, jnp.int32(0), yes, never, never, yes)
    )
    end = lax.while_loop(lambda pair: pair.unfinished, again, start)
    values, report = or_lost(fixed, end.values, end.report, end.lost, end.of_values)
    values, report = _or_no_slope(fixed, values, report, end.left[0])
    return values, report, end.left[0], (end.left[1], _next_strictness(fixed, end))


def _or_no_slope(
    dynamics: Dynamics, values: Values, report: PassReport, memory: Memory
) -> tuple[Values, PassReport]:
    """Fail at the checkpoint if it has no derivative, as where a switch on y lies on it."""
    if not dynamics.settings.differentiated:
        return values, report
    is_lost = jnp.isinf(worst(jnp.max(abs(tangent_of(memory.u)))))
    return or_lost(dynamics, values, report, jnp.where(is_lost, dynamics.t1, jnp.inf), False)


def _judged(dynamics: Dynamics, old: _BothRuns, new: _BothRuns) -> dict[str, object]:
    """The fields that change after the strict pass. Both are tried again while that helps."""
    found = disagreement(
        dynamics, new.values, old.values, jnp.minimum(new.report.known, old.report.known)
    )
    both = (old.report.code == 0) & (new.report.code == 0)
    excess = lax.stop_gradient(jnp.where(both, found.excess, jnp.inf))
    can_tighten = new.report.choice.strictness > TIGHTENING * strictest(dynamics, found.size)
    helps = (excess <= 0.7 * old.excess) & can_tighten & (new.passes < _MOST_PASSES)
    unfinished = (new.report.code == 0) & (excess > 1) & helps
    return {
        "report": new.report._replace(estimate=jnp.where(both, found.gap, jnp.inf)),
        "strictness": old.strictness / jnp.where(unfinished, TIGHTENING, 1),
        "unfinished": unfinished,
        "excess": excess,
        "lost": jnp.where(both, found.time, dynamics.t0),
        "of_values": found.of_values | ~both,
    }


def _next_strictness(dynamics: Dynamics, end: _BothRuns) -> Array:
    most = relaxed_strictness(dynamics.tolerance.rtol, check=True)
    size = jnp.max(end.values.magnitudes.peak)
    least = jnp.maximum(_RANGE * most, TIGHTENING * strictest(dynamics, size))
    factor = jnp.where(end.excess > 0.1, 1 / 3, jnp.where(end.excess < 0.02, 1.3, 1))
    return lax.stop_gradient(jnp.minimum(jnp.maximum(factor * end.strictness, least), most))
