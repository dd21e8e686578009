"""Reading a user's function as it is now, with the globals, closures and attributes it uses."""

import collections
import functools
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jfde.tracing.context import is_traced
from jfde.tracing.jaxprs import Opener, contents, opens_users_calls
from jfde.tracing.listing import Body, listed
from jfde.tracing.mending import mended
from jfde.tracing.replay import Slots, Substitutes, run_body

_REMEMBERED = 64


class Program(NamedTuple):
    """All of a traced function but the values of its constants."""

    body: Body
    scalars: tuple[tuple[str, tuple[int, ...]], ...]  # the slots of those of each type
    arrays: tuple[int, ...]
    structures: tuple[Any, Any]  # of the arguments, and of the result
    others: tuple[Hashable, ...]  # the result's leaves that are not arrays; None for those that are

    def calls(self, name: str) -> bool:
        """Whether it calls the jitted function of jfde that has this name."""
        return any(operation.label == name for operation in self.body.everywhere())

    def reads(self, index: int) -> bool:
        """Whether it uses that leaf of its arguments."""
        inputs, operations, outputs = self.body
        return inputs[index] in outputs or any(inputs[index] in each.inputs for each in operations)

    def contents(self) -> Iterator[tuple[str, Sequence[Any]]]:
        """The name and the result types of every operation, at any depth."""
        for operation in self.body.everywhere():
            yield operation.name, operation.types
            if operation.name != "custom_vmap_call":
                yield from contents(tuple(operation.params.values()))


class Traced(eqx.Module):
    """A function as a pytree: its program is the structure, and its constants are the leaves."""

    program: Program = eqx.field(static=True)
    scalars: tuple[Any, ...]  # packed by type, since each argument of a compiled call takes time
    arrays: tuple[Any, ...]

    def __call__(self, *arguments: Any, substitutes: Substitutes | None = None) -> Any:
        values = jax.tree.leaves(arguments)
        return self.result(
            run_body(self.program.body, self.constants(), substitutes or {}, *values)
        )

    def mended(self, states: int) -> tuple["Traced", tuple[str, ...]]:
        """The same with any missing rules for `vmap`, and for `jvp` in so many last leaves of its
        arguments; and the names of the operations whose derivative is then only approximate."""
        body, approximated = mended(self.program.body, states)
        return Traced(self.program._replace(body=body), self.scalars, self.arrays), approximated

    def constants(self) -> Slots:
        slots = dict(zip(self.program.arrays, self.arrays, strict=True))
        for (_, own), packed in zip(self.program.scalars, self.scalars, strict=True):
            slots |= {slot: packed[index] for index, slot in enumerate(own)}
        return slots

    def result(self, outputs: list[Any]) -> Any:
        """The function's result, from the outputs of its listing."""
        arrays = iter(outputs)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.program.others]
        return self.program.structures[1].unflatten(leaves)

    def same_as(self, other: "Traced") -> bool:
        """Whether both compute the same. Constants that are traced count as equal."""
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=False)
        return self.program == other.program and all(_equal(a, b) for a, b in pairs)


def trace(
    function: Callable[..., Any], *examples: Any, opens: Opener = opens_users_calls
) -> tuple[Traced, Any]:
    """`function` as it acts now on arguments shaped like `examples`, and its result's shapes."""
    found = []

    def arrays_only(*arguments: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arguments))
        found.append((structure, [None if eqx.is_array_like(x) else x for x in leaves]))
        return [leaf for leaf in leaves if eqx.is_array_like(leaf)]

    closed, shapes = jax.make_jaxpr(arrays_only, return_shape=True)(*examples)
    (body, constants), (structure, others) = listed(closed, opens), found[0]
    scalars, arrays = _sorted_out(constants)
    slots = tuple((name, tuple(own)) for name, own in scalars.items())
    structures = (jax.tree.structure(examples), structure)
    program = Program(body, slots, tuple(arrays), structures, tuple(others))
    packed = tuple(np.array(list(own.values())) for own in scalars.values())
    traced = Traced(program, packed, tuple(arrays.values()))
    return traced, traced.result(shapes)


def _sorted_out(constants: Slots) -> tuple[dict[str, Slots], Slots]:
    scalars: dict[str, Slots] = collections.defaultdict(dict)
    arrays: Slots = {}
    for slot, value in constants.items():
        is_scalar = isinstance(value, np.ndarray) and not value.ndim
        (scalars[value.dtype.str] if is_scalar else arrays)[slot] = value
    return scalars, arrays


def trace_pure(name: str, function: Callable[..., Any], *examples: Any) -> tuple[Traced, Any]:
    """As `trace`, for a function that must give the same answer each time it is asked."""
    traced, shapes = trace(function, *examples)
    host = [leaf for leaf in jax.tree.leaves(traced) if isinstance(leaf, np.ndarray)]
    confirmed = _confirmed(traced.program, tuple(zlib.crc32(leaf.tobytes()) for leaf in host))
    if not confirmed:
        again = trace(function, *examples)[0]
        if not _same_numbers(traced, again):
            raise ValueError(
                f"{name} gives another answer each time it is called, as np.random or a clock "
                "does, but a compiled solve would freeze one of them. For white noise, use "
                "Problem(..., noise=) with solve(..., key=). Else draw the numbers first, and pass "
                "them in args; jfde.Signal joins samples into a function of time."
            )
        confirmed.append(True)
    return traced, shapes


@functools.lru_cache(maxsize=_REMEMBERED)
def _confirmed(program: Program, checksums: tuple[int, ...]) -> list[bool]:
    """Empty until two traces in a row have given these numbers, so most calls need only one."""
    return []


def _same_numbers(first: Traced, second: Traced) -> bool:
    """Programs are not compared: one that holds a new callback each time is still pure."""
    ours, theirs = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(ours) == len(theirs) and all(map(_equal, ours, theirs))


def _equal(a: Any, b: Any) -> bool:
    if a is b or is_traced((a, b)):
        return True
    if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key):
        return bool((a == b).all())
    return np.array_equal(a, b, equal_nan=True)
