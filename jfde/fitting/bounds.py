"""Reading `bounds`, and finding the range that a parameter must keep because it is an order."""

from collections.abc import Iterator, Mapping, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.support import foreign, inputs
from jfde.support.machine import real_dtype, roundoff
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced

Box = tuple[np.ndarray, np.ndarray]


def read_bounds(bounds: Any, numbers: Any, start: np.ndarray, names: list[str]) -> Box:
    """Lower and upper bounds, from the first reading that holds `start`.

    A reading that fixes a parameter comes last, since ((0, 0), (1, 1)) is a pair of pytrees too.
    """
    boxes, problems = [], []
    for read in (_paired_leaves, _paired_trees):
        try:
            boxes.append(read(bounds, numbers))
        except (TypeError, ValueError) as error:
            problems.append(
                f"{error} Pass (low, high) for each bounded parameter, or a pair of pytrees."
            )
    for lower, upper in sorted(boxes, key=lambda box: bool(np.any(box[0] == box[1]))):
        outside = ~((lower <= start) & (start <= upper) | (lower == upper) & np.isfinite(lower))
        if not outside.any():
            return lower, upper
        i = np.argmax(outside)
        problems.insert(
            0,
            f"{names[i]} starts at {start[i]:g}, which needs low <= start <= high, "
            f"not ({lower[i]:g}, {upper[i]:g}).",
        )
    raise ValueError(f"bounds does not suit params: {problems[0]}")


def _paired_leaves(bounds: Any, numbers: Any) -> Box:
    """The form {"a": (low, high)}."""
    pairs = [(None, None) if pair is None else pair for pair in _per_leaf(bounds, numbers)]
    if not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
        raise ValueError("it holds something other than a pair.")
    lows, highs = zip(*pairs, strict=True)
    return _flat(lows, numbers, -np.inf), _flat(highs, numbers, np.inf)


def _paired_trees(bounds: Any, numbers: Any) -> Box:
    """The form ({"a": low}, {"a": high})."""
    if not isinstance(bounds, tuple | list):
        raise TypeError("it is not a pair.")
    lows, highs = (_per_leaf(side, numbers) for side in bounds)
    return _flat(lows, numbers, -np.inf), _flat(highs, numbers, np.inf)


def _per_leaf(value: Any, numbers: Any) -> list[Any]:
    """What `value` holds for each leaf. A dict may leave out keys, and a scalar covers all."""
    structure: Any = jax.tree.structure(numbers)
    if value is None or inputs.is_scalar(value):
        return [value] * structure.num_leaves
    value = foreign.by_name(value)
    children = jax.tree.leaves_with_path(numbers, is_leaf=lambda node: node is not numbers)
    if not isinstance(value, Mapping) or jax.tree_util.treedef_is_leaf(structure):
        if jax.tree_util.treedef_is_leaf(structure):
            return [value]
        top: Any = jax.tree.structure(numbers, is_leaf=lambda node: node is not numbers)
        parts = top.flatten_up_to(value)
        return [x for part, (_, c) in zip(parts, children, strict=True) for x in _per_leaf(part, c)]
    keyed = {getattr(key, "key", getattr(key, "name", None)): c for (key,), c in children}
    if unknown := [key for key in value if key not in keyed]:
        raise ValueError(f"{unknown} is not among {list(keyed)}.")
    return [x for key, child in keyed.items() for x in _per_leaf(value.get(key), child)]


def _flat(values: Any, numbers: Any, default: float) -> np.ndarray:
    arrays = [np.asarray(default if value is None else value, float) for value in values]
    pairs = zip(arrays, jax.tree.leaves(numbers), strict=True)
    return np.concatenate([np.broadcast_to(array, leaf.shape).ravel() for array, leaf in pairs])


def order_ranges(equations: Traced, start: np.ndarray) -> Iterator[tuple[int, float, float, float]]:
    """For each parameter in which an order is affine: its index, its range, and the value at which
    that order is 1 and can go no higher, or else NaN.

    An order that depends on the parameters in another way is kept in range by stepping back.
    """
    found = jax.device_get(_order_slopes(equations, start.astype(real_dtype())))
    (orders, lowest, highest), slopes, nearby = found
    for row in np.flatnonzero(np.count_nonzero(slopes, axis=1) == 1):
        index = int(np.flatnonzero(slopes[row])[0])
        slope = slopes[row, index]
        if abs(nearby[row, index] - slope) <= 8 * roundoff() * abs(slope):
            offset = orders[row] - slope * start[index]
            ends = (np.array([lowest[row], highest[row]]) - offset) / slope
            yield index, ends.min(), ends.max(), ends[1] if highest[row] == 1 else np.nan


@compiled
def _order_slopes(equations: Traced, vector: Any) -> tuple[Any, Array, Array]:
    def ranges(vector: Array) -> list[Array]:
        each = [e.terms.orders_and_range() for e in equations(vector) if e is not None]
        return [jnp.concatenate(parts) for parts in zip(*each, strict=True)]

    slopes = jax.jacrev(lambda vector: ranges(vector)[0])
    return ranges(vector), slopes(vector), slopes(0.9 * vector + 0.013)
