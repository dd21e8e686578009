"""What a solve is asked for and what it returns: the times, the tolerance and the `Solution`."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jfde.equations.result import Result, Status
from jfde.support import inputs
from jfde.support.machine import MAX_BYTES, check_memory, real_dtype, roundoff
from jfde.tracing.transforms import is_traced

_DEFAULT_OCTAVES = 40  # of time before t1 that a solve for `ts` resolves, at the least
_NOT_A_SPAN = "It is the final time alone: pass the start as t0=, and output times as ts=."


class Times(NamedTuple):
    """The interval, and the output times unless they are the uniform grid."""

    t0: Any
    t1: Any
    ts: Any


def checked_times(t0: Any, t1: Any, ts: Any) -> Times:
    name = "t1" if t1 is not None else "The last of ts"
    t0, (t1, ts) = inputs.real_scalar("t0", t0), checked_end(t1, ts)
    if not is_traced((t0, t1)) and t1 <= t0:
        raise ValueError(f"{name} must be greater than t0, but {t1} <= {t0}.")
    if ts is not None:
        check_inside("ts", ts, t0, t1)
    return Times(t0, t1, ts)


def checked_end(t1: Any, ts: Any) -> tuple[inputs.Numbers, Any]:
    if ts is not None:
        ts = inputs.real_array("ts", ts)
        if ts.ndim != 1 or not ts.size:
            raise ValueError(f"ts must be a non-empty list of times, not of shape {ts.shape}.")
    if t1 is None and ts is None:
        raise ValueError("t1 is missing. Pass the final time t1, or the output times ts.")
    return inputs.real_scalar("t1", ts.max() if t1 is None else t1, _NOT_A_SPAN), ts


def check_inside(name: str, ts: inputs.Numbers, t0: inputs.Numbers, t1: inputs.Numbers) -> None:
    """Refuse concrete times that lie outside [t0, t1] by more than rounding."""
    if is_traced((ts, t0, t1)) or not ts.size:
        return
    first, last = np.min(t0), np.max(t1)
    slack = 4 * roundoff() * (abs(float(first)) + abs(float(last)))
    if ts.min() < float(first) - slack or ts.max() > float(last) + slack:
        raise ValueError(
            f"{name} must lie between t0 = {first} and t1 = {last}, but it reaches from "
            f"{ts.min()} to {ts.max()}. Solve over an interval that covers it."
        )


def earliest_output(times: Times, least: int = _DEFAULT_OCTAVES) -> float | None:
    """How early a solve must be accurate, as a fraction of the interval.

    It moves in jumps of ten octaves, so that new times rarely recompile. It is so many octaves
    at the `least`.
    """
    if times.ts is None:
        return None
    octaves = least
    if not is_traced(times) and np.any(times.ts > times.t0):
        first = float(times.ts[times.ts > times.t0].min() - times.t0)
        needed = math.log2(float(times.t1 - times.t0)) - math.log2(first)
        deepest = -np.finfo(real_dtype()).minexp - 60
        octaves = min(max(octaves, 10 * math.ceil(needed / 10)), deepest)
    return 2.0**-octaves


class Tolerance(NamedTuple):
    """The error allowed in y is atol + rtol |y|."""

    rtol: Any
    atol: Any


def checked_tolerance(rtol: Any, atol: Any) -> Tolerance:
    given = {"rtol": rtol, "atol": atol}
    values = [inputs.real_scalar(name, 0 if x is None else x) for name, x in given.items()]
    if not is_traced(values) and (np.min(values) < 0 or np.max(values) == 0):
        raise ValueError(f"rtol and atol must be at least 0 and one of them positive: {given}.")
    return Tolerance(*values)


def reference_sizes(values: Any) -> Any:
    """|y| in a table with a row per time, but no less than a component's mean size if it passes
    through zero. Rows of NaN are left out."""
    xp = values.__array_namespace__()
    known = ~xp.isnan(values)
    own = xp.where(known, abs(values), 0)
    crosses = xp.any((values[1:] * values[:-1].conj()).real <= 0, axis=0)
    floor = xp.where(crosses, own.sum(axis=0) / xp.maximum(known.sum(axis=0), 1), 0)
    return xp.maximum(xp.maximum(own, floor), 1e-12 * own.max(axis=1, keepdims=True))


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
        check_memory(needed, MAX_BYTES, "So many times t", "Evaluate them in parts.")
        return evaluate(self._trajectory, ts)


def adaptive_tolerance(rtol: Any, atol: Any, default: float = 1e-6) -> Tolerance:
    if rtol is None and atol is None:
        rtol = default if real_dtype() == np.float64 else 1e-4
    return checked_tolerance(rtol, atol)
