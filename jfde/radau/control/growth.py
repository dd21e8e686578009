"""Keeping steps short enough for the modes that the equation does not damp.

The method damps whatever it steps over. That is right for a stiff decay, but it would hide growth
from a tiny amplitude, or a fast oscillation, from the error estimate and from a second solve too.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.direct import eigenvalues
from jfde.linalg.matrices import Blocks
from jfde.linalg.solver import LARGE
from jfde.radau.newton.matrix import IterationMatrix
from jfde.radau.scheme.dynamics import Dynamics
from jfde.tracing.transforms import when


def resolution(dynamics: Dynamics, strictness: Array) -> Array:
    """The relative error estimate that a growing mode may have. It falls from pass to pass, so
    that the global check sees what is left."""
    rtol, atol = dynamics.tolerance
    return jnp.minimum(jnp.where(rtol > 0, rtol, atol), 1e-5) ** 0.5 * strictness**0.75


def reach(resolution: Array, stages: int) -> Array:
    """The h |s| at which a mode exp(s t) has that estimate."""
    return (resolution * math.perm(2 * stages, stages)) ** (1 / stages)


def sees_all(dynamics: Dynamics) -> bool:
    """Whether the eigenvalues tell every growth."""
    size = len(dynamics.u0)
    if dynamics.delays is not None or dynamics.mass is not None or not dynamics.solver.is_dense:
        return False
    if size == 1:
        return True
    has_one_order = dynamics.derivative is not None and dynamics.derivative.alpha.size == 1
    has_eigenvalues = size <= 2 or (size <= LARGE and _takes_eigenvalues())
    return has_one_order and has_eigenvalues and not dynamics.force.depends_on_time


def time_scale(
    inverse: IterationMatrix, alpha: Array, scale: Array, h: Array, slowest: Array
) -> Array:
    """1 / |s| for the fastest mode exp(s t) whose real part is above `slowest`.

    `scale` is h^alpha.
    """
    solver, jacobian = inverse.solver, inverse.solver.jacobian(inverse.factored)
    if not isinstance(jacobian, Blocks) or solver.mass is not None:
        return jnp.array(jnp.inf)
    if jacobian.n > 2 and solver.size > LARGE:
        return jnp.array(jnp.inf)
    x, y = _eigenvalues(jacobian.scaled(scale))
    order = jnp.maximum(jnp.min(alpha), 1e-3)
    angles, log_sizes = jnp.arctan2(abs(y), x) / order, jnp.log(x * x + y * y) / (2 * order)
    rates = jnp.exp(jnp.minimum(log_sizes, 80)) * (jnp.cos(angles) - 1e-7 * (slowest > 0))
    lasting = (angles < np.pi) & (rates > slowest * h)
    return h * jnp.exp(-jnp.max(jnp.where(lasting, log_sizes, -jnp.inf)))


def _eigenvalues(matrices: Array) -> tuple[Array, Array]:
    """Their real and imaginary parts, which compile to a fraction of what complex numbers do."""
    if matrices.shape[-1] == 1:
        return matrices.ravel(), jnp.zeros(())
    if matrices.shape[-1] == 2:
        (a, b), (c, d) = jnp.moveaxis(matrices, 0, -1)
        discriminant = ((a - d) / 2) ** 2 + b * c
        roots, is_pair = np.array([[1], [-1]]) * jnp.sqrt(abs(discriminant)), discriminant < 0
        return (a + d) / 2 + jnp.where(is_pair, 0, roots), jnp.where(is_pair, roots, 0)
    values = _unless_damped(matrices)
    return values.real, values.imag


def _takes_eigenvalues() -> bool:
    """Of more than two unknowns. On an accelerator they would stall every step."""
    return jax.default_backend() == "cpu"


def _unless_damped(matrices: Array) -> Array:
    """The eigenvalues, or zeros. Gershgorin's discs clear most dissipative systems at no cost."""
    diagonal = jnp.diagonal(matrices, axis1=1, axis2=2)
    reach = jnp.max(diagonal - abs(diagonal) + jnp.sum(abs(matrices), axis=2))
    none = jnp.zeros(diagonal.size, jnp.result_type(matrices, 1j))
    if not _takes_eigenvalues():
        return none
    return when(reach > 1, lambda: lax.map(eigenvalues, jnp.nan_to_num(matrices)).ravel(), none)
