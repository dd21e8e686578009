"""Vectors in real numbers, and vectors that follow no pattern."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.support.precision import real_dtype

Map = Callable[[Array], Array]

_LARGEST_CONSTANT = 1024  # numbers; more are computed in place, on whichever device holds them


def as_real(x: Array) -> Array:
    """Complex entries as pairs along the last axis, since f need not be analytic."""
    if not jnp.iscomplexobj(x):
        return x
    return jnp.stack([x.real, x.imag], axis=-1).reshape(*x.shape[:-1], 2 * x.shape[-1])


def from_real(x: Array, is_complex: bool) -> Array:
    return lax.complex(x[..., 0::2], x[..., 1::2]) if is_complex else x


def irregular(shape: tuple[int, ...], seed: int = 0) -> Any:
    """Numbers from 0.5 to 1 in size that follow no pattern, so that they stir every mode."""
    if math.prod(shape) <= _LARGEST_CONSTANT:
        values = np.random.default_rng(seed).uniform(-0.5, 0.5, shape)
        return values + np.sign(values) / 2
    bits = lax.iota(np.uint32, math.prod(shape)) + np.uint32(seed * 0x9E3779B9 % 2**32)
    for factor in (0x2C1B3C6D, 0x297A2D39, 0x2C1B3C6D):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    uniform = ((bits >> 8).astype(real_dtype()) * 2.0**-24 - 0.5).reshape(shape)
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)


def summed(terms: Array, axis: int) -> Array:
    """The sum over a short axis, written out. In a batch, XLA would hand a real reduction to a
    library that takes ten times as long over so few terms."""
    if jnp.iscomplexobj(terms):
        return jnp.sum(terms, axis)
    parts = (lax.index_in_dim(terms, i, axis, keepdims=False) for i in range(terms.shape[axis]))
    return functools.reduce(lax.add, parts)
