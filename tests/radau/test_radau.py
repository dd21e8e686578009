"""The adaptive method's answers, and its failures."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import error, mittag_leffler, relative_error, relaxed
from scipy.integrate import solve_ivp
from scipy.special import gamma

import jfde
from jfde import Problem, Status

DECADES = np.geomspace(1e-7, 1, 29)


def solve(problem, t1=None, **options):
    return jfde.solve(problem, t1, **{"method": jfde.Radau(), "rtol": 1e-10} | options)


@pytest.mark.parametrize("lam", [-1e3, -1e6])
@pytest.mark.parametrize("alpha", [0.02, 0.1, 0.5, 0.95, 0.999, 1.0])
def test_layer(alpha, lam):
    exact = relaxed(DECADES, alpha, lam)
    sizes = np.maximum(exact, 1e-15)  # below that it has decayed to rounding level
    assert np.max(abs(solve(Problem(alpha, 1, lam), ts=DECADES).ys - exact) / sizes) < 1e-10


def test_growth():
    sol = solve(Problem(0.8, 1, 1), ts=20 * DECADES)
    assert relative_error(sol.ys, relaxed(sol.ts, 0.8, 1.0)) < 1e-10
    assert sol.ys[-1] == pytest.approx(606456494.244, abs=1e-3)


@pytest.mark.parametrize("alpha", [0.02, 0.3, 0.9])
@pytest.mark.slow
def test_dff_and_a_stiff_cubic(alpha):
    dff, cubic = (
        solve(p, ts=DECADES).ys for p in (problems.dff(alpha), problems.cubic(alpha, 3e3))
    )
    assert relative_error(dff, problems.dff_exact(DECADES, alpha)) < 1e-10
    assert relative_error(cubic, problems.cubic_exact(DECADES, alpha)) < 1e-10


def test_stiff_system():
    exact = jax.vmap(lambda t: problems.system_exact(t, 0.5))(DECADES)
    assert relative_error(solve(problems.system(0.5, problems.STIFF), ts=DECADES).ys, exact) < 1e-10


@pytest.mark.slow
def test_oscillator():
    sol = solve(problems.oscillator(), ts=50 * DECADES)
    assert sol.ys[-1] == pytest.approx(0.5920770956, abs=1e-10)
    fixed = jfde.solve(problems.oscillator(), ts=sol.ts, steps=2**19)
    assert error(sol.ys, fixed.ys) < 3e-6


def test_brusselator_at_any_tolerance_of_a_grade_in_one_program(compilations):
    assert (
        relative_error(solve(problems.brusselator(), 50).ys[-1], problems.BRUSSELATOR_AT_50) < 1e-10
    )
    compilations.clear()
    for rtol in (5e-8, 1e-9):
        sol = solve(problems.brusselator(), 50, rtol=rtol)
        assert relative_error(sol.ys[-1], problems.BRUSSELATOR_AT_50) < rtol
    assert solve(problems.brusselator(0.7), 3.0, atol=1e-3, t0=1).result.status == 0
    assert not compilations


def test_two_orders():
    problem = Problem([1.3, 0.8], [1.2, 2.8], f=problems.brusselator_rates, dy0=[1, 0])
    assert error(solve(problem, 220).ys[-1], [1.0097684171, 2.1581264031]) < 5e-11


@pytest.mark.slow
def test_undamped():
    sol = solve(Problem(0.5, [1, 2, 3, 4, 5], problems.UNDAMPED), 20, rtol=1e-8)
    assert error(sol.ys[-1], problems.UNDAMPED_AT_20) < 4e-8
    # It took more steps than are kept, so this solves again.
    assert sol.stats["steps"] > 2000 and error(sol.evaluate(sol.ts[7]), sol.ys[7]) < 1e-7


def test_three_orders():
    sol = solve(problems.three_orders(), 5, rtol=1e-8)
    assert relative_error(sol.ys, problems.three_orders_exact(np.asarray(sol.ts))) < 1e-8


@pytest.mark.slow
def test_six_terms():
    sol = solve(problems.six_terms(), 5000, rtol=1e-7)
    assert error(sol.ys, np.sqrt(2) * np.sin(sol.ts + np.pi / 4)) < np.sqrt(2) * 1e-7


def test_a_pytree_that_is_partly_complex_from_a_later_start(capfd):
    def f(t, y, args):
        return {"a": -y["a"], "b": (1j * y["b"][0],)}

    problem = Problem({"a": 0.5, "b": (1.0,)}, {"a": np.ones((2, 3)), "b": (1.0,)}, f=f)
    sol = solve(problem, 3, t0=2, steps=10, progress=True)
    assert error(sol.ys["a"][:, 1, 2], relaxed(sol.ts - 2, 0.5, -1.0)) < 1e-10
    assert error(sol.evaluate([2.3])["b"][0], np.exp(0.3j)) < 1e-10 and len(sol.ts) == 11
    jax.effects_barrier()
    assert capfd.readouterr().err.count("%") > 10


@pytest.mark.slow
def test_a_large_system_with_its_stiffness_in_lam_and_in_f():
    rates = np.geomspace(1, 1e6, 200)
    problem = Problem(0.6, np.ones(200), -rates, lambda t, y, _: -30 * jnp.mean(y) * jnp.ones(200))
    matrix = -np.diag(rates) - 30 / 200
    values, vectors = np.linalg.eigh(matrix)
    exact = vectors @ (relaxed(1.0, 0.6, values) * vectors.sum(axis=0))
    problems.assert_close(solve(problem, ts=[1.0], rtol=1e-7).ys[0], exact, 1e-7)


def test_the_default_method_and_its_outputs():
    sol = jfde.solve(Problem(0.5, 1, -1), 5)
    assert (
        len(sol.ts) == 1025
        and error(sol.ys, relaxed(sol.ts, 0.5, -1.0)) < sol.stats["error_estimate"] < 1e-6
    )
    assert set(sol.stats) == {
        "picard_iterations",
        "marched_windows",
        "windows",
        "steps",
        "nodes",
        "error_estimate",
    }
    for ts in (np.random.default_rng(0).uniform(0.01, 5, (4, 5)), np.array([0, 1e-12, 1e-5])):
        assert relative_error(sol.evaluate(ts).ravel(), relaxed(ts.ravel(), 0.5, -1.0)) < 1e-6


def test_times_in_any_order():
    ts = np.r_[DECADES[::-1][:-3], 0, 1, 1e-11]
    assert relative_error(solve(Problem(0.2, 1, -1), ts=ts).ys, relaxed(ts, 0.2, -1.0)) < 1e-10


def test_an_absolute_tolerance():
    loose, tight = (
        solve(Problem(0.9, 1e3, -1e6), ts=DECADES, rtol=0, atol=a) for a in (1e-2, 1e-9)
    )
    assert loose.stats["steps"] < tight.stats["steps"]
    assert error(tight.ys, 1e3 * relaxed(DECADES, 0.9, -1e6)) < 1e-9
    assert not solve(Problem(0.9, 0, -1), ts=DECADES).ys.any()


def random_problem(rng):
    """An order, and a rate that is stiff, growing, or barely damped."""
    alpha = rng.choice([rng.uniform(0.02, 1), rng.uniform(1, 2), 1.0], p=[0.7, 0.25, 0.05])
    edge = alpha * np.pi / 2
    rates = [
        10 ** rng.uniform(-1, 7 if alpha < 1.5 else 2)
        * np.exp(1j * rng.uniform(min(edge + 0.3, np.pi), np.pi)),
        10 ** (alpha * rng.uniform(-1, 1.5)) * np.exp(1j * rng.uniform(0, edge)),
        10 ** (alpha * rng.uniform(0, 2.7)) * np.exp(1j * (edge + alpha * rng.uniform(-0.03, 0.1))),
    ]
    return alpha, rates[rng.integers(3)]


@pytest.mark.slow
def test_one_unlucky_pass_is_not_taken_for_a_gap_that_cannot_close():
    def forcing(t, y, _):
        return 0.01 * y * (1 - y**2) + 2 * jnp.cos(2 * jnp.pi * t)

    # In a sweep over orders, a few have two gaps in a row that are equal by chance.
    def both(alpha):
        problem = Problem(alpha, 1.0, -1.0, forcing)
        return solve(problem, 50.0, rtol=1e-3).ys, jfde.solve(problem, 50.0, 2**15).ys[::32]

    np.testing.assert_allclose(*jax.lax.map(both, np.linspace(0.3, 0.9, 255)), atol=4e-4)


def test_a_loose_tolerance_is_met_where_errors_grow_a_millionfold():
    def van_der_pol(t, y, _):
        return jnp.array([y[1], 3 * (1 - y[0] ** 2) * y[1] - y[0]])

    problem = Problem(0.57, [2.0, 0.0], f=van_der_pol)  # it lingers at an unstable equilibrium
    loose, tight = (solve(problem, 30.0, rtol=rtol).ys for rtol in (1e-3, 1e-6))
    np.testing.assert_allclose(loose, tight, rtol=1e-3, atol=5e-4)


@pytest.mark.slow
def test_property_success_means_the_global_error_is_within_the_tolerance():
    rng, count, successes = np.random.default_rng(3), 200, 0
    for _ in range(count):
        (alpha, lam), share, rtol = (
            random_problem(rng),
            rng.uniform(-1, 2),
            10 ** rng.uniform(-10, -2),
        )
        ts = np.sort(10 ** rng.uniform(-6, 0, 20))
        problem = Problem(alpha, 1 + 0j, share * lam, problems.linear, (1 - share) * lam, dy0=0)
        sol, exact = (
            solve(problem, ts=ts, rtol=rtol, throw=False),
            mittag_leffler(lam * ts**alpha, alpha),
        )
        crosses = np.any((exact[1:] * exact[:-1].conj()).real <= 0)
        sizes = np.maximum(abs(exact), np.mean(abs(exact)) if crosses else 1e-15)
        successes += bool(sol.success)
        assert not sol.success or np.all(abs(sol.ys - exact) <= rtol * sizes), (
            alpha,
            lam,
            rtol,
        )
    assert successes >= 0.98 * count


def lorenz(t, u, args):
    return jnp.stack([10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]])


@pytest.mark.slow
def test_chaos_fails_where_accuracy_is_lost():
    problem = Problem(1.0, [1, 1, 1], f=lorenz)
    sol = solve(problem, 60, rtol=1e-6, throw=False)
    assert sol.result == Status.ACCURACY_LOST and "check=False" in sol.result.message
    assert 20 < sol.result.time < 50 and np.isnan(sol.ys[-1]).all()
    unchecked = solve(problem, 60, rtol=1e-11, method=jfde.Radau(check=False))
    assert error(unchecked.ys[:256], sol.ys[:256]) < 1e-6


def test_success_means_that_two_passes_agree_within_the_tolerance_itself():
    """Chaos widens the gap with time, so that some of these land just beyond the tolerance."""
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13, "dense_output": True}
    right = solve_ivp(lambda t, y: lorenz(t, y, None), (0, 22), [1, 1, 1], **options).sol
    for t1 in np.linspace(2, 22, 21):
        sol = solve(Problem(1.0, [1, 1, 1], f=lorenz), t1, rtol=0, atol=1e-3)
        assert sol.stats["error_estimate"] <= 1e-3
        assert error(sol.ys, right(np.asarray(sol.ts)).T) <= 1e-3


def quadratic(t, y, c):
    return c[0] + c[1] * y + c[2] * y**2


def assert_fails(problem, status, time, **options):
    sol = solve(problem, 2.0, throw=False, **{"rtol": 1e-6} | options)
    assert sol.result == status and sol.result.time == pytest.approx(time, abs=1e-4)
    assert np.isnan(sol.ys[-1]) and np.isfinite(sol.ys[sol.ts < time - 1e-4]).all()
    assert "method=jfde.Radau()" not in sol.result.message


def test_blow_up():
    assert_fails(Problem(1.0, 1, f=quadratic, args=np.array([0, 0, 1.0])), Status.BLOW_UP, 1)
    for alpha in (0.02, 0.15, 0.5):  # growth that an implicit step would damp
        assert_fails(Problem(alpha, 1, f=quadratic, args=np.array([0, 1e9, 0])), Status.BLOW_UP, 0)


@pytest.mark.parametrize("f", [lambda t, y, _: y**3, lambda t, y, _: jnp.exp(y)])
def test_a_blow_up_that_overflows_f_is_not_blamed_on_f(f):
    for alpha in (0.3, 0.5, 0.7, 0.9, 1.0):
        assert solve(Problem(alpha, 1, f=f), 2.0, rtol=1e-6, throw=False).result == Status.BLOW_UP


def test_growth_from_below_the_tolerance_is_followed():
    problem = Problem(1.0, 1 + 2**-30, f=quadratic, args=np.array([-25, 25, 0.0]))
    assert solve(problem, 2.0, rtol=1e-3).ys[-1] == pytest.approx(2**-30 * np.exp(50), rel=1e-3)
    logistic = Problem(1.0, 1 + 2**-40, f=quadratic, args=np.array([-2048, 3072, -1024.0]))
    assert solve(logistic, 2.0, rtol=1e-3).ys[-1] == pytest.approx(2, rel=1e-3)


def test_limits_on_the_tolerance_and_the_steps():
    problem = Problem(1.0, 1, f=quadratic, args=np.array([0, -1, 0.0]))
    assert_fails(problem, Status.TOLERANCE_TOO_TIGHT, 0, rtol=1e-17)
    assert_fails(problem, Status.TOO_MANY_STEPS, 0, max_steps=2)


@pytest.mark.slow
def test_nan_from_f_and_a_discontinuity_that_traps_the_solution():
    problem = Problem(0.5, 0.5, f=lambda t, y, end: -jnp.sign(y) + 0 * jnp.sqrt(end - t), args=0.1)
    assert_fails(problem, Status.F_NOT_FINITE, 0.1)
    assert_fails(Problem(0.5, 0.5, f=problem.f, args=9.0), Status.NEWTON_FAILED, np.pi / 16)


def test_singular_forcing_is_right_or_refused():
    def problem(power):
        return Problem(0.95, 0.0, f=lambda t, y, _: t**-power / gamma(1 - power))

    for power in (0.3, 0.7):
        sol = solve(problem(power), 2.0, rtol=1e-8)
        assert relative_error(sol.ys[1:], sol.ts[1:] ** (0.95 - power) / gamma(1.95 - power)) < 1e-8
    assert_fails(problem(0.95), Status.TOO_SINGULAR, 0, rtol=1e-3)


def test_float32():
    code = """
import jfde
sol = jfde.solve(jfde.Problem(0.5, 1.0, -1e3), 1.0)
print(sol.ys.dtype, sol.ys[-1])
"""
    dtype, value = problems.run_python(code, JAX_ENABLE_X64="0").stdout.split()
    assert dtype == "float32" and float(value) == pytest.approx(relaxed(1.0, 0.5, -1e3), rel=1e-4)


@pytest.mark.filterwarnings("ignore:jfde is working in float32")
@pytest.mark.slow
def test_the_precision_may_change_within_a_process():
    for wide in (True, False, True):
        with jax.enable_x64(wide):
            final = jfde.solve(Problem(0.8, 1.0, -2.0), 1.0).ys[-1]
        assert final.dtype.itemsize == (8 if wide else 4)
        assert float(final) == pytest.approx(0.1897967, rel=1e-6 if wide else 1e-4)


def test_like_solves_give_solutions_that_can_be_stacked():
    problem = Problem(0.5, 1.0, -1.0)
    both = [solve(problem, ts=[first, 1.0]) for first in (1e-20, 0.5)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)
    assert error(stacked.ys, relaxed(stacked.ts, 0.5, -1.0)) < 1e-10
