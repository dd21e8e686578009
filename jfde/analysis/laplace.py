"""The response of a linear law in time, by inverting its Laplace transform.

    f(t) = 1 / (2 pi i) * integral of F(s) exp(s t) ds

The trapezoid rule on a hyperbola round the negative axis (Weideman and Trefethen, 2007) takes in
the branch cut and every pole near it. The other poles are taken out of that integrand, and their
residues added from circles. All nodes are held fixed, so derivatives pass straight through.

The response of a law G to a step is the inverse of G / s. That to a sampled input is a convolution,
which the same rule turns into a sum over the nodes s of the input convolved with exp(s t).
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfde.analysis.powers import (
    SAME_ORDER,
    Circles,
    NotInvertibleError,
    Powers,
    circles_round_poles,
    library,
)
from jfde.equations.events import covers
from jfde.numerics.quadrature import SPACING, TILT, WIDTH, hyperbola
from jfde.support.machine import real_dtype
from jfde.tracing.transforms import is_traced, on_host

_STRETCHES = 1.21 ** np.arange(6)  # of the hyperbola, to choose from; a pole is near only a few
_CLEAR = 0.1  # a squared distance from a pole to the nearest node at which little cancels
_TURN = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)  # the trapezoid rule on the unit circle
_MOMENTS = 7  # of a pole: its multiplicity, and two more for derivatives
_TRACED_CIRCLES = 6  # a compiled program needs a fixed number, and pays for each
_DECADES = 12  # of lags below the longest; a shorter one is rounding
_NODES, _WEIGHTS = hyperbola(0)


class Ratio(NamedTuple):
    """A ratio of two sums of powers of s."""

    numerator: Powers
    denominator: Powers

    def at(self, log_s: Any) -> Any:
        reference = self.denominator.orders.mean()
        return self.numerator.at(log_s, reference) / self.denominator.at(log_s, reference)

    def over_s(self) -> "Ratio":
        return self._replace(numerator=self.numerator._replace(orders=self.numerator.orders - 1))


# Responses.


def step_response(law: Ratio, ts: Any) -> Any:
    """At a vector of times. At 0 it is the limit from the right, and before that zero."""
    xp = library(law, ts)
    longest = xp.where(ts.max() > 0, ts.max(), 1)
    return _step(law, _find_circles(law.denominator, longest), ts, longest)


def _step(law: Ratio, circles: Circles, ts: Any, longest: Any) -> Any:
    xp = library(law, circles, ts, longest)
    excess = _growth(law)[0]
    if not is_traced(excess) and excess > 1 + SAME_ORDER:
        raise NotInvertibleError(
            f"The law grows like s^{excess:g}, so its response holds derivatives of impulses and "
            "is no function of time. Use its reciprocal, or add a term to its denominator."
        )
    times = xp.where(ts > 0, ts, longest)
    later = _of_proper_part(lambda step: _inverse(step, circles, times), law)
    left, ratio = _growth(_without_impulse(law))
    unbounded = xp.where(ratio > 0, np.inf, -np.inf)
    start = xp.where(left > SAME_ORDER, unbounded, xp.where(left < -SAME_ORDER, 0, ratio))
    values = xp.where(ts > 0, later, xp.where(ts == 0, start, 0))
    return values + xp.where((excess > 1 + SAME_ORDER) | xp.isnan(ts), np.nan, 0)


def _growth(law: Ratio) -> tuple[Any, Any]:
    """The power of s that the law grows like, and its factor."""
    (above, high), (below, low) = (part.extreme(1) for part in law)
    return library(law).where(above == 0, -1, high - low), above / below


def _without_impulse(law: Ratio) -> Ratio:
    """Less any term c s, which would drown the rest of an early response in its rounding."""
    xp, (excess, factor), (above, below) = library(law), _growth(law), law
    has_impulse = abs(excess - 1) <= SAME_ORDER
    if not is_traced(has_impulse) and not has_impulse:
        return law
    impulse = Powers(xp.where(has_impulse, -factor, 0) * below.coefficients, below.orders + 1)
    rest, top = above.plus(impulse), below.extreme(1)[1] + 1
    cancels = has_impulse & (rest.orders >= top - SAME_ORDER)
    return Ratio(rest._replace(coefficients=xp.where(cancels, 0, rest.coefficients)), below)


def _of_proper_part(invert: Callable[[Ratio], Any], law: Ratio) -> Any:
    """`invert` of the transform of the step response, less any impulse. Next to order 1 there is
    no impulse, so a derivative in an order is that of the whole law."""
    value = invert(_without_impulse(law).over_s())
    if not is_traced([part.orders for part in law]):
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
        if is_traced(self._span):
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
        circles = _find_circles(law.denominator, span)
        jumps, slopes = self._jumps[self._index], self._slopes[self._index]
        step = _step(law, circles, xp.where(jumps != 0, lags, span), span)
        ramp = _inverse(law.over_s().over_s(), circles, xp.where(lags > 0, lags, span))
        latest = jumps * step + xp.where(lags > 0, slopes * ramp, 0)
        earlier = _of_proper_part(lambda step: _convolved(step, circles, span, self._at_nodes), law)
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


# The rule on the hyperbola.


def _inverse(ratio: Ratio, circles: Circles, ts: Any) -> Any:
    """The inverse transform at a vector of positive times, each on a contour of its own."""
    xp, reference = library(ratio, circles, ts), ratio.denominator.orders.mean()
    scales = _scales(circles, ts)
    above, below = (part.outer(xp.log(scales), np.log(_NODES), reference) for part in ratio)
    stretches = (scales * ts)[:, None] if len(circles.counts) else 1
    weights = scales[:, None] * (_WEIGHTS * xp.exp(stretches * _NODES))

    def correction() -> Any:
        poles = Residues.of(ratio, circles)
        taken_out = xp.sum(poles.principal_part(scales[:, None] * _NODES) * weights, axis=1)
        return (xp.exp(ts[:, None] * poles.nodes.ravel()) @ poles.weights.ravel() - taken_out).real

    return _with_poles(circles, xp.sum(above / below * weights, axis=1).real, correction)


def _convolved(ratio: Ratio, circles: Circles, longest: Any, states: Callable[[Any], Any]) -> Any:
    """The inverse transform convolved with an input, at lags that span `_DECADES` below `longest`.

    `states(s)` is that input convolved with exp(s t), as (times, nodes).
    """
    xp = library(ratio, circles, longest)
    nodes, weights = (x * _scales(circles, longest[None]) for x in hyperbola(_DECADES))
    on_contour = states(nodes)

    def correction() -> Any:
        poles = Residues.of(ratio, circles)
        taken_out = on_contour @ (weights * poles.principal_part(nodes))
        return (states(poles.nodes.ravel()) @ poles.weights.ravel() - taken_out).real

    return _with_poles(circles, (on_contour @ (weights * ratio.at(xp.log(nodes)))).real, correction)


def _scales(circles: Circles, ts: Any) -> Any:
    """For each time, the factor on the hyperbola's nodes that keeps them furthest from any pole.
    Next to one, taking it out would cancel badly."""
    xp = library(circles, ts)
    if not len(circles.counts):
        return 1 / ts
    fixed = lax.stop_gradient(ts) if is_traced(ts) else ts
    places = xp.arcsin(fixed[:, None, None] / _STRETCHES[:, None] * circles.centres / WIDTH - 1)
    offsets = (places.real + TILT) ** 2 + (places.imag % SPACING - SPACING / 2) ** 2
    nearest = xp.min(xp.where(circles.counts > 0, offsets, 1), axis=2)
    return xp.asarray(_STRETCHES)[xp.argmax(xp.minimum(nearest, _CLEAR), axis=1)] / fixed


def _with_poles(circles: Circles, plain: Any, correction: Callable[[], Any]) -> Any:
    if is_traced(circles):
        return lax.cond(jnp.any(circles.counts > 0), lambda: plain + correction(), lambda: plain)
    return plain + correction() if len(circles.counts) else plain


# The poles outside it.


class Residues(NamedTuple):
    """The poles of F away from the negative axis."""

    nodes: Any  # (circles, points)
    weights: Any  # Re(sum of weights exp(nodes t)) is their part of the inverse
    circles: Circles

    @classmethod
    def of(cls, ratio: Ratio, circles: Circles) -> "Residues":
        xp = library(ratio, circles)
        offsets = circles.radii[:, None] * _TURN
        nodes = circles.centres[:, None] + offsets
        copies = xp.where(circles.counts > 0, xp.where(circles.centres.imag > 0, 2, 1), 0)
        return cls(nodes, copies[:, None] * offsets / len(_TURN) * ratio.at(xp.log(nodes)), circles)

    def principal_part(self, s: Any) -> Any:
        """What they add to F at `s`."""
        xp, (centres, radii, counts) = library(self, s), self.circles
        powers = np.arange(_MOMENTS)
        moments = xp.where(powers < counts[:, None] + 2, self.weights @ _TURN[:, None] ** powers, 0)

        def part(s: Any) -> Any:
            reciprocal, total = 1 / (s[..., None] - centres), 0
            for k in powers[::-1]:
                total = total * radii * reciprocal + moments[:, k]
            return xp.sum(total * reciprocal, axis=-1)

        return (part(s) + part(s.conj()).conj()) / 2


def _find_circles(denominator: Powers, longest: Any) -> Circles:
    """For traced numbers the search runs on the host, and gives NaN where it would raise."""
    if not is_traced((denominator, longest)):
        terms = Powers(*(np.asarray(x, float) for x in denominator))
        return circles_round_poles(terms, float(longest))
    like = jax.ShapeDtypeStruct((4, _TRACED_CIRCLES), real_dtype())
    given = lax.stop_gradient((*denominator, longest))
    real, imaginary, radii, counts = on_host(_circles_of_each_member, like, *given)
    return Circles(lax.complex(real, imaginary), radii, counts.astype(np.int32))


def _circles_of_each_member(*arrays: np.ndarray) -> np.ndarray:
    return np.vectorize(_padded_circles, signature="(n),(n),()->(k,m)")(*arrays)


def _padded_circles(coefficients: np.ndarray, orders: np.ndarray, longest: float) -> np.ndarray:
    """A column for each circle: the two parts of its centre, its radius and its count."""
    # Unused circles lie on the imaginary axis, where nothing overflows, and at no round number.
    unused = np.array([[0], [1.2345], [0.1], [0]]) / float(longest)
    padded = np.repeat(unused, _TRACED_CIRCLES, axis=1)
    with contextlib.suppress(NotInvertibleError):
        centres, radii, counts = _find_circles(Powers(coefficients, orders), longest)
        if len(counts) <= _TRACED_CIRCLES:
            padded[:, : len(counts)] = centres.real, centres.imag, radii, counts
            return padded
    padded[2], padded[3] = np.nan, 1
    return padded
