"""The matrix of a linear map, from as few products with vectors as its pattern allows.

Columns that share no row can be found from one product, so a pattern is first coloured (Curtis,
Powell and Reid, J. Inst. Math. Appl. 13 (1974), 117). Where f has an infinite slope, as a root has
at zero, the matrix holds the identity's entry, so that an iteration moves off that point.

`detected` finds an unknown pattern from 5 sqrt(n) products. The columns are dealt into sqrt(n)
groups in five ways, and each group is moved at once. An entry is kept if its row responds to the
group of its column in all five. That misses nothing, and the few false entries come out as zeros.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.matrices import Blocks, Map, Sparse

LARGEST_BLOCK = 16  # rows; larger blocks are as cheap to factor as part of a sparse matrix
_COLOURS_AT_ONCE = 16  # products in one batch, which bounds their memory
_HASHES = 3  # random groupings, after the two regular ones
_MOST_CANDIDATES = 1000  # for each row, on average
_MOST_ENTRIES = 100  # likewise
_NEGLIGIBLE = (0, 1e-6, 1e-3)  # beside a row's largest; a weak mean field need not be factored


def block_jacobian(matvec: Map, n: int, size: int) -> Blocks:
    """For a map that couples only within blocks of n unknowns."""
    columns = jax.vmap(matvec, out_axes=1)(jnp.tile(jnp.eye(n), size // n)).reshape(-1, n, n)
    return Blocks(jnp.where(jnp.isfinite(columns), columns, jnp.eye(n)))


class Sparsity(eqx.Module):
    """A pattern, coloured so that no two columns of one colour share a row."""

    rows: Array
    columns: Array
    colours: Array
    count: int = eqx.field(static=True)  # of colours
    block: int = eqx.field(static=True)  # the rows of small blocks that cover it; else 0

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, size: int) -> "Sparsity":
        return _coloured(np.unique(columns.astype(np.int64) * size + rows).tobytes(), size)

    def widened(self, width: int, parts: int) -> "Sparsity":
        """For groups of `width` unknowns, of which f reads the first. Each has so many `parts`."""
        if width * parts == 1:
            return self
        step, offsets = width * parts, np.arange(width * parts, dtype=np.int32)
        rows, columns = jnp.broadcast_arrays(
            step * self.rows[:, None, None] + offsets[:, None],
            step * self.columns[:, None, None] + offsets[:parts],
        )
        colours = jnp.where(offsets < parts, parts * self.colours[:, None] + offsets, -1).ravel()
        return Sparsity(
            rows.ravel(), columns.ravel(), colours, parts * self.count, step * self.block
        )

    def filled(self, data: Array) -> Sparse:
        return Sparse(data, self.rows, self.columns, len(self.colours))

    def jacobian(self, matvec: Map, dtype: Any) -> Sparse:
        batch, own = min(self.count, _COLOURS_AT_ONCE), self.colours[self.columns]

        def fill(turn: Array, data: Array) -> Array:
            seeds = self.colours == turn * batch + jnp.arange(batch)[:, None]
            products = jax.vmap(matvec)(seeds.astype(dtype))
            return jnp.where(own // batch == turn, products[own % batch, self.rows], data)

        data = lax.fori_loop(0, math.ceil(self.count / batch), fill, jnp.zeros(len(own), dtype))
        return self.filled(jnp.where(jnp.isfinite(data), data, self.rows == self.columns))


@functools.lru_cache(maxsize=4)
def _coloured(places: bytes, size: int) -> Sparsity:
    """`places` count down the columns, in rising order."""
    columns, rows = (x.astype(np.int32) for x in np.divmod(np.frombuffer(places, np.int64), size))
    sizes = (n for n in range(1, LARGEST_BLOCK + 1) if size % n == 0)
    block = next((n for n in sizes if np.array_equal(rows // n, columns // n)), 0)
    colours = np.arange(size) % block if block else _greedy_colours(rows, columns, size)
    return Sparsity(rows, columns, colours.astype(np.int32), int(colours.max()) + 1, block)  # type: ignore[arg-type]


def _greedy_colours(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Each row keeps the colours that it has met as the bits of one integer."""
    ends, entries = np.searchsorted(columns, np.arange(size + 1)).tolist(), rows.tolist()
    met, colours = [0] * size, []
    for column in range(size):
        own, taken = entries[ends[column] : ends[column + 1]], 0
        for row in own:
            taken |= met[row]
        free = ~taken & (taken + 1)
        for row in own:
            met[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)


def detected(
    responses: Callable[[np.ndarray, int], np.ndarray], size: int, exact: bool = False
) -> Sparsity | None:
    """None if the Jacobian is not sparse. `responses(groups, count)` gives the size of its product
    with irregular numbers in each group of columns, as (count, size). An `exact` pattern
    neglects no entry."""
    count, columns = math.isqrt(size - 1) + 1, np.arange(size)
    hashes = np.random.default_rng(0).integers(count, size=(_HASHES, size))
    coarse, fine = responses(columns // count, count), responses(columns % count, count)
    for share in _NEGLIGIBLE[: 1 if exact else None]:
        floor = share * coarse.max(axis=0)
        counts = (coarse > floor).sum(axis=0) * (fine > floor).sum(axis=0)
        if counts.mean() <= min(_MOST_CANDIDATES, size / 4):
            break
    else:
        return None
    rows, columns = _candidates(floor[:, None] < coarse.T, floor[:, None] < fine.T)
    for groups in hashes:
        responds = responses(groups, count)[groups[columns], rows] > floor[rows] / 4
        rows, columns = rows[responds], columns[responds]
    if len(rows) > _MOST_ENTRIES * size:
        return None
    return Sparsity.of(np.r_[rows, np.arange(size)], np.r_[columns, np.arange(size)], size)


def _candidates(coarse: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import csr_matrix

    (rows, runs), (size, count) = np.nonzero(coarse), coarse.shape
    which, offsets = csr_matrix(fine)[rows].nonzero()
    columns = runs[which] * count + offsets
    return rows[which][columns < size], columns[columns < size]
