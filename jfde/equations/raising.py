"""Turning a failed `Result` into an exception, also from inside compiled code."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Result, Status
from jfde.support.batching import when
from jfde.support.inputs import is_traced
from jfde.tracing.host import on_host

_ADVICE = " (throw=False returns this as a status.)"


class SolveError(jax.errors.JaxRuntimeError):
    """A solve failed with `throw=True`.

    Under jit or vmap, JAX raises the base class `jax.errors.JaxRuntimeError` with the same text.
    """


class ConstraintError(SolveError, ValueError):
    """A solve was refused for its constraints, which is bad input as well."""


def raise_on_failure(result: Result) -> None:
    """Raise now, or if `result` is traced, when the compiled program runs."""
    if is_traced(result):
        result = lax.stop_gradient(result)  # outside jit, that leaves plain arrays
    if is_traced(result):
        _check_traced(result, sweep_member())
    elif np.any(result.code):
        is_refusal = np.isin(result.code, (Status.INCONSISTENT_START, Status.HIGHER_INDEX)).any()
        raise (ConstraintError if is_refusal else SolveError)(result.message + _ADVICE)


def lost_derivative(is_lost: Array, throws: Array | None, t: Array) -> Array:
    """NaN if a derivative `is_lost`, and else zero; or an exception, if the solve `throws`.

    It is for a loss that shows only in the tangents, when the status has long been returned.
    """
    nan = jnp.where(is_lost, jnp.nan, jnp.zeros(()))
    if throws is None:
        return nan
    is_due, t = is_lost & throws, lax.stop_gradient(t)
    return when(is_due, lambda: on_host(_raise_lost, nan, is_due, t), nan)


def _raise_lost(is_due: np.ndarray, t: np.ndarray) -> np.ndarray:
    time = np.broadcast_to(t, np.broadcast_shapes(t.shape, is_due.shape)).flat[np.argmax(is_due)]
    result = Result(np.asarray(Status.DERIVATIVE_LOST), time, adaptive=True)  # type: ignore[arg-type]
    raise SolveError(result.message + " (throw=False returns NaN.)")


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
    """Raising is a side effect, so the callback must be one that JAX knows to have effects."""
    first, *counts = _first_failure(jax.tree.map(lambda leaf: leaf[None], (result, member)))
    lax.cond(first[0].code != 0, lambda: jax.debug.callback(_raise, *first, *counts), lambda: None)


@jax.custom_batching.custom_vmap
def _first_failure(rows: tuple[Result, Array]) -> tuple[Any, ...]:
    """Over all enclosing `vmap`s: its result and member of a sweep; its index; the number of
    failures; and that of solves."""
    codes = rows[0].code
    index, count = jnp.argmax(codes.ravel() != 0), jnp.count_nonzero(codes)
    first = jax.tree.map(lambda x: x.reshape(-1, *x.shape[codes.ndim :])[index], rows)
    return first, index, count, jnp.int32(codes.size)


@_first_failure.def_vmap
def _over_members(size: int, batched: Any, rows: Any) -> tuple[Any, Any]:
    def for_all(x: Array, own: bool) -> Array:
        return x if own else jnp.broadcast_to(x, (size, *x.shape))

    found = _first_failure(jax.tree.map(for_all, rows, batched[0]))
    return found, jax.tree.map(lambda _: False, found)


def _raise(first: Result, member: Array, index: Array, failures: Array, solves: Array) -> None:
    if member >= 0:
        raise SolveError(f"A sweep failed. Member {member}: {first.message}{_ADVICE}")
    batch = f"{failures} of {solves} solves failed. Member {index}: " if solves > 1 else ""
    raise SolveError(batch + first.message + _ADVICE)
