"""A measured input."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.support import inputs
from jfde.support.precision import roundoff
from jfde.tracing.context import standard_arithmetic


class Signal(eqx.Module):
    """Samples joined into a function of time, called as `u(t)`.

    In `args` it declares its sample times as `jumps`. Outside them it is an error, or NaN if the
    time is traced, which fails a solve.

    Args:
        ts: rising times.
        values: the samples, with time as the first axis.
        hold: keep each value until the next sample, in place of joining them linearly.
    """

    ts: Array
    values: Array
    hold: bool = eqx.field(static=True)

    def __init__(self, ts: Any, values: Any, hold: bool = False) -> None:
        self.ts, self.values = map(jnp.asarray, checked_samples(ts, values, "values"))
        self.hold = bool(hold)

    def __call__(self, t: Any) -> Array:
        t = inputs.real_array("t", t)
        self.check_covers("t", t)
        return read_signal(self, t)

    def check_covers(self, name: str, t: inputs.Numbers) -> None:
        """Refuse concrete times outside the samples."""
        if not inputs.is_traced((self, t)) and not np.all(covers(np.asarray(self.ts), t)):
            ts = np.asarray(self.ts)
            raise ValueError(
                f"{name} reaches from {t.min():g} to {t.max():g}, outside the Signal's samples, "
                f"which run from {ts[0]:g} to {ts[-1]:g}. Add samples that cover it."
            )


def checked_samples(ts: Any, values: Any, name: str) -> tuple[inputs.Numbers, inputs.Numbers]:
    ts, values = inputs.real_array("ts", ts), inputs.array(name, values)
    if ts.ndim != 1 or len(ts) < 2 or values.shape[:1] != ts.shape:
        raise ValueError(
            f"ts must list two or more times, and {name} have a row for each, but their shapes are "
            f"{ts.shape} and {values.shape}."
        )
    if isinstance(ts, np.ndarray) and np.any(stalls := np.diff(ts) <= 0):
        i = np.argmax(stalls) + 1
        raise ValueError(
            f"ts must rise, but ts[{i}] = {ts[i]:g} follows {ts[i - 1]:g}. Sort the samples, and "
            "merge those at one time."
        )
    return ts, values


def covers(ts: Any, t: Any) -> Any:
    """Whether each `t` lies within `ts`, or misses by rounding."""
    slack = 4 * roundoff() * (abs(ts[0]) + abs(ts[-1]))
    return (t >= ts[0] - slack) & (t <= ts[-1] + slack)


@jax.jit
@standard_arithmetic()
def read_signal(signal: Signal, t: Array) -> Array:
    """Jitted, so that a traced function shows by this name that it reads a signal."""
    ts, values = signal.ts, signal.values
    last = len(ts) - (1 if signal.hold else 2)
    i = jnp.clip(jnp.searchsorted(ts, t, side="right") - 1, 0, last)
    trailing = tuple(range(t.ndim, t.ndim + values.ndim - 1))
    value = values[i]
    if not signal.hold:
        share = jnp.expand_dims((t - ts[i]) / (ts[i + 1] - ts[i]), trailing)
        value += share * (values[i + 1] - value)
    return value + jnp.expand_dims(jnp.where(covers(ts, t), 0, jnp.nan), trailing)
