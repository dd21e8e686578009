"""The initial value problem D^alpha y = lam y + f(t, y, args)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.events import Event, read_schedule, stored_events, stored_jumps
from jfde.equations.field import Field, a_time, read_field
from jfde.equations.functions import Function, Reading, read, stored, with_traced_floats
from jfde.equations.names import aligned, aligned_matrix
from jfde.equations.state import Layout, as_state
from jfde.equations.system import SMALLEST_FITTED_ORDER, Equation, GroupedField, Snapshot, System
from jfde.support import inputs


class Problem(Equation):
    """D^alpha y = lam y + f(t, y, args) with y(t0) = y0, for the Caputo derivative from t0.

    Every number can be traced, and may be complex except for alpha.

    Args:
        alpha: the order, in (0, 2]: a scalar, or one order per component. A function
            `alpha(t, args)` with values in (0, 1] gives an order that varies.
        y0: a number, an array or a pytree of arrays. A list of numbers counts as an array.
        lam: the stiff linear part: a scalar, one value per component, or a (d, d) matrix.
        f: the rest, written with `jax.numpy`. It returns a value shaped like `y0`.
        args: passed on to `f`.
        dy0: y'(t0), for orders above 1. Components of lower order ignore their entry.
        jumps: the times at which f is discontinuous or kinked.
        events: a list of `Event`.
    """

    alpha: Any
    y0: Any
    lam: Any
    f: Function | None
    args: Any
    dy0: Any
    jumps: Array | None
    events: tuple[Event, ...]

    def __init__(
        self,
        alpha: Any,
        y0: Any,
        lam: Any = 0.0,
        f: Function | None = None,
        args: Any = None,
        dy0: Any = None,
        *,
        jumps: Any = None,
        events: Sequence[Event] = (),
    ) -> None:
        terms = jax.tree.map(jnp.asarray, _checked_terms(alpha, y0, lam, dy0))
        self.alpha = stored("alpha", alpha, "t, args") if callable(alpha) else terms.alpha
        _, self.y0, self.lam, self.dy0 = terms
        self.f = stored("f", f)
        self.args = with_traced_floats(args)
        self.jumps, self.events = stored_jumps(jumps), stored_events(events)

    def snapshot(self) -> Snapshot:
        return self.snapshot_with(self.f)

    def snapshot_with(self, f: Function | None, delays: int = 0) -> Snapshot:
        """The snapshot for another f, which may read so many delayed states."""
        # `eqx.tree_at` and `vmap` make problems without the constructor, so check again.
        terms = _checked_terms(self.alpha, self.y0, self.lam, self.dy0)
        complex_data = any(map(np.iscomplexobj, jax.tree.leaves((terms.lam, terms.dy0))))
        field = read_field(f, self.args, terms.y0, complex_data, delays)
        schedule = read_schedule(self.jumps, self.events, self.args, field.layout)
        order = _read_order(self.alpha, self.args, field.layout) if callable(self.alpha) else None
        return Snapshot(terms, field, schedule, order)


def _read_order(alpha: Function, args: Any, layout: Layout) -> Reading:
    def orders(t: Array, args: Any) -> Array:
        return layout.spread(layout.per_component("The value of alpha", alpha(t, args)))

    return read("alpha", orders, args, a_time())[0]


class _SingleTerm(NamedTuple):
    alpha: Any
    y0: Any
    lam: Any
    dy0: Any

    @property
    def width(self) -> int:
        return 1 if self.dy0 is None else 2

    def orders_and_range(self) -> tuple[Array, Array, Array]:
        orders = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self.alpha)])
        lowest = jnp.full_like(orders, SMALLEST_FITTED_ORDER)
        return orders, lowest, jnp.full_like(orders, self.width)

    def system(self, field: Field) -> System:
        layout = field.layout
        alpha, y0 = layout.spread(self.alpha), layout.ravel(self.y0).astype(layout.dtype)
        is_matrix = _is_matrix(self.lam, layout)
        lam = self.lam[None] if is_matrix else layout.spread(self.lam)[:, None, None]
        if self.dy0 is not None:
            return _with_velocity(alpha, y0, layout.spread(self.dy0), lam, field)
        return System(alpha, y0, lam, field, jnp.all((alpha > 0) & (alpha <= 1)), layout)


def _checked_terms(alpha: Any, y0: Any, lam: Any, dy0: Any) -> _SingleTerm:
    state = as_state("y0", y0)
    layout = Layout.of(state)
    if callable(alpha) and dy0 is not None:
        raise ValueError("An alpha that varies must stay in (0, 1], so it takes no dy0.")
    alpha = layout.per_component("alpha", 1.0 if callable(alpha) else aligned(alpha, y0))
    _check_orders(alpha, dy0 is not None)
    dy0 = None if dy0 is None else layout.per_component("dy0", aligned(dy0, y0))
    return _SingleTerm(alpha, state, _linear_part(aligned(lam, y0), y0, layout), dy0)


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


def _linear_part(lam: Any, y0: Any, layout: Layout) -> Any:
    if layout.size > 1 and _is_matrix(lam, layout):
        lam = aligned_matrix(lam, y0, layout)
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
