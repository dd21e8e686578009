"""Whether the steps are short enough for the law of a noisy solution.

The damping on the diagonal of `lam` is exact. All other feedback acts on Z only from step to step,
and so misses what Z does within one. Its gain is the spectral radius of that feedback over a step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.result import Status
from jfde.imex.noise.shift import Driver
from jfde.imex.safeguards.runaway import Finding
from jfde.imex.scheme.mesh import Mesh
from jfde.imex.scheme.methods import Method
from jfde.linalg.vectors import irregular

_MOST_GAIN = 0.2  # on average; the variance is then off by up to a tenth
_UNSTABLE_GAIN = 2.0
_SAMPLES = 256


def first_flaw(method: Method, mesh: Mesh, driver: Driver, us: Array) -> Finding:
    """`us` are the values at the equal steps."""
    steps = np.unique(np.linspace(1, mesh.steps, _SAMPLES).round().astype(int))
    scale = _response(method, driver)
    gains = jax.vmap(lambda k, u: _gain(driver, scale, driver.t0 + k * driver.h, u))(
        steps, us[steps]
    )
    gains = jnp.where(jnp.isfinite(gains), gains, 0)
    is_stiff = (jnp.mean(gains) > _MOST_GAIN) | (jnp.max(gains) > _UNSTABLE_GAIN)
    lost = jnp.argmin(jnp.append(jnp.all(jnp.isfinite(us), axis=1), False))
    g = driver.noise(driver.t0 + (lost - 1) * driver.h, us[lost - 1, :: driver.system.width])
    g = driver.system.forcing(abs(g).reshape(len(g), -1).max(axis=1))
    causes = {
        Status.INFINITE_VARIANCE: (lost < len(us)) & jnp.any(driver.is_too_rough & (g > 0)),
        Status.STIFF_NOISE: is_stiff,
        Status.F_NOT_FINITE: (lost < len(us)) & ~jnp.all(jnp.isfinite(g)),
    }
    code = jnp.select(list(causes.values()), list(causes), 0)
    step = jnp.where(
        code == Status.STIFF_NOISE, jnp.asarray(steps)[jnp.argmax(gains > _MOST_GAIN)], lost
    )
    return Finding(code, mesh.node_before(step - 1.0) + 1)


def _response(method: Method, driver: Driver) -> Array:
    """Of each unknown to f over a step: to a slow one, or to one that flips at every step if that
    is more. Strong damping tames the first. Extrapolation enlarges the second."""
    alpha, damping = driver.system.alpha, driver.remainder.damping / driver.masses
    weights = method.weights(alpha, driver.h)
    slow = weights.scale / (1 + weights.scale * damping / 2)
    flips = abs(weights.f_new - weights.f_now + weights.f_old)
    flips /= 1 + alpha + (weights.lam_new - weights.lam_now) * damping
    return jnp.maximum(slow, flips) / abs(driver.masses)


def _gain(driver: Driver, scale: Array, t: Array, u: Array) -> Array:
    of_f, x = jax.linearize(lambda u: driver.system.f(t, u), u)[1], irregular(u.shape) + 0 * u
    sizes, turns = [], 1 if len(u) == 1 else 2 * driver.system.width + 2
    for _ in range(turns):
        sizes.append(jnp.max(abs(x)))
        x = scale * (of_f(x) + driver.remainder(x))
    # The first two turns are left out, as they show the units of the components.
    skipped = min(2, turns - 1)
    return (jnp.max(abs(x)) / sizes[skipped]) ** (1 / (turns - skipped))
