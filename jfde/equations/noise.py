"""The term g dW/dt of an equation, where W is Brownian motion and g is the diffusion.

The term enters the solution through the kernel t^(alpha - 1). The variance is the integral of the
square of that kernel, which is finite only for orders above 1/2.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.functions import UserFunction, example_time, read, stored
from jfde.equations.state import Layout, aligned
from jfde.support import inputs
from jfde.tracing.transforms import eagerly, is_traced


class Diffusion(eqx.Module):
    """g on the flat state: a vector, for a Brownian motion each, or a matrix that mixes some."""

    g: Array | UserFunction
    layout: Layout = eqx.field(static=True)
    key: Array | None = None

    @property
    def is_additive(self) -> bool:
        """Whether g is independent of the state."""
        return not (isinstance(self.g, UserFunction) and self.g.uses_state)

    def __call__(self, t: Array, y: Array) -> Array:
        return self.g(t, self.layout.unravel(y)) if isinstance(self.g, UserFunction) else self.g

    @property
    def shape(self) -> tuple[int, ...]:
        y = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        return jax.eval_shape(self, example_time(), y).shape

    def draws(self, steps: int, count: int) -> Array:
        """So many normal numbers for each step and Brownian motion."""
        assert self.key is not None
        return jax.random.normal(self.key, (steps, count, self.shape[-1]))

    def kicks(self, t: Array, y: Array, draws: Array) -> Array:
        """g times the draws of a step."""
        g = self(t, y)
        return g * draws if g.ndim == 1 else jnp.sum(g * draws[:, None], axis=-1)

    def with_key(self, key: Any) -> "Diffusion":
        return dataclasses.replace(self, key=_checked_key(key))


def stored_noise(noise: Any, y0: Any, layout: Layout) -> Any:
    if noise is None or callable(noise):
        return stored("noise", noise)
    return jax.tree.map(inputs.on_device, _checked("noise", aligned(noise, y0), layout))


def _checked(name: str, value: Any, layout: Layout) -> Any:
    """A value for each component, or a matrix with a row for each."""
    if layout.is_array or hasattr(value, "shape") or inputs.is_list_of_numbers(value):
        value = inputs.array(name, value)
    if _is_matrix(value, layout):
        return value
    return layout.per_component(name, value, f", or a matrix of {layout.size} rows")


def _is_matrix(value: Any, layout: Layout) -> bool:
    shape: tuple[int, ...] = getattr(value, "shape", ())
    is_like_state = layout.is_array and shape == layout.shapes[0]
    return len(shape) == 2 and shape[0] == layout.size and shape[1] > 0 and not is_like_state


def _flat(name: str, value: Any, layout: Layout) -> Array:
    value = _checked(name, value, layout)
    if _is_matrix(value, layout):
        return value
    return jnp.broadcast_to(layout.spread(value), layout.size)


def trace_noise(noise: Any, args: Any, layout: Layout) -> Diffusion | None:
    if noise is None:
        return None
    if not callable(noise):
        return Diffusion(_flat("noise", noise, layout), layout)

    def flat(t: Array, y: Any, args: Any) -> Array:
        return _flat("The value of noise", noise(t, y, args), layout)

    traced, g = read("noise", flat, args, example_time(), layout.example())
    if g.dtype.kind == "c" and all(layout.real_leaves):
        raise TypeError("noise returned complex values for a real state. Make y0 complex.")
    return Diffusion(traced, layout)


def holds_complex(noise: Any, *others: Any) -> bool:
    """Whether constant noise, or any of an equation's other numbers, is complex."""
    numbers = jax.tree.leaves((None if callable(noise) else noise, others))
    return any(map(np.iscomplexobj, numbers))


def check_variance(orders: Any, noise: Any, layout: Layout) -> None:
    """Refuse what is known to have an infinite variance. `orders` are each component's highest."""
    if noise is None or is_traced(orders):
        return
    with eagerly():
        is_low = np.broadcast_to(layout.spread(orders), layout.size) <= 0.5
        is_driven: Any = np.zeros(layout.size, bool)
        if not (callable(noise) or is_traced(noise)):
            is_driven = np.asarray(_flat("noise", noise, layout)).reshape(layout.size, -1).any(1)
    if is_low.all() or np.any(is_low & is_driven):
        raise ValueError(
            "noise needs an order above 1/2: at 1/2 or less the variance is infinite. Raise alpha, "
            "or give such components no noise."
        )


def _checked_key(key: Any) -> Array:
    if key is None:
        raise ValueError("noise needs a random key. Pass key=jax.random.key(0) to solve.")
    if eqx.is_array(key) and key.dtype == np.uint32 and key.shape[-1:] == (2,):
        key = jax.random.wrap_key_data(key)
    if not (eqx.is_array(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    if key.ndim:
        raise ValueError("key must be a single key. For several paths use jax.vmap or jfde.sweep.")
    return key
