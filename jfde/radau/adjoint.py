"""Reverse mode for many inputs: the discrete adjoint, which undoes the steps one by one.

Undoing a step needs the state before it. Those states come from a stack of snapshots of fixed size.
A long integration keeps fewer of them, and steps from one to the next again. That costs little more
than one further integration for each power of the stack's size (Griewank, Optim. Methods Softw. 1
(1992), 35).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.radau.dynamics import Dynamics
from jfde.radau.events import EventState
from jfde.radau.integration import chunk_size, of_components, over_chunks, repeat_while
from jfde.radau.state import Accuracy, Integrator, LoopState, Statistics, with_saved
from jfde.radau.step import StepOutput, initial_state, step
from jfde.radau.tangents import DIRECTIONS, ReplayedTangents
from jfde.tracing.transforms import select

_STACK_BYTES = 2**27
_DEAR_STEPS = 64  # snapshots of a large system, which may take eight times those bytes
_SLOTS = (12, 512)  # at least and at most
_UNKNOWN = np.int32(2**30)  # the number of attempts, until the integration has been made once


class _Snapshot(NamedTuple):
    """A state of the integration, with the tangents that chose its steps."""

    state: LoopState
    carried: Any
    attempts: Array


class _Tape(NamedTuple):
    stack: _Snapshot
    top: Array
    target: Array  # the attempt to undo next
    tangent_error: Array  # that attempt's


def _real(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The leaves that have a derivative, and a function that puts the rest back."""
    moving, fixed = eqx.partition(tree, eqx.is_inexact_array)
    return moving, lambda moved: eqx.combine(moved, fixed)


def pull_back(
    build: Callable[[Any], Integrator], point: tuple[Any, Any], accuracy: Accuracy, weights: Any
) -> Any:
    """The gradient of the answer's sum with `weights`. `point` holds the inputs, and the two
    changes of them that chose the steps."""
    (inputs, changes), (of_ys, (of_times, of_saved)) = point, weights

    def begin(inputs: Any) -> tuple[Any, Any]:
        integrator = build(inputs)
        state = initial_state(integrator, accuracy)
        return (_real(integrator)[0], _real(state.path)[0]), (integrator, state)

    def pushed(change: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda x: begin(x)[0], (inputs,), (change,))[1]

    _, pull, (integrator, state) = jax.vjp(begin, inputs, has_aux=True)
    of_inputs, carried = jax.vmap(pushed)(changes)
    seen = jax.tree.map(lambda x: jnp.stack([x, x]), state.tangents)
    first = _Snapshot(state._replace(tangents=None), (carried, seen), jnp.int32(0))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(first))
    slots = _slots(size, is_piece=of_saved is not None)
    stack = jax.tree.map(lambda x: jnp.zeros((slots + 1, *x.shape), x.dtype).at[0].set(x), first)

    def undo_one(loop: tuple[_Tape, Any]) -> tuple[_Tape, Any]:
        tape = lax.while_loop(
            lambda tape: tape.stack.attempts[tape.top] < tape.target,
            lambda tape: _pushed(integrator, of_inputs, tape, slots),
            loop[0],
        )
        state = jax.tree.map(lambda rows: rows[tape.top], tape.stack.state)
        adjoint = _backward(integrator, state, tape.tangent_error, (of_ys, of_times), *loop[1])
        return _Tape(
            tape.stack, tape.top - 1, tape.target - 1, state.controller.tangent_error
        ), adjoint

    tape = _Tape(stack, jnp.int32(0), jnp.where(state.is_running, _UNKNOWN, -1), jnp.zeros(()))
    zeros = jax.tree.map(lambda rows: jnp.zeros_like(rows[0]), (of_inputs, carried))
    if of_saved is not None:  # only the fine solution reaches any output
        zeros = (zeros[0], with_saved(zeros[1], jax.tree.map(lambda rows: rows[-1], of_saved)))
    return pull(
        repeat_while(
            integrator.dynamics, lambda loop: loop[0].target >= 0, undo_one, (tape, zeros)
        )[1]
    )[0]


def _slots(size: int, is_piece: bool) -> int:
    """For states of so many bytes. A piece has few steps, and those of a large system are dear."""
    wanted = max(_STACK_BYTES // size, min(_DEAR_STEPS, 8 * _STACK_BYTES // size))
    return int(np.clip(_STACK_BYTES // 256 // size if is_piece else wanted, *_SLOTS))


def _forward(integrator: Integrator, of_inputs: Any, snapshot: _Snapshot) -> _Snapshot:
    (numbers, with_numbers), (path, with_path) = _real(integrator), _real(snapshot.state.path)

    def pushed(of_inputs: Any, of_path: Any, seen: Any) -> tuple[Any, LoopState]:
        def advance(numbers: Any, path: Any) -> tuple[Any, LoopState]:
            old = snapshot.state._replace(path=with_path(path), tangents=seen)
            new = step(with_numbers(numbers), old)[0]
            return _real(new.path)[0], new

        of_path, new = jax.jvp(advance, (numbers, path), (of_inputs, of_path), has_aux=True)[1:]
        return (of_path, new.tangents), new._replace(tangents=None)

    carried, states = jax.vmap(pushed, axis_name=DIRECTIONS)(of_inputs, *snapshot.carried)
    return _Snapshot(jax.tree.map(lambda rows: rows[0], states), carried, snapshot.attempts + 1)


def _pushed(integrator: Integrator, of_inputs: Any, tape: _Tape, slots: int) -> _Tape:
    """The tape with one more snapshot on the way to its target, or with that target found."""
    snapshot = jax.tree.map(lambda rows: rows[tape.top], tape.stack)
    gap, free = tape.target - snapshot.attempts, slots - 1 - tape.top
    stride = jnp.where(gap <= free, 1, -(-gap // ((free + 1) // 2)))
    stride = jnp.where((tape.target == _UNKNOWN), jnp.where(2 * tape.top < slots, 1, gap), stride)
    forward = functools.partial(_forward, integrator, of_inputs)
    goal = snapshot.attempts + stride
    snapshot = repeat_while(
        integrator.dynamics, lambda s: s.state.is_running & (s.attempts < goal), forward, snapshot
    )
    stack = jax.tree.map(lambda rows, x: rows.at[tape.top + 1].set(x), tape.stack, snapshot)
    ended = (snapshot.attempts - 1, snapshot.state.controller.tangent_error)
    target, tangent_error = select(
        snapshot.state.is_running, (tape.target, tape.tangent_error), ended
    )
    return _Tape(stack, tape.top + snapshot.state.is_running, target, tangent_error)


def _backward(
    integrator: Integrator,
    state: LoopState,
    tangent_error: Array,
    weights: Any,
    total: Any,
    later: Any,
) -> tuple[Any, Any]:
    """From the adjoint of the path after an attempt to that before it, adding to the `total`."""
    (numbers, with_numbers), (path, with_path) = _real(integrator), _real(state.path)

    def advance(numbers: Any, path: Any) -> tuple[Any, Any]:
        replay = eqx.tree_at(
            lambda x: x.tangents, with_numbers(numbers), ReplayedTangents(tangent_error)
        )
        new, output = step(replay, state._replace(path=with_path(path)))
        polynomial = of_components(integrator.dynamics, output.polynomial)
        return (_real(new.path)[0], polynomial, output.event_times), (output, new.stats, new.events)

    _, pull, (output, stats, events) = jax.vjp(advance, numbers, path, has_aux=True)
    of_polynomial, of_ts = _from_outputs(
        integrator.dynamics, output, state.stats, stats, weights[0], total.dynamics.interval.ts
    )
    of_ends = _from_events(len(output.event_times), state.events, events, weights[1])
    of_numbers, of_path = pull((later, of_polynomial, of_ends))
    total = eqx.tree_at(lambda total: total.dynamics.interval.ts, total, of_ts)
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
    polynomial, size = of_components(dynamics, output.polynomial), chunk_size(dynamics)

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


def _from_events(count: int, old: EventState, new: EventState, weights: Array) -> Array:
    """The weight on each of the `event_times` of a step. The last event may also end the solve."""
    numbers = old.total + np.arange(count)
    own = jnp.where(numbers < new.total, weights[jnp.minimum(numbers, len(weights) - 1)], 0)
    return own + jnp.where(new.has_ended & (numbers == new.total - 1), weights[-1], 0)
