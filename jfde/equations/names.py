"""Matching numbers to the components of a state by their names, wherever both have some."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jfde.equations.state import Layout
from jfde.support import foreign


def entry_names(tree: Any, skip: int = 0) -> list[str]:
    """A name for each entry of each leaf, such as "S" or "u[3]", without the first `skip` axes."""
    names: list[str] = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        names += [f"{name}{list(i) if i else ''}" for i in np.ndindex(leaf.shape[skip:])]
    return names


def aligned(value: Any, y0: Any) -> Any:
    """`value` in the order and the form of `y0`, if it has the same names."""
    names = foreign.labels(y0)
    given = foreign.by_name(value)
    if names is not None and isinstance(given, Mapping) and set(given) == set(names):
        return [given[name] for name in names]
    if isinstance(y0, dict) and isinstance(given, Mapping) and set(given) == set(y0):
        same = y0.copy()
        same.update({key: aligned(given[key], y0[key]) for key in y0})
        return same
    if hasattr(y0, "_fields") and isinstance(given, Mapping) and set(given) == set(y0._fields):
        return type(y0)(**given)
    return value


def aligned_matrix(name: str, matrix: Any, y0: Any, layout: Layout) -> Any:
    """A matrix with its rows and columns in the order of the flat state."""
    names = (
        (foreign.labels(y0) or entry_names(layout.example())) if foreign.is_frame(matrix) else []
    )
    if names and set(matrix.columns) == set(names):
        rows = matrix if set(matrix.index) == set(names) else matrix.set_axis(matrix.columns)
        return rows.loc[names, names]
    if type(y0) is dict and list(y0) != sorted(y0):
        warnings.warn(
            f"The rows and columns of {name} follow the sorted keys of y0, {sorted(y0)}, and not "
            "the order in which they were written. To set it, make y0 an OrderedDict.",
            stacklevel=6,
        )
    return matrix
