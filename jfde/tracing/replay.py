"""Running a listing again, on new values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jax import lax

from jfde.tracing.listing import Body, Operation

Slots = dict[int, Any]
Substitutes = Mapping[str, Callable[..., list[Any]]]
"""Functions that stand in for the jitted functions of those names."""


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
