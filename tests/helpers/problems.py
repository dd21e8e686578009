"""Equations with known answers. Each f is defined once, so that tests share compiled solves."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pymittagleffler
from jax.scipy.special import gamma
from scipy.special import rgamma

from jfde import Problem, multiterm


def mittag_leffler(z, alpha, beta=1.0):
    """An oracle from outside the project."""
    value = pymittagleffler.mittag_leffler(np.asarray(z, complex), float(alpha), float(beta))
    return value if np.iscomplexobj(z) else np.real(value)


def relaxed(ts, alpha, lam):
    return mittag_leffler(lam * np.asarray(ts) ** alpha, alpha)


def error(ys, exact):
    return float(np.max(np.abs(np.asarray(ys) - np.asarray(exact))))


def relative_error(ys, exact):
    return float(np.max(np.abs(np.asarray(ys) / np.asarray(exact) - 1)))


def caputo_of_power(t, power, alpha):
    return gamma(power + 1.0) / gamma(power + 1 - alpha) * t ** (power - alpha)


def linear(t, y, rho):
    return rho * y


def _oscillator(t, y, args):
    return 0.01 * y * (1 - y**2) + 2 * jnp.cos(2 * jnp.pi * t)


def oscillator(alpha=0.5):
    return Problem(alpha, 1.0, -1.0, _oscillator)


def brusselator_rates(t, state, args):
    x, y = state
    return jnp.stack([1 - 4 * x + x**2 * y, 3 * x - x**2 * y])


def brusselator(alpha=0.8):
    return Problem(alpha, [1.2, 2.8], f=brusselator_rates)


# Three unrelated methods agree on it to 3e-12. `volterra.py` is checked against it too.
BRUSSELATOR_AT_50 = np.array([0.583915728343, 3.702645990831])


def _dff(t, y, a):
    forcing = caputo_of_power(t, 8, a) - 3 * caputo_of_power(t, 4 + a / 2, a) + 2.25 * gamma(a + 1)
    return forcing + (1.5 * t ** (a / 2) - t**4) ** 3 - y**1.5


def dff(alpha):
    """The example of Diethelm, Ford and Freed."""
    return Problem(alpha, 0.0, f=_dff, args=alpha)


def dff_exact(t, a):
    return t**8 - 3 * t ** (4 + a / 2) + 2.25 * t**a


MILD = (
    np.array([[-1, 0, 0.001], [-0.0005, -0.0008, -0.0002], [0.001, 0, -0.001]]),
    np.array([[-0.006, 0, 0.002], [-0.001, -0.002, 0], [0, -0.005, -0.008]]),
)
STIFF = (
    np.array([[-10000, 0, 1], [-0.05, -0.08, -0.2], [1, 0, -1]]),
    np.array([[-0.6, 0, 0.2], [-0.1, -0.2, 0], [0, -0.5, -0.8]]),
)
_AMPLITUDES = np.array([[0.5, 0.8], [1, 1], [1, 1]])


def _system_powers(a):
    return jnp.array([[a, 2 * a], [1 + a, 5 * a], [2, 2 + a]])


def system_exact(t, a):
    return 1 + jnp.sum(_AMPLITUDES * t ** _system_powers(a), axis=1)


def _system(t, y, args):
    a, P, S = args
    derivative = jnp.sum(_AMPLITUDES * caputo_of_power(t, _system_powers(a), a), axis=1)
    return S @ y + derivative - (P + S) @ system_exact(t, a)


def system(alpha, matrices):
    """The three-component example of Cao et al."""
    return Problem(alpha, np.ones(3), matrices[0], _system, (alpha, *matrices))


def cubic_exact(t, alpha):
    return 1 + t**alpha - t**2


def _cubic(t, y, args):
    alpha, k = args
    derivative = gamma(alpha + 1) - caputo_of_power(t, 2, alpha)
    return derivative - k * (y**3 - cubic_exact(t, alpha) ** 3)


def cubic(alpha, k):
    """A manufactured solution with df/dy near -3k."""
    return Problem(alpha, 1.0, f=_cubic, args=(alpha, k))


def run_python(code, *arguments, **environment):
    """Run code in a fresh interpreter and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    return done


UNDAMPED = (
    np.array(
        [
            [41, 41, -38, 40, -2],
            [-79, 81, 2, 0, -2],
            [20, -60, 20, -20, -8],
            [-22, 58, -24, 20, -4],
            [1, 1, -2, -4, -2],
        ]
    )
    / 8
)
# E_0.5(A sqrt(20)) y0, by the eigenvectors of A.
UNDAMPED_AT_20 = np.array(
    [-2.95226538219, -1.69706683033, 4.33367167249, 0.39679264021, -1.31791366561]
)


def _three_orders(t, state, args):
    x, y, z = state
    first = (((y - 0.5) * (z - 0.3)) ** (1 / 6) + jnp.sqrt(t)) / np.sqrt(np.pi)
    return jnp.stack([first, gamma(2.2) * (x - 1), gamma(2.8) / gamma(2.2) * (y - 0.5)])


def three_orders():
    """Xue's example, whose Jacobian is infinite at t = 0."""
    return Problem([0.5, 0.2, 0.6], [1, 0.5, 0.3], f=_three_orders)


def three_orders_exact(t):
    return np.stack([1 + t, 0.5 + t**1.2, 0.3 + t**1.8], axis=-1)


def six_terms():
    orders, coefficients = [3, 2.5, 2, 1, 0.5, 0], [1, 1, 1, 4, 1, 4]
    return multiterm(orders, coefficients, (1, 1, -1), lambda t, y, _: 6 * jnp.cos(t))


def allen_cahn(points):
    def reaction(t, modes, args):
        u = jnp.fft.irfft(modes)
        return jnp.fft.rfft(u - u**3)

    x = np.linspace(0, 2 * np.pi, points, endpoint=False)
    modes = np.fft.rfft(0.5 * np.sin(x) + 0.2 * np.cos(3 * x))
    return Problem(0.7, modes, -0.1 * np.arange(len(modes)) ** 2, reaction)


def since(ts, start):
    return np.maximum(np.asarray(ts) - start, 0)


def infused(ts, start=32.0, length=1 / 12, alpha=0.8):
    """D^alpha y = -0.1 y + u from 0, with u = 1 / length for that long."""
    before, after = (relaxed(since(ts, t), alpha, -0.1) for t in (start, start + length))
    return 10 / length * (after - before)


def dosed(ts, times, doses, alpha=0.8, rate=0.1):
    pairs = zip(times, np.broadcast_to(doses, len(times)), strict=True)
    return sum(d * (ts >= t) * relaxed(since(ts, t), alpha, -rate) for t, d in pairs)


def lagging(ts, alpha, gain, delay, terms=60):
    """D^alpha y = gain y(t - delay), with y = 1 up to t = 0."""
    k = np.arange(terms)[:, None]
    return np.sum(gain**k * since(ts, (k - 1) * delay) ** (alpha * k) * rgamma(alpha * k + 1), 0)


def differences(function, x, h=1e-5):
    """Central differences, with the input's axis last."""
    steps = h * np.eye(len(x))
    return np.stack([(function(x + dx) - function(x - dx)) / (2 * h) for dx in steps], axis=-1)


def assert_close(actual, expected, rtol):
    assert error(actual, expected) <= rtol * np.max(np.abs(expected))
