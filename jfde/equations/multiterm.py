"""Equations with several derivatives, M sum_i c_i D^(a_i) y = f(t, y, args).

Such an equation is solved as a chain of equations with orders of at most 1. If the highest order,
rounded up, is m, the unknowns are the m whole derivatives y, y', ... and one w_i = D^(a_i) y for
each term. Each w_i is a fractional integral of the next whole derivative, or of the highest term if
none lies between. That structure needs no sorting, so the orders can be traced.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.events import Event, stored_events, stored_jumps, trace_schedule
from jfde.equations.functions import Field, Function, stored, trace_field, with_traced_floats
from jfde.equations.noise import check_variance, holds_complex, stored_noise, trace_noise
from jfde.equations.state import (
    Layout,
    aligned,
    as_matrix,
    as_state,
    checked_mass,
    checked_sparsity,
    is_plainly_singular,
)
from jfde.equations.system import (
    SMALLEST_FITTED_ORDER,
    Equation,
    GroupedField,
    System,
    TracedProblem,
)
from jfde.linalg.jacobians import Sparsity
from jfde.linalg.matrices import Blocks, Matrix
from jfde.support import inputs


class MultiTerm(Equation):
    """The equation that `multiterm` returns."""

    orders: Array
    coefficients: Array
    initial: tuple[Any, ...]
    f: Function | None
    args: Any
    jumps: Array | None
    events: tuple[Event, ...]
    mass: Any
    sparsity: Sparsity | None
    noise: Any

    def snapshot(self) -> TracedProblem:
        complex_data = holds_complex(self.noise, self.coefficients, self.initial[1:], self.mass)
        field = trace_field(self.f, self.args, self.initial[0], complex_data)
        schedule = trace_schedule(self.jumps, self.events, self.args, field.layout)
        terms = _SeveralTerms(self.orders, self.coefficients, self.initial, self.mass)
        noise = trace_noise(self.noise, self.args, field.layout)
        return TracedProblem(terms, field, schedule, sparsity=self.sparsity, noise=noise)


class _SeveralTerms(NamedTuple):
    """The numbers of a `MultiTerm`, as the `Terms` of its snapshot."""

    orders: Array
    coefficients: Array
    initial: tuple[Any, ...]
    mass: Any

    @property
    def width(self) -> int:
        return len(self.initial) + len(self.orders)

    def orders_and_range(self) -> tuple[Array, Array, Array]:
        m, is_top = len(self.initial), self.orders == self.orders.max()
        lowest = jnp.where(is_top, m - 1 + SMALLEST_FITTED_ORDER, 0)
        return self.orders, lowest, jnp.full_like(self.orders, m)

    def system(self, field: Field) -> System:
        layout, m = field.layout, len(self.initial)
        whole = [jnp.broadcast_to(layout.spread(y), layout.size) for y in self.initial]
        u0 = jnp.pad(jnp.stack(whole, axis=1), ((0, 0), (0, len(self.orders)))).astype(layout.dtype)
        alpha, chain, shares = _reduce(self.orders, self.coefficients, m)
        valid = jnp.all(self.orders >= 0) & (jnp.ceil(self.orders.max()) == m)
        valid &= jnp.all(jnp.isfinite(shares))
        lam: Matrix = Blocks(chain[None])
        f, mass = GroupedField(field, shares[None]), None
        if self.mass is not None:  # it multiplies every link of the chain
            matrix = as_matrix(self.mass, layout)
            lam, mass = matrix.tiled(chain[None]), matrix.tiled(jnp.eye(self.width)[None])
        return System(jnp.tile(alpha, layout.size), u0.ravel(), lam, mass, f, valid, layout)


def _reduce(orders: Array, coefficients: Array, m: int) -> tuple[Array, Array, Array]:
    """The order, the linear part and the share of f for each unknown of one component."""
    top = orders[jnp.argmax(orders)]
    is_top = orders == top
    leading = jnp.sum(jnp.where(is_top, coefficients, 0))
    ceilings = jnp.ceil(orders)
    alpha = jnp.concatenate(
        [jnp.ones(m - 1), top[None] - (m - 1), jnp.where(ceilings == m, top, ceilings) - orders]
    )
    # Row j gives the j-th whole derivative in terms of the unknowns; row m the highest term.
    others = jnp.where(is_top, 0, -coefficients / leading)
    derivatives = jnp.vstack([jnp.eye(m, m + len(orders)), jnp.pad(others, (m, 0))])
    integrands = jnp.concatenate([jnp.arange(1, m + 1), ceilings.astype(int)])
    return alpha, derivatives[integrands], (integrands == m) / leading


def multiterm(
    orders: Any,
    coefficients: Any,
    initial: Sequence[Any],
    f: Function | None = None,
    args: Any = None,
    *,
    jumps: Any = None,
    events: Sequence[Event] = (),
    mass: Any = None,
    sparsity: Any = None,
    noise: Any = None,
) -> MultiTerm:
    """The equation M sum_i coefficients[i] D^orders[i] y = f(t, y, args), for `solve` and `fit`.

    Args:
        orders: in any sequence; order 0 is y itself.
        coefficients: one scalar per order.
        initial: (y, y', ...) at t0: as many values as the highest order, rounded up.
        f: as for `Problem`.
        args: passed on to `f`.
        jumps: as for `Problem`.
        events: as for `Problem`. They change y, and leave its derivatives as they are.
        mass: M, as for `Problem`, but not singular.
        sparsity: as for `Problem`.
        noise: as for `Problem`.
    """
    orders = inputs.real_array("orders", orders)
    coefficients = inputs.array("coefficients", coefficients)
    if orders.ndim != 1 or not orders.size or coefficients.shape != orders.shape:
        raise ValueError(
            "orders and coefficients must be flat sequences of one length, not of shapes "
            f"{orders.shape} and {coefficients.shape}."
        )
    values = _initial_values(initial)
    if isinstance(orders, np.ndarray):
        _check_terms(orders, coefficients, len(values))
    layout = Layout.of(values[0])
    mass, noise = checked_mass(mass, values[0], layout), stored_noise(noise, values[0], layout)
    check_variance(orders.max(), noise, layout)
    if is_plainly_singular(mass, layout):
        raise ValueError(
            "mass is singular, which multiterm cannot solve. Eliminate the constraints, or write "
            "the terms as a system for jfde.Problem."
        )
    orders, coefficients, values = jax.tree.map(jnp.asarray, (orders, coefficients, values))
    rest = (stored("f", f), with_traced_floats(args), stored_jumps(jumps), stored_events(events))
    return MultiTerm(
        orders, coefficients, values, *rest, mass, checked_sparsity(sparsity, layout), noise
    )


def _initial_values(initial: Any) -> tuple[Any, ...]:
    """y0 as a state, followed by its derivatives, each of which may be one scalar."""
    is_sequence = isinstance(initial, tuple | list) or getattr(initial, "ndim", 0) > 0
    values = list(initial) if is_sequence else [initial]
    if not values:
        raise ValueError("initial is empty. Pass (y, y', ...) at t0.")
    y0 = as_state("initial", values[0])
    slopes = [aligned(value, values[0]) for value in values[1:]]
    return (y0, *(Layout.of(y0).per_component("initial", slope) for slope in slopes))


def _check_terms(orders: np.ndarray, coefficients: inputs.Numbers, given: int) -> None:
    top = orders.max()
    if orders.min() < 0 or top == 0:
        raise ValueError(f"orders must be at least 0, and one of them positive, not {orders}.")
    if given != math.ceil(top):
        raise ValueError(
            f"initial has {given} values, but order {top} needs {math.ceil(top)}: "
            "(y, y', ...) at t0."
        )
    if isinstance(coefficients, np.ndarray) and coefficients[orders == top].sum() == 0:
        raise ValueError(f"coefficients is zero for the highest order, {top}. Leave that term out.")
