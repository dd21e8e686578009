"""The user's f as a map between flat vectors."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.functions import Function, Reading, read
from jfde.equations.state import Layout
from jfde.support.precision import real_dtype


class Field(eqx.Module):
    """f as a map from a time and a flat vector to a flat vector of the same type."""

    f: Reading | None
    layout: Layout = eqx.field(static=True)

    @property
    def uses_time(self) -> bool:
        return self.f is not None and self.f.uses_time

    def __call__(self, t: Array, y: Array, *lagged: Array) -> Array:
        """With delays, `lagged` is one array that has a flat vector for each."""
        if self.f is None:
            return jnp.zeros_like(y)
        states = [[self.layout.unravel(row) for row in rows] for rows in lagged]
        return self.layout.ravel(self.f(t, self.layout.unravel(y), *states)).astype(y.dtype)


def read_field(
    f: Function | None, args: Any, state: Any, complex_data: bool, delays: int = 0
) -> Field:
    """The field for `state`, as f acts now.

    A leaf is complex if its initial value is, if f makes it so, or if `complex_data` says that
    the linear part does.
    """
    real = [not (complex_data or np.iscomplexobj(leaf)) for leaf in jax.tree.leaves(state)]
    while True:
        layout = dataclasses.replace(Layout.of(state), real_leaves=tuple(real))
        if f is None:
            return Field(None, layout)
        examples = [a_time(), layout.example(), *([[layout.example()] * delays] if delays else [])]
        reading, values = read(
            "f", shaped("f", _stacking(f) if delays else f, layout), args, *examples
        )
        still_real = [was and v.dtype.kind != "c" for was, v in zip(real, values, strict=True)]
        if still_real == real:
            return Field(reading, layout)
        real = still_real


def _stacking(f: Function) -> Function:
    """`lagged` is an array with the delays first if the state is one, and else a list."""

    def with_array(t: Array, y: Any, lagged: list[Any], args: Any) -> Any:
        return f(t, y, jnp.stack(lagged) if isinstance(y, Array) else lagged, args)

    return with_array


def a_time() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), real_dtype())


def shaped(name: str, function: Function, layout: Layout) -> Function:
    """`function` with its value checked against the state, and returned as a list of leaves."""

    def checked(*arguments: Any) -> list[Array]:
        parts = layout.split(f"The value of {name}", function(*arguments))
        if any(part is None for part in parts):
            raise TypeError(f"{name} returned None. It must return an array shaped like y0.")
        leaves = [jnp.asarray(part) for part in parts]
        for leaf, shape in zip(leaves, layout.shapes, strict=True):
            if leaf.shape != shape:
                raise ValueError(
                    f"{name} returned shape {leaf.shape}, but y0 has shape {shape}. "
                    "Return one value per component."
                )
        return leaves

    return checked
