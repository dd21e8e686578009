"""Sums of terms c s^a, and their zeros, which are the poles of a law.

The arithmetic is NumPy's while the numbers are concrete, which compiles nothing.

A contour round the negative axis misses the poles that lie far from that axis. They are found by
Newton's method in log s. The argument principle shows that none is missed: the number of zeros
inside a closed path is the number of turns that the sum makes along it. Each pole, or each tight
cluster, then gets a small circle.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jfde.tracing.transforms import is_traced

SAME_ORDER = 1e-12  # orders closer than this differ only by the rounding of their sums

_SECTOR = 0.75 * np.pi  # beyond this angle, the hyperbola encloses a pole
_ITERATIONS = 100  # of Newton's method, which at a multiple zero gains only a fixed factor
_LARGEST_LOG = 600  # of |s|, somewhat short of overflow
_IS_ZERO = 1e-13  # of the largest term: some hundreds of rounding errors
_CLUSTER = 4e-3  # the relative error of a fivefold zero that is found to `_IS_ZERO`
_RADIUS = 0.15  # of |centre|, which keeps a circle clear of the branch cut
_CLEARANCE = 0.4  # of the distance to another pole or to the imaginary axis, as a radius


def library(*trees: Any) -> Any:
    """NumPy, unless some number is traced."""
    return jnp if is_traced(trees) else np


class Powers(NamedTuple):
    """The sum of coefficients * s**orders."""

    coefficients: Any
    orders: Any

    def plus(self, other: "Powers") -> "Powers":
        xp = library(self, other)
        return Powers(*map(xp.concatenate, zip(self, other, strict=True))).merged()

    def times(self, other: "Powers") -> "Powers":
        coefficients = self.coefficients[:, None] * other.coefficients
        return Powers(coefficients.ravel(), (self.orders[:, None] + other.orders).ravel()).merged()

    def merged(self) -> "Powers":
        """With one term for each order, if the orders are known."""
        if is_traced(self.orders) or len(self.orders) == 1:
            return self
        orders = np.sort(self.orders)
        orders = orders[np.r_[True, np.diff(orders) > SAME_ORDER]]
        places = np.searchsorted(orders, self.orders, side="right") - 1
        return Powers((places == np.arange(len(orders))[:, None]) @ self.coefficients, orders)

    def extreme(self, sign: int) -> tuple[Any, Any]:
        """The coefficient and the order of the term that leads for large s, or with -1, small s."""
        xp = library(self)
        totals = (abs(self.orders[:, None] - self.orders) <= SAME_ORDER) @ self.coefficients
        index = xp.argmax(xp.where(totals != 0, sign * self.orders, -np.inf))
        return totals[index], xp.asarray(self.orders)[index]

    def outer(self, log_scales: Any, log_nodes: Any, reference: Any) -> Any:
        """The sum over s^reference, at s = scale * node for every pair. Only one factor of each
        pair is complex, so this takes few complex exponentials."""
        xp, orders = library(self, log_scales, log_nodes, reference), self.orders - reference
        return (self.coefficients * xp.exp(log_scales[:, None] * orders)) @ xp.exp(
            orders[:, None] * log_nodes
        )

    def at(self, log_s: Any, reference: Any = 0.0) -> Any:
        xp = library(self, log_s, reference)
        return xp.sum(
            self.coefficients * xp.exp(log_s[..., None] * (self.orders - reference)), axis=-1
        )


class Circles(NamedTuple):
    """Circles round poles. Those in the upper half plane stand for their mirror images too."""

    centres: Any
    radii: Any
    counts: Any  # of the poles in each


class NotInvertibleError(ValueError):
    """A law has no response that can be computed."""


def circles_round_poles(denominator: Powers, longest: float) -> Circles:
    """Circles that suit times up to `longest`."""
    merged = denominator.merged()
    terms = Powers(*(x[merged.coefficients != 0] for x in merged))
    if not len(terms.orders):
        raise NotInvertibleError("The law's denominator is zero.")
    # Terms of one sign whose angles span less than half a turn cannot cancel.
    one_sign = np.all(terms.coefficients > 0) or np.all(terms.coefficients < 0)
    if len(terms.orders) == 1 or (one_sign and np.ptp(terms.orders) * _SECTOR < np.pi):
        return Circles(np.zeros(0, complex), np.zeros(0), np.zeros(0, int))
    with np.errstate(all="ignore"):
        zeros = _zeros(terms)
        # The zeros are counted along the ray, just beyond the sector, that is furthest from any.
        angles = _SECTOR + np.linspace(0, 0.15, 7)
        gaps = abs(angles[:, None] - np.append(np.angle(zeros), 0)).min(axis=1)
        edge = angles[np.argmax(gaps)]
        circles = _circles(terms, zeros, edge, longest)
        found = np.sum(circles.counts * np.where(circles.centres.imag > 0, 2, 1))
        if found != _count_in_sector(terms, edge):
            raise NotInvertibleError(
                "The law's poles cannot be told apart well enough to invert it at these times. "
                "Solve it as a jfde.multiterm equation."
            )
    return circles


def _scaled_terms(terms: Powers, log_s: np.ndarray) -> np.ndarray:
    """The terms at each point, over the size of the largest there."""
    exponents = np.log(abs(terms.coefficients)) + log_s[..., None] * terms.orders
    return np.sign(terms.coefficients) * np.exp(
        exponents - exponents.real.max(axis=-1, keepdims=True)
    )


def _corners(terms: Powers) -> np.ndarray:
    """The values of log |s| at which one term takes over from another."""
    sizes, orders = np.log(abs(terms.coefficients)), terms.orders
    crossings = (sizes[:, None] - sizes) / (orders - orders[:, None])
    takes_over = np.where(orders < orders[:, None], crossings, -np.inf).max(axis=1)
    return np.clip(takes_over[1:], -_LARGEST_LOG, _LARGEST_LOG)


def _zeros(terms: Powers) -> np.ndarray:
    """The zeros in the upper half plane, each many times over. They lie near the corners."""
    radii = (_corners(terms)[:, None] + np.array([-1.1, 0.03, 1.2])).ravel()
    angles = np.linspace(0.02, 0.85, 7 + 2 * int(np.ptp(terms.orders))) * np.pi
    w = (radii[:, None] + 1j * angles).ravel()
    for _ in range(_ITERATIONS):
        parts = _scaled_terms(terms, w)
        # Dividing by the leading power keeps far starts from creeping.
        mean = np.sum(abs(parts) * terms.orders, axis=1) / np.sum(abs(parts), axis=1)
        step = np.nan_to_num(
            parts.sum(axis=1) / np.sum(parts * (terms.orders - mean[:, None]), axis=1)
        )
        at_rounding = abs(parts.sum(axis=1)) < 1e-15
        w = w - np.where(at_rounding, 0, step / np.maximum(1, 2 * abs(step)))
    is_zero = abs(_scaled_terms(terms, w).sum(axis=1)) < _IS_ZERO
    is_zero &= (abs(w.imag) < np.pi) & (abs(w.real) < _LARGEST_LOG)
    return np.exp(w.real + 1j * abs(w.imag))[is_zero]


def _circles(terms: Powers, zeros: np.ndarray, edge: float, longest: float) -> Circles:
    """exp(s t) must vary little on a circle, or else have died out."""

    def widest(centre: complex) -> float:
        return min(_RADIUS * abs(centre), max(-_CLEARANCE * centre.real, 2 / longest))

    clusters = []
    while len(zeros):
        near = abs(zeros - zeros[0]) <= min(0.2 * widest(zeros[0]), _CLUSTER * abs(zeros[0]))
        centre = zeros[near].mean()
        clusters.append(centre.real if centre.imag < _CLUSTER * abs(centre) else centre)
        zeros = zeros[~near]
    every = np.array([*clusters, *np.conj(clusters)], complex)
    centres = np.array([c for c in clusters if np.angle(c) < edge], complex)
    gaps = [np.min(abs(every - c), where=every != c, initial=np.inf) for c in centres]
    radii = np.minimum([widest(c) for c in centres], _CLEARANCE * np.array(gaps))
    loops = centres[:, None] + radii[:, None] * np.exp(2j * np.pi * np.linspace(0, 1, 65))
    counts = np.round(_turning(terms, np.log(loops)) / (2 * np.pi)).astype(int)
    return Circles(centres, radii, counts)


def _turning(terms: Powers, log_path: np.ndarray) -> np.ndarray:
    """The angle through which the sum turns along paths on the last axis."""
    values = _scaled_terms(terms, log_path).sum(axis=-1)
    return np.sum(np.angle(values[..., 1:] / values[..., :-1]), axis=-1)


def _count_in_sector(terms: Powers, edge: float) -> int:
    """The zeros within `edge` of the positive axis, with |s| in the range of floating point."""
    near = (_corners(terms)[:, None] + 0.01 * np.sinh(np.linspace(-11, 11, 1201))).ravel()
    ray = np.sort(np.clip(near, -_LARGEST_LOG, _LARGEST_LOG))[::-1] + 1j * edge
    arc = 1j * np.linspace(0, edge, 200)
    path = np.concatenate([_LARGEST_LOG + arc, ray, -_LARGEST_LOG + arc[::-1]])
    return round(float(_turning(terms, path)) / np.pi)
