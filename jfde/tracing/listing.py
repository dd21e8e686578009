"""Looking into jaxprs: their parts, where they come from, and which calls to open.

Telling when two callbacks act alike, so that a `lambda` written inside f is compiled once.

A traced function as a listing of operations, with its numbers taken out.

JAX compares functions by identity. Listings compare by what they compute, so two functions that
differ only in their constants have equal listings, and can share a compiled program. Whatever is
not understood compares unequal to everything, which costs a compilation.

Running a listing again, on new values.
"""

import contextlib
import dataclasses
import dis
import functools
import itertools
import types
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

_JAX = str(Path(jax.__file__).parent / "_src")
_JFDE = str(Path(__file__).parents[1] / "_")[:-1]
_LIBRARIES = (_JAX, _JFDE)
_CALLS = ("jit", "remat2", "checkpoint", "closed_call", "core_call", "jfde_kernel")
RULED = ("custom_jvp_call", "custom_vjp_call")
FOREIGN = ("pure_callback", "io_callback", "ffi_call", "call_hi_primitive", "unlisted")
Opener = Callable[[Any], Any]
"""Gives the jaxpr to put in place of an equation, or None."""
_PLAIN = (bool, int, float, complex, str, bytes, type(None))
_BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}
Slots = dict[int, Any]
Substitutes = Mapping[str, Callable[..., list[Any]]]
"""Functions that stand in for the jitted functions of those names."""


def opens_users_calls(equation: Any) -> Any:
    """A library's calls stay closed, as JAX keeps their traces."""
    inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return None if inner is None or is_library(inner) else inner


def opens_plain_calls(equation: Any) -> Any:
    """All that have no derivative rule of their own. JAX's search in a table is known by its name,
    and its activation functions are known to be continuous."""
    inner = next(jaxprs_in(tuple(equation.params.values())), None)
    if inner is None or equation.primitive.name not in _CALLS:
        return None
    is_activation = _source(inner).startswith(str(Path(_JAX, "nn")))
    is_search = equation.params.get("name") == "searchsorted" and is_library(inner)
    return None if is_activation or is_search else inner


def opens_all_calls(equation: Any) -> Any:
    """For a listing that is only inspected, since this drops derivative rules. A rule round
    foreign code is all that makes it differentiable, and stays."""
    if equation.primitive.name == "jit" and equation.params["name"] != "searchsorted":
        return equation.params["jaxpr"]
    if equation.primitive.name not in RULED:
        return opens_plain_calls(equation)
    names = (name for name, _ in contents(tuple(equation.params.values())))
    is_foreign = any(name.startswith((*FOREIGN, "custom_vmap")) for name in names)
    return None if is_foreign else equation.params["call_jaxpr"]


def contents(params: Any) -> Iterator[tuple[str, list[Any]]]:
    """The name and the result types of every equation in the jaxprs among `params`, but for the
    inside of those that batch in a way of their own."""
    for jaxpr in jaxprs_in(params):
        for equation in jaxpr.eqns:
            yield equation.primitive.name, [variable.aval for variable in equation.outvars]
            if equation.primitive.name != "custom_vmap_call":
                yield from contents(tuple(equation.params.values()))


def jaxprs_in(value: Any) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield value
    for part in value if isinstance(value, tuple) else ():
        yield from jaxprs_in(part)


def without_references(closed: Any) -> Any:
    """The same function without mutable arrays. Those that it closes over are read now."""
    from jax._src.state.discharge import discharge_state

    is_mutable = [isinstance(c, jax.Ref) for c in closed.consts]
    values = [c[...] if own else c for c, own in zip(closed.consts, is_mutable, strict=True)]

    def with_copies(*arguments: Any) -> Any:
        copies = [jax.new_ref(c) if own else c for c, own in zip(values, is_mutable, strict=True)]
        return jax.core.eval_jaxpr(closed.jaxpr, copies, *arguments)

    return discharge_state(jax.make_jaxpr(with_copies)(*closed.in_avals))


def parts(closed: Any) -> tuple[Any, list[Any], list[tuple[Any, Any]]]:
    """A jaxpr, its inputs, and its constants beside their values. Those of an open jaxpr have no
    values, and count as inputs."""
    jaxpr, values = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    if len(values) != len(jaxpr.constvars):
        return jaxpr, [*jaxpr.constvars, *jaxpr.invars], []
    return jaxpr, jaxpr.invars, list(zip(jaxpr.constvars, values, strict=True))


def scan_params(equation: Any) -> dict[str, Any]:
    """A scan's settings, read off its shapes, since JAX's versions record them differently."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.out_avals)
    fixed = unstacked(equation.invars, body.in_avals) - carried
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    return {"fixed": fixed, "carried": carried, "options": options}


def _source(closed: Any) -> str:
    return parts(closed)[0].debug_info.func_filename or ""


def is_library(closed: Any) -> bool:
    return in_library(_source(closed))


def has_our_rule(equation: Any) -> bool:
    """Whether jfde wrote its derivative rule. One in JAX's files may wrap a user's, and a user's
    may be put round any library's function."""
    rule = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return (getattr(rule, "func_filename", None) or "").startswith(_JFDE)


def in_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


def with_shared_callback(params: dict[str, Any]) -> dict[str, Any]:
    """A copy of an operation's parameters, in which a callback is the first one of its kind."""
    try:
        callback = params["callback"]
        shared = _first(_Callback(callback.callback_func))
        return params | {"callback": dataclasses.replace(callback, callback_func=shared)}
    except Exception:  # none, or in a form that is not known here
        return dict(params)


class _Callback:
    """A function that compares by its code and by what its variables hold now."""

    def __init__(self, function: Any) -> None:
        self.function, self._key = function, _key(function)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and other._key == self._key


@functools.lru_cache(maxsize=64)
def _first(callback: _Callback) -> Any:
    return _frozen(callback.function)


def _is_simple(value: Any) -> bool:
    """Whether it is a function that assigns to no variable of an enclosing one."""
    if not isinstance(value, types.FunctionType) or value.__kwdefaults__:
        return False
    return all(step.opname != "STORE_DEREF" for step in dis.get_instructions(value))


def _key(value: Any) -> Hashable:
    """Mutable objects and globals are read when the callback runs, so their identity is enough."""
    if isinstance(value, _PLAIN):
        return type(value).__name__, repr(value)
    if not _is_simple(value):
        return id(value)
    held = [*(value.__defaults__ or ()), *(cell.cell_contents for cell in value.__closure__ or ())]
    return value.__code__, id(value.__globals__), *map(_key, held)


def _frozen(value: Any) -> Any:
    """A copy that keeps to its key, also when the enclosing function's variables move on."""
    if not _is_simple(value):
        return value
    cells = tuple(types.CellType(_frozen(cell.cell_contents)) for cell in value.__closure__ or ())
    defaults = tuple(map(_frozen, value.__defaults__ or ()))
    return types.FunctionType(value.__code__, value.__globals__, value.__name__, defaults, cells)


class Body(NamedTuple):
    """Operations on numbered slots. An inner body sees the slots of the outer ones."""

    inputs: tuple[int, ...]
    operations: tuple["Operation", ...]
    outputs: tuple[int, ...]

    def everywhere(self) -> Iterator["Operation"]:
        """Every operation, those in branches and loops included."""
        for operation in self.operations:
            yield operation
            for inner in operation.bodies:
                yield from inner.everywhere()


@dataclasses.dataclass(frozen=True)
class Operation:
    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple[Body, ...]  # of a branch or a loop
    identity: Hashable  # of the primitive and `params`
    bind: Callable[..., list[Any]] = dataclasses.field(compare=False)  # unless it has bodies
    params: dict[str, Any] = dataclasses.field(compare=False)
    given: tuple[Any, ...] = dataclasses.field(compare=False)  # the types of the inputs
    types: tuple[Any, ...] = dataclasses.field(compare=False)  # and of the outputs

    @property
    def label(self) -> str:
        """The name of the jitted function that it calls, or else its own."""
        return self.params["name"] if self.name == "jit" else self.name

    @property
    def is_opaque(self) -> bool:
        """Whether it runs code that the listing does not show."""
        return self.name.startswith(FOREIGN) or any(jaxprs_in(tuple(self.params.values())))


def _bind(primitive: Any, params: dict[str, Any], *values: Any) -> list[Any]:
    result = primitive.bind(*values, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def listed(closed: Any, opens: Opener) -> tuple[Body, dict[int, Any]]:
    """The listing of a closed jaxpr, and its constants by slot."""
    for prepare in (lambda closed: closed, without_references):
        lister = _Lister(opens)
        with contextlib.suppress(Exception):  # such as a construct from another version of JAX
            return lister.body(prepare(closed)), lister.constants
    return _as_one_operation(closed)


def _as_one_operation(closed: Any) -> tuple[Body, dict[int, Any]]:
    slots, is_array = itertools.count(), [isinstance(c, jax.Array) for c in closed.consts]
    constants = {next(slots): c for c in itertools.compress(closed.consts, is_array)}
    inputs, outputs = (tuple(next(slots) for _ in x) for x in (closed.in_avals, closed.out_avals))
    others = [None if own else c for c, own in zip(closed.consts, is_array, strict=True)]
    jaxpr = closed.jaxpr

    def bind(*values: Any) -> list[Any]:
        given = iter(values)
        return jax.core.eval_jaxpr(jaxpr, [next(given) if c is None else c for c in others], *given)

    kinds = (*map(jax.typeof, constants.values()), *closed.in_avals), tuple(closed.out_avals)
    whole = Operation("unlisted", (*constants, *inputs), outputs, (), object(), bind, {}, *kinds)
    return Body(inputs, (whole,), outputs), constants


class _Lister:
    def __init__(self, opens: Opener = opens_users_calls, rules: bool = True) -> None:
        self.constants: dict[int, Any] = {}
        self._opens, self._rules, self._slots = opens, rules, itertools.count()

    def body(self, closed: Any) -> Body:
        inputs = tuple(next(self._slots) for _ in parts(closed)[1])
        operations: list[Operation] = []
        outputs = self._append(closed, inputs, operations)
        return Body(inputs, tuple(operations), outputs)

    def _append(
        self, closed: Any, inputs: Sequence[int], operations: list[Operation]
    ) -> tuple[int, ...]:
        jaxpr, variables, constants = parts(closed)
        slots = dict(zip(variables, inputs, strict=True))
        slots |= {variable: self._constant(value, variable.aval) for variable, value in constants}

        def read(atoms: Sequence[Any]) -> tuple[int, ...]:
            return tuple(
                self._constant(a.val, a.aval) if isinstance(a, Literal) else slots[a] for a in atoms
            )

        for equation in jaxpr.eqns:
            if (inner := self._opens(equation)) is not None:
                outputs = self._append(inner, read(equation.invars), operations)
            else:
                operations.append(self._operation(equation, read(equation.invars)))
                outputs = operations[-1].outputs
            slots.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _constant(self, value: Any, aval: Any) -> int:
        if hasattr(aval, "inner_aval"):
            raise TypeError("A mutable reference is no constant.")
        slot = next(self._slots)
        # A copy, since the user may change the array in place afterwards.
        is_fixed = isinstance(value, jax.Array)
        self.constants[slot] = value if is_fixed else np.array(value, aval.dtype)
        return slot

    def _operation(self, equation: Any, inputs: tuple[int, ...]) -> Operation:
        primitive, params = equation.primitive, with_shared_callback(equation.params)
        inner = [params.pop(name) for name in _BODIES.get(primitive.name, ())]
        if primitive.name == "scan":
            params = scan_params(equation)
        given, results = (tuple(v.aval for v in vs) for vs in (equation.invars, equation.outvars))
        if any(hasattr(aval, "inner_aval") for aval in results):
            raise TypeError("Operations on a mutable reference must keep their order.")
        return Operation(
            primitive.name,
            inputs,
            bodies=tuple(map(self.body, jax.tree.leaves(inner))),
            outputs=tuple(next(self._slots) for _ in results),
            identity=(primitive, *self._identities(equation, params)),
            bind=functools.partial(_bind, primitive, params),
            params=params,
            given=given,
            types=results,
        )

    def _identities(self, equation: Any, params: dict[str, Any]) -> Iterator[Hashable]:
        if equation.primitive.name == "jit":
            yield params["jaxpr"]
        elif equation.primitive.name not in RULED:
            yield from map(self._identity, params.values())
        else:
            yield self._identity(params["call_jaxpr"])
            yield parts(params["call_jaxpr"])[0].debug_info.func_src_info
            if self._rules and not has_our_rule(equation):
                yield _rule_identity(equation)

    def _identity(self, value: Any) -> Hashable:
        """Something that is equal for two parameters only if they act alike."""
        try:
            if hasattr(value, "eqns"):
                return _jaxpr_identity(value, self._rules)
            if isinstance(value, tuple | list):
                return tuple(map(self._identity, value))
            if isinstance(value, np.ndarray):
                return value.dtype, value.shape, value.tobytes()
            if isinstance(value, types.FunctionType) and in_library(value.__code__.co_filename):
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                own = [c for c in cells if c is not value]
                return value.__code__, self._identity([own, value.__defaults__])
            if isinstance(value, dict):
                return self._identity(list(value.items()))
            hash(value)
        except Exception:
            return object()
        return value


def _jaxpr_identity(jaxpr: Any, rules: bool) -> Hashable:
    """The listing together with its constants, for a jaxpr that stays closed."""
    lister = _Lister(rules=rules)
    body = lister.body(jaxpr)
    numbers = [
        c.tobytes() if isinstance(c, np.ndarray) else _Same(c) for c in lister.constants.values()
    ]
    return body, tuple(numbers)


class _Same:
    """Compares an array by identity, and keeps it alive so that no other takes its address."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _rule_identity(equation: Any) -> Hashable:
    """A custom derivative can read values that the function itself does not."""

    def pulled_back(*values: Any) -> Any:
        bind = functools.partial(_bind, equation.primitive, equation.params)
        results, pull = jax.vjp(bind, *values)
        return pull(results)

    try:
        avals = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        return _jaxpr_identity(jax.make_jaxpr(pulled_back)(*avals), rules=False)
    except Exception:  # whatever the rule raises, it must not stop a solve that never calls it
        return object()


def run_body(body: Body, slots: Slots, substitutes: Substitutes, *values: Any) -> list[Any]:
    """The outputs of `body` for the inputs `values`. `slots` holds the constants."""
    own = slots | dict(zip(body.inputs, values, strict=True))
    run_operations(body.operations, own, substitutes)
    return [own[slot] for slot in body.outputs]


def run_operations(operations: Iterable[Operation], slots: Slots, substitutes: Substitutes) -> None:
    """Fill `slots` with the result of each operation."""
    for operation in operations:
        values = [slots[slot] for slot in operation.inputs]
        if operation.bodies:
            bodies = [_as_function(body, slots, substitutes) for body in operation.bodies]
            results = _CONTROL[operation.name](bodies, values, operation.params)
        else:
            results = substitutes.get(operation.label, operation.bind)(*values)
        slots.update(zip(operation.outputs, results, strict=True))


def _as_function(body: Body, slots: Slots, substitutes: Substitutes) -> Callable[..., list[Any]]:
    return lambda *values: run_body(body, slots, substitutes, *values)


def _cond(branches: Sequence[Any], values: list[Any], params: dict[str, Any]) -> list[Any]:
    if platforms := params.get("branches_platforms"):
        named = {
            name: b
            for names, b in zip(platforms, branches, strict=True)
            for name in names or ["default"]
        }
        return lax.platform_dependent(*values[1:], **named)
    return lax.switch(values[0], branches, *values[1:])


def _while(bodies: Sequence[Any], values: list[Any], params: dict[str, Any]) -> list[Any]:
    test, advance = bodies
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda state: test(*values[:first], *state)[0],
        lambda state: advance(*values[first:second], *state),
        values[second:],
    )


def _scan(bodies: Sequence[Any], values: list[Any], params: dict[str, Any]) -> list[Any]:
    fixed, carried = params["fixed"], params["carried"]

    def advance(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*values[:fixed], *state, *row)
        return results[:carried], results[carried:]

    start, rows = values[fixed : fixed + carried], values[fixed + carried :]
    end, stacked = lax.scan(advance, start, rows, **params["options"])
    return [*end, *stacked]


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
