"""Giving a listing the batching and forward-mode rules that some of its operations lack.

The solvers batch f and need its Jacobian, but they promise to run whatever runs under `jax.jit`.

Reading a user's function as it is now, with the globals, closures and attributes it uses.

Splitting f(t, ...) so that an iteration repeats only the part that depends on the state.
"""

import collections
import dataclasses
import functools
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jfde.tracing.dependence import Source, Sources, sources_of
from jfde.tracing.listing import (
    Body,
    Opener,
    Operation,
    Slots,
    Substitutes,
    contents,
    listed,
    opens_users_calls,
    run_body,
    run_operations,
)
from jfde.tracing.transforms import is_traced

Call = Callable[..., list[Any]]
Push = Callable[[Call, list[Array], list[Array]], list[Any]]
"""From a function, a point and a change of it, to the change of the results."""
_SOUND = {  # trying an operation out takes a millisecond, so the commonest are trusted
    *("add", "sub", "mul", "div", "neg", "pow", "integer_pow", "sqrt", "square", "exp", "log"),
    *("sin", "cos", "tanh", "abs", "max", "min", "lt", "le", "gt", "ge", "eq", "ne", "and", "or"),
    *("jit", "select_n", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "iota"),
    *("slice", "dynamic_slice", "gather", "concatenate", "split", "stack", "unstack", "pad"),
    *("transpose", "dot_general", "reduce_sum", "real", "imag", "complex", "fft", "lgamma"),
}
_REMEMBERED = 64
Operations = tuple[Operation, ...]


class Mended(NamedTuple):
    body: Body
    approximated: tuple[str, ...]  # the operations whose slope in the state is only a difference


@functools.lru_cache(maxsize=64)
def mended(body: Body, states: int) -> Mended:
    """`states` counts the last inputs, in which a Jacobian is needed."""
    inputs = [Source.NONE] * (len(body.inputs) - states) + [Source.STATE] * states
    sources, approximated = sources_of(body, inputs), list[str]()

    def mend(body: Body) -> Body:
        return body._replace(operations=tuple(map(mend_one, body.operations)))

    def mend_one(operation: Operation) -> Operation:
        if operation.bodies:
            return dataclasses.replace(operation, bodies=tuple(map(mend, operation.bodies)))
        if not _is_suspect(operation):
            return operation
        bind, push = _with_rules(operation, sources)
        approximated.extend([operation.label] * (push is _by_differences))
        return dataclasses.replace(operation, bind=bind)

    return Mended(mend(body), tuple(approximated))


def _is_suspect(operation: Operation) -> bool:
    names = {operation.name, *(name for name, _ in contents(tuple(operation.params.values())))}
    return not names <= _SOUND


def _with_rules(operation: Operation, sources: Sources) -> tuple[Call, Push | None]:
    examples = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in operation.given]
    bind = operation.bind
    if examples and not _works(bind, examples):
        bind = jax.custom_batching.sequential_vmap(lambda *values: operation.bind(*values))
    inexact = [i for i, x in enumerate(examples) if jnp.issubdtype(x.dtype, jnp.inexact)]
    of_state = [i for i in inexact if Source.STATE in sources[operation.inputs[i]]]
    pushes = [(None, inexact), (_by_reverse_mode, inexact), (None, of_state)]
    for push, moving in pushes:
        call = bind if push is None else _with_slope(bind, push)
        if not moving or _works(functools.partial(_slope, call, moving), examples):
            return call, push
    return _with_slope(bind, _by_differences), _by_differences


def _works(function: Callable[..., Any], examples: Sequence[Any]) -> bool:
    rows = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in examples]
    try:
        jaxpr = jax.make_jaxpr(jax.vmap(lambda *values: function(*values)))(*rows)
    except Exception:
        return False
    return all(name != "custom_lin" for name, _ in contents(jaxpr))  # it fails only when lowered


def _slope(call: Call, moving: list[int], *values: Any) -> Any:
    point = [values[i] for i in moving]
    return jax.jvp(_of_some(call, values, moving), point, point)


def _of_some(call: Call, values: Sequence[Any], moving: list[int]) -> Call:
    """The inexact results of `call`, as a function of the operands at `moving`."""

    def partial(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        results = call(*(given.get(i, x) for i, x in enumerate(values)))
        return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

    return partial


def _with_slope(bind: Call, push: Push) -> Call:
    call = jax.custom_jvp(lambda *values: bind(*values))

    def rule(values: Sequence[Any], changes: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        point, change = ([xs[i] for i in moving] for xs in (values, changes))
        results, pushed = call(*values), iter(push(_of_some(bind, values, moving), point, change))
        return results, [
            next(pushed) if jnp.issubdtype(x.dtype, jnp.inexact) else zero_from_primal(x)
            for x in results
        ]

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _by_reverse_mode(function: Call, point: list[Array], change: list[Array]) -> list[Array]:
    """The transpose of the transpose, for a `custom_vjp`."""
    results, pull = jax.vjp(function, *point)
    return jax.vjp(pull, jax.tree.map(jnp.zeros_like, results))[1](tuple(change))[0]


def _by_differences(function: Call, point: list[Array], change: list[Array]) -> list[Array]:
    """Good enough to steer an iteration."""
    flat, unravel = jax.flatten_util.ravel_pytree(jax.lax.stop_gradient(point))
    floor = jnp.where(jnp.any(flat != 0), 1e-3 * jnp.max(abs(flat)), 1)
    steps = jnp.finfo(flat.dtype).eps ** 0.4 * jnp.maximum(abs(flat), floor)
    base, direction = function(*unravel(flat)), jax.flatten_util.ravel_pytree(change)[0]
    moved = jax.vmap(lambda x: function(*unravel(x)))(flat + jnp.diag(steps))
    columns = jax.lax.stop_gradient([rows - x for rows, x in zip(moved, base, strict=True)])
    return [jnp.tensordot(direction / steps, x, 1).astype(x.dtype) for x in columns]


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
