"""One turn of the loop: try a step, accept or reject it, and move on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.result import Status
from jfde.radau import history
from jfde.radau.attempt import Attempt, Watch, attempt
from jfde.radau.control import extrapolated, step_factor
from jfde.radau.dynamics import JUMP, Dynamics
from jfde.radau.firing import Cut, apply_events, cut_at_crossing
from jfde.radau.record import Piece
from jfde.radau.tableau import STAGES
from jfde.radau.walk import RUNNING, Pace, Path, Tally, Walk, reach_from
from jfde.support.precision import roundoff

_MOST_STALLS = 8
_WINDOW = 2**14  # attempts, over which progress is judged


class Stride(NamedTuple):
    """What a turn leaves for the outputs."""

    piece: Piece
    end: Array
    accepted: Array
    settled: Array  # whether the step was held to the full tolerance, or nearly


class Move(NamedTuple):
    """What is done with an attempt."""

    accepted: Array
    forced: Array  # accepted as the shortest possible, across a discontinuity that was not known
    lands: Array
    restarts: Array
    cut: Cut
    end: Array
    kind: Array  # of the timed event at the end
    error: Array


def select(flag: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b).astype(b.dtype), new, old)


def turn(dynamics: Dynamics, walk: Walk, watch: Watch | None) -> tuple[Walk, Stride]:
    """A walk that has ended stays as it is, so that the members of a batch can go on together."""
    tried = attempt(dynamics, walk, watch)
    move = _decide(dynamics, walk, tried)
    path, ends = _moved(dynamics, walk.path, tried, move)
    piece = move.cut.piece
    stride = Stride(piece, move.end, move.accepted, walk.pace.offset >= 0.1 * walk.pace.reach)
    dynamics, old, tried, move = lax.stop_gradient(
        (dynamics, walk._replace(path=Path(*walk.path[:2], None, None, None)), tried, move)
    )
    fired = move.accepted & jnp.any(move.cut.fired)
    rhythm = select(fired, old.rhythm.after(move.end), old.rhythm)
    tally = _tallied(dynamics, old, tried, move, ends)
    if dynamics.watched:
        piled = rhythm.piles_up(len(dynamics.watched)) | (tally.firings > dynamics.setup.firings)
        tally = tally._replace(code=jnp.where(piled & ~ends, Status.EVENTS_PILE_UP, tally.code))
    seen = old.seen.after(
        dynamics.packing, old.path.u, lax.stop_gradient(path.u), move.cut.piece.length
    )
    seen, armed = select(move.accepted, (seen, move.cut.armed), (old.seen, old.armed))
    pace, tally = select(
        old.is_running, (_paced(dynamics, old, tried, move, tally), tally), (old.pace, old.tally)
    )
    return Walk(path, pace, tally, seen, armed, rhythm, old.strictness), stride


def _decide(dynamics: Dynamics, walk: Walk, tried: Attempt) -> Move:
    span = tried.span
    # A tangent that stays lost on shorter steps is the equation's own, and is left as NaN.
    lost = jnp.isinf(tried.strain) & (walk.pace.rejections > 3)
    error = jnp.maximum(tried.error, jnp.where(lost, 0, tried.weight * tried.strain))
    sound = tried.converged & tried.in_range & tried.remembered & (span.h <= tried.longest)
    accepted = walk.is_running & (span.is_empty | (sound & ((error <= 1) | span.is_shortest)))
    forced = accepted & (error > 1) & (walk.pace.offset > 0) & ~span.is_empty
    cut = Cut(tried.piece, walk.armed, walk.armed)
    if dynamics.watched:
        cut = cut_at_crossing(dynamics, tried.piece, walk.armed)
    lands = accepted & span.lands & ~jnp.any(cut.fired)
    end = jnp.where(lands, span.stop.time, cut.piece.anchor + (cut.piece.offset + cut.piece.length))
    restarts = lands | forced | (accepted & jnp.any(cut.fired))
    return Move(
        accepted, forced, lands, restarts, cut, end, jnp.where(lands, span.stop.kind, JUMP), error
    )


def _moved(dynamics: Dynamics, path: Path, tried: Attempt, move: Move) -> tuple[Path, Array]:
    """The path after the move, and whether an event ends it."""
    piece, table, fired = move.cut.piece, tried.table, move.cut.fired & move.accepted
    if dynamics.watched:
        table = history.step_table(piece.length / dynamics.span, dynamics.modes)
    has_length = move.accepted & ~tried.span.is_empty
    amplitudes = history.advance(table, path.amplitudes, piece.increments)
    u = jnp.where(move.accepted, path.u + piece.increments[-1], path.u)
    u, ends = apply_events(dynamics, move.end, u, move.kind, fired)
    past, origins = path.past, path.origins
    if past is not None and origins is not None:
        past = past.add(piece, has_length)
        smoothness = jnp.where(move.lands & (move.end > dynamics.t0), tried.span.stop.smoothness, 0)
        origins = origins.add(move.end, smoothness, move.restarts)
    anchor = jnp.where(move.restarts, move.end, path.anchor)
    return Path(anchor, u, jnp.where(has_length, amplitudes, path.amplitudes), past, origins), ends


def _outputs_until(dynamics: Dynamics, move: Move, ends: Array) -> Array:
    """How many outputs lie behind. One at the time of an event waits for the state after it."""
    fired = jnp.any(move.cut.fired)
    slack = jnp.where(fired, roundoff() ** 0.75 * dynamics.span, 0)
    waits = (fired | (move.kind != JUMP)) & ~ends
    until = jnp.where(waits, jnp.nextafter(move.end - slack, -jnp.inf), move.end + slack)
    method = "compare_all" if len(dynamics.ts) <= 4096 else "scan"
    count = jnp.searchsorted(dynamics.ts, until, side="right", method=method).astype(jnp.int32)
    return jnp.where(waits & (dynamics.ts[count - 1] >= move.end) & (count > 0), 0, count)


def _tallied(dynamics: Dynamics, walk: Walk, tried: Attempt, move: Move, ends: Array) -> Tally:
    old = walk.tally
    pending = old.pending + (move.lands & tried.span.stop.is_declared)
    at_end = (pending == len(dynamics.stops)) | (dynamics.stops[pending] > dynamics.t1)
    code = jnp.where(
        move.accepted & (ends | at_end), Status.SUCCESS, _failure(dynamics, walk, tried, move)
    )
    written = jnp.maximum(
        old.written, jnp.where(move.accepted, _outputs_until(dynamics, move, ends), 0)
    )
    firings = (move.kind != JUMP) + jnp.sum(move.cut.fired & move.accepted, dtype=jnp.int32)
    has_length = move.accepted & ~tried.span.is_empty
    return Tally(
        code,
        old.attempts + ~tried.span.is_empty,
        old.steps + has_length,
        pending,
        written,
        old.firings + firings,
        jnp.where(has_length, jnp.maximum(old.error, tried.estimate), old.error),
        jnp.where(old.attempts % _WINDOW == 0, walk.time, old.milestone),
    )


def _failure(dynamics: Dynamics, walk: Walk, tried: Attempt, move: Move) -> Array:
    """A `Status` if the walk cannot go on."""
    size, attempts = jnp.max(abs(walk.path.u)), walk.tally.attempts
    stuck = (tried.span.is_shortest & ~move.accepted) | (walk.pace.stalls > _MOST_STALLS)
    # At the end of a window, a crawl is not worth following up to max_steps.
    crawls = (attempts % _WINDOW == _WINDOW - 1) & (
        walk.time - walk.tally.milestone < 1e-5 * (walk.time - dynamics.t0)
    )
    rising = (size >= 0.99 * jnp.max(walk.seen.peak)) & (
        size > 4 * jnp.max(walk.seen.area) / (walk.time - dynamics.t0)
    )
    grows = (
        (tried.longest < tried.span.h)
        | (size > jnp.finfo(size.dtype).max ** 0.1)
        | (rising & tried.finite)
    )
    real = ~tried.span.is_empty
    causes = {
        Status.INVALID_INPUT: real & ~tried.in_range,
        Status.TOLERANCE_TOO_TIGHT: tried.too_tight,
        Status.DELAY_TOO_LONG: real & ~tried.remembered,
        Status.BLOW_UP: stuck & grows,
        Status.F_NOT_FINITE: stuck & ~tried.finite,
        Status.NEWTON_FAILED: stuck,
        Status.TOO_MANY_STEPS: (attempts >= dynamics.max_steps) | crawls,
    }
    code = jnp.int32(RUNNING)
    for status, holds in reversed(causes.items()):
        code = jnp.where(holds, jnp.int32(status), code)
    return code


def _paced(dynamics: Dynamics, walk: Walk, tried: Attempt, move: Move, tally: Tally) -> Pace:
    old, h, is_first = walk.pace, tried.span.h, walk.pace.offset == 0
    error = jnp.clip(move.error, 1e-12, 1e12)
    ideal = h * error ** (-1 / STAGES)
    trend = jnp.where(is_first, 1, jnp.clip(ideal / old.ideal, 0.5, 2) ** TREND)
    factor = jnp.where(
        tried.converged,
        step_factor(error, trend, is_first, old.rejections),
        jnp.where(is_first, 0.03, 0.3),
    )
    proposed = jnp.minimum(h * factor, 0.8 * tried.longest)
    has_length = move.accepted & ~tried.span.is_empty
    fresh = jnp.where(has_length & is_first, h * jnp.clip(0.5 * error**-0.4, 0.5, 100), old.fresh)
    goes_on = move.accepted & ~move.restarts
    guess = extrapolated(tried.piece.increments, proposed / h)
    lasted = old.offset > roundoff() ** 0.7 * (abs(move.end) + dynamics.span)
    reach = reach_from(dynamics, move.end, tally.written, tally.pending)
    return Pace(
        offset=jnp.where(move.restarts, 0, old.offset + jnp.where(goes_on, h, 0)),
        h=jnp.where(move.restarts, jnp.where(move.forced, h, fresh), proposed),
        guess=jnp.where(goes_on & ~is_first, guess, 0),
        ideal=jnp.where(has_length, ideal, old.ideal),
        fresh=fresh,
        reach=jnp.where(move.restarts, reach, old.reach),
        power=jnp.where(move.restarts & has_length, 1, old.power),
        rejections=jnp.where(move.accepted, 0, old.rejections + 1),
        stalls=jnp.where(move.forced, jnp.where(lasted, 1, old.stalls + 1), old.stalls),
        strain=tried.strain,
    )


TREND = 0.6
