"""The paper's linear stability analysis, for D^alpha y = lam y + f with f = kappa lam y.

With z = lam h^alpha, the scheme has a solution xi^-k wherever history(xi) = z weights(xi), for
the generating functions of its two sides. It is stable if no such xi lies inside the unit circle.
The boundary of the region is therefore part of the curve that z traces as xi goes round it.
"""

import functools
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.imex.history import History
from jfde.imex.solver import IMEX, checked_method
from jfde.imex.window import AdamsMoulton
from jfde.numerics.convolution import Convolution, series_inverse
from jfde.support import drawing, inputs
from jfde.support.inputs import checked_limit
from jfde.support.machine import MAX_BYTES, check_steps, real_dtype
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_LAG = 2**40  # steps of memory: beyond the reciprocal of the least angle below
_COPIES = 16  # of a column that its inversion by FFT holds, roughly


def boundary(alpha: Any, kappa: Any = 0.0, method: AdamsMoulton = IMEX(1)) -> Array:
    """The boundary locus in the plane of z, as a closed curve of complex points from z = 0.

    Where the curve crosses itself, `is_stable` tells which of its loops are stable.
    """
    history, weights = _symbols(*_checked(alpha, kappa, method), method)
    return history / weights


def is_stable(z: Any, alpha: Any, kappa: Any = 0.0, method: AdamsMoulton = IMEX(1)) -> Array:
    """Whether the scheme's solutions stay bounded, for each entry of z = lam h^alpha."""
    return _is_stable(inputs.array("z", z), *_checked(alpha, kappa, method), method)


def contraction_factor(
    alpha: Any,
    lam: Any,
    lipschitz: Any,
    t1: Any,
    steps: int,
    method: AdamsMoulton = IMEX(1),
    *,
    max_bytes: float = MAX_BYTES,
) -> Array:
    """The factor (5.2) for the interval [0, t1]. Below 1, Picard is sure to converge.

    Args:
        alpha: the order.
        lam: a scalar, or the entries of an elementwise `lam`.
        lipschitz: a bound on |df/dy|.
        t1: the length of the interval. The factor of any window within it is no larger.
        steps: the number of steps.
        method: the scheme.
        max_bytes: as for `solve`.
    """
    alpha, _ = _checked(alpha, 0.0, method)
    steps = inputs.count("steps", steps)
    lam = inputs.array("lam", lam)
    if lam.ndim > 1:
        raise ValueError("lam must be a scalar or a vector of elementwise values, not a matrix.")
    t1, lipschitz = inputs.real_scalar("t1", t1), inputs.real_scalar("lipschitz", lipschitz)
    if not is_traced(t1) and t1 <= 0:
        raise ValueError(f"t1 is the length of the interval, so it must be positive, not {t1}.")
    if not is_traced(lipschitz) and lipschitz < 0:
        raise ValueError(f"lipschitz bounds |df/dy|, so it cannot be negative. Pass {-lipschitz}.")
    needed = _COPIES * steps * lam.size * real_dtype().itemsize
    check_steps(needed, checked_limit(max_bytes))
    return _response(alpha, lam, t1 / steps, steps, method) * abs(lipschitz)


def plot(
    alphas: Any,
    kappa: Any = 0.0,
    method: AdamsMoulton = IMEX(1),
    *,
    limits: tuple[float, float, float, float] = (-3.0, 3.0, -3.0, 3.0),
    path: drawing.Path | None = None,
) -> "Figure":
    """Shade the stable region for each of `alphas`, within (left, right, bottom, top)."""
    z = np.linspace(*limits[:2], 241) + 1j * np.linspace(*limits[2:], 241)[:, None]
    regions = {
        rf"$\alpha$ = {alpha:g}": (
            is_stable(z, alpha, kappa, method),
            boundary(alpha, kappa, method),
        )
        for alpha in np.atleast_1d(alphas)
    }
    title = rf"{type(method).__name__}({method.p}), $\kappa$ = {kappa:g}: stable where shaded"
    return drawing.stability_regions(z, regions, title, path)


def _checked(alpha: Any, kappa: Any, method: AdamsMoulton) -> tuple[Any, Any]:
    checked_method(method)
    alpha, kappa = inputs.real_scalar("alpha", alpha), inputs.array("kappa", kappa)
    if not is_traced(alpha) and not 0 < alpha <= 1:
        raise ValueError(f"alpha must lie in (0, 1], not {alpha}.")
    if kappa.ndim:
        raise ValueError("kappa must be a single number. For several values use jax.vmap.")
    return alpha, kappa


@functools.cache
def _circle_offsets() -> np.ndarray:
    """1 - xi round the unit circle, crowded at xi = 1, where the locus leaves 0 like a power."""
    upper = np.concatenate(
        [[0], np.geomspace(1e-11, 0.05, 256), np.linspace(0.05, np.pi, 1024)[1:]]
    )
    return -np.expm1(1j * np.concatenate([upper, -upper[-2::-1]]))


@compiled
def _symbols(alpha: Array, kappa: Array, method: AdamsMoulton) -> tuple[Array, Array]:
    """The generating functions of both sides of the scheme, round the unit circle."""
    offsets = _circle_offsets()
    xi, step = 1 - offsets, method.weights(alpha, 1.0)
    history = History(alpha[None], method.p, _LONGEST_LAG).symbol(offsets)[:, 0]
    on_f = step.f_new + step.f_now * xi + step.f_old * xi**2
    return history, step.lam_new + step.lam_now * xi + kappa * on_f


@compiled
def _is_stable(z: inputs.Numbers, alpha: Array, kappa: Array, method: AdamsMoulton) -> Array:
    history, weights = _symbols(alpha, kappa, method)

    def has_no_root(z: Array) -> Array:
        """By the argument principle: the characteristic function does not wind round zero."""
        values = history - z * weights
        turns = jnp.sum(jnp.angle(values[1:] * values[:-1].conj())) / (2 * jnp.pi)
        return abs(turns) < 0.5

    stable = lax.map(has_no_root, z.ravel(), batch_size=256).reshape(z.shape)
    return stable | (z == 0)


@compiled
def _response(alpha: Array, lam: Any, step: Any, steps: int, method: AdamsMoulton) -> Array:
    """The largest row sum of the Toeplitz matrix that takes f to y."""
    weights = method.weights(alpha, step)
    within = History(alpha[None], method.p, steps).coefficients(steps).within

    def column(*entries: Array) -> Array:
        return jnp.pad(jnp.stack(entries), (0, steps))[:steps, None]

    left = jnp.diff(within, axis=0, prepend=0) - column(weights.lam_new, weights.lam_now) * lam
    on_f = column(weights.f_new, weights.f_now, weights.f_old)
    response = Convolution(on_f, jnp.isrealobj(lam))(series_inverse(left))
    return jnp.max(jnp.sum(abs(response), axis=0))
