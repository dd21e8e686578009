"""Equations with one derivative of each component: `Problem`, and `delayed` for those with delays.

    M D^alpha y = lam y + f(t, y, args)
    M D^alpha y = lam y + f(t, y, lagged, args),    lagged[i] = y(t - delays[i])

The constructors check what the user gave. For each solve, `snapshot` traces the functions, and the
terms then give the `System` that the methods integrate. Its orders are at most 1, so a component
of higher order gains its velocity as a second unknown.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.events import (
    Event,
    checked_instants,
    stored_events,
    stored_jumps,
    trace_schedule,
)
from jfde.equations.functions import (
    Field,
    Function,
    UserFunction,
    example_time,
    read,
    shaped,
    stored,
    trace_field,
    with_traced_floats,
)
from jfde.equations.noise import check_variance, holds_complex, stored_noise, trace_noise
from jfde.equations.state import (
    Layout,
    aligned,
    as_matrix,
    as_state,
    check_orders_shared,
    checked_mass,
    checked_operator,
    checked_sparsity,
    shares_orders,
)
from jfde.equations.system import (
    SMALLEST_FITTED_ORDER,
    Equation,
    GroupedField,
    Lag,
    System,
    TracedProblem,
)
from jfde.linalg.jacobians import Sparsity
from jfde.linalg.matrices import Blocks, added, row_sizes
from jfde.support import inputs
from jfde.tracing.transforms import is_traced


class Problem(Equation):
    """M D^alpha y = lam y + f(t, y, args) with y(t0) = y0, for the Caputo derivative from t0.

    Every number can be traced, and may be complex except for alpha.

    Args:
        alpha: the order, in (0, 2]: a scalar, or one order per component. A function
            `alpha(t, args)` with values in (0, 1] gives an order that varies.
        y0: a number, an array or a pytree of arrays. A list of numbers counts as an array.
        lam: the stiff linear part: a scalar, one value per component, or a dense or
            sparse (d, d) matrix on the flattened state.
        f: the rest, written with `jax.numpy`. It returns a value shaped like `y0`.
        args: passed on to `f`.
        dy0: y'(t0), for orders above 1. Components of lower order ignore their entry.
        jumps: the times at which f is discontinuous or kinked.
        events: a list of `Event`.
        mass: a constant M, in any form that `lam` takes. If it is singular, y0 must meet the
            constraints, and those must have index 1.
        sparsity: a sparse or boolean matrix that covers df/dy on the flattened state.
        noise: g, for a term g dW/dt in Ito's sense: a constant or a function `(t, y, args)`. A
            scalar or a value shaped like `y0` gives each component a Brownian motion of its own,
            and a (d, m) matrix mixes m of them.
    """

    alpha: Any
    y0: Any
    lam: Any
    f: Function | None
    args: Any
    dy0: Any
    jumps: Array | None
    events: tuple[Event, ...]
    mass: Any
    sparsity: Sparsity | None
    noise: Any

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
        mass: Any = None,
        sparsity: Any = None,
        noise: Any = None,
    ) -> None:
        terms = _checked_terms(alpha, y0, lam, dy0, mass)
        layout = Layout.of(terms.y0)
        check_orders_shared(terms.mass, terms.alpha, layout)
        self.sparsity = checked_sparsity(sparsity, layout)
        self.noise = stored_noise(noise, y0, layout)
        check_variance(terms.alpha, self.noise, layout)
        terms = jax.tree.map(inputs.on_device, terms)
        self.alpha = stored("alpha", alpha, "t, args") if callable(alpha) else terms.alpha
        _, self.y0, self.lam, self.dy0, self.mass = terms
        self.f = stored("f", f)
        self.args = with_traced_floats(args)
        self.jumps, self.events = stored_jumps(jumps), stored_events(events)

    def snapshot(self) -> TracedProblem:
        return self.snapshot_with(self.f)

    def snapshot_with(self, f: Function | None, delays: int = 0) -> TracedProblem:
        """The snapshot for another f, which takes so many delayed states."""
        # `eqx.tree_at` and `vmap` make problems without the constructor, so check again.
        terms = _checked_terms(self.alpha, self.y0, self.lam, self.dy0, self.mass)
        complex_data = holds_complex(self.noise, terms.lam, terms.dy0, terms.mass)
        field = trace_field(f, self.args, terms.y0, complex_data, delays)
        schedule = trace_schedule(self.jumps, self.events, self.args, field.layout)
        order = _trace_order(self.alpha, self.args, field.layout) if callable(self.alpha) else None
        noise = trace_noise(self.noise, self.args, field.layout)
        return TracedProblem(terms, field, schedule, order, sparsity=self.sparsity, noise=noise)


def _trace_order(alpha: Function, args: Any, layout: Layout) -> UserFunction:
    def orders(t: Array, args: Any) -> Array:
        return layout.spread(layout.per_component("The value of alpha", alpha(t, args)))

    return read("alpha", orders, args, example_time())[0]


class _SingleTerm(NamedTuple):
    """The numbers of a `Problem`, as the `Terms` of its snapshot."""

    alpha: Any
    y0: Any
    lam: Any
    dy0: Any
    mass: Any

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
        lam = as_matrix(self.lam, layout)
        mass = None if self.mass is None else as_matrix(self.mass, layout)
        valid = jnp.all((alpha > 0) & (alpha <= 1)) & shares_orders(mass, alpha)
        system = System(alpha, y0, lam, mass, field, valid, layout)
        return system if self.dy0 is None else _with_velocity(system, layout.spread(self.dy0))


def _checked_terms(alpha: Any, y0: Any, lam: Any, dy0: Any, mass: Any) -> _SingleTerm:
    state = as_state("y0", y0)
    layout = Layout.of(state)
    if callable(alpha) and dy0 is not None:
        raise ValueError("An alpha that varies must stay in (0, 1], so it takes no dy0.")
    alpha = layout.per_component("alpha", 1.0 if callable(alpha) else aligned(alpha, y0))
    _check_orders(alpha, dy0 is not None)
    dy0 = None if dy0 is None else layout.per_component("dy0", aligned(dy0, y0))
    lam = checked_operator("lam", lam, y0, layout)
    return _SingleTerm(alpha, state, lam, dy0, checked_mass(mass, y0, layout))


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


def _with_velocity(system: System, dy0: Array) -> System:
    """Split each order above 1 into y' = v and D^(alpha - 1) v = lam y + f.

    Which orders those are may be traced, so every component gets a v; the others leave it idle.
    """
    y0, mass, size = system.u0, system.mass, len(system.u0)
    alpha = jnp.broadcast_to(system.alpha, y0.shape)
    high, valid = alpha > 1, jnp.all((alpha > 0) & (alpha <= 2)) & shares_orders(mass, alpha)
    if mass is not None:  # an unknown that a constraint sets has no velocity
        high &= row_sizes(mass, size) + row_sizes(mass.transposed(), size) > 0
    orders = jnp.stack([jnp.minimum(alpha, 1), jnp.where(high, alpha - 1, 1)], axis=1)
    u0 = jnp.stack([y0, jnp.where(high, dy0, 0)], axis=1)
    # The right-hand side drives y where the order is low, and v where it is high.
    shares = jnp.stack([~high, high], axis=1).astype(alpha.dtype)
    from_v = Blocks(shares[:, 1, None, None] * np.array([[0, 1], [0, 0]]))
    lam = added(system.lam.tiled(shares[:, :, None] * np.array([1, 0])), from_v, 2 * size)
    if mass is not None:
        others = Blocks.diagonal(1 - shares.ravel())
        mass = added(mass.tiled(shares[:, :, None] * np.eye(2)), others, 2 * size)
    f = GroupedField(system.f, shares)
    return System(orders.ravel(), u0.ravel(), lam, mass, f, valid, system.layout)


class Delayed(Equation):
    """The equation that `delayed` returns."""

    problem: Problem  # all but f and the past
    history: Function | None  # None if it is the constant state y0
    delays: Array
    f: Function | None

    @property
    def args(self) -> Any:
        return self.problem.args

    def snapshot(self) -> TracedProblem:
        snapshot = self.problem.snapshot_with(self.f, len(self.delays))
        function, history = self.history, None
        if function is not None:
            checked = shaped("history", lambda t, _: function(t), snapshot.field.layout)
            history = read("history", checked, None, example_time())[0]
        return dataclasses.replace(snapshot, lag=Lag(self.delays, history))


def delayed(
    alpha: Any,
    history: Any,
    delays: Any,
    lam: Any = 0.0,
    f: Function | None = None,
    args: Any = None,
    *,
    jumps: Any = None,
    events: Sequence[Event] = (),
    mass: Any = None,
    sparsity: Any = None,
    noise: None = None,
) -> Delayed:
    """M D^alpha y = lam y + f(t, y, lagged, args), with the Caputo derivative from t0.

    Args:
        alpha: the order, in (0, 1], in any form that `Problem` takes.
        history: the state up to t0, or a function of t that gives it.
        delays: one or more positive delays. `lagged[i]` is y(t - delays[i]).
        lam: as for `Problem`.
        f: returns a value shaped like the state.
        args: passed on to `f`.
        jumps: as for `Problem`.
        events: as for `Problem`.
        mass: as for `Problem`.
        sparsity: as for `Problem`.
        noise: refused, as it needs equal steps.
    """
    if noise is not None:
        raise ValueError("noise cannot be solved with delays, which need Radau(). Leave one out.")
    given = inputs.real_array("delays", delays)
    if not given.size or (isinstance(given, np.ndarray) and np.any(given <= 0)):
        raise ValueError(f"delays must be positive, not {delays}. For no delay, use y itself in f.")
    orders = [] if callable(alpha) else jax.tree.leaves(alpha)
    if not is_traced(orders) and any(np.any(np.real(order) > 1) for order in orders):
        raise ValueError(f"alpha must lie in (0, 1] for an equation with delays, not {alpha}.")
    function = stored("history", history, "t") if callable(history) else None
    state = history if function is None else _zero_state(function)
    problem = Problem(
        alpha, state, lam, None, args, jumps=jumps, events=events, mass=mass, sparsity=sparsity
    )
    f = stored("f", f, "t, y, lagged, args")
    return Delayed(problem, function, checked_instants("delays", given), f)


def _zero_state(history: Function) -> Any:
    """A state of the shape that `history` gives. Its value at t0 is known only in `solve`."""

    def state(t: Array, _: None) -> Any:
        return jax.tree.map(jnp.asarray, history(t), is_leaf=inputs.is_list_of_numbers)

    return jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), read("history", state, None, example_time())[1]
    )
