"""Arrays, tables and sparse matrices from pandas, NumPy and SciPy.

They are recognised by their attributes, so that jfde need not import the packages that make them.
"""

import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np

from jfde.tracing.transforms import eagerly, is_traced

LARGEST_SPARSE = 2048  # rows of a matrix that is made dense, which then takes 32 MB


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
