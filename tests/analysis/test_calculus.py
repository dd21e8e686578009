"""The derivative and the integral of samples."""

import jax
import mpmath
import numpy as np
import pytest
from problems import assert_close, differences
from scipy.special import gamma

import jfde

RNG = np.random.default_rng(0)
TS = np.cumsum(10 ** RNG.uniform(-7, 0, 60)) - 3
YS = RNG.normal(size=(60, 2))


def ramps(order):
    """J^order of the interpolant less its first value, as a sum of ramps in many digits."""
    with mpmath.workdps(50):
        ts, ys = (np.vectorize(mpmath.mpf)(x) for x in (TS, YS))
        bends = np.diff(np.diff(ys, axis=0) / np.diff(ts)[:, None], axis=0, prepend=0)
        power = 1 + mpmath.mpf(order)
        shapes = np.array(
            [[(t - knot) ** power if t > knot else 0 for knot in ts[:-1]] for t in ts]
        )
        return (shapes @ bends / mpmath.gamma(1 + power)).astype(float)


@pytest.mark.parametrize("alpha", [0.0, 0.01, 0.5, 0.99, 1.0])
def test_derivative(alpha):
    np.testing.assert_allclose(jfde.derivative(TS, YS, alpha), ramps(-alpha), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("alpha", [0.0, 0.01, 0.5, 1.0, 1.3, 2.0])
def test_integral(alpha):
    exact = ramps(alpha) + YS[0] * (TS[:, None] - TS[0]) ** alpha / gamma(1 + alpha)
    np.testing.assert_allclose(jfde.integral(TS, YS, alpha), exact, rtol=1e-9, atol=1e-10)


def test_many_samples_and_the_slope_in_alpha():
    ts = np.linspace(0, 2, 20001)
    slopes = jax.grad(lambda x: jfde.derivative(ts, ts, x[0])[-1] + jfde.integral(ts, ts, x[1])[-1])
    exact = lambda x: 2 ** (1 - x[0]) / gamma(2 - x[0]) + 2 ** (1 + x[1]) / gamma(2 + x[1])  # noqa: E731
    x = np.array([0.4, 1.3])
    assert_close(slopes(x), differences(exact, x), 1e-8)
