"""Turning a failed `Result` into an exception, also from inside compiled code."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Result
from jfde.support.batching import any_member

_ADVICE = " (throw=False returns this as a status.)"


class SolveError(jax.errors.JaxRuntimeError):
    """A solve failed with `throw=True`.

    Under jit or vmap, JAX raises the base class `jax.errors.JaxRuntimeError` with the same text.
    """


def raise_on_failure(result: Result, values: Any) -> Any:
    """Return `values`, or raise. Traced values come back tied to a check that runs with them."""
    if not isinstance(result.code, jax.core.Tracer):
        _check(result.code, result.time, -1)
        return values
    passed = _checked(result.code, lax.stop_gradient(result.time), sweep_member())
    return jax.tree.map(functools.partial(_only_if, passed), values)


@jax.jit
def sweep_member() -> Array:
    """-1, unless a sweep puts the index of its member in place of this call."""
    return jnp.int32(-1)


@contextlib.contextmanager
def unwrapped() -> Iterator[None]:
    """Raise as a `SolveError` again what JAX has wrapped on its way out of compiled code."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        _, found, message = str(error).rpartition("SolveError: ")
        if not found:
            raise
        raise SolveError(message.strip()) from None


@jax.jit
def _checked(code: Array, time: Array, member: Array) -> Array:
    def report() -> Array:
        # Without an effect, JAX's fast dispatch would raise a ValueError from the second call on.
        jax.debug.callback(_nothing)
        passed = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(_check, passed, code, time, member, vmap_method="broadcast_all")

    return lax.cond(any_member(code != 0), report, lambda: jnp.array(True))


def _nothing() -> None:
    pass


def _only_if(passed: Array, leaf: Array) -> Array:
    return jnp.where(passed, leaf, jnp.zeros_like(leaf))


def _check(code: Any, time: Any, member: Any) -> np.ndarray:
    codes, times, members = map(np.ravel, (code, time, member))
    if not codes.any():
        return np.ones(np.shape(code), bool)
    if members[0] < 0:
        raise SolveError(Result(code, time).message + _ADVICE)
    first = np.argmax(codes != 0)
    cause = Result(codes[first], times[first]).message
    raise SolveError(f"A sweep failed. Member {members[first]}: {cause}{_ADVICE}")
