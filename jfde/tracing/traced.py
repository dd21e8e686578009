"""A user's function as a pytree, traced with the globals, closures and attributes it has now.

The structure of a `Traced` is its IR and the leaves are its constants. As an argument of a compiled
function, it therefore never goes stale, and new numbers in it cost no compilation.

`PartiallyEvaluated` evaluates such a function in parts, so that an iteration repeats only what
depends on the state. The last section supplies the rules for `vmap` and `jvp` that some operations
lack: the solvers batch f and need its Jacobian, but they promise to run whatever runs under
`jax.jit`.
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
from jfde.tracing.ir import Body, Evaluator, Operation, Substitutes, Values, contents
from jfde.tracing.jaxprs import Inliner, inline_users_calls, translate
from jfde.tracing.transforms import is_traced

_KEPT_RESULTS = 64  # in each cache here; more than there are executables in that of `programs`
# A context may hold a few vectors like the state and a few scalars. Kept for every step of a
# window, a matrix A(t) would cost more memory than it saves time.
_CONTEXT_VECTORS, _CONTEXT_SCALARS = 3, 4
# A forward difference steps by this power of the roundoff, a little below the textbook's 1/2, so
# that it bears some noise. An entry near zero counts as a share of the largest.
_DIFFERENCE_POWER, _DIFFERENCE_FLOOR = 0.4, 1e-3
# Trying out the rules of an operation takes a millisecond, so the commonest are trusted.
_TRUSTED = {
    *("add", "sub", "mul", "div", "neg", "pow", "integer_pow", "sqrt", "square", "exp", "log"),
    *("sin", "cos", "tanh", "abs", "max", "min", "lt", "le", "gt", "ge", "eq", "ne", "and", "or"),
    *("jit", "select_n", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "iota"),
    *("slice", "dynamic_slice", "gather", "concatenate", "split", "stack", "unstack", "pad"),
    *("transpose", "dot_general", "reduce_sum", "real", "imag", "complex", "fft", "lgamma"),
}

Operations = tuple[Operation, ...]
Call = Callable[..., list[Any]]
Pushforward = Callable[[Call, list[Array], list[Array]], list[Any]]
"""From a function, a point and a tangent there, to the tangents of the results."""


class Program(NamedTuple):
    """All of a traced function but the values of its constants."""

    body: Body
    scalars: tuple[tuple[str, tuple[int, ...]], ...]  # the scalar constants' variables, by type
    arrays: tuple[int, ...]  # and those of the other constants
    structures: tuple[Any, Any]  # of the arguments, and of the result
    others: tuple[Hashable, ...]  # the result's leaves that are not arrays; None for those that are

    def calls(self, name: str) -> bool:
        """Whether it calls the jitted function of jfde that has this name."""
        return any(operation.label == name for operation in self.body.everywhere())

    def uses(self, index: int) -> bool:
        """Whether it uses that leaf of its arguments."""
        inputs, operations, outputs = self.body
        return inputs[index] in outputs or any(inputs[index] in each.inputs for each in operations)

    def contents(self) -> Iterator[tuple[str, Sequence[Any]]]:
        """The name and the result types of every operation, at any depth."""
        for operation in self.body.everywhere():
            yield from operation.contents()


class Traced(eqx.Module):
    """A function as a pytree: its program is the structure, and its constants are the leaves."""

    program: Program = eqx.field(static=True)
    scalars: tuple[Any, ...]  # packed by type, since each argument of a compiled call takes time
    arrays: tuple[Any, ...]

    def __call__(self, *arguments: Any, substitutes: Substitutes | None = None) -> Any:
        evaluator = Evaluator(self.constants(), substitutes)
        return self._result(evaluator.run(self.program.body, *jax.tree.leaves(arguments)))

    def with_missing_rules(self, states: int) -> tuple["Traced", tuple[str, ...]]:
        """The same function with rules for `vmap`, and for `jvp` in its last `states` leaves.

        Also returns the names of the operations whose derivative is only a finite difference.
        """
        body, approximated = _with_missing_rules(self.program.body, states)
        return Traced(self.program._replace(body=body), self.scalars, self.arrays), approximated

    def constants(self) -> Values:
        values = dict(zip(self.program.arrays, self.arrays, strict=True))
        for (_, own), packed in zip(self.program.scalars, self.scalars, strict=True):
            values |= {variable: packed[index] for index, variable in enumerate(own)}
        return values

    def _result(self, outputs: list[Any]) -> Any:
        """The function's result, from the outputs of its IR."""
        arrays = iter(outputs)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.program.others]
        return self.program.structures[1].unflatten(leaves)

    def same_as(self, other: "Traced") -> bool:
        """Whether both compute the same. Constants that are traced count as equal."""
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=False)
        return self.program == other.program and all(_equal(a, b) for a, b in pairs)


def trace(
    function: Callable[..., Any], *examples: Any, inliner: Inliner = inline_users_calls
) -> tuple[Traced, Any]:
    """`function` as it acts now on arguments shaped like `examples`, and its result's shapes."""
    found = []

    def arrays_only(*arguments: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arguments))
        found.append((structure, [None if eqx.is_array_like(x) else x for x in leaves]))
        return [leaf for leaf in leaves if eqx.is_array_like(leaf)]

    closed, shapes = jax.make_jaxpr(arrays_only, return_shape=True)(*examples)
    (body, constants), (structure, others) = translate(closed, inliner), found[0]
    scalars, arrays = _sorted_out(constants)
    variables = tuple((name, tuple(own)) for name, own in scalars.items())
    structures = (jax.tree.structure(examples), structure)
    program = Program(body, variables, tuple(arrays), structures, tuple(others))
    packed = tuple(np.array(list(own.values())) for own in scalars.values())
    traced = Traced(program, packed, tuple(arrays.values()))
    return traced, traced._result(shapes)


def _sorted_out(constants: Values) -> tuple[dict[str, Values], Values]:
    """The NumPy scalars by type, and the other constants."""
    scalars: dict[str, Values] = collections.defaultdict(dict)
    arrays: Values = {}
    for variable, value in constants.items():
        is_scalar = isinstance(value, np.ndarray) and not value.ndim
        (scalars[value.dtype.str] if is_scalar else arrays)[variable] = value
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


@functools.lru_cache(maxsize=_KEPT_RESULTS)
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


def _split(operations: Iterable[Operation], roots: Sequence[int]) -> tuple[Operations, Operations]:
    """The operations that do not depend on the variables `roots`, and those that do."""
    reached, free, dependent = set(roots), [], []
    for operation in operations:
        if reached.isdisjoint(operation.inputs):
            free.append(operation)
        else:
            reached.update(operation.outputs)
            dependent.append(operation)
    return tuple(free), tuple(dependent)


class PartiallyEvaluated(eqx.Module):
    """A function of t and further arrays, which returns one array, evaluated in two parts.

    The operations in `timed` depend on t alone, and give the context. Those in `rest` take it from
    there, with the arrays.
    """

    fixed: Values  # its constants, and what follows from them alone
    inputs: tuple[int, ...] = eqx.field(static=True)
    timed: Operations = eqx.field(static=True)
    carried: tuple[int, ...] = eqx.field(static=True)  # the variables of the context
    rest: Operations = eqx.field(static=True)
    output: int = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], *examples: Any) -> None:
        traced = trace(function, *examples)[0]
        self.inputs, operations, (self.output,) = traced.program.body
        stateless, self.rest = _split(operations, self.inputs[1:])
        constant, self.timed = _split(stateless, self.inputs[:1])
        self.fixed = traced.constants()
        Evaluator(self.fixed).assign(constant, self.fixed)
        needed = {self.output}.union(*(operation.inputs for operation in self.rest))
        sizes = {self.inputs[0]: 1} | {
            variable: getattr(kind, "size", 1)
            for each in self.timed
            for variable, kind in zip(each.outputs, each.output_types, strict=True)
        }
        self.carried = tuple(sorted(needed & set(sizes)))
        most = _CONTEXT_VECTORS * examples[1].size + _CONTEXT_SCALARS
        if sum(sizes[variable] for variable in self.carried) > most:
            self.timed, self.carried, self.rest = (), self.inputs[:1], self.timed + self.rest

    @property
    def depends_on_time(self) -> bool:
        return bool(self.carried)

    def context(self, t: Array) -> tuple[Array, ...]:
        """All that the function needs to know of the time."""
        values = self.fixed | {self.inputs[0]: t}
        Evaluator(self.fixed).assign(self.timed, values)
        return tuple(values[variable] for variable in self.carried)

    def given(self, context: tuple[Array, ...], *arrays: Array) -> Array:
        """The function's value, from a context and the arrays."""
        variables = self.carried + self.inputs[1:]
        values = self.fixed | dict(zip(variables, context + arrays, strict=True))
        Evaluator(self.fixed).assign(self.rest, values)
        return values[self.output]

    def __call__(self, t: Array, *arrays: Array) -> Array:
        return self.given(self.context(t), *arrays)

    def along(self, ts: Array, *arrays: Array) -> Array:
        """The values at several times, for the same arrays."""
        return jax.vmap(lambda t: self(t, *arrays))(ts)


# Rules for `vmap` and `jvp`, where an operation has none.


@functools.lru_cache(maxsize=_KEPT_RESULTS)
def _with_missing_rules(body: Body, states: int) -> tuple[Body, tuple[str, ...]]:
    inputs = [Source.NONE] * (len(body.inputs) - states) + [Source.STATE] * states
    sources, approximated = sources_of(body, inputs), []

    def completed(operation: Operation) -> Operation:
        if operation.bodies or all(name in _TRUSTED for name, _ in operation.contents()):
            return operation
        bind, push = _with_rules(operation, sources)
        if push is _by_differences:
            approximated.append(operation.label)
        return dataclasses.replace(operation, bind=bind)

    return body.rewritten(completed), tuple(approximated)


def _with_rules(operation: Operation, sources: Sources) -> tuple[Call, Pushforward | None]:
    """The operation with the first rules that work, and the pushforward, unless it has its own."""
    examples = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in operation.input_types]
    bind = operation.bind
    if examples and not _works(bind, examples):
        bind = jax.custom_batching.sequential_vmap(lambda *values: operation.bind(*values))
    inexact = [i for i, x in enumerate(examples) if jnp.issubdtype(x.dtype, jnp.inexact)]
    of_state = [i for i in inexact if Source.STATE in sources[operation.inputs[i]]]
    pushes = [(None, inexact), (_by_reverse_mode, inexact), (None, of_state)]
    for push, moving in pushes:
        call = bind if push is None else _with_jvp(bind, push)
        if not moving or _works(functools.partial(_jvp_in, call, moving), examples):
            return call, push
    return _with_jvp(bind, _by_differences), _by_differences


def _works(function: Callable[..., Any], examples: Sequence[Any]) -> bool:
    """Whether `function` can be traced under `vmap`."""
    rows = [jax.ShapeDtypeStruct((2, *x.shape), x.dtype) for x in examples]
    try:
        jaxpr = jax.make_jaxpr(jax.vmap(lambda *values: function(*values)))(*rows)
    except Exception:
        return False
    return all(name != "custom_lin" for name, _ in contents(jaxpr))  # it fails only when lowered


def _jvp_in(call: Call, moving: list[int], *values: Any) -> Any:
    point = [values[i] for i in moving]
    return jax.jvp(_of_some(call, values, moving), point, point)


def _of_some(call: Call, values: Sequence[Any], moving: list[int]) -> Call:
    """The inexact results of `call`, as a function of the operands at `moving`."""

    def partial(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        results = call(*(given.get(i, x) for i, x in enumerate(values)))
        return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

    return partial


def _with_jvp(bind: Call, push: Pushforward) -> Call:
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
    """Forward differences, which are good enough to steer an iteration."""
    flat, unravel = jax.flatten_util.ravel_pytree(jax.lax.stop_gradient(point))
    floor = jnp.where(jnp.any(flat != 0), _DIFFERENCE_FLOOR * jnp.max(abs(flat)), 1)
    steps = jnp.finfo(flat.dtype).eps ** _DIFFERENCE_POWER * jnp.maximum(abs(flat), floor)
    base, direction = function(*unravel(flat)), jax.flatten_util.ravel_pytree(change)[0]
    moved = jax.vmap(lambda x: function(*unravel(x)))(flat + jnp.diag(steps))
    columns = jax.lax.stop_gradient([rows - x for rows, x in zip(moved, base, strict=True)])
    return [jnp.tensordot(direction / steps, x, 1).astype(x.dtype) for x in columns]
