"""What `lam`, `mass` and `sparsity` may be, and the matrices that they stand for.

An operator is `lam` or `mass` in the form that an equation stores: a scalar, one value for each
component, or a dense or sparse matrix. `as_matrix` makes any of these a matrix on the flat state.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jfde.equations.state import Layout, aligned, aligned_matrix
from jfde.linalg.jacobians import Sparsity
from jfde.linalg.matrices import Blocks, Matrix, Sparse, row_sizes
from jfde.linalg.solver import DENSE_SIZE
from jfde.support import foreign, inputs
from jfde.tracing.transforms import eagerly, is_traced


def checked_operator(name: str, value: Any, y0: Any, layout: Layout) -> Any:
    """A scalar, one value per component, or a dense or sparse matrix on the flat state."""
    value = aligned(value, y0)
    if foreign.is_sparse(value) and value.shape not in layout.shapes:
        return _sparse(name, aligned_matrix(name, value, y0, layout), layout)
    if layout.size > 1 and _is_dense(value, layout):
        value = aligned_matrix(name, value, y0, layout)
    if layout.is_array or hasattr(value, "shape"):
        value = inputs.array(name, value)
    if _is_dense(value, layout):
        return value
    return layout.per_component(name, value, ", or a (d, d) matrix if y0 has shape (d,)")


def checked_mass(mass: Any, y0: Any, layout: Layout) -> Any:
    if callable(mass) and not isinstance(mass, Sparse):
        raise TypeError("mass must be constant. Divide f by any part that depends on t or y.")
    return None if mass is None else checked_operator("mass", mass, y0, layout)


def as_matrix(operator: Any, layout: Layout) -> Matrix:
    """The matrix for a result of `checked_operator`. A small sparse one becomes dense."""
    if isinstance(operator, Sparse):
        is_small = layout.size <= DENSE_SIZE
        return operator.in_blocks(layout.size, layout.size) if is_small else operator
    if _is_dense(operator, layout):
        return Blocks(operator[None])
    return Blocks.diagonal(layout.spread(operator))


def _is_dense(value: Any, layout: Layout) -> bool:
    is_vector = not layout.is_array or len(layout.shapes[0]) == 1
    return is_vector and getattr(value, "shape", None) == (layout.size, layout.size)


def _sparse(name: str, matrix: Any, layout: Layout) -> Sparse:
    _check_shape(name, matrix, layout)
    data, rows, columns = foreign.entries(matrix)
    data = inputs.array(name, data.astype(float) if data.dtype == bool else data)
    return Sparse(data, rows.astype(np.int32), columns.astype(np.int32), layout.size)  # type: ignore[arg-type]


def _check_shape(name: str, matrix: Any, layout: Layout) -> None:
    if tuple(matrix.shape) != (layout.size, layout.size):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but y0 has {layout.size} entries. Pass a matrix of "
            f"shape ({layout.size}, {layout.size}), which acts on the flattened state."
        )


def checked_sparsity(pattern: Any, layout: Layout) -> Sparsity | None:
    """The pattern of df/dy, with the diagonal added."""
    if pattern is None or isinstance(pattern, Sparsity):
        return pattern
    if is_traced(getattr(pattern, "indices", pattern)):
        raise TypeError(
            "sparsity sets array shapes, so it cannot be traced. Build it with NumPy or SciPy, and "
            "let the jitted function close over it."
        )
    if not foreign.is_sparse(pattern):
        pattern = foreign.to_numpy("sparsity", pattern)
        if pattern.dtype.kind not in "biufc":
            raise TypeError("sparsity must be a sparse matrix, or an array of booleans.")
    _check_shape("sparsity", pattern, layout)
    places = foreign.entries(pattern)[1:] if foreign.is_sparse(pattern) else np.nonzero(pattern)
    diagonal = np.arange(layout.size)
    rows, columns = (np.r_[np.asarray(indices), diagonal] for indices in places)
    return Sparsity.of(rows, columns, layout.size)


def shares_orders(mass: Matrix | None, alpha: Any) -> Any:
    """Whether all unknowns that `mass` couples have one order. Those lie along the last axis."""
    if mass is None or alpha.shape[-1] == 1:
        return np.True_
    entries = mass.entries(alpha.shape[-1])
    return jnp.all((entries.data == 0) | (alpha[..., entries.rows] == alpha[..., entries.columns]))


def check_orders_shared(mass: Any, alpha: Any, layout: Layout) -> None:
    if mass is None or inputs.is_scalar(alpha) or is_traced((mass, alpha)):
        return
    with eagerly():
        if not shares_orders(as_matrix(mass, layout), layout.spread(alpha)):
            raise ValueError(
                "mass couples components whose alpha differs. Give those one order, or multiply "
                "the equation by the inverse of mass."
            )


def is_plainly_singular(mass: Any, layout: Layout) -> bool:
    """Whether a concrete `mass` has an empty row, or is small and lacks full rank."""
    is_known = all(map(eqx.is_array, jax.tree.leaves(mass))) and not is_traced(mass)
    if mass is None or not is_known or inputs.is_sharded(mass):
        return False
    with eagerly():
        matrix = as_matrix(mass, layout)
        sizes = np.asarray(row_sizes(matrix, layout.size))
    if not sizes.all():
        return True
    if not (isinstance(matrix, Blocks) and 1 < matrix.n <= DENSE_SIZE):
        return False
    return bool(np.linalg.matrix_rank(np.asarray(matrix.data)[0] / sizes[:, None]) < layout.size)
