"""Conversion and checks of the numbers that users pass.

Concrete values come back as NumPy arrays, so that they can be checked even inside `jit`. Traced
ones pass through, and the solver checks them when it runs.

Arrays, tables and sparse matrices from pandas and SciPy are recognised by their attributes, so that
jfde need not import the packages that make them.
"""

import datetime
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfde.support.machine import complex_dtype, real_dtype
from jfde.tracing.transforms import devices_of, eagerly, is_traced

Numbers = np.ndarray | jax.Array
LARGEST_SPARSE = 2048  # rows of a matrix that is made dense, which then takes 32 MB


def is_scalar(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def is_list_of_numbers(value: Any) -> bool:
    """Such a list, nested or not, means an array and not a pytree."""
    return isinstance(value, list) and all(is_list_of_numbers(x) or is_scalar(x) for x in value)


def is_sharded(tree: Any) -> bool:
    """Whether any leaf is known to lie on several devices."""
    return any(devices_of(leaf) > 1 for leaf in jax.tree.leaves(tree))


def array(name: str, value: Any, finite: bool = True) -> Numbers:
    """`value` in the working precision, real or complex."""
    if is_sparse(value):
        value = dense(name, value)
    stays = is_traced(value) or devices_of(value) > 1
    try:
        result: Numbers = jnp.asarray(value) if stays else to_numpy(name, value)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a rectangular array: {error}") from None
    if not jnp.issubdtype(result.dtype, jnp.number):
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    if finite and isinstance(result, np.ndarray) and not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, but it holds NaN, infinity or a missing value.")
    return result.astype(complex_dtype() if np.iscomplexobj(result) else real_dtype())


def on_device(value: Numbers) -> jax.Array:
    """`value` as a JAX array. Concrete numbers stay concrete, also inside `jit`."""
    if isinstance(value, jax.Array):
        return value
    with eagerly():
        return jnp.asarray(value)


def real_array(name: str, value: Any, finite: bool = True) -> Numbers:
    """`value` as a real array."""
    result = array(name, value, finite)
    if jnp.iscomplexobj(result):
        raise TypeError(f"{name} must be real, not complex.")
    return result


def real_scalar(
    name: str, value: Any, advice: str = "For several values use jax.vmap or jfde.sweep."
) -> Numbers:
    """`value` as a real array of shape ()."""
    result = real_array(name, value)
    if result.ndim:
        raise ValueError(
            f"{name} must be a single number, not an array of shape {result.shape}. {advice}"
        )
    return result


def positive(name: str, value: Any) -> float:
    """`value` as a concrete, positive float."""
    number = float(real_scalar(name, value))
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number}.")
    return number


def count(name: str, value: Any) -> int:
    """`value` as a concrete whole number of at least 1."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets array shapes, so it cannot be traced. Pass a Python integer, "
            "or mark it static in jit."
        )
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and number >= 1 and number % 1 == 0):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(number)


def checked_limit(max_bytes: Any) -> float:
    """A limit on memory, which may be infinite."""
    return max_bytes if max_bytes == math.inf else positive("max_bytes", max_bytes)


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def is_series(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "dtype") and not is_frame(value)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "todense") and hasattr(value, "shape")


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"


def is_foreign(value: Any) -> bool:
    """Whether it holds numbers in a form that JAX does not take."""
    return is_frame(value) or is_series(value) or (is_sparse(value) and hasattr(value, "nnz"))


def column_names(value: Any) -> list[Any] | None:
    """The names of a frame's columns, or of a record array's fields."""
    names = (
        value.columns if is_frame(value) else getattr(getattr(value, "dtype", None), "names", None)
    )
    return None if names is None else list(names)


def labels(value: Any) -> list[str] | None:
    """The index of a Series or a frame, if it is made of names."""
    index = getattr(value, "index", None) if is_series(value) or is_frame(value) else None
    return list(index) if index is not None and all(isinstance(x, str) for x in index) else None


def by_name(value: Any) -> Any:
    """A Series with names for its index as a dict. Anything else stays as it is."""
    return dict(value.items()) if is_series(value) and labels(value) else value


def dense(name: str, matrix: Any) -> Any:
    if max(matrix.shape) > LARGEST_SPARSE:
        raise ValueError(
            f"{name} is a sparse matrix of shape {matrix.shape}, and would be used as a dense one, "
            f"which is refused beyond {LARGEST_SPARSE} rows. Convert it yourself if that is meant."
        )
    return matrix.todense()


def entries(matrix: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns of a sparse matrix from SciPy, JAX or jfde."""
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
    elif hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if hasattr(matrix, "n_batch"):
        return _of_bcoo(matrix.update_layout(n_batch=0, n_dense=0))
    if hasattr(matrix, "indptr"):
        return _of_compressed(matrix)
    places = (matrix.row, matrix.col) if hasattr(matrix, "row") else (matrix.rows, matrix.columns)
    return matrix.data, *places


def _of_bcoo(matrix: Any) -> tuple[Any, Any, Any]:
    """Indices beyond the shape are padding."""
    data, indices = (x if is_traced(x) else np.asarray(x) for x in (matrix.data, matrix.indices))
    inside = (indices < np.array(matrix.shape)).all(axis=1)
    return data * inside, indices[:, 0] * inside, indices[:, 1] * inside


def _of_compressed(matrix: Any) -> tuple[Any, Any, Any]:
    """JAX's older CSR and CSC."""
    lines = jnp.searchsorted(matrix.indptr, jnp.arange(len(matrix.data)), side="right") - 1
    places = (jnp.minimum(lines, len(matrix.indptr) - 2), matrix.indices)
    return matrix.data, *(places[::-1] if type(matrix).__name__ == "CSC" else places)


def for_jax(matrix: Any) -> Any:
    """A SciPy matrix as one that multiplies traced vectors."""
    from jax.experimental.sparse import BCOO

    data, *places = entries(matrix)
    with eagerly():
        return BCOO((jnp.asarray(data), jnp.stack(places, axis=1)), shape=matrix.shape)


def to_numpy(name: str, value: Any) -> np.ndarray:
    """`value` as a plain array, with NaN for whatever is masked or missing."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return np.stack([to_numpy(name, value[field]) for field in value.dtype.names], axis=-1)
    if isinstance(value, list | tuple) and _holds_masked(value):
        return np.array([to_numpy(name, entry) for entry in value])
    if hasattr(getattr(value, "dtype", None), "kind") and value.dtype.kind in "mM":
        raise _needs_unit(name)
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        raise _needs_unit(name)
    if array.dtype == object and array.ndim:
        array = np.array([_entry(name, entry) for entry in array.flat]).reshape(array.shape)
    elif isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise _needs_unit(name)
    if np.ma.is_masked(value) and array.dtype.kind in "iufc":
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def _holds_masked(entries: Any) -> bool:
    kinds = set(map(type, entries))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(
        _holds_masked(entry) for entry in entries if isinstance(entry, list | tuple)
    )


def _entry(name: str, entry: Any) -> Any:
    if is_missing(entry):
        return np.nan
    if isinstance(entry, datetime.date | datetime.time | datetime.timedelta | np.timedelta64):
        raise _needs_unit(name)
    is_real = hasattr(entry, "__float__") and not np.iscomplexobj(entry)  # a Decimal, for one
    return float(entry) if is_real and not isinstance(entry, str | bool) else entry


def _needs_unit(name: str) -> TypeError:
    return TypeError(
        f"{name} holds dates or durations, which have no unit of their own. Choose one by "
        'dividing, as in (dates - dates[0]) / np.timedelta64(1, "D") for days.'
    )
