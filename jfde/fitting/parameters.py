"""The user's pytree of parameters as a bounded vector."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jfde.equations.state import Layout, entry_names
from jfde.fitting.bounds import read_bounds
from jfde.support import foreign, inputs
from jfde.tracing.transforms import is_traced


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
    lower, upper = read_bounds(bounds, numbers, start, names)
    if not (free := lower < upper).any():
        raise ValueError("bounds fixes every parameter. Give at least one a range.")
    packing = Packing(Layout.of(numbers), names, np.where(free, start, lower), free, rest)
    free_names = [name for name, is_free in zip(names, free, strict=True) if is_free]
    return packing, Parameters(free_names, start[free], lower[free], upper[free])


def _numbers_and_rest(params: Any) -> tuple[Any, Any]:
    def convert(leaf: Any) -> Any:
        is_number = isinstance(leaf, list) or eqx.is_array_like(leaf) or foreign.is_series(leaf)
        return inputs.real_array("params", leaf) if is_number and type(leaf) is not bool else leaf

    converted = jax.tree.map(convert, foreign.by_name(params), is_leaf=inputs.is_list_of_numbers)
    numbers, rest = eqx.partition(converted, eqx.is_array)
    if not sum(leaf.size for leaf in jax.tree.leaves(numbers)):
        raise ValueError("params holds no numbers. Pass a pytree of starting values.")
    return numbers, rest
