"""A traced function as a listing of operations, with its numbers taken out.

JAX compares functions by identity. Listings compare by what they compute, so two functions that
differ only in their constants have equal listings, and can share a compiled program. Whatever is
not understood compares unequal to everything, which costs a compilation.
"""

import contextlib
import dataclasses
import functools
import itertools
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jfde.tracing.callbacks import with_shared_callback
from jfde.tracing.jaxprs import (
    FOREIGN,
    RULED,
    Opener,
    has_our_rule,
    in_library,
    jaxprs_in,
    opens_users_calls,
    parts,
    scan_params,
    without_references,
)

_BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}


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
