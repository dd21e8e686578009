"""Which of JAX's transformations are under way, and the settings that jfde traces under."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import find_top_trace


def is_traced(tree: Any) -> bool:
    """Whether any leaf is known only when the compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no JAX transformation is under way."""
    return type(find_top_trace(())) is _kinds()[0]


def eagerly() -> Any:
    """A context in which operations on concrete arrays run at once, also inside `jit`."""
    return jax.core.eval_context()


def zeros_of(function: Callable[[], Any]) -> Any:
    """Zeros in the form of its result."""
    return jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), jax.eval_shape(function))


def is_staging() -> bool:
    """Whether operations are being collected into a program, as under `jit` or in a `scan`."""
    return not is_eager() and is_traced(jax.lax.iota(np.int32, 1))


def is_outermost() -> bool:
    """Whether a jitted call is sure to run now, and not to become part of another program."""
    trace: Any = find_top_trace(())
    while type(trace) in _kinds()[1:]:
        trace = getattr(trace, "parent_trace", None)
    return type(trace) is _kinds()[0]


@functools.cache
def _kinds() -> tuple[type, ...]:
    """The classes of JAX's traces for plain evaluation, `vmap` and `jvp`, found by trying them."""
    kinds = []

    def note(x: Any) -> Any:
        kinds.append(type(find_top_trace(())))
        return x

    with jax.core.eval_context():
        x = note(np.zeros(1, np.float32))
        jax.vmap(note)(x)
        jax.jvp(note, (x,), (x,))
    return tuple(kinds)


@contextlib.contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Trace with NumPy's promotion rules and exact matrix products, whatever the caller has set."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield
