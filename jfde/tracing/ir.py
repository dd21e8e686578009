"""The intermediate representation (IR) of a traced function, and the one walker that interprets it.

A `Body` is a list of operations on numbered variables, each of which is assigned once. A branch or
a loop is an operation with bodies of its own. Constants are variables that no operation assigns.
Their values are kept apart, so two functions that differ only in their numbers have equal bodies.

`Interpreter` takes `cond`, `while` and `scan` apart, and a subclass says what they mean for its
kind of value. `Evaluator` computes with arrays; the others are in `dependence` and `decisions`.
A call needs no rule, since `jaxprs` has either inlined it or made it one opaque operation.
"""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jax import lax

FOREIGN = ("pure_callback", "io_callback", "ffi_call", "call_hi_primitive", "unlisted")
"""The names of operations that run code which no jaxpr shows."""
Values = dict[int, Any]
"""The value of each variable."""
Substitutes = Mapping[str, Callable[..., list[Any]]]
"""Functions that stand in for the jitted functions of those names."""


@dataclasses.dataclass(frozen=True)
class Operation:
    """One of JAX's primitives, applied to some variables. Equal operations act alike."""

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Body", ...]  # of a branch or a loop
    identity: Hashable  # of the primitive and `params`
    bind: Callable[..., list[Any]] = dataclasses.field(compare=False)  # unless it has bodies
    params: dict[str, Any] = dataclasses.field(compare=False)
    input_types: tuple[Any, ...] = dataclasses.field(compare=False)
    output_types: tuple[Any, ...] = dataclasses.field(compare=False)

    @property
    def label(self) -> str:
        """The name of the jitted function that it calls, or else its own."""
        return self.params["name"] if self.name == "jit" else self.name

    @property
    def is_opaque(self) -> bool:
        """Whether it runs code that the IR does not show."""
        return self.name.startswith(FOREIGN) or any(jaxprs_in(self.params))

    def contents(self) -> Iterator[tuple[str, Sequence[Any]]]:
        """The name and the result types of this operation, and of all that it calls."""
        yield self.name, self.output_types
        if self.name != "custom_vmap_call":
            yield from contents(self.params)


class Body(NamedTuple):
    """A function of its inputs and the constants. No two bodies assign the same variable."""

    inputs: tuple[int, ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def everywhere(self) -> Iterator[Operation]:
        """Every operation, those in branches and loops included."""
        for operation in self.operations:
            yield operation
            for inner in operation.bodies:
                yield from inner.everywhere()

    def rewritten(self, change: Callable[[Operation], Operation]) -> "Body":
        """A copy with `change` applied to every operation, the innermost first."""

        def changed(operation: Operation) -> Operation:
            if bodies := tuple(inner.rewritten(change) for inner in operation.bodies):
                operation = dataclasses.replace(operation, bodies=bodies)
            return change(operation)

        return self._replace(operations=tuple(map(changed, self.operations)))


def jaxprs_in(value: Any) -> Iterator[Any]:
    """The jaxprs in a primitive's parameters, or in one of them."""
    if hasattr(value, "eqns"):
        yield value
    elif isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from jaxprs_in(part)


def contents(params: Any) -> Iterator[tuple[str, list[Any]]]:
    """The name and the result types of every equation of the jaxprs in `params`, at any depth.

    The inside of a `custom_vmap` is left out, since a batch runs other code in its place.
    """
    for jaxpr in jaxprs_in(params):
        for equation in jaxpr.eqns:
            yield equation.primitive.name, [variable.aval for variable in equation.outvars]
            if equation.primitive.name != "custom_vmap_call":
                yield from contents(equation.params)


class LoopBody(NamedTuple):
    """The test or the step of a loop."""

    body: Body
    fixed: list[Any]  # its first inputs, which are the same in every iteration


class Interpreter(abc.ABC):
    """Walks the IR, and gives each variable a value. Every rule returns a list of results."""

    def __init__(self, constants: Values) -> None:
        self.constants = constants

    def run(self, body: Body, *inputs: Any) -> list[Any]:
        """The outputs of `body`."""
        values = self.scope()
        values.update(zip(body.inputs, inputs, strict=True))
        self.assign(body.operations, values)
        return [values[variable] for variable in body.outputs]

    def scope(self) -> Values:
        """Where a body keeps its values. It is a copy, so that no tracer outlives its loop."""
        return dict(self.constants)

    def assign(self, operations: Iterable[Operation], values: Values) -> None:
        """Add the results of each operation to `values`."""
        for operation in operations:
            results = self.apply(operation, [values[variable] for variable in operation.inputs])
            values.update(zip(operation.outputs, results, strict=True))

    def apply(self, operation: Operation, operands: list[Any]) -> list[Any]:
        """The results of one operation, by the rule for its kind."""
        bodies, params = operation.bodies, operation.params
        if not bodies:
            return self.primitive(operation, operands)
        if operation.name == "cond":
            return self.cond(operation, operands[0], operands[1:])
        if operation.name == "while":
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test, step = map(LoopBody, bodies, (operands[:first], operands[first:second]))
            return self.while_loop(operation, test, step, operands[second:])
        first, second = params["fixed"], params["fixed"] + params["carried"]
        step = LoopBody(bodies[0], operands[:first])
        return self.scan(operation, step, operands[first:second], operands[second:])

    @abc.abstractmethod
    def primitive(self, operation: Operation, operands: list[Any]) -> list[Any]:
        """The rule for an operation without bodies."""

    @abc.abstractmethod
    def cond(self, operation: Operation, index: Any, operands: list[Any]) -> list[Any]:
        """The rule for running `operation.bodies[index]` on the operands."""

    @abc.abstractmethod
    def while_loop(
        self, operation: Operation, test: LoopBody, step: LoopBody, carry: list[Any]
    ) -> list[Any]:
        """The rule for applying `step` to the carry for as long as `test` holds."""

    @abc.abstractmethod
    def scan(
        self, operation: Operation, step: LoopBody, carry: list[Any], xs: list[Any]
    ) -> list[Any]:
        """The rule for a `step` that maps the carry and a row of `xs` to a carry and a row."""


class Evaluator(Interpreter):
    """Computes with arrays, as the function that was traced did."""

    def __init__(self, constants: Values, substitutes: Substitutes | None = None) -> None:
        super().__init__(constants)
        self._substitutes = substitutes or {}

    def primitive(self, operation: Operation, operands: list[Any]) -> list[Any]:
        return self._substitutes.get(operation.label, operation.bind)(*operands)

    def cond(self, operation: Operation, index: Any, operands: list[Any]) -> list[Any]:
        branches = [lambda *xs, body=body: self.run(body, *xs) for body in operation.bodies]
        if platforms := operation.params.get("branches_platforms"):
            pairs = zip(platforms, branches, strict=True)
            named: Any = {name: branch for names, branch in pairs for name in names or ["default"]}
            return lax.platform_dependent(*operands, **named)
        return lax.switch(index, branches, *operands)

    def while_loop(
        self, operation: Operation, test: LoopBody, step: LoopBody, carry: list[Any]
    ) -> list[Any]:
        return lax.while_loop(
            lambda carry: self.run(test.body, *test.fixed, *carry)[0],
            lambda carry: self.run(step.body, *step.fixed, *carry),
            carry,
        )

    def scan(
        self, operation: Operation, step: LoopBody, carry: list[Any], xs: list[Any]
    ) -> list[Any]:
        def advance(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(step.body, *step.fixed, *carry, *row)
            return results[: len(carry)], results[len(carry) :]

        end, stacked = lax.scan(advance, carry, xs, **operation.params["options"])
        return [*end, *stacked]
