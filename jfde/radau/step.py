"""One turn of the loop: try a step, accept or reject it, and move on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.radau import history
from jfde.radau.attempt import Attempt, Move, Watch, attempt, decide
from jfde.radau.bookkeeping import tallied
from jfde.radau.dynamics import Dynamics
from jfde.radau.firing import apply_events
from jfde.radau.pacing import paced
from jfde.radau.record import Piece
from jfde.radau.walk import Path, Walk
from jfde.support.batching import select


class Stride(NamedTuple):
    """What a turn leaves for the outputs."""

    piece: Piece
    end: Array
    accepted: Array
    settled: Array  # whether the step was held to the full tolerance, or nearly


def turn(dynamics: Dynamics, walk: Walk, watch: Watch | None) -> tuple[Walk, Stride]:
    """A walk that has ended stays as it is, so that the members of a batch can go on together."""
    tried = attempt(dynamics, walk, watch)
    move = decide(dynamics, walk, tried)
    path, ends = _moved(dynamics, walk.path, tried, move)
    settled = walk.pace.offset >= 0.1 * walk.pace.reach
    rest = _controlled(*lax.stop_gradient((dynamics, walk, tried, move, path.u)), ends)
    return rest._replace(path=path), Stride(move.cut.piece, move.end, move.accepted, settled)


def _moved(dynamics: Dynamics, path: Path, tried: Attempt, move: Move) -> tuple[Path, Array]:
    """The path after the move, and whether an event ends it."""
    piece, table = move.cut.piece, tried.table
    if dynamics.watched:
        table = history.step_table(piece.length / dynamics.span, dynamics.modes)
    amplitudes = history.advance(table, path.amplitudes, piece.increments)
    amplitudes = jnp.where(move.advances, amplitudes, path.amplitudes)
    u = jnp.where(move.accepted, path.u + piece.increments[-1], path.u)
    u, ends = apply_events(dynamics, move.end, u, move.kind, move.cut.fired)
    past, origins = path.past, path.origins
    if past is not None and origins is not None:
        past = past.add(piece, move.advances)
        is_plain = move.lands & (move.end > dynamics.t0)
        smoothness = jnp.where(is_plain, tried.span.stop.smoothness, 0)
        origins = origins.add(move.end, smoothness, move.restarts)
    anchor = jnp.where(move.restarts, move.end, path.anchor)
    return Path(anchor, u, amplitudes, past, origins), ends


def _controlled(
    dynamics: Dynamics, old: Walk, tried: Attempt, move: Move, u: Array, ends: Array
) -> Walk:
    """All of the walk but its path, which has moved on to `u`."""
    rhythm = select(jnp.any(move.cut.fired), old.rhythm.after(move.end), old.rhythm)
    seen = old.seen.after(dynamics.packing, old.path.u, u, move.cut.piece.length)
    seen, armed = select(move.accepted, (seen, move.cut.armed), (old.seen, old.armed))
    tally = tallied(dynamics, old._replace(rhythm=rhythm), tried, move, ends)
    pace = paced(dynamics, old.pace, tried, move, tally)
    pace, tally = select(old.is_running, (pace, tally), (old.pace, old.tally))
    return Walk(old.path, pace, tally, seen, armed, rhythm, old.strictness)
