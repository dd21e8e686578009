"""What users may pass, and what they are told when they may not."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest

import jfde
from jfde import Corrections, Problem, solve

GOOD = Problem(0.5, 1.0, -1.0)


def fills_zeros(t, y, args):
    rates = np.zeros(2)
    rates[0] = y[1]
    return rates


def fills_a_slice(t, y, args):
    rates = np.zeros(2)
    rates[:] = y
    return rates


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(0, 1), "alpha must lie"),
        (lambda: Problem(2.5, 1, dy0=0), "alpha must lie"),
        (lambda: Problem(np.nan, 1), "alpha must be finite"),
        (lambda: Problem(0.5j, 1), "alpha must be real"),
        (lambda: Problem([0.5, 0.6], [1, 2, 3]), "alpha has shape"),
        (lambda: Problem(1.5, 1), "Pass dy0"),
        (lambda: Problem(1.5, [1, 2], dy0=[1, 2, 3]), "dy0 has shape"),
        (lambda: Problem(0.5, "one"), "y0 must be a number"),
        (lambda: Problem(0.5, []), "y0 holds no numbers"),
        (lambda: Problem(0.5, [1, np.inf]), "y0 must be finite"),
        (lambda: Problem(0.5, [1, 2], np.ones(3)), "lam has shape"),
        (lambda: Problem(0.5, [1, 2], np.ones((3, 3))), "lam has shape"),
        (lambda: Problem(0.5, {"a": 1}, {"b": 1}), "lam must have the structure"),
        (lambda: Problem(0.5, 1, f=3), "f must be a function"),
        (lambda: Problem(0.5, 1, f=lambda t, y: y), r"f\(t, y, args\)"),
        (lambda: solve(Problem(0.5, [1, 2], f=lambda t, y, _: y[:1]), 1, 8), "f returned shape"),
        (lambda: solve(Problem(0.5, 1, f=lambda t, y, _: None), 1, 8), "f returned None"),
        (lambda: solve(Problem(0.5, 1, f=lambda t, y, _: np.sin(y)), 1, 8), "jax.numpy"),
        (lambda: solve(Problem(0.5, 1, f=lambda t, y, _: math.sin(t)), 1, 8), "jax.numpy"),
        (lambda: solve(Problem(0.5, 1, f=lambda t, y, _: y if t > 1 else t), 1, 8), "jnp.where"),
        (lambda: solve(Problem(0.5, [1, 2], f=fills_zeros), 1, 8), "np.zeros.*jnp.stack"),
        (lambda: solve(Problem(0.5, [1, 2], f=fills_a_slice), 1, 8), "np.zeros"),
        (lambda: solve(GOOD, (0, 100), 1000), "pass the start as t0="),
        (lambda: jfde.stability.contraction_factor(0.5, -1, -64, 1, 10), "cannot be negative"),
        (lambda: jfde.stability.contraction_factor(0.5, -1, 1, -1, 10), "t1 is the length"),
        (lambda: jfde.stability.contraction_factor(0.5, -1, 1, 1, 10**10), "raise max_bytes"),
        (lambda: solve(GOOD, 1, 8, engine=jfde.Picard(window=10**10)), "raise max_bytes"),
        (lambda: jfde.sweep(lambda x: x * jnp.ones(10**7), np.ones(10**4)), "raise max_bytes"),
        (lambda: jfde.mittag_leffler(np.ones((10**5, 1)), np.ones(10**5)), "in parts"),
        (lambda: solve(GOOD, 1, method=jfde.Radau(), corrections=None), "Radau takes neither"),
        (lambda: solve(GOOD, 1, 10**12, method=jfde.Radau()), "raise max_bytes"),
        (lambda: solve(Problem(0.5, 1, jumps=[1]), 2, 8, method=jfde.IMEX()), "with jumps. Use"),
        (lambda: solve(jfde.delayed(0.5, 1, 1), 2, 8, method=jfde.FAMM()), "with delays"),
        (lambda: solve(Problem(lambda t, _: 0.5, 1), 2, 8, method=jfde.FAMM()), "varying order"),
        (lambda: Problem(lambda t, _: 0.5, 1, dy0=0), "takes no dy0"),
        (lambda: Problem(0.5, 1, jumps=[np.nan]), "jumps must be finite"),
        (lambda: Problem(0.5, 1, events=[1.0]), "events must be a list of jfde.Event"),
        (lambda: solve(Problem(0.5, 1, events=jfde.Event([-1])), 1), "due at -1, before t0"),
        (lambda: solve(Problem(0.5, 1, events=jfde.Event(lambda t, y, _: y > 1)), 1), "comparison"),
        (lambda: jfde.delayed(0.5, 1, [1, 0]), "delays must be positive"),
        (lambda: jfde.delayed(0.5, 1, 1, f=lambda t, y, _: y), "t, y, lagged, args"),
        (lambda: jfde.delayed(1.5, 1, 1), r"\(0, 1\] for an equation with delays"),
        (lambda: jfde.Signal([0, 1], [1, np.nan]), "values must be finite"),
        (lambda: jfde.Signal([0, 1, 1], [1, 2, 3]), r"ts must rise, but ts\[2\]"),
        (lambda: jfde.Signal([0, 1], [1, 2])(1.1), "outside the Signal's samples"),
        (lambda: jfde.derivative([0, 1], [1, 2], 1.5), "alpha must lie in"),
        (lambda: jfde.integral([0, 1], [1, 2, 3], 0.5), "a row for each"),
        (lambda: solve("problem", 1, 8), "problem must come from"),
        (lambda: solve(GOOD, 1, 0), "steps must be a whole"),
        (lambda: solve(GOOD, 1, 2.5), "steps must be a whole"),
        (lambda: solve(GOOD, 1, True), "steps must be a whole"),
        (lambda: jax.jit(lambda n: solve(GOOD, 1, n))(8), "steps sets array shapes"),
        (lambda: solve(GOOD, 1, method=jfde.IMEX(1)), "steps is missing"),
        (lambda: solve(GOOD, steps=8), "t1 is missing"),
        (lambda: solve(GOOD, 1, 8, t0=1), "t1 must be greater than t0"),
        (lambda: solve(GOOD, [1, 2], 8), "t1 must be a single"),
        (lambda: solve(GOOD, 1, ts=[0.5, 2]), "ts must lie between"),
        (lambda: solve(GOOD, ts=[[1.0]]), "ts must be a non-empty"),
        (lambda: solve(GOOD, 1, 8, rtol=1e-3), "steps and rtol"),
        (lambda: solve(GOOD, 1, rtol=-1), "rtol and atol must"),
        (lambda: solve(GOOD, 1, 8, method="imex"), "method must be"),
        (lambda: solve(GOOD, 1, 8, engine="fast"), "engine must be"),
        (lambda: solve(GOOD, 1, 8, corrections=(0.5,)), "corrections must be"),
        (lambda: solve(GOOD, 1, 1, corrections=Corrections((0.5, 1))), "steps must be at least 2"),
        (lambda: solve(GOOD, 1, 10**12), "raise max_bytes"),
        (lambda: solve(GOOD, 1, 4096, max_bytes=1000), "raise max_bytes"),
        (lambda: Corrections((0.5, 0.5)), "sigma has repeated"),
        (lambda: Corrections((0.5,), delta=(-1,)), "delta must hold positive"),
        (lambda: jfde.IMEX(2), "p must be"),
        (lambda: jfde.Picard(tol=0), "tol must be positive"),
        (lambda: jfde.Picard(max_iterations=0), "max_iterations must be"),
        (lambda: jfde.multiterm([1, 2], [1], (0, 0)), "orders and coefficients"),
        (lambda: jfde.multiterm([2.5, 0], [1, 1], (0, 0)), "initial has 2 values"),
        (lambda: jfde.multiterm([1, 0], [0, 1], (0,)), "zero for the highest order"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_lists_integers_and_numpy_arrays():
    problem = Problem(1, [1, 2], [[-1, 0], [0, -2]], lambda t, y, _: [0, 0])
    sol = solve(problem, np.int64(1), 1e3)
    assert problems.error(sol.ys[-1], [np.exp(-1), 2 * np.exp(-2)]) < 1e-6


@pytest.mark.parametrize(("corrections", "bound"), [("auto", 1e-3), (None, 0.2)])
def test_one_step(corrections, bound):
    sol = solve(GOOD, 1, 1, corrections=corrections)
    assert sol.ts.tolist() == [0, 1]
    assert problems.error(sol.ys, problems.relaxed(sol.ts, 0.5, -1.0)) < bound


def test_a_problem_is_a_pytree_of_arrays():
    problem = eqx.tree_at(lambda p: p.alpha, problems.oscillator(), 0.7)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        ys = jax.jit(lambda p: solve(p, 1.0, 64).ys)(problem)
    assert problems.error(ys, solve(problems.oscillator(0.7), 1.0, 64).ys) < 1e-13


@pytest.mark.slow
def test_float32_works_and_warns_once():
    done = problems.run_python(
        """
import warnings, jax, jfde
warnings.simplefilter("always")
assert not jax.config.jax_enable_x64
final = lambda alpha: jfde.solve(jfde.Problem(alpha, 1.0, -1.0), 1.0, 4096).ys[-1]
value, slope = jax.value_and_grad(final)(0.5)
print(value.dtype, value, slope, final(0.5))
""",
        JAX_ENABLE_X64="0",
    )
    dtype, value, slope, _ = done.stdout.split()
    exact = [problems.relaxed(1.0, alpha, -1.0) for alpha in (0.4999, 0.5, 0.5001)]
    assert dtype == "float32" and float(value) == pytest.approx(exact[1], abs=2e-5)
    assert float(slope) == pytest.approx((exact[2] - exact[0]) / 2e-4, rel=1e-3)
    assert done.stderr.count("jax_enable_x64") == 1
