"""The user's pytree of parameters as a bounded vector."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.state import Layout
from jfde.equations.system import Equation, check_equation
from jfde.support import inputs
from jfde.support.precision import roundoff

Model = Callable[[Any], Equation]


class Packing(eqx.Module):
    """How a vector becomes the pytree. Leaves that are not numbers pass through unfitted."""

    layout: Layout = eqx.field(static=True)
    rest: Any

    def __call__(self, vector: Any) -> Any:
        return eqx.combine(self.layout.unravel(jnp.asarray(vector)), self.rest)


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The starting point and the box in which a fit may move."""

    packing: Packing
    names: list[str]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def scale(self) -> np.ndarray:
        """The size of each parameter, as far as its starting value tells."""
        return np.where(self.start == 0, 1, abs(self.start))


def prepare_parameters(model: Model, params: Any, bounds: Any) -> Parameters:
    if not callable(model):
        raise TypeError("model must be a function that takes params and returns a jfde.Problem.")
    if inputs.is_traced(params):
        raise TypeError("fit runs its own loop, so it cannot be used under jit, grad or vmap.")
    numbers, rest = _numbers_and_rest(params)
    packing = Packing(Layout.of(numbers), rest)
    start = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(numbers)]).astype(float)
    check_equation(model(packing(start)), "The value of model")
    names = list(_names(numbers))
    lower, upper = _user_bounds(bounds, numbers, start, names)
    for index, lowest, highest in _order_ranges(model, packing, start):
        lower[index], upper[index] = max(lower[index], lowest), min(upper[index], highest)
    return Parameters(packing, names, np.clip(start, lower, upper), lower, upper)


def _numbers_and_rest(params: Any) -> tuple[Any, Any]:
    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, list) or eqx.is_array_like(leaf)
        return inputs.real_array("params", leaf) if is_number and type(leaf) is not bool else leaf

    converted = jax.tree.map(convert, params, is_leaf=inputs.is_list_of_numbers)
    numbers, rest = eqx.partition(converted, eqx.is_array)
    if not sum(leaf.size for leaf in jax.tree.leaves(numbers)):
        raise ValueError("params holds no numbers. Pass a pytree of starting values.")
    return numbers, rest


def _names(numbers: Any) -> Iterator[str]:
    for path, leaf in jax.tree.leaves_with_path(numbers):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        yield from (f"{name}{list(index) if index else ''}" for index in np.ndindex(leaf.shape))


def _user_bounds(bounds: Any, numbers: Any, start: np.ndarray, names: list[str]) -> np.ndarray:
    """Rows of lower and upper bounds, from the first reading of `bounds` that holds `start`."""
    problems = []
    for read in (_paired_leaves, _paired_trees):
        try:
            lower, upper = read(bounds, numbers)
        except (TypeError, ValueError) as error:
            problems.append(
                f"{error} Pass (low, high) for each bounded parameter, or a pair of pytrees."
            )
            continue
        outside = ~((lower <= start) & (start <= upper) & (lower < upper))
        if not outside.any():
            return np.stack([lower, upper])
        i = np.argmax(outside)
        problems.insert(
            0,
            f"{names[i]} starts at {start[i]:g}, which needs low <= start <= high "
            f"and low < high, not ({lower[i]:g}, {upper[i]:g}).",
        )
    raise ValueError(f"bounds does not suit params: {problems[0]}")


def _paired_leaves(bounds: Any, numbers: Any) -> tuple[np.ndarray, np.ndarray]:
    """The form {"a": (low, high)}."""
    pairs = [(None, None) if pair is None else pair for pair in _per_leaf(bounds, numbers)]
    if not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
        raise ValueError("it holds something other than a pair.")
    lows, highs = zip(*pairs, strict=True)
    return _flat(lows, numbers, -np.inf), _flat(highs, numbers, np.inf)


def _paired_trees(bounds: Any, numbers: Any) -> tuple[np.ndarray, np.ndarray]:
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
    if not (isinstance(value, Mapping) and isinstance(numbers, dict)):
        return structure.flatten_up_to(value)
    if unknown := set(value) - set(numbers):
        raise ValueError(f"{sorted(unknown)} is not among {sorted(numbers)}.")
    return [x for key in sorted(numbers) for x in _per_leaf(value.get(key), numbers[key])]


def _flat(values: Any, numbers: Any, default: float) -> np.ndarray:
    arrays = [np.asarray(default if value is None else value, float) for value in values]
    pairs = zip(arrays, jax.tree.leaves(numbers), strict=True)
    return np.concatenate([np.broadcast_to(array, leaf.shape).ravel() for array, leaf in pairs])


def _order_ranges(
    model: Model, packing: Packing, start: np.ndarray
) -> Iterator[tuple[int, float, float]]:
    """The index and range of each parameter to which an order is proportional, or affine.

    An order that depends on the parameters in another way is kept in range by stepping back.
    """
    (orders, lowest, highest), slopes, nearby = jax.device_get(_order_slopes(model, packing, start))
    for row in np.flatnonzero(np.count_nonzero(slopes, axis=1) == 1):
        index = int(np.flatnonzero(slopes[row])[0])
        slope = slopes[row, index]
        if abs(nearby[row, index] - slope) <= 8 * roundoff() * abs(slope):
            offset = orders[row] - slope * start[index]
            low, high = sorted((np.array([lowest[row], highest[row]]) - offset) / slope)
            yield index, low, high


@eqx.filter_jit
def _order_slopes(model: Model, packing: Packing, vector: Any) -> tuple[Any, Array, Array]:
    slopes = jax.jacrev(lambda vector: model(packing(vector)).orders_and_range()[0])
    return model(packing(vector)).orders_and_range(), slopes(vector), slopes(0.9 * vector + 0.013)
