"""Coefficients and correction weights against mpmath."""

import direct
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jfde.imex.corrections import extrapolation_defect, hyp2f1, integral_defect
from jfde.imex.history import History
from jfde.imex.mesh import graded_mesh
from jfde.linalg.direct import invert
from jfde.tracing.transforms import standard_arithmetic

LAGS = np.array([0, 1, 2, 7, 31, 32, 33, 1000, 12345, 10**5, 10**6])
COUNT = 10**6 + 1
ORDERS = [0.01, 0.3, 0.5, 0.99]


@jax.jit
@standard_arithmetic()
def tables(alpha, s):
    a, b = History(alpha[None], 1, COUNT).lag_weights(COUNT)
    integral = integral_defect(alpha, s, 1, COUNT)
    extrapolation = extrapolation_defect(s, 1, COUNT)
    return [table[LAGS, 0] for table in (a, b, integral, extrapolation)]


@pytest.mark.parametrize("alpha", ORDERS)
def test_tables_do_not_cancel(alpha):
    a, b, integral, extrapolation = tables(jnp.array(alpha), jnp.array([0.6]))
    lags = LAGS.tolist()
    expected = np.array([direct.history_coefficients(alpha, lag) for lag in lags], float)
    np.testing.assert_allclose(a, expected[:, 0], rtol=2e-11)
    np.testing.assert_allclose(b, expected[:, 1], rtol=5e-10)
    defects = [float(direct.integral_defect(alpha, 1, 0.6, k)) for k in lags]
    np.testing.assert_allclose(integral, defects, rtol=1e-7)
    defects = [float(direct.extrapolation_defect(1, 0.6, k)) for k in lags]
    np.testing.assert_allclose(extrapolation, defects, rtol=1e-10)


def test_order_one_has_no_history():
    a, b, *_ = tables(jnp.array(1.0), jnp.array([0.6]))
    assert np.max(np.abs([a, b])) < 1e-14


@pytest.mark.parametrize("alpha", [*ORDERS, 1.0])
@standard_arithmetic()
def test_gauss_jacobi_hypergeometric(alpha):
    z = np.array([-1, -0.5, -0.01])
    for a in (alpha - 2, -0.3, 0.7):
        value = hyp2f1(jnp.array(a), jnp.array(alpha), jnp.asarray(z))
        np.testing.assert_allclose(value, [float(mp.hyp2f1(a, 1, alpha + 1, x)) for x in z], 1e-13)


@pytest.mark.parametrize("n", [1, 2, 9, 20])
def test_batched_inverse_and_its_derivative(n):
    rng = np.random.default_rng(n)
    matrices = rng.normal(size=(3, 4, n, n)) + 1j * rng.normal(size=(3, 4, n, n))
    matrices[..., 0, 0] *= n == 1  # needs pivoting
    np.testing.assert_allclose(jax.vmap(invert)(matrices), np.linalg.inv(matrices), atol=1e-10)
    ours, lapack = (jax.grad(lambda m, f=f: f(m).real.sum()) for f in (invert, jnp.linalg.inv))
    np.testing.assert_allclose(jax.vmap(ours)(matrices), lapack(matrices), atol=1e-8)


def test_graded_meshes_hold_the_requested_grid():
    for steps in [1, 2, 15, 17, 65537, *np.random.default_rng(0).integers(1, 20000, 30).tolist()]:
        mesh = graded_mesh(steps)
        sizes = np.repeat(mesh.sizes, [*mesh.levels, mesh.steps - mesh.handover])
        positions = np.cumsum([0, *sizes])
        assert all(count % mesh.block == 0 for count in mesh.levels)
        assert np.isin(np.arange(steps + 1) * mesh.stride, positions).all()
        assert positions[-1] == steps * mesh.stride
