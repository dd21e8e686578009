"""A traced function as a listing of operations, with its numbers taken out.

JAX compares functions by identity. Listings compare by what they compute, so two functions that
differ only in their constants have equal listings, and can share a compiled program.
"""

import dataclasses
import itertools
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

_LIBRARIES = (str(Path(jax.__file__).parent / "_src"), str(Path(__file__).parents[1] / "_")[:-1])
_BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}
_RULED = ("custom_jvp_call", "custom_vjp_call")


class Body(NamedTuple):
    """Operations on numbered slots. An inner body sees the slots of the outer ones."""

    inputs: tuple[int, ...]
    operations: tuple["Operation", ...]
    outputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Operation:
    primitive: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple[Body, ...]  # of a branch or a loop
    identity: Hashable  # of `params`
    params: dict[str, Any] = dataclasses.field(compare=False)
    types: tuple[Any, ...] = dataclasses.field(compare=False)  # of the outputs

    def bind(self, *values: Any) -> list[Any]:
        """Apply an operation that has no bodies."""
        return _bind(self.primitive, self.params, values)


def _bind(primitive: Any, params: dict[str, Any], values: Sequence[Any]) -> list[Any]:
    result = primitive.bind(*values, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def opens_users_calls(equation: Any) -> Any:
    """The jaxpr to put in place of a call. A library's stay closed, as JAX keeps their traces."""
    inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return None if inner is None or _is_library(inner) else inner


def opens_all_calls(equation: Any) -> Any:
    """For a listing that is only inspected, since this drops custom derivatives."""
    name = equation.primitive.name
    return equation.params.get("jaxpr" if name == "jit" else "call_jaxpr")


class Lister:
    """Turns a closed jaxpr into a `Body`, and collects its constants by slot."""

    def __init__(self, opens: Callable[[Any], Any] = opens_users_calls, rules: bool = True) -> None:
        self.constants: dict[int, Any] = {}
        self._opens, self._rules, self._slots = opens, rules, itertools.count()

    def body(self, closed: Any) -> Body:
        inputs = tuple(next(self._slots) for _ in closed.in_avals)
        operations: list[Operation] = []
        outputs = self._append(closed, inputs, operations)
        return Body(inputs, tuple(operations), outputs)

    def _append(
        self, closed: Any, inputs: Sequence[int], operations: list[Operation]
    ) -> tuple[int, ...]:
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            slots[variable] = self._constant(value, variable.aval)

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
        slot = next(self._slots)
        # A copy, since the user may change the array in place afterwards.
        is_fixed = isinstance(value, jax.Array)
        self.constants[slot] = value if is_fixed else np.array(value, aval.dtype)
        return slot

    def _operation(self, equation: Any, inputs: tuple[int, ...]) -> Operation:
        params = dict(equation.params)
        inner = [params.pop(name) for name in _BODIES.get(equation.primitive.name, ())]
        if equation.primitive.name == "scan":
            params = _scan_params(equation)
        bodies = tuple(map(self.body, jax.tree.leaves(inner)))
        identity = tuple(self._identities(equation, params))
        outputs = tuple(next(self._slots) for _ in equation.outvars)
        avals = tuple(variable.aval for variable in equation.outvars)
        return Operation(equation.primitive, inputs, outputs, bodies, identity, params, avals)

    def _identities(self, equation: Any, params: dict[str, Any]) -> Iterator[Hashable]:
        if equation.primitive.name == "jit":
            yield params["jaxpr"]
        elif equation.primitive.name not in _RULED:
            yield from map(self._identity, params.values())
        else:
            yield self._identity(params["call_jaxpr"])
            yield params["call_jaxpr"].jaxpr.debug_info.func_src_info
            if self._rules and not _is_library(params["call_jaxpr"]):
                yield _rule_identity(equation)

    def _identity(self, value: Any) -> Hashable:
        """Something that is equal for two parameters only if they act alike."""
        if hasattr(value, "eqns"):
            return _jaxpr_identity(value, self._rules)
        if isinstance(value, tuple | list):
            return tuple(map(self._identity, value))
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, types.FunctionType) and _in_library(value.__code__.co_filename):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, self._identity([c for c in cells if c is not value])
        if isinstance(value, dict):
            return self._identity(list(value.items()))
        try:
            hash(value)
        except TypeError:
            return object()
        return value


def _scan_params(equation: Any) -> dict[str, Any]:
    """A scan's settings, read off its shapes, since JAX's versions record them differently."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.out_avals)
    fixed = unstacked(equation.invars, body.in_avals) - carried
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    return {"fixed": fixed, "carried": carried, "options": options}


def _jaxpr_identity(jaxpr: Any, rules: bool) -> Hashable:
    """The listing together with its constants, for a jaxpr that stays closed."""
    closed = jaxpr if hasattr(jaxpr, "consts") else ClosedJaxpr(jaxpr, ())
    lister = Lister(rules=rules)
    body = lister.body(closed)
    numbers = [
        c.tobytes() if isinstance(c, np.ndarray) else id(c) for c in lister.constants.values()
    ]
    return body, tuple(numbers)


def _rule_identity(equation: Any) -> Hashable:
    """A custom derivative can read values that the function itself does not."""

    def pulled_back(*values: Any) -> Any:
        results, pull = jax.vjp(lambda *xs: _bind(equation.primitive, equation.params, xs), *values)
        return pull(results)

    try:
        avals = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        return _jaxpr_identity(jax.make_jaxpr(pulled_back)(*avals), rules=False)
    except Exception:  # whatever the rule raises, it must not stop a solve that never calls it
        return object()


def _is_library(closed: Any) -> bool:
    return _in_library(closed.jaxpr.debug_info.func_filename or "")


def _in_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)
