"""Times at which f jumps, and events at which the state does."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.field import a_time, shaped
from jfde.equations.functions import Function, Reading, read, stored
from jfde.equations.signal import Signal
from jfde.equations.state import Layout
from jfde.support import inputs


class Event(eqx.Module):
    """A change of the state, such as a dose or a reset, or the end of the solve.

    The memory is kept, and the jump does not enter the derivative:
    y = y0 + J^alpha (lam y + f) + the jumps so far.

    Args:
        when: a list of times, or a function `(t, y, args)` that fires on rising through zero.
        then: a function `(t, y, args)` that gives the new state. None ends the solve there.
    """

    when: Any
    then: Function | None

    def __init__(self, when: Any, then: Function | None = None) -> None:
        self.when = stored("when", when) if callable(when) else checked_instants("when", when)
        self.then = stored("then", then)


def checked_instants(name: str, value: Any) -> Array:
    times = inputs.real_array(name, value)
    if times.ndim > 1:
        raise ValueError(f"{name} must be a flat list of times, not of shape {times.shape}.")
    return jnp.asarray(times.reshape(-1))


def stored_jumps(jumps: Any) -> Array | None:
    return None if jumps is None else checked_instants("jumps", jumps)


def stored_events(events: Any) -> tuple[Event, ...]:
    given = () if events is None else events if isinstance(events, Sequence) else [events]
    if not all(isinstance(event, Event) for event in given):
        raise TypeError(f"events must be a list of jfde.Event, not {events!r}.")
    return tuple(given)


class Trigger(NamedTuple):
    """An event with its functions read."""

    when: Any  # times, or a `Reading`
    then: Reading | None


class Schedule(NamedTuple):
    jumps: tuple[Array, ...] = ()
    timed: tuple[Trigger, ...] = ()
    watched: tuple[Trigger, ...] = ()  # those with a condition

    def check_start(self, t0: Any) -> None:
        for times, _ in self.timed:
            is_known = eqx.is_array(times) and not inputs.is_traced((times, t0))
            if is_known and np.any(np.asarray(times) < t0):
                raise ValueError(
                    f"An Event is due at {np.min(times):g}, before t0 = {t0:g}, where the memory "
                    "starts. Pass an earlier t0, or leave that time out."
                )


def read_schedule(jumps: Any, events: Sequence[Event], args: Any, layout: Layout) -> Schedule:
    leaves = jax.tree.leaves(args, is_leaf=lambda leaf: isinstance(leaf, Signal))
    declared = [jumps, *(leaf.ts for leaf in leaves if isinstance(leaf, Signal))]
    triggers = [
        Trigger(_read_when(e.when, args, layout), _read_then(e.then, args, layout)) for e in events
    ]
    return Schedule(
        tuple(times for times in declared if times is not None and times.size),
        tuple(t for t in triggers if not isinstance(t.when, Reading) and t.when.size),
        tuple(t for t in triggers if isinstance(t.when, Reading)),
    )


def _read_when(when: Any, args: Any, layout: Layout) -> Any:
    if not callable(when):
        return when

    def level(t: Array, y: Any, args: Any) -> Array:
        value = when(t, y, args)
        if (
            not eqx.is_array_like(value)
            or jnp.size(value) != 1
            or jnp.result_type(value).kind != "f"
        ):
            raise TypeError(
                "when must return one real number that rises through zero, such as y - 1.0, and "
                f"not a comparison or several values: {value!r}. Use one Event for each condition."
            )
        return jnp.reshape(value, ())

    return read("when", level, args, a_time(), layout.example())[0]


def _read_then(then: Function | None, args: Any, layout: Layout) -> Reading | None:
    if then is None:
        return None
    reading, values = read("then", shaped("then", then, layout), args, a_time(), layout.example())
    if any(
        real and v.dtype.kind == "c" for real, v in zip(layout.real_leaves, values, strict=True)
    ):
        raise TypeError("then returned complex values for a real state. Make y0 complex.")
    return reading
