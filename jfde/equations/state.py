"""The passage between the user's state, an array or a pytree, and the solver's flat vector.

A `Layout` records the structure of a state, and converts both ways. A component is one entry of the
flat vector. Where both the state and a value for it have names, as dicts and pandas objects do,
`aligned` matches them by name and not by position.

An operator is `lam` or `mass` in the form that an equation stores: a scalar, one value for each
component, or a dense or sparse matrix. `as_matrix` makes any of these a matrix on the flat state.
"""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.linalg.jacobians import Sparsity
from jfde.linalg.matrices import Blocks, Matrix, Sparse, row_sizes
from jfde.linalg.solver import DENSE_SIZE
from jfde.support import inputs
from jfde.support.inputs import by_name, entries, is_frame, is_sparse, labels, to_numpy
from jfde.support.machine import complex_dtype, real_dtype
from jfde.tracing.transforms import eagerly, is_traced


def as_state(name: str, value: Any) -> Any:
    """`value` as a pytree of arrays in the working precision."""
    state = jax.tree.map(lambda x: inputs.array(name, x), value, is_leaf=inputs.is_list_of_numbers)
    if not Layout.of(state).size:
        raise ValueError(f"{name} holds no numbers. Pass a number, an array or a pytree of arrays.")
    return state


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a state."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    real_leaves: tuple[bool, ...]  # those that stay real in a state that is partly complex

    @classmethod
    def of(cls, state: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(state)
        return cls(structure, tuple(leaf.shape for leaf in leaves), (False,) * len(leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure)

    @property
    def parts(self) -> int:
        """How many real numbers each entry of the flat vector holds."""
        return 1 if all(self.real_leaves) else 2

    @property
    def dtype(self) -> np.dtype:
        """The type of the flat vector."""
        return real_dtype() if all(self.real_leaves) else complex_dtype()

    def would_turn_complex(self, leaves: Sequence[Any]) -> bool:
        """Whether any of these is complex where the state's leaf is real."""
        pairs = zip(self.real_leaves, leaves, strict=True)
        return any(is_real and leaf.dtype.kind == "c" for is_real, leaf in pairs)

    def example(self) -> Any:
        """The shapes and types of a state, to trace functions with."""
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(shape, real_dtype() if real else complex_dtype())
            for shape, real in zip(self.shapes, self.real_leaves, strict=True)
        )

    def describe(self) -> str:
        """The shape, or the pytree of shapes, for messages."""
        return str(self.structure.unflatten(self.shapes))

    def ravel(self, state: Any) -> Array:
        """The entries of `state` as one vector."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(state)])

    def unravel(self, flat: Array) -> Any:
        """The inverse of `ravel` along the last axis."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(flat, ends[:-1], axis=-1)
        return self.structure.unflatten(
            (part.real if real else part).reshape(flat.shape[:-1] + shape)
            for part, shape, real in zip(parts, self.shapes, self.real_leaves, strict=True)
        )

    def split(self, name: str, value: Any) -> list[Any]:
        """What `value` holds at each leaf of the state."""
        try:
            return self.structure.flatten_up_to(value)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must have the structure of y0, {self.describe()}.") from None

    def per_component(self, name: str, value: Any, otherwise: str = "") -> Any:
        """`value` as one scalar, or as a state whose leaves are scalars or have y0's shapes."""
        if inputs.is_scalar(value):
            return inputs.array(name, value)
        leaves = [inputs.array(name, leaf) for leaf in self.split(name, value)]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape not in ((), shape):
                raise ValueError(
                    f"{name} has shape {leaf.shape}, but y0 has shape {shape}. "
                    f"Pass a scalar or one value per component{otherwise}."
                )
        return self.structure.unflatten(leaves)

    def spread(self, value: Any) -> Array:
        """The result of `per_component` as a vector, of length 1 if it is one scalar."""
        leaves = jax.tree.leaves(value)
        if len(leaves) == 1:
            return jnp.ravel(leaves[0])
        return self.ravel(list(map(jnp.broadcast_to, leaves, self.shapes)))


def as_table(states: Any) -> np.ndarray:
    """Concrete states with time first, as one row per time."""
    leaves = [np.atleast_1d(leaf) for leaf in jax.tree.leaves(states)]
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])


def entry_names(tree: Any, skip: int = 0) -> list[str]:
    """A name for each entry of each leaf, such as "S" or "u[3]", without the first `skip` axes."""
    names: list[str] = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        names += [f"{name}{list(i) if i else ''}" for i in np.ndindex(leaf.shape[skip:])]
    return names


def aligned(value: Any, y0: Any) -> Any:
    """`value` in the order and the form of `y0`, if it has the same names."""
    names, given = labels(y0), by_name(value)
    if not isinstance(given, Mapping):
        return value
    if names is not None and set(given) == set(names):
        return [given[name] for name in names]
    if isinstance(y0, dict) and set(given) == set(y0):
        same = y0.copy()
        same.update({key: aligned(given[key], y0[key]) for key in y0})
        return same
    if hasattr(y0, "_fields") and set(given) == set(y0._fields):
        return type(y0)(**given)
    return value


def aligned_matrix(name: str, matrix: Any, y0: Any, layout: Layout) -> Any:
    """A matrix with its rows and columns in the order of the flat state."""
    if is_frame(matrix):
        names = labels(y0) or entry_names(layout.example())
        if set(matrix.columns) == set(names):
            rows = matrix if set(matrix.index) == set(names) else matrix.set_axis(matrix.columns)
            return rows.loc[names, names]
    if type(y0) is dict and list(y0) != sorted(y0):
        warnings.warn(
            f"The rows and columns of {name} follow the sorted keys of y0, {sorted(y0)}, and not "
            "the order in which they were written. To set it, make y0 an OrderedDict.",
            stacklevel=6,
        )
    return matrix


def checked_operator(name: str, value: Any, y0: Any, layout: Layout) -> Any:
    """A scalar, one value per component, or a dense or sparse matrix on the flat state."""
    value = aligned(value, y0)
    if is_sparse(value) and value.shape not in layout.shapes:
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
    data, rows, columns = entries(matrix)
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
    if not is_sparse(pattern):
        pattern = to_numpy("sparsity", pattern)
        if pattern.dtype.kind not in "biufc":
            raise TypeError("sparsity must be a sparse matrix, or an array of booleans.")
    _check_shape("sparsity", pattern, layout)
    places = entries(pattern)[1:] if is_sparse(pattern) else np.nonzero(pattern)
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
