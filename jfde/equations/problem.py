"""The initial value problem D^alpha y = lam y + f(t, y, args)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.field import (
    Field,
    Function,
    as_pytree_function,
    typed_field,
    with_traced_floats,
)
from jfde.equations.state import Layout, as_state
from jfde.equations.system import SMALLEST_FITTED_ORDER, Equation, GroupedField, System
from jfde.support import inputs


class Problem(Equation):
    """D^alpha y = lam y + f(t, y, args) with y(t0) = y0, for the Caputo derivative from t0.

    Every number can be traced, and may be complex except for alpha.

    Args:
        alpha: the order, in (0, 2]: a scalar, or one order per component.
        y0: a number, an array or a pytree of arrays. A list of numbers counts as an array.
        lam: the stiff linear part: a scalar, one value per component, or a (d, d) matrix.
        f: the rest, written with `jax.numpy`. It returns a value shaped like `y0`.
        args: passed on to `f`.
        dy0: y'(t0), for orders above 1. Components of lower order ignore their entry.
    """

    alpha: Any
    y0: Any
    lam: Any
    f: Function | None
    args: Any
    dy0: Any

    def __init__(
        self,
        alpha: Any,
        y0: Any,
        lam: Any = 0.0,
        f: Function | None = None,
        args: Any = None,
        dy0: Any = None,
    ) -> None:
        y0 = as_state("y0", y0)
        layout = Layout.of(y0)
        alpha = layout.per_component("alpha", alpha)
        _check_orders(alpha, dy0 is not None)
        dy0 = None if dy0 is None else layout.per_component("dy0", dy0)
        numbers = jax.tree.map(jnp.asarray, (alpha, y0, _linear_part(lam, layout), dy0))
        self.alpha, self.y0, self.lam, self.dy0 = numbers
        self.f = as_pytree_function(f)
        self.args = with_traced_floats(args)

    @property
    def unknowns(self) -> int:
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(self.y0))
        return size if self.dy0 is None else 2 * size

    def orders_and_range(self) -> tuple[Array, Array, Array]:
        orders = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self.alpha)])
        highest = 1.0 if self.dy0 is None else 2.0
        return orders, jnp.full_like(orders, SMALLEST_FITTED_ORDER), jnp.full_like(orders, highest)

    def system(self) -> System:
        # `eqx.tree_at` and `vmap` make problems without the constructor, so run it again.
        own = Problem(self.alpha, self.y0, self.lam, self.f, self.args, self.dy0)
        complex_data = any(map(jnp.iscomplexobj, jax.tree.leaves((own.lam, own.dy0))))
        field, dtype = typed_field(own.f, own.args, own.y0, complex_data)
        layout = field.layout
        alpha, y0 = layout.spread(own.alpha), layout.ravel(own.y0).astype(dtype)
        lam = (
            own.lam[None] if _is_matrix(own.lam, layout) else layout.spread(own.lam)[:, None, None]
        )
        if own.dy0 is not None:
            return _with_velocity(alpha, y0, layout.spread(own.dy0), lam, field)
        return System(alpha, y0, lam, field, jnp.all((alpha > 0) & (alpha <= 1)), layout)


def _check_orders(alpha: Any, has_dy0: bool) -> None:
    for orders in jax.tree.leaves(alpha):
        orders = inputs.real_array("alpha", orders)
        if not isinstance(orders, np.ndarray):
            continue
        if np.any((orders <= 0) | (orders > 2)):
            raise ValueError(
                f"alpha must lie in (0, 2], not {orders}. For higher orders use jfde.multiterm."
            )
        if np.any(orders > 1) and not has_dy0:
            raise ValueError(f"alpha = {orders} is above 1, which needs y'(t0) too. Pass dy0.")


def _is_matrix(lam: Any, layout: Layout) -> bool:
    is_vector = not layout.is_array or len(layout.shapes[0]) == 1
    return is_vector and getattr(lam, "shape", None) == (layout.size, layout.size)


def _linear_part(lam: Any, layout: Layout) -> Any:
    if layout.is_array or hasattr(lam, "shape"):
        lam = inputs.array("lam", lam)
    if _is_matrix(lam, layout):
        return lam
    return layout.per_component("lam", lam, ", or a (d, d) matrix if y0 has shape (d,)")


def _with_velocity(alpha: Array, y0: Array, dy0: Array, lam: Array, field: Field) -> System:
    """Split each order above 1 into y' = v and D^(alpha - 1) v = lam y + f.

    Which orders those are may be traced, so every component gets a v; the others leave it idle.
    """
    alpha = jnp.broadcast_to(alpha, y0.shape)
    high = alpha > 1
    orders = jnp.stack([jnp.where(high, 1, alpha), jnp.where(high, alpha - 1, 1)], axis=1)
    u0 = jnp.stack([y0, jnp.where(high, dy0, 0)], axis=1)
    shares = jnp.stack([~high, high], axis=1).astype(alpha.dtype)
    n = lam.shape[-1]
    # The axes are group, row, row's y or v, column, column's y or v.
    from_y = lam[:, :, None, :] * shares.reshape(-1, n, 2, 1)
    from_v = jnp.eye(n)[:, None, :] * (high[:, None] * np.array([1, 0])).reshape(-1, n, 2, 1)
    lam = jnp.stack([from_y, from_v], axis=-1).reshape(-1, 2 * n, 2 * n)
    valid = jnp.all((alpha > 0) & (alpha <= 2))
    return System(orders.ravel(), u0.ravel(), lam, GroupedField(field, shares), valid, field.layout)
