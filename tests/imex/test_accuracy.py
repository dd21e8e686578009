"""Answers with default arguments, on mild and hard problems."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import error, relative_error, relaxed
from scipy.special import erfcx, gamma, rgamma

import jfde

ORDERS = [0.1, 0.2, 0.25, 1 / 3, 0.4999999, 0.5, 2 / 3, 0.9, 0.99, 1.0]


@pytest.mark.parametrize("alpha", ORDERS)
def test_relaxation(alpha):
    sol = jfde.solve(jfde.Problem(alpha, 1.0, -1.0), 5.0, 4096)
    np.testing.assert_allclose(sol.ts, np.linspace(0, 5, 4097), atol=1e-14)
    assert error(sol.ys, relaxed(sol.ts, alpha, -1.0)) < 1e-6
    assert sol.success and sol.result == jfde.Status.SUCCESS
    assert sol.stats["picard_iterations"] > 0 and sol.stats["marched_windows"] == 0


def cosine(t, y, args):
    return jnp.cos(t)


@pytest.mark.parametrize("alpha", ORDERS)
def test_smooth_forcing(alpha):
    sol = jfde.solve(jfde.Problem(alpha, 1.0, -1.0, cosine), 5.0, 4096)
    t = np.asarray(sol.ts)[1::15]
    # The inverse Laplace transform along Talbot's contour.
    angle = (np.arange(40) + 0.5) * np.pi / 40
    s = 8 * angle * (1 / np.tan(angle) + 1j) / t[:, None]
    ds = 8 * (1 / np.tan(angle) - angle / np.sin(angle) ** 2 + 1j) / t[:, None]
    transform = (s ** (alpha - 1) + s / (s**2 + 1)) / (s**alpha + 1)
    exact = np.mean((np.exp(s * t[:, None]) * transform * ds).imag, axis=1)
    assert error(sol.ys[1::15], exact) < 5e-6


def test_a_million_steps_have_no_floor():
    sol = jfde.solve(jfde.Problem(0.5, 1.0, -1.0), 5.0, 2**20)
    assert error(sol.ys, erfcx(np.sqrt(sol.ts))) < 1e-9


@pytest.mark.parametrize("lam", [-1e3, -1e6])
@pytest.mark.parametrize("alpha", [0.25, 0.5, 0.75, 0.9, 0.99])
def test_stiff_layer(alpha, lam):
    sol = jfde.solve(jfde.Problem(alpha, 1.0, lam), 1.0, 4096)
    assert relative_error(sol.ys, relaxed(sol.ts, alpha, lam)) < (1e-4 if alpha <= 0.9 else 1e-3)


@pytest.mark.parametrize("alpha", [0.5, 0.99, 1.0])
def test_a_layer_thinner_than_the_finest_step_is_damped(alpha):
    sol = jfde.solve(jfde.Problem(alpha, 1.0, -1e14), 1.0, 4096)
    assert error(sol.ys[1:], rgamma(1 - alpha) / (1e14 * sol.ts[1:] ** alpha)) < 1e-11


def test_growth():
    sol = jfde.solve(jfde.Problem(0.8, 1.0, 1.0), 20.0, 2**14)
    assert relative_error(sol.ys, relaxed(sol.ts, 0.8, 1.0)) < 1e-4
    assert sol.ys[-1] == pytest.approx(606456494.244, rel=1e-4)


def test_brusselator_falls_back_to_the_march():
    sol = jfde.solve(problems.brusselator(), 50.0, 2**16)
    assert error(sol.ys[-1], problems.BRUSSELATOR_AT_50) < 2e-4
    assert sol.stats["marched_windows"] > 0


def polynomial(t, y, c):
    return c[0] * y + c[1] * y**2 + c[2] * y**3


def predictor_corrector(alpha, y0, c, t1, steps):
    """The scheme of Diethelm, Ford and Freed, as an independent answer."""
    k, scale = np.arange(steps + 2.0), (t1 / steps) ** alpha / gamma(alpha + 2)
    rectangle, trapezoid = (alpha + 1) * np.diff(k**alpha), np.diff(k ** (alpha + 1), 2)
    fs = np.full(steps + 1, polynomial(0, y0, c))
    for n in range(steps):
        guess = y0 + scale * rectangle[: n + 1] @ fs[n::-1]
        first = (n ** (alpha + 1) - (n - alpha) * (n + 1) ** alpha) * fs[0]
        y = y0 + scale * (polynomial(0, guess, c) + first + trapezoid[:n] @ fs[n:0:-1])
        fs[n + 1] = polynomial(0, y, c)
    return y


@pytest.mark.parametrize(
    ("alpha", "y0", "c", "t1"),
    [(0.8, 0.1, (1.0, -1.0, 0.0), 20.0), (0.5, 2.0, (-1.0, 0.0, -1.0), 10.0)],
)
def test_logistic_and_cubic(alpha, y0, c, t1):
    sol = jfde.solve(jfde.Problem(alpha, y0, f=polynomial, args=c), t1, 4096)
    assert abs(sol.ys[-1] - predictor_corrector(alpha, y0, c, t1, 16000)) < 2e-5


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.9])
def test_dff(alpha):
    sol = jfde.solve(problems.dff(alpha), 1.0, 4096)
    assert error(sol.ys, problems.dff_exact(sol.ts, alpha)) < 1e-5


def test_stiff_system():
    sol = jfde.solve(problems.system(0.5, problems.STIFF), 1.0, 4096)
    assert error(sol.ys, jax.vmap(lambda t: problems.system_exact(t, 0.5))(sol.ts)) < 1e-5


def test_stiffness_in_f():
    sol = jfde.solve(problems.cubic(0.3, 3e3), 1.0, 4096, method=jfde.FAMM(1))
    assert error(sol.ys, problems.cubic_exact(sol.ts, 0.3)) < 1e-5


@pytest.mark.parametrize("method", [jfde.IMEX(0), jfde.IMEX(1), jfde.FAMM(0), jfde.FAMM(1)])
def test_each_method_has_its_order(method):
    problem = jfde.Problem(0.5, 1.0, -0.6, problems.linear, -0.4)
    solutions = [jfde.solve(problem, 2.0, steps, method=method) for steps in (128, 512)]
    coarse, fine = (error(sol.ys, erfcx(np.sqrt(sol.ts))) for sol in solutions)
    assert np.log2(coarse / fine) / 2 == pytest.approx(method.order, abs=0.2)


def test_engines_agree():
    marched = jfde.solve(problems.oscillator(), 50.0, 10007, engine=jfde.March())
    iterated = jfde.solve(problems.oscillator(), 50.0, 10007, engine=jfde.Picard())
    assert error(marched.ys, iterated.ys) < 1e-10
    assert marched.stats["picard_iterations"] == 0
    assert marched.ys[-1] == pytest.approx(0.592077, abs=5e-4)


def test_f_may_be_singular_at_t0():
    problem = jfde.Problem(0.5, 0.0, f=lambda t, y, _: problems.caputo_of_power(t - 2, 0.3, 0.5))
    sol = jfde.solve(problem, 3.0, 1024, t0=2.0)
    assert error(sol.ys, (sol.ts - 2) ** 0.3) < 1e-5
