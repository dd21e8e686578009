"""Delays, a varying order and measured inputs."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import differences, error, lagging, mittag_leffler, relaxed, since
from scipy.special import rgamma

import jfde
from jfde import Problem, Signal, Status


def solve(problem, t1=None, **options):
    return jfde.solve(problem, t1, **{"rtol": 1e-8} | options)


def lag(alpha, delay):
    return jfde.delayed(alpha, 1.0, delay, f=lambda t, y, lagged, _: -lagged[0])


def test_published_values():
    """The sums over k of (-1)^k (t - k + 1)^(0.8 k) / Gamma(0.8 k + 1), by the method of steps."""
    assert (
        error(solve(lag(0.8, 1), 10).evaluate([5, 10]), [-0.00472482601617, 0.03353769472448])
        < 1e-9
    )


@pytest.mark.parametrize(("alpha", "delay"), [(1.0, 1), (0.3, 1), (0.8, 0.01), (0.8, 1e-7)])
def test_long_and_short_delays(alpha, delay):
    sol = solve(lag(alpha, delay), 3)
    assert error(sol.ys, lagging(sol.ts, alpha, -1.0, delay)) < 1e-8 and sol.stats["steps"] < 300


def test_several_delays_with_a_history_a_dose_and_a_pytree():
    """In the Laplace domain the solution is a double series in the two delays."""
    delays, gains, ts = [1.0, 0.37], [-0.5, 0.3], np.linspace(0, 4, 9)

    def f(t, y, lagged, args):
        return {"u": gains[0] * lagged[0]["u"] + gains[1] * lagged[1]["u"], "v": lagged[0]["v"]}

    dose = jfde.Event([0.2], lambda t, y, _: y | {"u": y["u"] + 1})
    alpha = {"u": 0.6, "v": 1.0}
    sol = solve(
        jfde.delayed(alpha, lambda t: {"u": 0.0, "v": t}, delays, f=f, events=[dose]), ts=ts
    )
    exact = sum(
        math.comb(i + j, i)
        * gains[0] ** i
        * gains[1] ** j
        * rgamma(0.6 * (i + j) + 1)
        * (ts > 0.2)
        * since(ts, 0.2 + i * delays[0] + j * delays[1]) ** (0.6 * (i + j))
        for i, j in itertools.product(range(5), range(12))
    )
    assert error(sol.ys["u"], exact) < 1e-8
    assert error(sol.ys["v"][:3], ts[:3] ** 2 / 2 - ts[:3]) < 1e-8


def test_a_delay_longer_than_what_is_kept():
    sol = solve(lag(0.8, 1), 10, throw=False, max_bytes=2**17)
    assert sol.result == Status.DELAY_TOO_LONG


@pytest.mark.slow
def test_derivatives_in_a_delay():
    ts, x = np.array([1.5, 4.5]), np.array([0.8, 1.1])
    slopes = jax.jit(jax.jacrev(lambda x: solve(lag(*x), ts=ts, throw=False).ys))
    assert error(slopes(x), differences(lambda x: lagging(ts, x[0], -1.0, x[1]), x)) < 1e-7
    assert np.isnan(slopes(np.array([0.8, -1.0]))).all()


def drifting(left, right):
    """The solution is t^2 if the two sets of parameters agree."""

    def f(t, y, args):
        return t**2 + problems.caputo_of_power(t, 2, right[0] + right[1] * jnp.sin(3 * t))

    return Problem(lambda t, p: p[0] + p[1] * jnp.sin(3 * t), 0, -1, f, left)


@pytest.mark.slow
def test_a_drifting_order_and_its_derivatives():
    def solved(left, right):
        sol = solve(drifting(left, right), ts=[0.01, 1, 5], throw=False)
        return sol.ys, (sol.ys, sol.result)

    evaluate, x = jax.jit(jax.jacfwd(solved, (0, 1), has_aux=True)), np.array([0.6, 0.3])
    (left, right), (ys, _) = evaluate(x, x)
    assert problems.relative_error(ys, [1e-4, 1, 25]) < 1e-8
    assert error(left, -right) < 1e-7 and abs(left[1:]).min() > 1e-3
    assert evaluate(2 * x, x)[1][1] == Status.INVALID_INPUT


KNOTS = np.linspace(0, 10, 1001)
NOISE = np.random.default_rng(0).normal(size=1001)


def driven(t, y, u):
    return u(t)


@pytest.mark.slow
def test_a_noisy_input():
    problem, ts = Problem(0.8, 0, -1, driven, Signal(KNOTS, NOISE)), KNOTS[::50]
    lags, bends = since(ts[:, None], KNOTS[:-1]), np.diff(np.diff(NOISE) / 0.01, prepend=0)
    ramps = lags**1.8 * mittag_leffler(-(lags.ravel() ** 0.8), 0.8, 2.8).reshape(lags.shape)
    exact = NOISE[0] * (1 - relaxed(ts, 0.8, -1.0)) + ramps @ bends
    for rtol in (None, 1e-8):
        sol = jfde.solve(problem, 10, 1000, rtol=rtol)
        assert error(sol.ys[::50], exact) < 0.1 * (rtol or 1e-6) and sol.stats["steps"] <= 10**4
    late = jfde.solve(problem, 10.5, 1000, throw=False).result
    assert (
        late == Status.F_NOT_FINITE and late.time == pytest.approx(10) and "Signal" in late.message
    )


def test_a_held_input_that_f_closes_over():
    u = Signal([0, 1, 2.5, 4], [[1, 0], [-1, 2], [0, 0], [9, 9]], hold=True)
    sol = jfde.solve(Problem(0.5, [0, 0], -1, lambda t, y, _: u(t)), 4, 8)
    rises = 1 - np.stack([relaxed(since(sol.ts, t), 0.5, -1.0) for t in (0, 1, 2.5)], axis=1)
    assert error(sol.ys, rises @ [[1, 0], [-2, 2], [1, -2]]) < 1e-6
    assert u([1, 4]).tolist() == [[-1, 2], [9, 9]]
