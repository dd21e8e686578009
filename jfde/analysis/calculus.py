"""The fractional derivative and integral of samples, joined linearly, in linear time.

The latest interval is integrated in closed form, and all earlier ones through the modes.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.events import checked_samples
from jfde.numerics.quadrature import Exponentials, gamma, horner
from jfde.support import inputs
from jfde.support.machine import MAX_BYTES, check_memory, check_precision
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

_PER_OCTAVE = 2.5
_CHUNK_NUMBERS = 2**15  # of a chunk's amplitudes, which should stay in cache
_SERIES_TERMS = 12


def derivative(ts: Any, ys: Any, alpha: Any) -> Array:
    """The Caputo derivative from `ts[0]` of the samples' linear interpolant, at `ts`.

    Args:
        ts: rising times, at any spacing.
        ys: the samples, with time as the first axis.
        alpha: the order, in [0, 1]. At 1 it is the slope just before each time, and 0 at the first.
    """
    return _transform(*_checked(ts, ys, alpha, highest=1), False)


def integral(ts: Any, ys: Any, alpha: Any) -> Array:
    """The Riemann-Liouville integral from `ts[0]` of the samples' linear interpolant, at `ts`.

    Args:
        ts: rising times, at any spacing.
        ys: the samples, with time as the first axis.
        alpha: the order, in [0, 2].
    """
    return _transform(*_checked(ts, ys, alpha, highest=2), True)


def _checked(ts: Any, ys: Any, alpha: Any, highest: int) -> tuple[Any, Any, Any, int]:
    """The arguments, and the octaves from the whole span down to the shortest interval."""
    check_precision()
    ts, ys = checked_samples(ts, ys, "ys")
    alpha = inputs.real_scalar("alpha", alpha)
    if not is_traced(alpha) and not 0 <= alpha <= highest:
        raise ValueError(
            f"alpha must lie in [0, {highest}] for samples joined linearly, not {alpha}."
        )
    check_memory(ys.nbytes, MAX_BYTES, "So many samples", "Pass a few columns at a time.")
    if is_traced(ts):
        return ts, ys, alpha, 64
    return ts, ys, alpha, 8 * math.ceil(math.log2((ts[-1] - ts[0]) / np.diff(ts).min()) / 8)


@functools.cache
def _modes(octaves: int) -> Exponentials:
    return Exponentials(2.0 ** (octaves + 5), math.ceil((octaves + 5) * _PER_OCTAVE), _PER_OCTAVE)


@compiled
def _transform(ts: Array, ys: Array, alpha: Array, octaves: int, integrates: bool) -> Array:
    rows, gaps, span = ys.reshape(len(ts), -1), jnp.diff(ts)[:, None], ts[-1] - ts[0]
    changes = jnp.diff(rows, axis=0)
    if not integrates:
        order, terms = 1 - alpha, [changes / gaps]
    else:
        # Above order 1 the kernel grows, so one whole integral is taken first.
        areas, is_high = jnp.cumsum(gaps * (rows[1:] + rows[:-1]) / 2, axis=0), alpha > 1
        low, high = [rows[1:], -changes, 0 * changes], [areas, -gaps * rows[1:], gaps * changes / 2]
        order = jnp.where(is_high, alpha - 1, alpha)
        terms = [jnp.where(is_high, a, b) for a, b in zip(high, low, strict=True)]
    values = (
        _integrated(gaps / span, jnp.stack(terms, axis=1), order, _modes(octaves)) * span**order
    )
    first = jnp.where(alpha == 0, rows[:1], 0) * integrates
    valid = (order >= 0) & (order <= 1) & (jnp.min(gaps) >= span * 2.0**-octaves)
    return (jnp.concatenate([first, values]) + jnp.where(valid, 0, jnp.nan)).reshape(ys.shape)


def _integrated(gaps: Array, terms: Array, order: Array, modes: Exponentials) -> Array:
    """J^order at the end of each interval, on which the function is the sum of terms[k] x^k, with
    x running from 0 at the interval's end to 1 at its start."""
    powers = np.arange(1, terms.shape[1])
    shares = jnp.append(1, order / (order + powers)) / gamma(1 + order)
    latest = gaps**order * jnp.sum(shares[:, None] * terms, axis=1)
    weights = modes.kernel(1 - order[None])[:, 0]

    def step(amplitudes: Array, row: Any) -> tuple[Array, Array]:
        faded = row[0] * amplitudes
        return faded + row[1], faded

    @jax.checkpoint
    def chunk(amplitudes: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, moments = _moments(rows[0] * modes.rates, terms.shape[1])
        deposits = sum(
            rows[1][:, k, :, None] * (rows[0] * m)[:, None] for k, m in enumerate(moments)
        )
        amplitudes, faded = lax.scan(step, amplitudes, (decay[:, None], deposits))
        return amplitudes, faded @ weights

    size = min(len(gaps), max(16, _CHUNK_NUMBERS // (len(weights) * terms.shape[2])))
    chunks = [_in_chunks(rows, size) for rows in (gaps, terms)]
    at_rest = jnp.zeros((terms.shape[2], len(weights)), terms.dtype)
    return (
        latest + lax.scan(chunk, at_rest, tuple(chunks))[1].reshape(-1, terms.shape[2])[: len(gaps)]
    )


def _in_chunks(rows: Array, size: int) -> Array:
    padding = [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(-1, size, *rows.shape[1:])


def _moments(u: Array, count: int) -> tuple[Array, list[Array]]:
    """exp(-u), and the integrals of x^k exp(-u x) over [0, 1], by their series where u is small."""
    decay, is_small = jnp.exp(-u), u < 0.25
    small, large = jnp.where(is_small, u, 0), jnp.where(is_small, 1, u)
    moments, recurred = [], jnp.zeros(())
    for k in range(count):
        recurred = ((k * recurred if k else 1) - decay) / large
        series = [(-1) ** n / (math.factorial(n) * (n + k + 1)) for n in range(_SERIES_TERMS)]
        moments.append(jnp.where(is_small, horner(series, small), recurred))
    return decay, moments
