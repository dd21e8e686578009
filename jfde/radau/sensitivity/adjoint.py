"""Reverse mode for many inputs: the turns of a pass are undone one by one, from checkpoints.

The stack of checkpoints has a fixed size. A long pass keeps fewer of its states and goes between
them again, which costs little more than one further pass for each power of that size.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.radau.control.tangents import DIRECTIONS
from jfde.radau.passes.outputs import chunk_size, heads_of, over_chunks
from jfde.radau.scheme.dynamics import Dynamics
from jfde.radau.stepping.driver import repeat_while
from jfde.radau.stepping.initial import initial_state, with_memory
from jfde.radau.stepping.state import LoopState, PassChoice, Statistics
from jfde.radau.stepping.step import StepOutput, step
from jfde.tracing.transforms import select

_STACK_BYTES = 2**27
_DEAR_STEPS = 64
_SLOTS = (12, 512)  # at least and at most
_UNKNOWN = np.int32(2**30)  # the number of turns, until the pass has been made once


class _Saved(NamedTuple):
    """A state of the pass, with the tangents that chose its steps."""

    state: LoopState
    probes: Any
    turns: Array


class _Tape(NamedTuple):
    stack: _Saved
    top: Array
    target: Array  # the turn to undo next
    tangent_error: Array  # that turn's


def _real(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The leaves that have a derivative, and a function that puts the rest back."""
    moving, fixed = eqx.partition(tree, eqx.is_inexact_array)
    return moving, lambda moved: eqx.combine(moved, fixed)


def pull_back(
    build: Callable[[Any], Dynamics], point: tuple[Any, Any], choice: PassChoice, weights: Any
) -> Any:
    """The gradient of the answer's sum with `weights`. `point` holds the inputs, and the two
    changes of them that chose the steps."""
    (inputs, changes), (of_ys, (of_times, of_memory)) = point, weights

    def begin(inputs: Any) -> tuple[Any, Any]:
        dynamics = build(inputs)
        state = initial_state(dynamics, choice)
        return (_real(dynamics)[0], _real(state.path)[0]), (dynamics, state)

    def probed(change: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda x: begin(x)[0], (inputs,), (change,))[1]

    _, pull, (dynamics, state) = jax.vjp(begin, inputs, has_aux=True)
    stir, probes = jax.vmap(probed)(changes)
    seen = jax.tree.map(lambda x: jnp.stack([x, x]), state.tangent_magnitudes)
    first = _Saved(state._replace(tangent_magnitudes=None), (probes, seen), jnp.int32(0))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(first))
    slots = _slots(size, is_piece=of_memory is not None)
    stack = jax.tree.map(lambda x: jnp.zeros((slots + 1, *x.shape), x.dtype).at[0].set(x), first)

    def undo_one(loop: tuple[_Tape, Any]) -> tuple[_Tape, Any]:
        tape = lax.while_loop(
            lambda tape: tape.stack.turns[tape.top] < tape.target,
            lambda tape: _pushed(dynamics, stir, tape, slots),
            loop[0],
        )
        state = jax.tree.map(lambda rows: rows[tape.top], tape.stack.state)
        adjoint = _backward(dynamics, state, tape.tangent_error, (of_ys, of_times), *loop[1])
        return _Tape(
            tape.stack, tape.top - 1, tape.target - 1, state.controller.tangent_error
        ), adjoint

    tape = _Tape(stack, jnp.int32(0), jnp.where(state.is_running, _UNKNOWN, -1), jnp.zeros(()))
    zeros = jax.tree.map(lambda rows: jnp.zeros_like(rows[0]), (stir, probes))
    if of_memory is not None:  # only the strict run reaches any output
        zeros = (zeros[0], with_memory(zeros[1], jax.tree.map(lambda rows: rows[-1], of_memory)))
    return pull(
        repeat_while(dynamics, lambda loop: loop[0].target >= 0, undo_one, (tape, zeros))[1]
    )[0]


def _slots(size: int, is_piece: bool) -> int:
    """For states of so many bytes. A piece has few steps, and those of a large system are dear."""
    wanted = max(_STACK_BYTES // size, min(_DEAR_STEPS, 8 * _STACK_BYTES // size))
    return int(np.clip(_STACK_BYTES // 256 // size if is_piece else wanted, *_SLOTS))


def _forward(dynamics: Dynamics, stir: Any, saved: _Saved) -> _Saved:
    (numbers, with_numbers), (path, with_path) = _real(dynamics), _real(saved.state.path)

    def probed(stir: Any, probe: Any, seen: Any) -> tuple[Any, LoopState]:
        def advance(numbers: Any, path: Any) -> tuple[Any, LoopState]:
            old = saved.state._replace(path=with_path(path), tangent_magnitudes=seen)
            new = step(with_numbers(numbers), old)[0]
            return _real(new.path)[0], new

        probe, new = jax.jvp(advance, (numbers, path), (stir, probe), has_aux=True)[1:]
        return (probe, new.tangent_magnitudes), new._replace(tangent_magnitudes=None)

    probes, states = jax.vmap(probed, axis_name=DIRECTIONS)(stir, *saved.probes)
    return _Saved(jax.tree.map(lambda rows: rows[0], states), probes, saved.turns + 1)


def _pushed(dynamics: Dynamics, stir: Any, tape: _Tape, slots: int) -> _Tape:
    """The tape with one more checkpoint on the way to its target, or with that target found."""
    saved = jax.tree.map(lambda rows: rows[tape.top], tape.stack)
    gap, free = tape.target - saved.turns, slots - 1 - tape.top
    stride = jnp.where(gap <= free, 1, -(-gap // ((free + 1) // 2)))
    stride = jnp.where((tape.target == _UNKNOWN), jnp.where(2 * tape.top < slots, 1, gap), stride)
    forward = functools.partial(_forward, dynamics, stir)
    goal = saved.turns + stride
    saved = repeat_while(dynamics, lambda s: s.state.is_running & (s.turns < goal), forward, saved)
    stack = jax.tree.map(lambda rows, x: rows.at[tape.top + 1].set(x), tape.stack, saved)
    ended = (saved.turns - 1, saved.state.controller.tangent_error)
    target, tangent_error = select(saved.state.is_running, (tape.target, tape.tangent_error), ended)
    return _Tape(stack, tape.top + saved.state.is_running, target, tangent_error)


def _backward(
    dynamics: Dynamics, state: LoopState, tangent_error: Array, weights: Any, total: Any, later: Any
) -> tuple[Any, Any]:
    """From the adjoint of the path after a turn to that before it, adding to the `total`."""
    (numbers, with_numbers), (path, with_path) = _real(dynamics), _real(state.path)

    def advance(numbers: Any, path: Any) -> tuple[Any, Any]:
        new, output = step(
            with_numbers(numbers), state._replace(path=with_path(path)), tangent_error
        )
        moving = (_real(new.path)[0], heads_of(dynamics, output.polynomial), output.ends)
        return moving, (output, new.stats)

    _, pull, (output, stats) = jax.vjp(advance, numbers, path, has_aux=True)
    of_polynomial, of_ts = _from_outputs(dynamics, output, state.stats, stats, weights[0], total.ts)
    of_ends = _from_events(len(output.ends), state.stats, stats, weights[1])
    of_numbers, of_path = pull((later, of_polynomial, of_ends))
    total = eqx.tree_at(lambda total: total.ts, total, of_ts)
    # A rejected attempt changed nothing, and may have met NaN.
    return select(
        output.accepted, (jax.tree.map(jnp.add, total, of_numbers), of_path), (total, later)
    )


def _from_outputs(
    dynamics: Dynamics,
    output: StepOutput,
    old: Statistics,
    new: Statistics,
    weights: Array,
    of_ts: Array,
) -> tuple[Any, Array]:
    polynomial, size = heads_of(dynamics, output.polynomial), chunk_size(dynamics)

    def gather(sums: tuple[Any, Array], start: Array, ts: Array) -> tuple[Any, Array]:
        rows = start + np.arange(size)
        own = jnp.where(
            (rows < new.written)[:, None], weights[jnp.minimum(rows, len(weights) - 1)], 0
        )
        of_polynomial, of_own = jax.vjp(type(polynomial).at, polynomial, ts)[1](own)
        return jax.tree.map(jnp.add, sums[0], of_polynomial), sums[1].at[rows].add(
            of_own, mode="drop"
        )

    zeros = jax.tree.map(jnp.zeros_like, polynomial)
    return over_chunks(dynamics, old.written, new.written, gather, (zeros, of_ts))


def _from_events(count: int, old: Statistics, new: Statistics, weights: Array) -> Array:
    """The weight on each of the `ends` of a step. The last event may also end the solve."""
    firings = old.firings + np.arange(count)
    own = jnp.where(firings < new.firings, weights[jnp.minimum(firings, len(weights) - 1)], 0)
    return own + jnp.where(new.ended_by_event & (firings == new.firings - 1), weights[-1], 0)
