"""The user's pytree of parameters as a vector within bounds.

A search sees only the free numbers, as `Parameters`. A `Packing` turns them back into the pytree.
The bounds come from the user, and from the range that an equation allows for its orders.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.state import Layout, entry_names
from jfde.support import inputs
from jfde.support.inputs import by_name, is_series
from jfde.support.machine import real_dtype, roundoff
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced
from jfde.tracing.transforms import is_traced

Box = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Packing:
    """How the vector of free parameters becomes the pytree."""

    layout: Layout
    names: list[str]  # of all its numbers
    values: np.ndarray  # of all its numbers, of which only the fixed ones are used
    free: np.ndarray  # a mask
    rest: Any  # the leaves that are not numbers

    def __call__(self, vector: Any) -> Any:
        if not self.free.all():
            vector = jnp.where(self.free, vector[np.cumsum(self.free) - 1], self.values)
        return eqx.combine(self.layout.unravel(jnp.asarray(vector)), self.rest)

    def filled(self, vector: np.ndarray, fixed: Any) -> np.ndarray:
        """A number for every parameter, from one for each that is free."""
        return np.where(self.free, vector[np.cumsum(self.free) - 1], fixed)


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The starting point of the free parameters, and the box in which a fit may move them."""

    names: list[str]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    order_one: np.ndarray | float = np.nan  # where a parameter takes an order to its limit of 1

    @property
    def scale(self) -> np.ndarray:
        """The size of each parameter, as far as its starting value tells."""
        return np.where(self.start == 0, 1, abs(self.start))

    def narrowed(self, ranges: Iterable[tuple[int, float, float, float]]) -> "Parameters":
        """The same within the ranges from `order_ranges`."""
        lower, upper, one = self.lower.copy(), self.upper.copy(), np.full(len(self.start), np.nan)
        for i, lowest, highest, limit in ranges:
            lower[i], upper[i], one[i] = max(lower[i], lowest), min(upper[i], highest), limit
        return Parameters(self.names, np.clip(self.start, lower, upper), lower, upper, one)


def prepare_parameters(params: Any, bounds: Any) -> tuple[Packing, Parameters]:
    if is_traced(params):
        raise TypeError("fit runs its own loop, so it cannot be used under jit, grad or vmap.")
    numbers, rest = _numbers_and_rest(params)
    start = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(numbers)]).astype(float)
    names = [n if n and n[0] != "[" else f"params{n}" for n in entry_names(numbers)]
    lower, upper = _read_bounds(bounds, numbers, start, names)
    if not (free := lower < upper).any():
        raise ValueError("bounds fixes every parameter. Give at least one a range.")
    packing = Packing(Layout.of(numbers), names, np.where(free, start, lower), free, rest)
    free_names = [name for name, is_free in zip(names, free, strict=True) if is_free]
    return packing, Parameters(free_names, start[free], lower[free], upper[free])


def _numbers_and_rest(params: Any) -> tuple[Any, Any]:
    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, list) or eqx.is_array_like(leaf) or is_series(leaf)
        return inputs.real_array("params", leaf) if is_number and type(leaf) is not bool else leaf

    converted = jax.tree.map(convert, by_name(params), is_leaf=inputs.is_list_of_numbers)
    numbers, rest = eqx.partition(converted, eqx.is_array)
    if not sum(leaf.size for leaf in jax.tree.leaves(numbers)):
        raise ValueError("params holds no numbers. Pass a pytree of starting values.")
    return numbers, rest


def _read_bounds(bounds: Any, numbers: Any, start: np.ndarray, names: list[str]) -> Box:
    """Lower and upper bounds, from the first of their two forms that holds `start`.

    A form that fixes a parameter comes last, since ((0, 0), (1, 1)) is a pair of pytrees too.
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
    value = by_name(value)
    if jax.tree_util.treedef_is_leaf(structure):
        return [value]
    children = jax.tree.leaves_with_path(numbers, is_leaf=lambda node: node is not numbers)
    if not isinstance(value, Mapping):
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
    # The second point is arbitrary. An order that has the same slope there is taken to be affine.
    return ranges(vector), slopes(vector), slopes(0.9 * vector + 0.013)
