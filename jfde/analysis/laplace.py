"""Inverting the Laplace transform of a ratio of sums of powers.

The trapezoid rule on a hyperbola round the negative axis (Weideman and Trefethen, 2007) takes in
the branch cut and every pole near it. The other poles are taken out of that integrand, and their
residues added from circles. All nodes are held fixed, so derivatives pass straight through.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfde.analysis.poles import Circles, NotInvertibleError, circles_round_poles
from jfde.analysis.powers import Powers, library
from jfde.numerics.quadrature import SPACING, TILT, WIDTH, hyperbola
from jfde.support.machine import complex_dtype, real_dtype
from jfde.tracing.transforms import is_traced

_STRETCHES = 1.21 ** np.arange(6)
_TURN = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
_MOMENTS = 7  # of a pole: its multiplicity, and two more for derivatives
_TRACED_CIRCLES = 6


class Ratio(NamedTuple):
    numerator: Powers
    denominator: Powers

    def at(self, log_s: Any) -> Any:
        reference = self.denominator.orders.mean()
        return self.numerator.at(log_s, reference) / self.denominator.at(log_s, reference)

    def over_s(self) -> "Ratio":
        return self._replace(numerator=self.numerator._replace(orders=self.numerator.orders - 1))


_NODES, _WEIGHTS = hyperbola(0)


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
            inverse, total = 1 / (s[..., None] - centres), 0
            for k in powers[::-1]:
                total = total * radii * inverse + moments[:, k]
            return xp.sum(total * inverse, axis=-1)

        return (part(s) + part(s.conj()).conj()) / 2


def find_circles(denominator: Powers, longest: Any) -> Circles:
    """For traced numbers the search runs on the host, and gives NaN where it would raise."""
    if not is_traced((denominator, longest)):
        return circles_round_poles(
            Powers(*(np.asarray(x, float) for x in denominator)), float(longest)
        )
    types = (complex_dtype(), real_dtype(), np.int32)
    shapes = Circles._make(jax.ShapeDtypeStruct((_TRACED_CIRCLES,), kind) for kind in types)
    given = lax.stop_gradient((denominator, longest))
    return jax.pure_callback(_padded_circles, shapes, *given, vmap_method="sequential")


def _padded_circles(denominator: Powers, longest: Any) -> Circles:
    """Unused circles lie on the imaginary axis, where nothing overflows."""
    kind, scale = np.asarray(longest).dtype, 1 / float(longest)
    centres = np.full(_TRACED_CIRCLES, 1.2345j * scale, np.result_type(kind, np.complex64))
    padded = Circles(
        centres, np.full(_TRACED_CIRCLES, 0.1 * scale, kind), np.zeros(_TRACED_CIRCLES, np.int32)
    )
    with contextlib.suppress(NotInvertibleError):
        found = find_circles(jax.tree.map(np.asarray, denominator), np.asarray(longest))
        if len(found.counts) <= _TRACED_CIRCLES:
            for own, values in zip(padded, found, strict=True):
                own[: len(values)] = values
            return padded
    return padded._replace(radii=np.nan * padded.radii, counts=padded.counts + 1)


def _with_poles(circles: Circles, plain: Any, correction: Callable[[], Any]) -> Any:
    if is_traced(circles):
        return lax.cond(jnp.any(circles.counts > 0), lambda: plain + correction(), lambda: plain)
    return plain + correction() if len(circles.counts) else plain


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
    return xp.asarray(_STRETCHES)[xp.argmax(xp.minimum(nearest, 0.1), axis=1)] / fixed


def inverse(ratio: Ratio, circles: Circles, ts: Any) -> Any:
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


def convolved(
    ratio: Ratio, circles: Circles, longest: Any, decades: int, states: Callable[[Any], Any]
) -> Any:
    """The inverse transform convolved with an input, at lags that span `decades` below `longest`.

    `states(s)` is that input convolved with exp(s t), as (times, nodes).
    """
    xp = library(ratio, circles, longest)
    nodes, weights = (x * _scales(circles, longest[None]) for x in hyperbola(decades))
    on_contour = states(nodes)

    def correction() -> Any:
        poles = Residues.of(ratio, circles)
        taken_out = on_contour @ (weights * poles.principal_part(nodes))
        return (states(poles.nodes.ravel()) @ poles.weights.ravel() - taken_out).real

    return _with_poles(circles, (on_contour @ (weights * ratio.at(xp.log(nodes)))).real, correction)
