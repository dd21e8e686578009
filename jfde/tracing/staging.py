"""Splitting f(t, ...) so that an iteration repeats only the part that depends on the state."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import Array

from jfde.tracing.listing import Operation
from jfde.tracing.replay import Slots, run_operations
from jfde.tracing.traced import trace

Operations = tuple[Operation, ...]


def split(operations: Iterable[Operation], sources: Sequence[int]) -> tuple[Operations, Operations]:
    """The operations that do not depend on the slots `sources`, and those that do."""
    reached, free, dependent = set(sources), [], []
    for operation in operations:
        if reached.isdisjoint(operation.inputs):
            free.append(operation)
        else:
            reached.update(operation.outputs)
            dependent.append(operation)
    return tuple(free), tuple(dependent)


class Staged(eqx.Module):
    """A function of t and of further arrays, which returns one array."""

    fixed: Slots  # its constants, and what follows from them alone
    inputs: tuple[int, ...] = eqx.field(static=True)
    timed: Operations = eqx.field(static=True)
    carried: tuple[int, ...] = eqx.field(static=True)  # from `timed` to `rest`
    rest: Operations = eqx.field(static=True)
    output: int = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], *examples: Any) -> None:
        traced = trace(function, *examples)[0]
        self.inputs, operations, (self.output,) = traced.program.body
        stateless, self.rest = split(operations, self.inputs[1:])
        constant, self.timed = split(stateless, self.inputs[:1])
        self.fixed = traced.constants()
        run_operations(constant, self.fixed, {})
        needed = {self.output}.union(*(operation.inputs for operation in self.rest))
        sizes = {self.inputs[0]: 1} | {
            slot: getattr(kind, "size", 1)
            for each in self.timed
            for slot, kind in zip(each.outputs, each.types, strict=True)
        }
        self.carried = tuple(sorted(needed & set(sizes)))
        # Kept for every step of a window, a matrix A(t) would cost more memory than it saves time.
        if sum(sizes[slot] for slot in self.carried) > 3 * examples[1].size + 4:
            self.timed, self.carried, self.rest = (), self.inputs[:1], self.timed + self.rest

    @property
    def depends_on_time(self) -> bool:
        return bool(self.carried)

    def context(self, t: Array) -> tuple[Array, ...]:
        """All that the function needs to know of the time."""
        slots = self.fixed | {self.inputs[0]: t}
        run_operations(self.timed, slots, {})
        return tuple(slots[slot] for slot in self.carried)

    def given(self, context: tuple[Array, ...], *arrays: Array) -> Array:
        slots = self.fixed | dict(
            zip(self.carried + self.inputs[1:], context + arrays, strict=True)
        )
        run_operations(self.rest, slots, {})
        return slots[self.output]

    def __call__(self, t: Array, *arrays: Array) -> Array:
        return self.given(self.context(t), *arrays)

    def along(self, ts: Array, *arrays: Array) -> Array:
        """The values at several times, for the same arrays."""
        return jax.vmap(lambda t: self(t, *arrays))(ts)
