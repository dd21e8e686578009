"""Reverse mode for many inputs: the turns of a pass are undone one by one, from checkpoints.

The stack of checkpoints has a fixed size. A long pass keeps fewer of its states and walks between
them again, which costs little more than one further pass for each power of that size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.numerics.directions import generic_change
from jfde.radau.dynamics import Dynamics
from jfde.radau.outputs import chunk_size, heads_of, over_chunks
from jfde.radau.step import Stride, turn
from jfde.radau.walk import Tally, Walk, start_walk
from jfde.radau.yardstick import DIRECTIONS, tangent_error
from jfde.support.batching import select

_STACK_BYTES = 2**27
_SLOTS = (12, 512)  # at least and at most
_UNKNOWN = np.int32(2**30)  # the number of turns, until the pass has been walked once


class _State(NamedTuple):
    """A walk, and a tangent of it, which keeps the steps short enough for derivatives."""

    walk: Walk
    probe: Any
    turns: Array


class _Tape(NamedTuple):
    stack: _State
    top: Array
    target: Array  # the turn to undo next
    strain: Array  # that turn's


def _real(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The leaves that have a derivative, and a function that puts the rest back."""
    moving, fixed = eqx.partition(tree, eqx.is_inexact_array)
    return moving, lambda moved: eqx.combine(moved, fixed)


def pull_back(
    build: Callable[[Any], Dynamics], inputs: Any, strictness: Array, weights: Any
) -> Any:
    """The gradient in `inputs` of the answer's sum with `weights`."""

    def begin(inputs: Any) -> tuple[Any, Any]:
        dynamics = build(inputs)
        walk = start_walk(dynamics, strictness)
        return (_real(dynamics)[0], _real(walk.path)[0]), (dynamics, walk)

    _, pull, (dynamics, walk) = jax.vjp(begin, inputs, has_aux=True)
    stir, probe = jax.jvp(lambda x: begin(x)[0], (inputs,), (generic_change(inputs),))[1]
    first = _State(walk, probe, jnp.int32(0))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(first))
    slots = int(np.clip(_STACK_BYTES // size, *_SLOTS))
    stack = jax.tree.map(lambda x: jnp.zeros((slots + 1, *x.shape), x.dtype).at[0].set(x), first)

    def undo_one(loop: tuple[_Tape, Any]) -> tuple[_Tape, Any]:
        tape = lax.while_loop(
            lambda tape: tape.stack.turns[tape.top] < tape.target,
            lambda tape: _pushed(tape, lambda state: _forward(dynamics, stir, state), slots),
            loop[0],
        )
        walk = jax.tree.map(lambda rows: rows[tape.top], tape.stack.walk)
        adjoint = _backward(dynamics, walk, tape.strain, weights, *loop[1])
        return _Tape(tape.stack, tape.top - 1, tape.target - 1, walk.pace.strain), adjoint

    tape = _Tape(stack, jnp.int32(0), jnp.where(walk.is_running, _UNKNOWN, -1), jnp.zeros(()))
    zeros = jax.tree.map(jnp.zeros_like, (stir, probe))
    return pull(lax.while_loop(lambda loop: loop[0].target >= 0, undo_one, (tape, zeros))[1])[0]


def _forward(dynamics: Dynamics, stir: Any, state: _State) -> _State:
    (numbers, with_numbers), (path, with_path) = _real(dynamics), _real(state.walk.path)

    def advance(numbers: Any, path: Any) -> tuple[Any, Walk]:
        walk = turn(
            with_numbers(numbers), state.walk._replace(path=with_path(path)), tangent_error
        )[0]
        return _real(walk.path)[0], walk

    def probed(_: Array) -> tuple[Any, Walk]:
        return jax.jvp(advance, (numbers, path), (stir, state.probe), has_aux=True)[1:]

    probe, walk = jax.tree.map(lambda x: x[0], jax.vmap(probed, axis_name=DIRECTIONS)(jnp.zeros(1)))
    return _State(walk, probe, state.turns + 1)


def _pushed(tape: _Tape, forward: Callable[[_State], _State], slots: int) -> _Tape:
    """The tape with one more checkpoint on the way to its target, or with that target found."""
    state = jax.tree.map(lambda rows: rows[tape.top], tape.stack)
    gap, free = tape.target - state.turns, slots - 1 - tape.top
    stride = jnp.where(gap <= free, 1, -(-gap // ((free + 1) // 2)))
    stride = jnp.where((tape.target == _UNKNOWN), jnp.where(2 * tape.top < slots, 1, gap), stride)
    goal = state.turns + stride
    state = lax.while_loop(lambda s: s.walk.is_running & (s.turns < goal), forward, state)
    stack = jax.tree.map(lambda rows, x: rows.at[tape.top + 1].set(x), tape.stack, state)
    ended = (state.turns - 1, state.walk.pace.strain)
    target, strain = select(state.walk.is_running, (tape.target, tape.strain), ended)
    return _Tape(stack, tape.top + state.walk.is_running, target, strain)


def _backward(
    dynamics: Dynamics, walk: Walk, strain: Array, weights: Any, total: Any, later: Any
) -> tuple[Any, Any]:
    """From the adjoint of the path after a turn to that before it, adding to the `total`."""
    (numbers, with_numbers), (path, with_path) = _real(dynamics), _real(walk.path)

    def advance(numbers: Any, path: Any) -> tuple[Any, Any]:
        new, stride = turn(
            with_numbers(numbers), walk._replace(path=with_path(path)), lambda *_: strain
        )
        return (_real(new.path)[0], heads_of(dynamics, stride.piece), stride.end), (
            stride,
            new.tally,
        )

    _, pull, (stride, tally) = jax.vjp(advance, numbers, path, has_aux=True)
    of_piece, of_ts = _from_outputs(dynamics, stride, walk.tally, tally, weights[0], total.ts)
    firing = np.arange(len(weights[1]) - 1)
    fired = (firing >= walk.tally.firings) & (firing < tally.firings)
    of_end = jnp.sum(jnp.where(jnp.append(fired, tally.code == 0), weights[1], 0))
    of_numbers, of_path = pull((later, of_piece, of_end))
    total = eqx.tree_at(lambda total: total.ts, total, of_ts)
    # A rejected attempt changed nothing, and may have met NaN.
    return select(
        stride.accepted, (jax.tree.map(jnp.add, total, of_numbers), of_path), (total, later)
    )


def _from_outputs(
    dynamics: Dynamics, stride: Stride, old: Tally, new: Tally, weights: Array, of_ts: Array
) -> tuple[Any, Array]:
    piece, size = heads_of(dynamics, stride.piece), chunk_size(dynamics)

    def gather(sums: tuple[Any, Array], start: Array, ts: Array) -> tuple[Any, Array]:
        rows = start + np.arange(size)
        own = jnp.where(
            (rows < new.written)[:, None], weights[jnp.minimum(rows, len(weights) - 1)], 0
        )
        of_piece, of_own = jax.vjp(type(piece).at, piece, ts)[1](own)
        return jax.tree.map(jnp.add, sums[0], of_piece), sums[1].at[rows].add(of_own, mode="drop")

    zeros = jax.tree.map(jnp.zeros_like, piece)
    return over_chunks(dynamics, old.written, new.written, gather, (zeros, of_ts))
