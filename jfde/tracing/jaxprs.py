"""Translating a jaxpr into the IR, with its constants taken out.

JAX compares functions by identity, so a new `lambda` is compiled again. The IR compares by what it
computes: each operation has an identity, which is equal for two operations only if they act alike.
Whatever is not understood compares unequal to everything, which costs a compilation.

An inliner chooses the calls that are replaced by their contents. The others stay one operation.
"""

import contextlib
import dataclasses
import dis
import functools
import itertools
import os
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jfde.tracing import internals
from jfde.tracing.ir import FOREIGN, Body, Operation, Values, contents, jaxprs_in

_JFDE_SOURCES = str(Path(__file__).parents[1]) + os.sep
_LIBRARIES = (internals.JAX_SOURCES, _JFDE_SOURCES)
_PLAIN_CALLS = ("jit", "remat2", "checkpoint", "closed_call", "core_call", "jfde_fused")
_CALLS_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}
_KEPT_CALLBACKS = 64  # more than there are executables in the cache of `programs`
_discharge = internals.discharger()

Inliner = Callable[[Any], Any]
"""Gives the jaxpr to put in place of an equation, or None."""


def inline_users_calls(equation: Any) -> Any:
    """The user's jitted functions. A library's stay whole, as JAX keeps their traces."""
    inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return None if inner is None or _source_file(inner).startswith(_LIBRARIES) else inner


def inline_plain_calls(equation: Any) -> Any:
    """All calls without a derivative rule of their own, except two kinds. JAX's `searchsorted` is
    recognised by its name, and its activation functions are known to be continuous."""
    inner = next(jaxprs_in(equation.params), None)
    if inner is None or equation.primitive.name not in _PLAIN_CALLS:
        return None
    file = _source_file(inner)
    is_activation = file.startswith(str(Path(internals.JAX_SOURCES, "nn")))
    is_search = equation.params.get("name") == "searchsorted" and file.startswith(_LIBRARIES)
    return None if is_activation or is_search else inner


def inline_all_calls(equation: Any) -> Any:
    """For IR that is only inspected, since this drops derivative rules. A rule round foreign code
    is all that makes that code differentiable, and stays."""
    if equation.primitive.name == "jit" and equation.params["name"] != "searchsorted":
        return equation.params["jaxpr"]
    if equation.primitive.name not in _CALLS_WITH_RULES:
        return inline_plain_calls(equation)
    names = (name for name, _ in contents(equation.params))
    is_foreign = any(name.startswith((*FOREIGN, "custom_vmap")) for name in names)
    return None if is_foreign else equation.params["call_jaxpr"]


def translate(closed: Any, inliner: Inliner) -> tuple[Body, Values]:
    """The IR of a closed jaxpr, and the values of its constants."""
    with contextlib.suppress(Exception):  # a mutable array, or a construct from another JAX
        return _Translator(inliner).whole(closed)
    with contextlib.suppress(Exception):
        own = _with_own_references(closed)
        if _discharge is not None:
            return _Translator(inliner).whole(_discharge(own))
        if any(_is_reference(kind) for _, kinds in contents(own) for kind in kinds):
            return _as_one_operation("jax.new_ref", _exported(own))
    return _as_one_operation("unlisted", closed)


class _Translator:
    """Numbers the variables of a jaxpr, and gathers its constants from every depth."""

    def __init__(self, inliner: Inliner = inline_users_calls, compares_rules: bool = True) -> None:
        self._inliner, self._compares_rules = inliner, compares_rules
        self._constants: Values = {}
        self._numbers = itertools.count()

    def whole(self, closed: Any) -> tuple[Body, Values]:
        return self._body(closed), self._constants

    def _body(self, closed: Any) -> Body:
        inputs = tuple(next(self._numbers) for _ in _parts(closed)[1])
        operations: list[Operation] = []
        outputs = self._append(closed, inputs, operations)
        return Body(inputs, tuple(operations), outputs)

    def _append(
        self, closed: Any, inputs: Sequence[int], operations: list[Operation]
    ) -> tuple[int, ...]:
        """Add the equations of a jaxpr to `operations`, and return the variables of its results."""
        jaxpr, variables, constants = _parts(closed)
        numbers = dict(zip(variables, inputs, strict=True))
        numbers |= {variable: self._constant(value, variable.aval) for variable, value in constants}

        def number(atom: Any) -> int:
            is_literal = isinstance(atom, Literal)
            return self._constant(atom.val, atom.aval) if is_literal else numbers[atom]

        for equation in jaxpr.eqns:
            operands = tuple(map(number, equation.invars))
            if (inner := self._inliner(equation)) is not None:
                outputs = self._append(inner, operands, operations)
            else:
                operations.append(self._operation(equation, operands))
                outputs = operations[-1].outputs
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(number, jaxpr.outvars))

    def _constant(self, value: Any, kind: Any) -> int:
        if _is_reference(kind):
            raise TypeError("A mutable reference is no constant.")
        variable = next(self._numbers)
        # A NumPy array is copied, since the user may change it in place afterwards.
        is_fixed = isinstance(value, jax.Array)
        self._constants[variable] = value if is_fixed else np.array(value, kind.dtype)
        return variable

    def _operation(self, equation: Any, inputs: tuple[int, ...]) -> Operation:
        primitive, params = equation.primitive, _with_shared_callback(equation.params)
        inner = [params.pop(name) for name in _BODIES.get(primitive.name, ())]
        if primitive.name == "scan":
            params = _scan_params(equation)
        output_types = tuple(variable.aval for variable in equation.outvars)
        if any(map(_is_reference, output_types)):
            raise TypeError("Operations on a mutable reference must keep their order.")
        return Operation(
            primitive.name,
            inputs,
            bodies=tuple(map(self._body, jax.tree.leaves(inner))),
            outputs=tuple(next(self._numbers) for _ in output_types),
            identity=(primitive, *_identities(equation, params, self._compares_rules)),
            bind=functools.partial(_bind, primitive, params),
            params=params,
            input_types=tuple(variable.aval for variable in equation.invars),
            output_types=output_types,
        )


def _bind(primitive: Any, params: dict[str, Any], *values: Any) -> list[Any]:
    result = primitive.bind(*values, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def _parts(closed: Any) -> tuple[Any, list[Any], list[tuple[Any, Any]]]:
    """A jaxpr, its inputs, and its constants beside their values. Those of an open jaxpr have no
    values, and count as inputs."""
    jaxpr, values = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    if len(values) != len(jaxpr.constvars):
        return jaxpr, [*jaxpr.constvars, *jaxpr.invars], []
    return jaxpr, jaxpr.invars, list(zip(jaxpr.constvars, values, strict=True))


def _source_file(closed: Any) -> str:
    return _parts(closed)[0].debug_info.func_filename or ""


def _scan_params(equation: Any) -> dict[str, Any]:
    """A scan's settings, found from its shapes, since JAX's versions record them differently."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.out_avals)
    fixed = unstacked(equation.invars, body.in_avals) - carried
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    return {"fixed": fixed, "carried": carried, "options": options}


def _is_reference(kind: Any) -> bool:
    return hasattr(kind, "inner_aval")


def _with_own_references(closed: Any) -> Any:
    """The same function, with copies of the mutable arrays that it closes over, as they are now."""
    is_mutable = [isinstance(c, jax.Ref) for c in closed.consts]
    values = [c[...] if own else c for c, own in zip(closed.consts, is_mutable, strict=True)]

    def with_copies(*arguments: Any) -> Any:
        copies = [jax.new_ref(c) if own else c for c, own in zip(values, is_mutable, strict=True)]
        return internals.eval_jaxpr(closed.jaxpr, copies, *arguments)

    return jax.make_jaxpr(with_copies)(*closed.in_avals)


def _exported(closed: Any) -> Any:
    """The same function as a call of code that is already lowered, and so has no effects.

    It has no derivative either, since nothing could find the jumps inside it.
    """

    def refuse(*_: Any) -> Any:
        raise TypeError("With this version of JAX, a function with mutable arrays has no jvp.")

    function = jax.jit(lambda consts, xs: internals.eval_jaxpr(closed.jaxpr, consts, *xs))
    kinds = [*map(jax.typeof, closed.consts)], list(closed.in_avals)
    shapes = jax.tree.map(lambda kind: jax.ShapeDtypeStruct(kind.shape, kind.dtype), kinds)
    exported = jax.export.export(function)(*shapes)
    call = jax.custom_jvp(lambda consts, xs: exported.call(consts, xs))
    call.defjvp(refuse)
    return jax.make_jaxpr(lambda *xs: call(list(closed.consts), list(xs)))(*closed.in_avals)


def _as_one_operation(name: str, closed: Any) -> tuple[Body, Values]:
    """IR that runs the jaxpr as it is, and is equal to no other."""
    numbers, is_array = itertools.count(), [isinstance(c, jax.Array) for c in closed.consts]
    constants = {next(numbers): c for c in itertools.compress(closed.consts, is_array)}
    inputs, outputs = (tuple(next(numbers) for _ in x) for x in (closed.in_avals, closed.out_avals))
    others = [None if own else c for c, own in zip(closed.consts, is_array, strict=True)]
    jaxpr = closed.jaxpr

    def bind(*values: Any) -> list[Any]:
        given = iter(values)
        consts = [next(given) if c is None else c for c in others]
        return internals.eval_jaxpr(jaxpr, consts, *given)

    kinds = (*map(jax.typeof, constants.values()), *closed.in_avals), tuple(closed.out_avals)
    whole = Operation(name, (*constants, *inputs), outputs, (), object(), bind, {}, *kinds)
    return Body(inputs, (whole,), outputs), constants


# The identity of an operation.


class _Keyed:
    """A value that compares by a key. Holding the value keeps any address in the key its own."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self._key = value, key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and other._key == self._key


def _identities(equation: Any, params: dict[str, Any], compares_rules: bool) -> Iterator[Hashable]:
    if equation.primitive.name == "jit":
        yield params["jaxpr"]
    elif equation.primitive.name not in _CALLS_WITH_RULES:
        yield from (_identity(value, compares_rules) for value in params.values())
    else:
        yield _identity(params["call_jaxpr"], compares_rules)
        yield _parts(params["call_jaxpr"])[0].debug_info.func_src_info
        if compares_rules and not _has_our_rule(equation):
            yield _rule_identity(equation)


def _identity(value: Any, compares_rules: bool) -> Hashable:
    """Something that is equal for two parameters only if they act alike."""
    try:
        if hasattr(value, "eqns"):
            return _jaxpr_identity(value, compares_rules)
        if isinstance(value, tuple | list):
            return tuple(_identity(part, compares_rules) for part in value)
        if isinstance(value, dict):
            return _identity(list(value.items()), compares_rules)
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, types.FunctionType) and _is_in_library(value):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            held = [[c for c in cells if c is not value], value.__defaults__]
            return value.__code__, _identity(held, compares_rules)
        hash(value)
    except Exception:
        return object()
    return value


def _is_in_library(function: types.FunctionType) -> bool:
    return function.__code__.co_filename.startswith(_LIBRARIES)


def _jaxpr_identity(jaxpr: Any, compares_rules: bool) -> Hashable:
    """The IR together with its constants, for a jaxpr that is not inlined."""
    body, constants = _Translator(compares_rules=compares_rules).whole(jaxpr)
    keys = (c.tobytes() if type(c) is np.ndarray else _Keyed(c, id(c)) for c in constants.values())
    return body, tuple(keys)


def _has_our_rule(equation: Any) -> bool:
    """Whether jfde wrote its derivative rule. One in JAX's files may wrap a user's, and a user's
    may be put round any library's function."""
    rule = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return (getattr(rule, "func_filename", None) or "").startswith(_JFDE_SOURCES)


def _rule_identity(equation: Any) -> Hashable:
    """A custom derivative can use values that the function itself does not."""

    def pulled_back(*values: Any) -> Any:
        bind = functools.partial(_bind, equation.primitive, equation.params)
        results, pull = jax.vjp(bind, *values)
        return pull(results)

    try:
        avals = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        return _jaxpr_identity(jax.make_jaxpr(pulled_back)(*avals), compares_rules=False)
    except Exception:  # whatever the rule raises, it must not stop a solve that never calls it
        return object()


# Callbacks compare by their code and their variables, so a `lambda` inside f is compiled once.


def _with_shared_callback(params: dict[str, Any]) -> dict[str, Any]:
    """A copy of an operation's parameters, in which a callback is the first one of its kind."""
    try:
        callback = params["callback"]
        shared = _first_of_kind(_Keyed(callback.callback_func, _key(callback.callback_func)))
        return params | {"callback": dataclasses.replace(callback, callback_func=shared)}
    except Exception:  # there is none, or it has a form that is not known here
        return dict(params)


@functools.lru_cache(maxsize=_KEPT_CALLBACKS)
def _first_of_kind(callback: _Keyed) -> Any:
    return _frozen(callback.value)


def _key(value: Any) -> Hashable:
    """Mutable objects and globals are read when the callback runs, so their address is enough."""
    if isinstance(value, bool | int | float | complex | str | bytes | None):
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


def _is_simple(value: Any) -> bool:
    """Whether it is a function that assigns to no variable of an enclosing one."""
    if not isinstance(value, types.FunctionType) or value.__kwdefaults__:
        return False
    return all(step.opname != "STORE_DEREF" for step in dis.get_instructions(value))
