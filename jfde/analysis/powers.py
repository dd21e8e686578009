"""Sums of terms c s^a, in NumPy while their numbers are concrete, which compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jfde.tracing.transforms import is_traced

_SAME = 1e-12  # orders closer than this are one


def library(*trees: Any) -> Any:
    """NumPy, unless some number is traced."""
    return jnp if is_traced(trees) else np


class Powers(NamedTuple):
    coefficients: Any
    orders: Any

    def plus(self, other: "Powers") -> "Powers":
        xp = library(self, other)
        return Powers(*map(xp.concatenate, zip(self, other, strict=True))).merged()

    def times(self, other: "Powers") -> "Powers":
        coefficients = self.coefficients[:, None] * other.coefficients
        return Powers(coefficients.ravel(), (self.orders[:, None] + other.orders).ravel()).merged()

    def merged(self) -> "Powers":
        """With one term for each order, if the orders are known."""
        if is_traced(self.orders) or len(self.orders) == 1:
            return self
        orders = np.sort(self.orders)
        orders = orders[np.r_[True, np.diff(orders) > _SAME]]
        places = np.searchsorted(orders, self.orders, side="right") - 1
        return Powers((places == np.arange(len(orders))[:, None]) @ self.coefficients, orders)

    def extreme(self, sign: int) -> tuple[Any, Any]:
        """The coefficient and the order of the term that leads for large s, or with -1, small s."""
        xp = library(self)
        totals = (abs(self.orders[:, None] - self.orders) <= _SAME) @ self.coefficients
        index = xp.argmax(xp.where(totals != 0, sign * self.orders, -np.inf))
        return totals[index], xp.asarray(self.orders)[index]

    def outer(self, log_scales: Any, log_nodes: Any, reference: Any) -> Any:
        """The sum over s^reference, at s = scale * node for every pair. Only one factor of each
        pair is complex, so this takes few complex exponentials."""
        xp, orders = library(self, log_scales, log_nodes, reference), self.orders - reference
        return (self.coefficients * xp.exp(log_scales[:, None] * orders)) @ xp.exp(
            orders[:, None] * log_nodes
        )

    def at(self, log_s: Any, reference: Any = 0.0) -> Any:
        xp = library(self, log_s, reference)
        return xp.sum(
            self.coefficients * xp.exp(log_s[..., None] * (self.orders - reference)), axis=-1
        )
