"""What a solve returns."""

import abc
from typing import Any

import equinox as eqx
import jax
from jax import Array

from jfde.equations.result import Result, Status
from jfde.equations.times import check_inside
from jfde.support import inputs, memory


class Trajectory(eqx.Module):
    """What a method keeps of a solve, to give the state between the output times."""

    t0: eqx.AbstractVar[Array]
    t1: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def at(self, ts: Any) -> Any:
        """The state at times of any shape."""


class Solution(eqx.Module):
    """The result of `solve`.

    Attributes:
        ts: the output times.
        ys: the state at those times, with time as the first axis of every leaf. After a failure
            it holds the values before that time, and NaN from then on.
        result: how the solve ended. It equals a `Status`, and prints as cause and remedy.
        stats: `picard_iterations`, the most sweeps that a window took; `marched_windows` out of
            `windows`; the uniform `steps`; all `nodes`; and with a tolerance, `error_estimate`.
            For `Radau`, `steps` are the accepted ones, and there are no windows.
        event_times: the times at which events fired, in order, padded with NaN.
        checkpoint: the one at the end of a solve with `resume`, and otherwise None.
        method: the one that ran, such as `Radau()` or `IMEX(1)`.
    """

    ts: Array
    ys: Any
    result: Result
    stats: dict[str, Array]
    event_times: Array
    _trajectory: Trajectory = eqx.field(repr=False)
    checkpoint: Any = None
    method: Any = eqx.field(static=True, default=None)

    @property
    def success(self) -> Array:
        """Whether the solve succeeded, as a boolean array."""
        return self.result == Status.SUCCESS

    def evaluate(self, t: Any) -> Any:
        """The state at a time, or an array of times, between t0 and t1.

        It is read off the solver's own steps. A traced time outside the interval gives NaN.
        """
        ts = inputs.real_array("t", t)
        evaluate = type(self._trajectory).at
        for _ in range(self._trajectory.t0.ndim):  # the solution of a batch
            evaluate = eqx.filter_vmap(evaluate, in_axes=(0, None))
        check_inside("t", ts, self._trajectory.t0, self._trajectory.t1)
        leaves = jax.tree.leaves(self.ys)
        needed = ts.size * sum(leaf.nbytes for leaf in leaves) / self.ts.shape[-1]
        memory.check(needed, memory.MAX_BYTES, "So many times t", "Evaluate them in parts.")
        return evaluate(self._trajectory, ts)
