"""The poles of a law that lie too far from the negative axis for a contour round it.

They are the zeros of its denominator, found by Newton's method in log s, and counted by the
argument principle to show that none is missed. Each, or each tight cluster, gets a small circle.
"""

from typing import NamedTuple

import numpy as np

from jfde.analysis.powers import Powers

SECTOR = 0.75 * np.pi  # beyond this angle, the contour encloses a pole
_ITERATIONS = 100


class Circles(NamedTuple):
    """Those in the upper half plane stand for their mirror images too."""

    centres: np.ndarray
    radii: np.ndarray
    counts: np.ndarray  # of the poles in each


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
    if len(terms.orders) == 1 or (one_sign and np.ptp(terms.orders) * SECTOR < np.pi):
        return Circles(np.zeros(0, complex), np.zeros(0), np.zeros(0, int))
    with np.errstate(all="ignore"):
        zeros = _zeros(terms)
        angles = SECTOR + np.linspace(0, 0.15, 7)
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
    return np.clip(takes_over[1:], -600, 600)


def _zeros(terms: Powers) -> np.ndarray:
    """Those in the upper half plane, each many times over."""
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
    is_zero = (
        (abs(_scaled_terms(terms, w).sum(axis=1)) < 1e-13)
        & (abs(w.imag) < np.pi)
        & (abs(w.real) < 600)
    )
    return np.exp(w.real + 1j * abs(w.imag))[is_zero]


def _circles(terms: Powers, zeros: np.ndarray, edge: float, longest: float) -> Circles:
    """exp(s t) must vary little on a circle, or else have died out."""

    def widest(centre: complex) -> float:
        return min(0.15 * abs(centre), max(-0.4 * centre.real, 2 / longest))

    clusters = []
    while len(zeros):
        near = abs(zeros - zeros[0]) <= min(0.2 * widest(zeros[0]), 4e-3 * abs(zeros[0]))
        centre = zeros[near].mean()
        clusters.append(centre.real if centre.imag < 4e-3 * abs(centre) else centre)
        zeros = zeros[~near]
    every = np.array([*clusters, *np.conj(clusters)], complex)
    centres = np.array([c for c in clusters if np.angle(c) < edge], complex)
    radii = np.array(
        [
            min(widest(c), 0.4 * np.min(abs(every - c), where=every != c, initial=np.inf))
            for c in centres
        ]
    )
    loops = centres[:, None] + radii[:, None] * np.exp(2j * np.pi * np.linspace(0, 1, 65))
    return Circles(
        centres, radii, np.round(_turning(terms, np.log(loops)) / (2 * np.pi)).astype(int)
    )


def _turning(terms: Powers, log_path: np.ndarray) -> np.ndarray:
    """The angle through which the sum turns along paths on the last axis."""
    values = _scaled_terms(terms, log_path).sum(axis=-1)
    return np.sum(np.angle(values[..., 1:] / values[..., :-1]), axis=-1)


def _count_in_sector(terms: Powers, edge: float) -> int:
    """The zeros within `edge` of the positive axis, with |s| in the range of floating point."""
    near = (_corners(terms)[:, None] + 0.01 * np.sinh(np.linspace(-11, 11, 1201))).ravel()
    ray = np.sort(np.clip(near, -600, 600))[::-1] + 1j * edge
    arc = 1j * np.linspace(0, edge, 200)
    path = np.concatenate([600 + arc, ray, -600 + arc[::-1]])
    return round(float(_turning(terms, path)) / np.pi)
