"""Stochastic equations: the law of linear ones exactly, and that of others from seeded paths."""

import collections

import jax
import jax.numpy as jnp
import noisy
import numpy as np
import pytest
from problems import relaxed
from scipy.special import gamma

import jfde
from jfde import Problem, Status

KEY = jax.random.key(0)
OU = Problem(0.75, 0.0, -1.0, noise=0.3)


def paths(problem, steps, count, **options):
    def final(key):
        ys = jfde.solve(problem, 1.0, steps, ts=[1], key=key, **options).ys
        return jax.tree.map(lambda rows: rows[0], ys)

    return jfde.sweep(final, jax.random.split(KEY, count))


@jax.jit
def variance(alpha, lam):
    return noisy.covariance(Problem(alpha, 0.0, lam, noise=1.0))[0][0, 0]


def test_ornstein_uhlenbeck():
    found = [variance(alpha, lam) for lam in (-1.0, -1e3) for alpha in (0.6, 0.75, 0.9)]
    exact = [1.37837466, 0.60602881, 0.46487987, 0.13982317, 0.0063772350, 0.0011085407]
    np.testing.assert_allclose(found, exact, 1e-4)
    assert variance(1.0, -300.0) == pytest.approx(1 / 600, rel=1e-4)


@pytest.mark.slow
def test_langevin():
    problem = jfde.multiterm([2, 0.5], [1, 1], (0.0, 0.0), noise=1.0)
    found = jax.jit(lambda t1: noisy.covariance(problem, t1=t1)[0][0, 0])
    np.testing.assert_allclose([found(1.0), found(10.0)], [0.224740416664, 1.85742657058], 2e-3)


@pytest.mark.slow
def test_a_fast_component_drives_a_slow_one():
    problem = Problem(
        1.0, [0.0, 0], [0, -1e4], lambda t, y, _: y[::-1] * np.array([1, 0]), noise=[[0], [1]]
    )
    assert noisy.covariance(problem)[0][0, 0] == pytest.approx(1e-8, rel=0.01)


@pytest.mark.parametrize(
    ("method", "reads_state"),
    [(jfde.IMEX(1), False), (jfde.FAMM(1), True)],
)
@pytest.mark.slow
def test_property_the_law_is_right_or_refused(method, reads_state):
    found = [noisy.verdict(np.random.default_rng([5, i]), method, reads_state) for i in range(25)]
    counts = collections.Counter(outcome for outcome, _ in found)
    assert set(counts) == {"right", "STIFF_NOISE"} and counts["right"] >= 12, found


@pytest.mark.slow
def test_multiplicative_noise():
    """Each step adds its weights times the value before it, so mean squares have a recursion."""
    problem, squares = Problem(0.75, 1.0, noise=lambda t, y, _: 0.5 * y), [1.0]
    rows = jax.grad(lambda x: noisy.solve_with(x, problem).ys[-1])(jnp.zeros((1024, 2, 1)))
    weights = np.sum(np.asarray(rows) ** 2, axis=(1, 2))
    for k in range(1, 1025):
        squares.append(1 + weights[-k:] @ squares)
    assert squares[-1] == pytest.approx(1.44396585, rel=1e-3)
    found = paths(problem, 64, 20_000) ** 2
    assert abs(found.mean() - 1.44396585) < 3 * found.std() / 20_000**0.5 < 0.1


@pytest.mark.slow
def test_the_strong_and_weak_orders():
    """The scheme's weights on the increments of W give its covariance with the true solution."""
    alpha, strong, weak = 0.75, [], []
    problem, exact = Problem(alpha, 0.0, f=lambda t, y, _: -y, noise=1.0), 0.60602881
    for steps in (64, 256):
        final = lambda draws: noisy.solve_with(draws, problem).ys[-1]  # noqa: E731
        rows, ts = jax.grad(final)(jnp.zeros((steps, 2, 1)))[..., 0], np.linspace(1, 0, steps + 1)
        means = np.diff(relaxed(ts, alpha, -1.0)) * steps**0.5
        strong.append(np.sqrt(exact - 2 * rows[:, 0] @ means + np.sum(rows[:, 0] ** 2)))
        weak.append(abs(np.sum(rows**2) - exact))
    assert np.log(strong[0] / strong[1]) / np.log(4) == pytest.approx(alpha - 0.5, abs=0.03)
    assert np.log(weak[0] / weak[1]) / np.log(4) > 0.95


def test_order_one_is_euler_maruyama_in_itos_sense():
    draws = jax.random.normal(KEY, (64, 2, 1))
    sol = noisy.solve_with(draws, Problem(1.0, 1.0, noise=lambda t, y, _: (1 + t) * y))
    factors = 1 + (1 + np.arange(64) / 64) * draws[:, 0, 0] / 8
    np.testing.assert_allclose(sol.ys[1:], np.cumprod(factors), 1e-6)


@pytest.mark.slow
def test_a_key_gives_one_path_however_it_is_asked_for():
    def path(key, problem=OU, **options):
        return jfde.solve(problem, 1.0, 64, key=key, **options).ys

    keys = jax.random.split(KEY, 3)
    one = path(keys[1])
    same = Problem(0.75, 0.0, -1.0, noise=lambda t, y, g: g + 0 * y, args=0.3)
    for found in (
        jfde.sweep(path, keys)[1],
        path(jax.random.key_data(keys[1])),
        path(keys[1], same),
    ):
        np.testing.assert_allclose(found, one, 0, 1e-12)
    np.testing.assert_allclose(path(keys[1], ts=[1, 0.25]), one[np.array([64, 16])], 0, 1e-12)
    assert abs(path(keys[0]) - one).max() > 0.01


@pytest.mark.slow
def test_long_runs_without_noise_by_fft_and_by_the_march():
    def problem(**noise):
        return Problem(0.6, 1.0, -30.0, lambda t, y, _: jnp.cos(t) - y**3, **noise)

    quiet, plain = (jfde.solve(p, 1.0, 5000, key=KEY).ys for p in (problem(noise=0.0), problem()))
    np.testing.assert_allclose(quiet, plain, 0, 1e-4)
    by_fft, by_march = (
        jfde.solve(problem(noise=g), 1.0, 5000, key=KEY).ys
        for g in (0.1, lambda t, y, _: 0.1 + 0 * y)
    )
    np.testing.assert_allclose(by_fft, by_march, 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 1])
def test_gradients_are_pathwise(power):
    @jax.jit
    def final(x):
        noise = (lambda t, y, _: x[2] * jnp.cos(y)) if power else x[2]
        problem = Problem(x[0], x[3], x[1], lambda t, y, _: jnp.sin(y), noise=noise)
        return jfde.solve(problem, 1.0, 64, key=KEY).ys[-1]

    x = np.array([0.7, -2.0, 0.4, 1.0])
    slopes = [(final(x + h) - final(x - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(final)(x), slopes, 1e-4)


@pytest.mark.slow
def test_a_pytree_with_complex_leaves_and_an_order_above_one():
    alpha, noise = {"x": 1.5, "z": 0.8}, {"x": 1.0, "z": 1j}
    found = paths(Problem(alpha, {"x": 0.0, "z": 0j}, dy0=0.0, noise=noise), 32, 4000)
    for values, order in ((found["x"].real, 1.5), (found["z"].imag, 0.8)):
        assert values.var() == pytest.approx(1 / (2 * order - 1) / gamma(order) ** 2, rel=0.08)
    assert abs(np.corrcoef(found["x"].real, found["z"].imag)[0, 1]) < 0.05


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (lambda x: Problem(0.75, 0.0, f=lambda t, y, _: -1e3 * y, noise=x), Status.STIFF_NOISE),
        (lambda x: Problem(x, 0.0, noise=1.0), Status.INFINITE_VARIANCE),
        (lambda x: Problem(0.6, 0.01, noise=lambda t, y, _: jnp.sqrt(y)), Status.F_NOT_FINITE),
    ],
)
def test_failures(problem, status):
    options = {"key": KEY, "method": jfde.FAMM(1), "throw": False}
    sol = jax.jit(lambda x: jfde.solve(problem(x), 1.0, 64, **options))(0.5)
    assert sol.result == status and np.isnan(sol.ys[-1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Problem(0.5, 0.0, noise=1.0), "variance is infinite"),
        (lambda: Problem([0.4, 0.9], [0, 0], noise=[1, 1]), "variance is infinite"),
        (lambda: jfde.multiterm([0.5, 0.2], [1, 1], [0], noise=1), "variance is infinite"),
        (lambda: Problem(0.9, [0, 0], noise=np.ones((3, 2))), "noise has shape"),
        (lambda: jfde.solve(OU, 1, 64), "needs a random key"),
        (lambda: jfde.solve(OU, 1, 64, key=0), "key must be a JAX random key"),
        (lambda: jfde.solve(OU, 1, 64, key=jax.random.split(KEY)), "single key"),
        (lambda: jfde.solve(OU, 1, key=KEY), "noise needs steps"),
        (lambda: jfde.solve(OU, 1, key=KEY, rtol=1e-3), "with rtol"),
        (lambda: jfde.solve(OU, 1, 64, key=KEY, method=jfde.Radau()), "with method=Radau"),
        (lambda: jfde.solve(Problem(1, 0, noise=1, jumps=[1]), 2, 64, key=KEY), "with jumps"),
        (lambda: jfde.solve(Problem(1, [0, 0], noise=1, mass=np.eye(2)), 1, 9, key=KEY), "mass"),
        (lambda: jfde.delayed(0.9, 1.0, 1.0, noise=1), "with delays"),
        (lambda: jfde.start(OU, 1.0), "no equation with noise"),
        (lambda: jfde.fit(lambda a: Problem(a, 1, noise=1), 0.9, [1, 2], [1, 2]), "with noise"),
        (lambda: jfde.solve(Problem(1, 0, f=lambda *_: np.random.rand()), 1, 9), "noise="),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
