"""The adaptive method under grad, jvp and vmap."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import assert_close, differences, relaxed

import jfde
from jfde import Problem

FRACTIONS = np.array([1, 0.01, 0.5])


def solve(problem, t1=None, **options):
    return jfde.solve(problem, t1, method=jfde.Radau(), **{"rtol": 1e-9} | options)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_every_kind_of_input(mode):
    def solved(x):
        alpha, lam, y0, t1, t0, arg, closed = x
        problem = Problem(alpha, y0, lam, lambda t, y, a: (a + closed) * y, arg)
        return solve(problem, t0=t0, ts=t1 * FRACTIONS).ys

    def exact(x):
        return x[2] * relaxed(x[3] * FRACTIONS - x[4], x[0], x[1] + x[5] + x[6])

    x = np.array([0.6, -2.0, 1.1, 2.0, -0.05, 0.3, -0.7])
    np.testing.assert_allclose(jax.jit(mode(solved))(x), differences(exact, x), rtol=1e-6)


@pytest.mark.slow
def test_outside_jit_a_failure_raises_and_a_result_can_be_read():
    def final(y0):
        sol = solve(Problem(1.0, y0, f=lambda t, y, _: y**2), 2.0)
        assert sol.success and "succe" in sol.result.message.lower()
        return sol.evaluate(1.0)

    assert jax.grad(final)(0.25) == pytest.approx(0.75**-2, rel=1e-9)
    with pytest.raises(jfde.SolveError, match="t = 1"):
        jax.grad(final)(1.0)


def test_a_solution_at_rest():
    """Its derivative oscillates, so steps that suit the solution alone are far too long."""

    def final(y0):
        return solve(Problem(1.0, jnp.stack([y0, 0]), [[0, 9], [-9, 0]]), 30.0).ys[-1, 0]

    assert jax.jit(jax.grad(final))(0.0) == pytest.approx(np.cos(270), abs=1e-6)


@pytest.mark.slow
def test_many_inputs_by_the_adjoint_from_few_checkpoints(monkeypatch):
    monkeypatch.setattr("jfde.radau.adjoint._SLOTS", (6, 6))
    rates, weights = -np.geomspace(0.1, 100, 20), np.arange(60.0).reshape(3, 20)

    def loss(y0, lam, t1):
        return jnp.sum(weights * solve(Problem(0.7, y0, lam), ts=t1 * FRACTIONS).ys)

    def exact(x):
        return np.sum(weights * x[:20] * [relaxed(t, 0.7, x[20:40]) for t in x[40] * FRACTIONS])

    point = (np.linspace(0, 1, 20), rates, 2.0)
    expected = differences(exact, np.hstack(point))
    assert_close(np.hstack(jax.jit(jax.grad(loss, (0, 1, 2)))(*point)), expected, 1e-6)
    slope = jax.jit(lambda *x: jax.jvp(loss, x, x)[1])(*point)
    assert slope == pytest.approx(expected @ np.hstack(point), rel=1e-6)


@pytest.mark.slow
def test_second_derivatives_in_reverse_twice():
    def final(x):
        return solve(Problem(x[0], 1, x[1]), ts=[1.0]).ys[0]

    x = np.array([0.5, -1.0])
    expected = differences(lambda x: differences(lambda x: relaxed(1.0, *x), x, 1e-3), x, 1e-3)
    assert_close(jax.jit(jax.jacrev(jax.grad(final)))(x), expected, 1e-5)


def member(y0, rate):
    sol = solve(Problem(1.0, y0, f=lambda t, y, _: rate * y**2), ts=[2.0], throw=False)
    return sol.ys[0], sol.success


@pytest.mark.slow
def test_a_failed_member_spoils_no_other():
    def total(starts, rate):
        values, success = jax.vmap(member, (0, None))(starts, rate)
        return jnp.sum(jnp.where(success, values, 0)), success

    starts = np.array([0.1, 5.0, 0.3])
    (by_start, by_rate), success = jax.jit(jax.grad(total, (0, 1), has_aux=True))(starts, 1.0)
    gains = np.where(success, (1 - 2 * starts) ** -2.0, 0)
    assert success.tolist() == [True, False, True]
    np.testing.assert_allclose([*by_start, by_rate], [*gains, 2 * starts**2 @ gains], rtol=1e-6)


def test_a_sweep_over_orders_and_tolerances():
    def solved(p):
        return solve(Problem(p[0], 1, -1), 1.0, steps=4, rtol=p[1], throw=False)

    alphas, rtols = np.array([0.3, 0.6, 1.5]), np.array([1e-3, 1e-10, 1e-6])
    sol = jfde.sweep(solved, (alphas, rtols))
    assert list(sol.result) == [0, 0, jfde.Status.INVALID_INPUT]
    assert sol.stats["steps"][0] < sol.stats["steps"][1]
    for i in range(2):
        assert abs(sol.evaluate(0.3)[i] / relaxed(0.3, alphas[i], -1.0) - 1) < rtols[i]


def test_lowers_for_cuda_without_callbacks():
    def loss(alpha):
        return solve(problems.system(alpha, problems.STIFF), 1.0, throw=False).ys[-1].sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(0.5)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
