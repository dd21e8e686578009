"""The Mittag-Leffler function.

Near zero it is its power series. Elsewhere it is the inverse Laplace transform

    E(z) = 1 / (2 pi i) * integral of exp(s) s^(alpha - beta) / (s^alpha - z) ds

by the trapezoid rule on a parabola round the negative axis, plus the residues of the poles
s^alpha = z that lie outside it. The parabola is chosen for each z to stay clear of those poles.
The approach is that of Garrappa, "Numerical evaluation of two and three parameter Mittag-Leffler
functions" (2015), but with a fixed number of nodes, so that it compiles and has derivatives.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jfde.support import inputs
from jfde.support.machine import MAX_BYTES, check_memory
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

_SERIES_RADIUS, _SERIES_TERMS = 0.5, 64  # the last term is below rounding for any alpha
_NODES = 96  # on each arm of the parabola
_DECAY = 40.0  # the arms end where exp(s) has fallen by this many e-folds
_WIDTHS = np.array([0.0, -0.5, 0.5])  # of the parabolas to choose from, relative to the usual
_LEAST_WIDTH = 1.5  # which keeps the narrowest of them at a distance of 1 from the branch point
_BATCH = 2048  # values at a time, since each needs an array over the nodes


def mittag_leffler(z: Any, alpha: Any, beta: Any = 1.0) -> Array:
    """E(z) = sum over k of z^k / Gamma(alpha k + beta), for 0 < alpha <= 2 and real beta.

    The arguments broadcast, and the result is real for real z. It is differentiable in all three.
    D^alpha y = lam y has the solution y0 E(lam t^alpha), with beta = 1.
    """
    z = inputs.array("z", z, finite=False)
    alpha, beta = inputs.real_array("alpha", alpha), inputs.real_array("beta", beta)
    if not is_traced(alpha) and np.any((alpha <= 0) | (alpha > 2)):
        raise ValueError(f"alpha must lie in (0, 2], not {alpha}.")
    needed = math.prod(np.broadcast_shapes(z.shape, alpha.shape, beta.shape)) * z.dtype.itemsize
    remedy = "Check that they are meant to broadcast, and evaluate them in parts."
    check_memory(needed, max(MAX_BYTES, z.nbytes), "z, alpha and beta", remedy)
    return _broadcast(z, alpha, beta)


@compiled
def _broadcast(z: Array, alpha: Array, beta: Array) -> Array:
    shape = jnp.broadcast_shapes(z.shape, alpha.shape, beta.shape)
    flat = [jnp.broadcast_to(x, shape).ravel() for x in (z, alpha, beta)]
    values = lax.map(lambda row: _scalar(*row), flat, batch_size=_BATCH).reshape(shape)
    return values + jnp.where((alpha > 0) & (alpha <= 2), 0, jnp.nan)


def _scalar(z: Array, alpha: Array, beta: Array) -> Array:
    small, limit = abs(z) <= _SERIES_RADIUS, z == -jnp.inf
    near = _series(jnp.where(small, z, 0), alpha, beta)
    far = _inverse_transform(jnp.where(small | limit, -1, z) + 0j, alpha, beta)
    value = jnp.where(small, near, far if jnp.iscomplexobj(z) else far.real)
    return jnp.where(z == jnp.inf, jnp.inf, jnp.where(limit & (alpha < 2), 0, value))


def _reciprocal_gamma(x: Array) -> Array:
    """1 / Gamma(x), smooth through the poles and exactly zero on them."""
    reflect = x < 0.5
    whole = jnp.round(x)
    sine = jnp.sin(jnp.pi * (x - whole)) * (1 - 2 * (whole % 2))
    log_gamma = gammaln(jnp.where(reflect, 1 - x, x))
    return jnp.where(reflect, sine / jnp.pi, 1) * jnp.exp(jnp.where(reflect, 1, -1) * log_gamma)


def _series(z: Array, alpha: Array, beta: Array) -> Array:
    return jnp.polyval(
        _reciprocal_gamma(alpha * np.arange(_SERIES_TERMS)[::-1] + beta), z, unroll=1
    )


def _inverse_transform(z: Array, alpha: Array, beta: Array) -> Array:
    angles = (jnp.angle(z) + 2 * np.pi * np.array([-1, 0, 1])) / alpha
    exists = (angles > -np.pi) & (angles <= np.pi)
    log_radius = jnp.minimum(jnp.log(abs(z)) / alpha, 0.9 * np.log(jnp.finfo(z.dtype).max))
    # The parabola s = (w + iu)^2 passes a pole at the distance between w and Re sqrt(pole).
    pole_widths = lax.stop_gradient(
        jnp.where(exists, jnp.exp(log_radius / 2) * jnp.cos(angles / 2), 0)
    )
    widths = jnp.sqrt(jnp.maximum(lax.stop_gradient(beta - alpha), _LEAST_WIDTH**2)) + _WIDTHS
    clearance = jnp.minimum(jnp.min(abs(widths[:, None] - pole_widths), axis=1), 0.5)
    width = widths[jnp.argmax(clearance)]
    residues = _residues(log_radius, angles, pole_widths > width, alpha, beta)
    integral = _contour(z, alpha, beta, width)
    # With no branch cut the integral is the residue at z or zero, either of which may be far
    # below its rounding error. The difference is zero, but keeps the other two derivatives.
    fixed_alpha, fixed_beta = lax.stop_gradient((alpha, beta))
    difference = integral - _contour(z, fixed_alpha, fixed_beta, width)
    difference -= lax.stop_gradient(difference)  # the two may be rounded differently
    uncut = (alpha == 1) & (beta <= 1) & (beta % 1 == 0)
    inside = uncut & jnp.all(pole_widths <= width)
    pole = jnp.where(inside, z, 1)
    residue = jnp.where(inside, jnp.exp(pole + (1 - fixed_beta) * jnp.log(pole)), 0)
    return jnp.where(uncut, residue + difference, integral) + residues


def _residues(log_radius: Array, angles: Array, outside: Array, alpha: Array, beta: Array) -> Array:
    log_poles = jnp.where(outside, log_radius + 1j * angles, 0)
    exponents = jnp.exp(log_poles) + (1 - beta) * log_poles - jnp.log(alpha)
    size = jnp.where(outside, jnp.exp(exponents.real), 0)
    sine = jnp.sin(exponents.imag)
    imaginary = jnp.where(jnp.isinf(size) & (sine == 0), 0, size) * sine
    return jnp.sum(lax.complex(size * jnp.cos(exponents.imag), imaginary))


def _contour(z: Array, alpha: Array, beta: Array, width: Array) -> Array:
    """The integral along the parabola.

    For large z the value can be far below the integrand, as near alpha = 1. Two terms of the
    expansion in 1 / z are then taken out exactly, which keeps the relative accuracy.
    """
    spacing = jnp.sqrt(_DECAY + width**2 + 3 * jnp.maximum(alpha - beta, 0)) / _NODES
    root = width + 1j * spacing * np.arange(-_NODES, _NODES + 1)
    s, log_s = root**2, 2 * jnp.log(root)
    measure = spacing / np.pi * root * jnp.exp(s)
    power = jnp.exp(alpha * log_s)
    direct = jnp.sum(measure * jnp.exp((alpha - beta) * log_s) / (power - z))
    leading = -(_reciprocal_gamma(beta - alpha) + _reciprocal_gamma(beta - 2 * alpha) / z) / z
    rest = jnp.sum(measure * jnp.exp((3 * alpha - beta) * log_s) / (power - z)) / z / z
    return jnp.where(abs(z) > 4 * (4 * width**2) ** alpha, leading + rest, direct)
