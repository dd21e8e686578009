"""Vectors in real numbers, and the two forms of a square matrix.

`Blocks` holds dense blocks along the diagonal, and so covers a number, an elementwise factor and a
dense matrix. `Sparse` holds a list of entries.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.support.machine import real_dtype

Map = Callable[[Array], Array]
_LARGEST_CONSTANT = 1024  # numbers; more are computed in place, on whichever device holds them
_FUSED_SIZE = 12  # smaller products fuse with their neighbours, which beats a library call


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


class Matrix(eqx.Module):
    data: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def __call__(self, vectors: Array) -> Array:
        """The product with vectors that lie along the last axis."""

    @abc.abstractmethod
    def transposed(self) -> Self: ...

    @abc.abstractmethod
    def tiled(self, tiles: Array) -> Self:
        """Each entry times the tile of its row. `tiles` is (rows or 1, width, width)."""

    @abc.abstractmethod
    def in_blocks(self, n: int, size: int) -> "Blocks":
        """The same in blocks of n rows, which must cover it. It has `size` rows."""

    @abc.abstractmethod
    def entries(self, size: int) -> "Sparse": ...

    def with_data(self, data: Array) -> Self:
        return dataclasses.replace(self, data=data)

    def on_pairs(self) -> Self:
        """The real matrix that acts on the real and imaginary parts of a vector, side by side."""
        real = self.with_data(self.data.real).tiled(jnp.eye(2)[None])
        imaginary = self.with_data(self.data.imag).tiled(jnp.array([[[0.0, -1], [1, 0]]]))
        return real.with_data(real.data + imaginary.data)


class Blocks(Matrix):
    """An elementwise matrix has blocks of one row, and a dense one a single block. One block
    repeats if the vectors are longer. Further leading axes broadcast against theirs."""

    data: Array  # (groups or 1, n, n)

    @classmethod
    def diagonal(cls, entries: Array) -> "Blocks":
        return cls(entries[..., None, None])

    @property
    def n(self) -> int:
        return self.data.shape[-1]

    def __call__(self, vectors: Array) -> Array:
        if self.n == 1:
            return self.data[..., 0, 0] * vectors
        grouped = vectors.reshape(*vectors.shape[:-1], -1, self.n)
        if self.n <= _FUSED_SIZE:
            product = summed(self.data * grouped[..., None, :], -1)
        else:
            product = jnp.einsum("...ij,...j->...i", self.data, grouped)
        return product.reshape(vectors.shape)

    def transposed(self) -> "Blocks":
        return Blocks(self.data.mT)

    def tiled(self, tiles: Array) -> "Blocks":
        n, width = self.n, tiles.shape[-1]
        # The axes are group, row, the tile's row, column, the tile's column.
        tiles = tiles.reshape(-1, min(n, len(tiles)), width, 1, width)
        return Blocks((self.data[:, :, None, :, None] * tiles).reshape(-1, n * width, n * width))

    def in_blocks(self, n: int, size: int) -> "Blocks":
        if n == self.n:
            return self
        count = n // self.n
        rows = self.data.reshape(-1, min(count, len(self.data)), self.n, 1, self.n)
        return Blocks((rows * jnp.eye(count)[:, None, :, None]).reshape(-1, n, n))

    def entries(self, size: int) -> "Sparse":
        shape = (size // self.n, self.n, self.n)
        indices = jnp.arange(size, dtype=np.int32).reshape(shape[:2])
        parts = (self.data, indices[:, :, None], indices[:, None])
        data, rows, columns = (jnp.broadcast_to(part, shape).ravel() for part in parts)
        return Sparse(data, rows, columns, size)

    def scaled(self, factors: Array) -> Array:
        """The data, with its rows multiplied by one factor, or by one each, on the last axis."""
        rows = factors.reshape(*factors.shape[:-1], -1, min(self.n, factors.shape[-1]), 1)
        return rows * self.data


class Sparse(Matrix):
    """Entries in any order. Those in one place add up."""

    data: Array
    rows: Array
    columns: Array
    size: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def __call__(self, vectors: Array) -> Array:
        def product(x: Array) -> Array:
            terms = self.data * x.at[self.columns].get(mode="promise_in_bounds")
            return jnp.zeros_like(x, terms.dtype).at[self.rows].add(terms, mode="promise_in_bounds")

        return jnp.vectorize(product, signature="(n)->(n)")(vectors)

    __matmul__ = __call__

    def transposed(self) -> "Sparse":
        return Sparse(self.data, self.columns, self.rows, self.size)

    def tiled(self, tiles: Array) -> "Sparse":
        width, offsets = tiles.shape[-1], np.arange(tiles.shape[-1], dtype=np.int32)
        data = self.data[:, None, None] * (tiles if len(tiles) == 1 else tiles[self.rows])
        rows = jnp.broadcast_to(width * self.rows[:, None, None] + offsets[:, None], data.shape)
        columns = jnp.broadcast_to(width * self.columns[:, None, None] + offsets, data.shape)
        return Sparse(data.ravel(), rows.ravel(), columns.ravel(), width * self.size)

    def in_blocks(self, n: int, size: int) -> Blocks:
        rows = jnp.zeros((size, n), self.data.dtype).at[self.rows, self.columns % n].add(self.data)
        return Blocks(rows.reshape(-1, n, n))

    def entries(self, size: int) -> "Sparse":
        return self

    def todense(self) -> Array:
        return self.in_blocks(self.size, self.size).data[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)


def identity() -> Blocks:
    return Blocks(np.ones((1, 1, 1), np.int8))  # type: ignore[arg-type]


def common_block(size: int, *matrices: Matrix | None) -> int:
    """The rows of the blocks that hold all these matrices; 0 if they are best kept sparse."""
    n = math.lcm(*(matrix.n for matrix in matrices if isinstance(matrix, Blocks)))
    return 0 if n < size and any(isinstance(matrix, Sparse) for matrix in matrices) else n


def added(first: Matrix, second: Matrix, size: int) -> Matrix:
    if n := common_block(size, first, second):
        return Blocks(first.in_blocks(n, size).data + second.in_blocks(n, size).data)
    a, b = first.entries(size), second.entries(size)
    pairs = ((a.data, b.data), (a.rows, b.rows), (a.columns, b.columns))
    data, rows, columns = map(jnp.concatenate, pairs)
    return Sparse(data, rows, columns, size)


def times(matrix: Matrix | None, vectors: Array) -> Array:
    """The product, where None is the identity."""
    return vectors if matrix is None else matrix(vectors)


def diagonal_of(matrix: Matrix, size: int) -> Array:
    """With one entry if all are sure to be the same."""
    if isinstance(matrix, Blocks):
        own = jnp.diagonal(matrix.data, axis1=1, axis2=2).ravel()
        return own if len(own) == 1 else jnp.tile(own, size // len(own))
    entries = matrix.entries(size)
    return entries.with_data(entries.data * (entries.rows == entries.columns))(jnp.ones(size))


def row_sizes(matrix: Matrix, size: int) -> Array:
    return matrix.with_data(abs(matrix.data))(jnp.ones(size))
