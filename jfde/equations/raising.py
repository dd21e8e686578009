"""Turning a failed `Result` into an exception, also from inside compiled code."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Result
from jfde.support.batching import any_member
from jfde.support.inputs import is_traced

_ADVICE = " (throw=False returns this as a status.)"


class SolveError(jax.errors.JaxRuntimeError):
    """A solve failed with `throw=True`.

    Under jit or vmap, JAX raises the base class `jax.errors.JaxRuntimeError` with the same text.
    """


def raise_on_failure(result: Result) -> None:
    """Raise now, or if `result` is traced, when the compiled program runs."""
    if is_traced(result):
        result = lax.stop_gradient(result)  # outside jit, that leaves plain arrays
    if is_traced(result):
        _check_traced(result, sweep_member())
    else:
        _check(result, -1)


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
def _check_traced(result: Result, member: Array) -> None:
    def report() -> None:
        shape = jax.ShapeDtypeStruct((), bool)
        passed = jax.pure_callback(_check, shape, result, member, vmap_method="broadcast_all")
        # The effect keeps the check from being dropped. It also turns off JAX's fast dispatch,
        # which would raise a ValueError once a call has succeeded.
        jax.debug.callback(_nothing, any_member(passed))

    lax.cond(any_member(result.code != 0), report, lambda: None)


def _nothing(_: Any) -> None:
    pass


def _check(result: Result, member: Any) -> np.ndarray:
    flat, members = jax.tree.map(lambda leaf: np.asarray(leaf).ravel(), (result, member))
    if not flat.code.any():
        return np.ones(np.shape(result.code), bool)
    if members[0] < 0:
        raise SolveError(flat.message + _ADVICE)
    first = np.argmax(flat.code != 0)
    raise SolveError(f"A sweep failed. Member {members[first]}: {flat[first].message}{_ADVICE}")
