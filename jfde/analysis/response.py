"""The response of a linear law to a step, and to a sampled input."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jfde.analysis.laplace import Ratio, convolved, find_circles, inverse
from jfde.analysis.poles import Circles, NotInvertibleError
from jfde.analysis.powers import Powers, library
from jfde.equations.signal import covers
from jfde.support import inputs

_DECADES = 12  # of lags below the longest; a shorter one is rounding


def step_response(law: Ratio, ts: Any) -> Any:
    """At a vector of times. At 0 it is the limit from the right, and before that zero."""
    xp = library(law, ts)
    longest = xp.where(ts.max() > 0, ts.max(), 1)
    return _step(law, find_circles(law.denominator, longest), ts, longest)


def _step(law: Ratio, circles: Circles, ts: Any, longest: Any) -> Any:
    xp = library(law, circles, ts, longest)
    excess = _growth(law)[0]
    if not inputs.is_traced(excess) and excess > 1 + 1e-12:
        raise NotInvertibleError(
            f"The law grows like s^{excess:g}, so its response holds derivatives of impulses and "
            "is no function of time. Use its reciprocal, or add a term to its denominator."
        )
    times = xp.where(ts > 0, ts, longest)
    later = _of_proper_part(lambda step: inverse(step, circles, times), law)
    left, ratio = _growth(_without_impulse(law))
    unbounded = xp.where(ratio > 0, np.inf, -np.inf)
    start = xp.where(left > 1e-12, unbounded, xp.where(left < -1e-12, 0, ratio))
    values = xp.where(ts > 0, later, xp.where(ts == 0, start, 0))
    return values + xp.where((excess > 1 + 1e-12) | xp.isnan(ts), np.nan, 0)


def _growth(law: Ratio) -> tuple[Any, Any]:
    """The power of s that the law grows like, and its factor."""
    (above, high), (below, low) = (part.extreme(1) for part in law)
    return library(law).where(above == 0, -1, high - low), above / below


def _without_impulse(law: Ratio) -> Ratio:
    """Less any term c s, which would drown the rest of an early response in its rounding."""
    xp, (excess, factor), (above, below) = library(law), _growth(law), law
    has_impulse = abs(excess - 1) <= 1e-12
    if not inputs.is_traced(has_impulse) and not has_impulse:
        return law
    impulse = Powers(xp.where(has_impulse, -factor, 0) * below.coefficients, below.orders + 1)
    rest, top = above.plus(impulse), below.extreme(1)[1] + 1
    cancels = has_impulse & (rest.orders >= top - 1e-12)
    return Ratio(rest._replace(coefficients=xp.where(cancels, 0, rest.coefficients)), below)


def _of_proper_part(invert: Callable[[Ratio], Any], law: Ratio) -> Any:
    """`invert` of the transform of the step response, less any impulse. Next to order 1 there is
    no impulse, so a derivative in an order is that of the whole law."""
    value = invert(_without_impulse(law).over_s())
    if not inputs.is_traced([part.orders for part in law]):
        return value
    whole = invert(law.over_s())
    return lax.stop_gradient(value) + (whole - lax.stop_gradient(whole))


class Drive:
    """A sampled input, seen from some output times. It does not depend on the law, so that one
    serves a whole fit.

    The interval that an output lies in acts through the step and ramp responses, and all earlier
    ones through a sum of exponentials.
    """

    def __init__(self, knots: Any, values: Any, hold: bool, ts: Any) -> None:
        self._xp = xp = library(knots, values, ts)
        knots, values = xp.asarray(knots), xp.asarray(values)
        self._span = knots[-1] - knots[0]
        if inputs.is_traced(self._span):
            self._span = lax.stop_gradient(self._span)
        self._gaps, changes = xp.diff(knots, append=knots[-1]), xp.diff(values, append=values[-1])
        first = xp.where(np.arange(len(knots)) == 0, values[0], 0)
        self._jumps = first + hold * xp.roll(changes, 1)
        self._slopes = (not hold) * changes / xp.where(self._gaps > 0, self._gaps, 1)
        # An output on a sample ends the interval before it, unless the input jumps there.
        slack = 10.0**-_DECADES * self._span
        self._index = xp.maximum(xp.searchsorted(knots, ts + (slack if hold else -slack)) - 1, 0)
        self._lags = xp.maximum(ts - knots[self._index], 0)
        self._lost = xp.where(covers(knots, ts), 0, np.nan)
        self._remembered = functools.lru_cache(maxsize=2)(lambda s: self._states(np.array(s)))

    def response(self, law: Ratio) -> Any:
        xp, span, lags = library(law, self._lags, self._slopes), self._span, self._lags
        circles = find_circles(law.denominator, span)
        jumps, slopes = self._jumps[self._index], self._slopes[self._index]
        step = _step(law, circles, xp.where(jumps != 0, lags, span), span)
        ramp = inverse(law.over_s().over_s(), circles, xp.where(lags > 0, lags, span))
        latest = jumps * step + xp.where(lags > 0, slopes * ramp, 0)
        earlier = _of_proper_part(
            lambda step: convolved(step, circles, span, _DECADES, self._at_nodes), law
        )
        return latest + earlier + self._lost

    def _at_nodes(self, s: Any) -> Any:
        is_known = self._xp is np and isinstance(s, np.ndarray)
        return self._remembered(tuple(s)) if is_known else self._states(s)

    def _states(self, s: Any) -> Any:
        """The input's changes before each output's interval, convolved with exp(s t)."""
        xp = library(s, self._lags, self._slopes)
        gains = xp.expm1(self._gaps[:, None] * s)
        sources = (1 + gains) * self._jumps[:, None] + self._slopes[:, None] * gains / s

        def advance(state: Any, row: Any) -> tuple[Any, Any]:
            return state + row[0] * state + row[1], state

        if xp is np:
            states = np.zeros_like(sources)
            for k in range(len(states) - 1):
                states[k + 1] = advance(states[k], (gains[k], sources[k]))[0]
        else:
            states = lax.scan(advance, xp.zeros_like(sources[0]), (gains, sources))[1]
        return states[self._index] * xp.exp(self._lags[:, None] * s)
