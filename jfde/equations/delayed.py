"""Equations with delays, D^alpha y = lam y + f(t, y, lagged, args)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.events import Event, checked_instants
from jfde.equations.field import a_time, shaped
from jfde.equations.functions import Function, read, stored
from jfde.equations.problem import Problem
from jfde.equations.system import Equation, Lag, Snapshot
from jfde.support import inputs


class Delayed(Equation):
    """The equation that `delayed` returns."""

    problem: Problem  # all but f and the past
    history: Function | None  # None if it is the constant state y0
    delays: Array
    f: Function | None

    @property
    def args(self) -> Any:
        return self.problem.args

    def snapshot(self) -> Snapshot:
        snapshot = self.problem.snapshot_with(self.f, len(self.delays))
        function, history = self.history, None
        if function is not None:
            checked = shaped("history", lambda t, _: function(t), snapshot.field.layout)
            history = read("history", checked, None, a_time())[0]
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
    if not inputs.is_traced(orders) and any(np.any(np.real(order) > 1) for order in orders):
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
        lambda x: np.zeros(x.shape, x.dtype), read("history", state, None, a_time())[1]
    )
