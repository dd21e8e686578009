"""The interval of a solve, and the times at which it is read."""

import math
from typing import Any, NamedTuple

import numpy as np

from jfde.support import inputs
from jfde.support.precision import real_dtype, roundoff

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
    if not inputs.is_traced((t0, t1)) and t1 <= t0:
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
    if inputs.is_traced((ts, t0, t1)) or not ts.size:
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
    if not inputs.is_traced(times) and np.any(times.ts > times.t0):
        first = float(times.ts[times.ts > times.t0].min() - times.t0)
        needed = math.log2(float(times.t1 - times.t0)) - math.log2(first)
        deepest = -np.finfo(real_dtype()).minexp - 60
        octaves = min(max(octaves, 10 * math.ceil(needed / 10)), deepest)
    return 2.0**-octaves
