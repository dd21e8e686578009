"""Looking into jaxprs: their parts, where they come from, and which calls to open."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

_JAX = str(Path(jax.__file__).parent / "_src")
_JFDE = str(Path(__file__).parents[1] / "_")[:-1]
_LIBRARIES = (_JAX, _JFDE)
_CALLS = ("jit", "remat2", "checkpoint", "closed_call", "core_call", "jfde_kernel")
RULED = ("custom_jvp_call", "custom_vjp_call")
FOREIGN = ("pure_callback", "io_callback", "ffi_call", "call_hi_primitive", "unlisted")
Opener = Callable[[Any], Any]
"""Gives the jaxpr to put in place of an equation, or None."""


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
