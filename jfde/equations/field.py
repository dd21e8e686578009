"""The user's function f: storing it, checking it, and calling it on flat vectors."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.state import Layout
from jfde.support.precision import real_dtype

Function = Callable[[Any, Any, Any], Any]

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def as_pytree_function(f: Function | None) -> Function | None:
    """`f` as a pytree, so that a problem can be an argument of `jax.jit` or `jax.vmap`."""
    if f is None:
        return None
    if not callable(f):
        raise TypeError(f"f must be a function f(t, y, args) or None, not {f!r}.")
    _check_signature(f)
    return jax.tree_util.Partial(f) if jax.tree_util.all_leaves([f]) else f


def _check_signature(f: Function) -> None:
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return  # some built-in callables have none
    try:
        signature.bind(None, None, None)
    except TypeError:
        raise TypeError(
            f"f must take three arguments, as f(t, y, args), but it takes {signature}. "
            "It receives args even if that is None."
        ) from None


def with_traced_floats(args: Any) -> Any:
    """`args` with its Python floats as arrays, so that new values do not recompile."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float | complex) else x, args)


class Field(eqx.Module):
    """f as a map from a time and a flat vector to a flat vector of the same type."""

    f: Function | None
    args: Any
    layout: Layout = eqx.field(static=True)

    def __call__(self, t: Array, y: Array) -> Array:
        if self.f is None:
            return jnp.zeros_like(y)
        return self.layout.ravel(self.leaves(t, y)).astype(y.dtype)

    def leaves(self, t: Array, y: Array) -> list[Array]:
        """The value of f at each leaf of the state, checked."""
        assert self.f is not None
        try:
            value = self.f(t, self.layout.unravel(y), self.args)
        except _NOT_TRACEABLE as error:
            raise TypeError(
                "f cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
                "and with jnp.where in place of `if`."
            ) from error
        parts = self.layout.split("The value of f", value)
        if any(part is None for part in parts):
            raise TypeError("f returned None. It must return an array shaped like y0.")
        leaves = [jnp.asarray(part) for part in parts]
        for leaf, shape in zip(leaves, self.layout.shapes, strict=True):
            if leaf.shape != shape:
                raise ValueError(
                    f"f returned shape {leaf.shape}, but y0 has shape {shape}. "
                    "Return one value per component."
                )
        return leaves


def typed_field(f: Function | None, args: Any, state: Any, complex_data: bool) -> tuple[Field, Any]:
    """The field for `state`, and the type of the flat vector.

    A leaf is complex if its initial value is, if f makes it so, or if `complex_data` says that
    the linear part does.
    """
    real = [not (complex_data or jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(state)]
    while True:
        dtype = real_dtype() if all(real) else np.result_type(real_dtype(), np.complex64)
        field = Field(f, args, dataclasses.replace(Layout.of(state), real_leaves=tuple(real)))
        if f is None:
            return field, dtype
        values = jax.eval_shape(
            lambda t, y, field=field: field.leaves(t, y),
            jax.ShapeDtypeStruct((), real_dtype()),
            jax.ShapeDtypeStruct((field.layout.size,), dtype),
        )
        still_real = [was and v.dtype.kind != "c" for was, v in zip(real, values, strict=True)]
        if still_real == real:
            return field, dtype
        real = still_real
