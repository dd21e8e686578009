"""Output times, interpolation, tolerances and the progress bar."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import error, relative_error, relaxed

import jfde


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
def test_times_over_many_decades(alpha):
    ts = np.geomspace(1e-3, 1e4, 60)
    sol = jfde.solve(jfde.Problem(alpha, 1.0, -1.0), ts=ts)
    np.testing.assert_array_equal(sol.ts, ts)
    assert relative_error(sol.ys, relaxed(ts, alpha, -1.0)) < 1e-4


def test_times_in_any_order_and_beyond_the_default_depth():
    ts = np.array([1e12, 0.0, 1e-18, 1.0, 1.0, 1e-3])
    sol = jfde.solve(jfde.Problem(0.2, 1.0, -1.0), ts=ts, steps=512)
    assert relative_error(sol.ys, relaxed(ts, 0.2, -1.0)) < 1e-4


def test_traced_times_that_the_mesh_cannot_serve():
    solve = jax.jit(lambda ts: jfde.solve(jfde.Problem(0.2, 1, -1), 1, 256, ts=ts, throw=False))
    assert solve(jnp.array([1e-12, 1.0])).success
    assert solve(jnp.array([1e-20, 1.0])).result == jfde.Status.OUTPUT_TOO_EARLY
    assert solve(jnp.array([0.5, 2.0])).result == jfde.Status.INVALID_INPUT


def test_the_default_resolution_is_checked():
    assert jfde.solve(problems.oscillator(), ts=[50.0]).ys[0] == pytest.approx(0.592077, abs=2e-4)
    with pytest.raises(jfde.SolveError, match="too fast for the default resolution"):
        jfde.solve(problems.oscillator(), ts=[5000.0], method=jfde.IMEX(1))


def test_evaluate_is_as_accurate_as_the_grid():
    sol = jfde.solve(jfde.Problem(0.5, 1.0, -1.0), 5.0, 4096)
    ts = np.concatenate([np.random.default_rng(0).uniform(0, 5, 50), np.geomspace(1e-7, 5, 50)])
    assert error(sol.evaluate(ts), relaxed(ts, 0.5, -1.0)) < 1e-6
    assert error(sol.evaluate(sol.ts), sol.ys) < 1e-14
    assert sol.evaluate(1).shape == ()
    assert np.isnan(jax.jit(lambda t: sol.evaluate(t))(5.1))
    with pytest.raises(ValueError, match="t must lie between"):
        sol.evaluate(5.1)


CASES = {
    "layer": (jfde.Problem(0.9, 1, -1e6), 1, lambda t: relaxed(t, 0.9, -1e6), jfde.IMEX(1)),
    "growth": (jfde.Problem(0.8, 1, 1), 20, lambda t: relaxed(t, 0.8, 1.0), jfde.IMEX(1)),
    "dff": (problems.dff(0.3), 1, lambda t: problems.dff_exact(t, 0.3), jfde.IMEX(1)),
}


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, pytest.param(1e-8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_tolerance_is_met(name, rtol):
    problem, t1, exact, method = CASES[name]
    sol = jfde.solve(problem, t1, rtol=rtol, method=method)
    sample = np.unique(np.geomspace(1, len(sol.ts) - 1, 400).astype(int))
    ts, ys = np.asarray(sol.ts)[sample], np.asarray(sol.ys)[sample]
    assert relative_error(ys, exact(ts)) < rtol
    assert error(ys, exact(ts)) < 10 * sol.stats["error_estimate"]


def test_an_absolute_tolerance():
    problem = jfde.Problem(0.9, 1000.0, -1e6)
    loose, tight = (jfde.solve(problem, 1, atol=atol) for atol in (1e-2, 1e-4))
    assert loose.stats["steps"] < tight.stats["steps"]
    assert error(tight.ys, 1000 * relaxed(tight.ts, 0.9, -1e6)) < 1e-4
    both = jfde.solve(problem, 1, rtol=1e-12, atol=1e-2)
    assert both.stats["steps"] == loose.stats["steps"]


@pytest.mark.slow
def test_tolerance_refines_past_an_unstable_mesh():
    problem = jfde.Problem(0.8, 1, 0, problems.linear, -100.0)
    sol = jfde.solve(problem, 1, rtol=1e-2)
    assert relative_error(sol.ys, relaxed(sol.ts, 0.8, -100.0)) < 1e-2
    capped = jfde.solve(problem, 1, rtol=1e-2, method=jfde.IMEX(1), max_steps=256, throw=False)
    assert capped.result == jfde.Status.UNSTABLE


def test_tolerance_out_of_reach():
    sol = jfde.solve(
        jfde.Problem(0.8, 1, 1), 20, rtol=1e-8, method=jfde.IMEX(1), max_steps=5000, throw=False
    )
    assert sol.result == jfde.Status.TOLERANCE_NOT_REACHED
    assert np.isfinite(sol.ys).all() and sol.stats["error_estimate"] > 1


def test_tolerance_explains_itself_under_jit():
    with pytest.raises(TypeError, match="do not work under jit"):
        jax.jit(lambda a: jfde.solve(jfde.Problem(a, 1, 1), 20, rtol=1e-3, method=jfde.IMEX(1)).ys)(
            0.5
        )


def test_progress(capfd):
    jfde.solve(jfde.Problem(0.5, 1, -1), 1, 10000, progress=True).ys.block_until_ready()
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert shown.count("%") > 2 and "100%" in shown
