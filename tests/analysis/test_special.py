"""The Mittag-Leffler function against mpmath and closed forms."""

import jax
import mpmath as mp
import numpy as np
import problems
import pytest

import jfde


def reference(z, alpha, beta):
    """The series in as many digits as it needs, or far out the asymptotic expansion."""
    z, alpha, beta = mp.mpc(z), mp.mpf(alpha), mp.mpf(beta)
    radius = abs(z) ** (1 / alpha)
    if radius < 100:
        with mp.workdps(int(40 + radius)):
            terms = range(int((4 * radius + 40) / alpha))
            return complex(mp.fsum(z**k * mp.rgamma(alpha * k + beta) for k in terms))
    with mp.workdps(40):
        value = -mp.fsum(z**-k * mp.rgamma(beta - alpha * k) for k in range(1, int(60 / alpha)))
        for angle in ((mp.arg(z) + 2 * mp.pi * j) / alpha for j in (-1, 0, 1)):
            pole = radius * mp.expj(angle)
            if -mp.pi < angle <= mp.pi and pole.real > -1000:
                value += mp.exp(pole) * pole ** (1 - beta) / alpha if pole.real < 600 else mp.inf
        return complex(value)


def test_property_relative_error():
    rng, cases = np.random.default_rng(1), []
    while len(cases) < 400:
        alpha = rng.choice([rng.uniform(0.05, 2), rng.choice([0.5, 0.999, 1, 1.001, 2])])
        beta = rng.choice([1, alpha, 2, rng.uniform(-2, 8)])
        direction = rng.choice([-1, 1, np.exp(1j * rng.uniform(-np.pi, np.pi))])
        z = direction * 10 ** rng.uniform(-1, rng.choice([1, 2, 6]))
        if np.isfinite(value := reference(z, alpha, beta)) and abs(value) > 1e-290:
            cases.append((z, alpha, beta, value))
    z, alpha, beta, expected = map(np.array, zip(*cases, strict=True))
    np.testing.assert_allclose(jfde.mittag_leffler(z, alpha, beta), expected, rtol=1e-10)


def test_known_values_and_limits():
    z = [-28, -1, -10 * 5**0.6, -700, 0, -np.inf, 1e6, -1e300]
    alpha = [0.5, 0.125, 0.6, 1, 0.3, 0.5, 0.5, 0.5]
    published = [0.020136801964214277, 0.48195208153504835, 0.017402877449557266]
    value = jfde.mittag_leffler(z, alpha)
    assert value.dtype == np.float64
    expected = [*published, np.exp(-700), 1, 0, np.inf, 1e-300 / np.sqrt(np.pi)]
    np.testing.assert_allclose(value, expected, rtol=1e-12)


def test_derivatives_in_all_arguments():
    points = np.array(
        [
            [0, 0.5, 1],
            [-0.3, 0.7, 1.2],
            [-5, 1, 1],
            [-80, 1, 1],
            [3, 0.8, 2],
            [-30, 1.9, 0.5],
            [-1e4, 0.5, 1],
        ]
    )
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: jfde.mittag_leffler(*x))))(points)
    for point, slope in zip(points, slopes, strict=True):
        steps = 1e-6 * np.eye(3)
        expected = [(reference(*point + h) - reference(*point - h)).real / 2e-6 for h in steps]
        assert problems.error(slope, expected) < 1e-7 * np.max(np.abs(expected))


def test_order_out_of_range():
    with pytest.raises(ValueError, match="alpha must lie"):
        jfde.mittag_leffler(1.0, 2.5)
