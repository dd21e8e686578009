"""The fractional derivative and integral of samples, joined linearly, in linear time.

    J^a y(t) = 1 / Gamma(a) * integral of (t - u)^(a - 1) y(u) du,        D^a y = J^(1 - a) y'

These are the Riemann-Liouville integral and the Caputo derivative. The latest interval is
integrated in closed form. For all earlier ones the kernel is a sum of exponentials, as in the
solvers, so that their part is carried by one auxiliary variable for each term.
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

_TERMS_PER_DOUBLING = 2.5  # of the rates in the sum of exponentials
_SPARE_DOUBLINGS = 5  # the fastest term falls by exp(-32) over the shortest interval
_TRACED_DOUBLINGS = 64  # for unknown times: more than double precision can tell apart
_CHUNK_NUMBERS = 2**15  # of a chunk's auxiliary variables, which should stay in cache
_SERIES_LIMIT, _SERIES_TERMS = 0.25, 12  # the next term is at rounding level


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
    """The arguments, and the doublings from the shortest interval to the whole span."""
    check_precision()
    ts, ys = checked_samples(ts, ys, "ys")
    alpha = inputs.real_scalar("alpha", alpha)
    if not is_traced(alpha) and not 0 <= alpha <= highest:
        raise ValueError(
            f"alpha must lie in [0, {highest}] for samples joined linearly, not {alpha}."
        )
    check_memory(ys.nbytes, MAX_BYTES, "So many samples", "Pass a few columns at a time.")
    if is_traced(ts):
        return ts, ys, alpha, _TRACED_DOUBLINGS
    # Rounded up, so that similar samples share a compiled program.
    return ts, ys, alpha, 8 * math.ceil(math.log2((ts[-1] - ts[0]) / np.diff(ts).min()) / 8)


@functools.cache
def _exponentials(doublings: int) -> Exponentials:
    doublings += _SPARE_DOUBLINGS
    count = math.ceil(doublings * _TERMS_PER_DOUBLING)
    return Exponentials(2.0**doublings, count, _TERMS_PER_DOUBLING)


@compiled
def _transform(ts: Array, ys: Array, alpha: Array, doublings: int, integrates: bool) -> Array:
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
        _integrated(gaps / span, jnp.stack(terms, axis=1), order, _exponentials(doublings))
        * span**order
    )
    first = jnp.where(alpha == 0, rows[:1], 0) * integrates
    valid = (order >= 0) & (order <= 1) & (jnp.min(gaps) >= span * 2.0**-doublings)
    return (jnp.concatenate([first, values]) + jnp.where(valid, 0, jnp.nan)).reshape(ys.shape)


def _integrated(gaps: Array, terms: Array, order: Array, exponentials: Exponentials) -> Array:
    """J^order at the end of each interval, on which the function is the sum of terms[k] x^k, with
    x running from 0 at the interval's end to 1 at its start."""
    powers = np.arange(1, terms.shape[1])
    shares = jnp.append(1, order / (order + powers)) / gamma(1 + order)
    latest = gaps**order * jnp.sum(shares[:, None] * terms, axis=1)
    weights = exponentials.kernel(1 - order[None])[:, 0]

    def step(auxiliary: Array, row: Any) -> tuple[Array, Array]:
        faded = row[0] * auxiliary
        return faded + row[1], faded

    @jax.checkpoint
    def chunk(auxiliary: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, moments = _moments(rows[0] * exponentials.rates, terms.shape[1])
        deposits = sum(
            rows[1][:, k, :, None] * (rows[0] * m)[:, None] for k, m in enumerate(moments)
        )
        auxiliary, faded = lax.scan(step, auxiliary, (decay[:, None], deposits))
        return auxiliary, faded @ weights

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
    decay, is_small = jnp.exp(-u), u < _SERIES_LIMIT
    small, large = jnp.where(is_small, u, 0), jnp.where(is_small, 1, u)
    moments, recurred = [], jnp.zeros(())
    for k in range(count):
        recurred = ((k * recurred if k else 1) - decay) / large
        series = [(-1) ** n / (math.factorial(n) * (n + k + 1)) for n in range(_SERIES_TERMS)]
        moments.append(jnp.where(is_small, horner(series, small), recurred))
    return decay, moments
