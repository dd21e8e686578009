"""Derivatives of the solve, alone and in batches."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import assert_close, differences, relaxed

import jfde


def everything(x, **options):
    """A loss that depends on each kind of input."""
    alpha, lam, y0, t1, arg, closed = x
    problem = jfde.Problem(alpha, y0, lam, lambda t, y, a: a * jnp.sin(t) - closed * y**3, arg)
    sol = jfde.solve(problem, t1, 300, **options)
    return jnp.mean(sol.ys**2) + sol.evaluate(0.77)


POINT = np.array([0.6, -2.0, 1.1, 2.03, 0.7, 0.2])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"engine": jfde.March(), "method": jfde.FAMM(1), "ts": [1e-4, 0.3, 1.5]},
        {"engine": jfde.Picard(window=128), "corrections": jfde.Corrections((0.6, 1.2))},
    ],
    ids=["default", "march-famm-ts", "picard-corrections"],
)
@pytest.mark.slow
def test_forward_reverse_and_differences_agree(options):
    loss = functools.partial(everything, **options)
    reverse = jax.jit(jax.grad(loss))(POINT)
    # With `ts` the slope in t1 is all but zero, so it is judged on the scale of the others.
    np.testing.assert_allclose(reverse, differences(jax.jit(loss), POINT), rtol=1e-6, atol=1e-9)
    if not options:
        np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(POINT), reverse, rtol=1e-9)


@jax.jit
def relaxation_slopes(x):
    return jax.jacfwd(lambda x: jfde.solve(jfde.Problem(x[0], 1, x[1]), 2, 4096).ys[64::448])(x)


@pytest.mark.parametrize("lam", [-1.0, -1e3])
def test_derivatives_of_the_mittag_leffler_solution(lam):
    ts = np.linspace(0, 2, 4097)[64::448]
    for alpha in [1 / 4, 1 / 2, 2 / 3, *np.linspace(0.1, 1, 200)]:
        x = np.array([alpha, lam])
        expected = differences(lambda x: relaxed(ts, *x), x, 1e-4)
        actual = relaxation_slopes(x)
        assert_close(actual[:, 0], expected[:, 0], 1e-3)
        if (alpha, lam) != (1, -1e3):  # where y itself underflows
            assert_close(actual[:, 1], expected[:, 1], 1e-3)


@pytest.mark.slow
def test_hessian():
    def loss(x):
        return jfde.solve(jfde.Problem(x[0], 1, x[1] / 2, problems.linear, x[1] / 2), 1, 512).ys[-1]

    x = np.array([0.5, -1.0])
    expected = differences(lambda x: differences(lambda x: relaxed(1.0, *x), x, 1e-3), x, 1e-3)
    assert_close(jax.jit(jax.hessian(loss))(x), expected, 1e-3)


@pytest.mark.slow
def test_where_picard_fails():
    def final(x):
        sol = jfde.solve(problems.brusselator(x[0]), 20, 4096)
        return sol.ys[-1, 0], sol.stats["marched_windows"]

    x = np.array([0.8])
    slope, marched = jax.jit(jax.grad(final, has_aux=True))(x)
    value = jax.jit(final)
    assert marched > 0
    np.testing.assert_allclose(slope, differences(lambda x: value(x)[0], x, 1e-6), rtol=1e-6)


@pytest.mark.slow
def test_complex_problem_with_a_network_that_is_not_holomorphic():
    network = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))

    def loss(x):
        own = eqx.tree_at(lambda n: n.layers[-1].bias, network, x[2:])
        problem = jfde.Problem(x[0], [1 + 0j], -1 + 1j * x[1], lambda t, y, n: n(abs(y)) * y, own)
        return jfde.solve(problem, 2, 200).ys[-1, 0].imag

    x = np.array([0.7, 2.0, -0.3])
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(x), differences(jax.jit(loss), x), rtol=1e-6)


def test_an_infinite_slope_in_t_does_no_harm():
    def final(alpha):
        problem = jfde.Problem(alpha, 0.0, f=lambda t, y, _: jnp.sqrt(t))
        return jfde.solve(problem, 1, 256, corrections=None).ys[-1]

    exact = jax.grad(lambda alpha: problems.caputo_of_power(1.0, 0.5, -alpha))(0.6)
    assert abs(jax.jvp(final, (0.6,), (1.0,))[1] - exact) < 1e-3


def test_a_failed_tangent_solve_is_not_a_number():
    problem = jfde.Problem(0.5, 0.0, f=lambda t, y, _: jnp.sqrt(abs(y)))
    final = lambda y0: jfde.solve(eqx.tree_at(lambda p: p.y0, problem, y0), 1, 64).ys[-1]  # noqa: E731
    assert not np.isfinite(jax.jvp(final, (0.0,), (1.0,))[1])
