"""A wrong answer is never a success, and a stable solve never a failure."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import error, relaxed

import jfde
from jfde import Status
from jfde.equations.result import Result


def solve(*arguments, **options):
    """Named, so that `Radau()` does not take over."""
    return jfde.solve(*arguments, **{"method": jfde.IMEX(1)} | options)


def square(t, y, args):
    return y**2


def root(t, y, edge):
    return jnp.sqrt(edge - t)


def assert_failed(sol, status, between):
    assert sol.result == status and not sol.success
    assert between[0] <= sol.result.time <= between[1]
    assert f"t = {float(sol.result.time):.6g}" in str(sol.result)
    before = np.asarray(sol.ts) < float(sol.result.time) * (1 - 1e-12)
    assert np.isfinite(sol.ys[before]).all() and np.isnan(sol.ys[-1])


@pytest.mark.parametrize("t1", [1.0, 1.002, 3.0])
def test_blow_up(t1):
    sol = solve(jfde.Problem(1.0, 1.0, f=square), t1, 1024, throw=False)
    assert_failed(sol, Status.BLOW_UP, (0.98, 1.003))
    early = np.asarray(sol.ts) < 0.5
    assert error(sol.ys[early], 1 / (1 - sol.ts[early])) < 1e-3


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.8])
def test_fractional_blow_up(alpha):
    sol = solve(jfde.Problem(alpha, 1.0, f=square), 2.0, 1024, throw=False)
    assert_failed(sol, Status.BLOW_UP, (0.005, 0.7))


@pytest.mark.parametrize("alpha", [0.15, 0.5])
@pytest.mark.parametrize("lam", [60.0, 1e4, 1e9, 300 + 30j])
def test_growth_that_an_implicit_step_would_damp(alpha, lam):
    sol = solve(jfde.Problem(alpha, 1 + 0j, lam + 0j, problems.linear, 0j), 1, 1024, throw=False)
    assert sol.result == Status.BLOW_UP


@pytest.mark.parametrize("options", [{}, {"engine": jfde.Picard()}, {"method": jfde.FAMM(1)}])
def test_f_returns_nan(options):
    sol = solve(jfde.Problem(0.5, 1.0, -1.0, root, 0.6), 1.0, 1024, throw=False, **options)
    assert_failed(sol, Status.F_NOT_FINITE, (0.6, 0.603))


def test_f_is_not_called_past_t1():
    assert solve(jfde.Problem(0.5, 1.0, -1.0, root, 1.0), 1.0, 1001).success


@pytest.mark.parametrize("rho", [-24.0, -30.0, -1e4])
def test_unstable_explicit_part(rho):
    sol = solve(jfde.Problem(0.5, 1.0, 0, problems.linear, rho), 1.0, 1024, throw=False)
    assert_failed(sol, Status.UNSTABLE, (0, 1))
    assert "FAMM" in sol.result.message


def test_instability_that_saturates():
    problem = jfde.Problem(0.5, 1.0, f=lambda t, y, _: -40 * t * jnp.tanh(y))
    assert_failed(solve(problem, 1.0, 1024, throw=False), Status.UNSTABLE, (0.3, 0.8))


def test_a_jump_in_f_is_no_instability():
    problem = jfde.Problem(0.2, 0.0, f=lambda t, y, _: jnp.where(t > 0.5, 1.0, 0.0) - y)
    sol = solve(problem, 1.0, 1024)
    assert sol.ys[-1] == pytest.approx(1 - relaxed(0.5, 0.2, -1.0), abs=1e-3)


def test_newton_failure():
    problem = jfde.Problem(0.5, 0.5, f=lambda t, y, _: -jnp.sign(y))
    sol = solve(problem, 1.0, 1024, method=jfde.FAMM(1), throw=False)
    assert_failed(sol, Status.NEWTON_FAILED, (np.pi / 16 - 0.01, np.pi / 16 + 0.01))


def test_wrap_around_under_forced_picard():
    problem = jfde.Problem(0.8, 1.0, 1.0)
    sol = solve(problem, 40.0, 2048, engine=jfde.Picard(), throw=False)
    assert_failed(sol, Status.WRAP_AROUND, (0, 10))
    assert problems.relative_error(solve(problem, 40.0, 2048).ys[-1], relaxed(40, 0.8, 1.0)) < 5e-3


def test_picard_gives_up_at_its_cap():
    sol = solve(problems.oscillator(), 5.0, 1024, engine=jfde.Picard(max_iterations=2), throw=False)
    assert_failed(sol, Status.PICARD_FAILED, (0, 1))
    assert sol.stats["picard_iterations"] == 2


def test_forced_picard_follows_a_decay_to_rounding_level():
    sol = solve(jfde.Problem(1.0, 1.0, -1.0), 40.0, 2048, engine=jfde.Picard())
    assert error(sol.ys, np.exp(-sol.ts)) < 1e-5


def test_throw_raises_eagerly_and_under_transformations():
    def final(y0):
        return solve(jfde.Problem(1.0, y0, f=square), 3.0, 1024).ys[-1]

    with pytest.raises(jfde.SolveError, match=r"blows up near t = 0\.9[89]"):
        final(1.0)
    slope, batch = jax.jit(jax.grad(final)), jax.jit(jax.vmap(final))
    for _ in range(2):  # JAX dispatches differently once a call has succeeded
        with pytest.raises(jax.errors.JaxRuntimeError, match=r"blows up near t = 0\.9[89]"):
            slope(1.0).block_until_ready()
        with pytest.raises(jax.errors.JaxRuntimeError, match="1 of 2 solves failed. Member 1"):
            batch(jnp.array([0.1, 1.0])).block_until_ready()
        assert slope(0.1) > 0 and batch(jnp.array([0.1, 0.2])).all()
    assert issubclass(jfde.SolveError, jax.errors.JaxRuntimeError)


def test_a_sweep_names_its_own_member():
    def final(y0):
        return solve(jfde.Problem(1.0, y0, f=square), 3.0, 64).ys[-1]

    starts = np.r_[np.full(7, 0.1), 1.0]
    with pytest.raises(jfde.SolveError, match=r"^A sweep failed. Member 7: The solution blows"):
        jfde.sweep(jax.jit(final), starts, batch_size=2)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Member 4: "):
        jax.jit(lambda x: jfde.sweep(final, x, batch_size=3))(
            np.roll(starts, 5)
        ).block_until_ready()


def test_the_result_of_a_batch_is_a_sequence_of_results():
    def ended(y0):
        return solve(jfde.Problem(1.0, y0, f=square), 3.0, 64, throw=False).result

    result = jfde.sweep(ended, [0.1, 1.0, 0.2])
    assert [member.status for member in result] == [Status.SUCCESS, Status.BLOW_UP, Status.SUCCESS]
    assert result[0] == np.int64(0) and np.int64(3) == result[1] and result[1] != jnp.array(0)
    assert (result == np.array([0, 3, 3])).tolist() == [True, True, False]
    with pytest.raises(IndexError):
        result[3]
    with pytest.raises(TypeError, match="single solve"):
        list(result[0])


def test_traced_input_out_of_range():
    traced = jax.jit(lambda a, t1: solve(jfde.Problem(a, 1, -1), t1, 64, throw=False))
    for alpha, t1 in [(1.2, 1.0), (0.0, 1.0), (np.nan, 1.0), (0.5, -1.0)]:
        sol = traced(alpha, t1)
        assert sol.result == Status.INVALID_INPUT and np.isnan(sol.ys).all()


def test_property_accurate_or_unsuccessful_and_successful_when_stable():
    rng, steps, outcomes = np.random.default_rng(7), 1024, []
    for _ in range(300):
        alpha, kappa = rng.uniform(0.15, 1), 10 ** rng.uniform(-2, 1.5) * rng.choice([1, 1, -0.03])
        angle = rng.uniform(alpha * np.pi / 2 + 0.3, np.pi) * rng.choice([-1, 1])
        total = 10 ** rng.uniform(-1, 4) * np.exp(1j * angle)
        lam = total / (1 + kappa)
        problem = jfde.Problem(alpha, 1 + 0j, lam, problems.linear, kappa * lam)
        sol = solve(problem, 1.0, steps, throw=False)
        if sol.success:
            assert error(sol.ys, relaxed(sol.ts, alpha, total)) < 1e-3, (alpha, lam, kappa)
        else:
            # The graded start passes through smaller steps, and needs stability at those too.
            z = lam * (0.5 ** np.arange(24) / steps) ** alpha
            assert not jfde.stability.is_stable(z, alpha, kappa).all(), (alpha, lam, kappa)
        outcomes.append(bool(sol.success))
    assert 30 < outcomes.count(False) < 150


@pytest.mark.parametrize("power", [0.9, 0.95])
def test_a_forcing_too_singular_for_the_ladder(power):
    problem = jfde.Problem(0.95, 0.0, f=lambda t, y, p: t**-p / math.gamma(1 - power), args=power)
    assert solve(problem, ts=[1.0], rtol=1e-3, throw=False).result == Status.TOO_SINGULAR


@pytest.mark.slow
def test_an_infinite_jacobian_at_t0():
    sol = solve(problems.three_orders(), 5, 1024, method=jfde.FAMM(1))
    assert error(sol.ys, problems.three_orders_exact(np.asarray(sol.ts))) < 1e-5


def test_pulses_are_not_lost_in_silence():
    def pulsed(length, **options):
        problem = jfde.Problem(
            0.8, 0, -0.1, lambda t, y, _: ((t >= 32) & (t < 32 + length)) / length
        )
        return solve(problem, 168, 256, throw=False, **options)

    for length in (1 / 12, 1e-9):
        assert_failed(pulsed(length), Status.MISSED_PULSE, (31, 33))
    assert "jumps" in pulsed(1e-9).result.message
    with pytest.warns(UserWarning, match="pulse at t = 32 .*jumps"):
        assert pulsed(5.0).success
    with warnings.catch_warnings(action="error"):
        assert pulsed(1e3).success
    spikes = jfde.Problem(1, 0, f=lambda t, y, _: jnp.exp(-1e5 * jnp.sin(t / 10) ** 2))
    assert_failed(solve(spikes, 50, 256, throw=False), Status.MISSED_PULSE, (31, 32))


CURED = {  # the problem, the options of the fixed steps, and the right y(1)
    "BLOW_UP": (jfde.Problem(1.0, 1.0, 60.0), {"steps": 64}, math.exp(60)),
    "UNSTABLE": (jfde.Problem(1.0, 1.0, f=lambda t, y, _: -1e3 * (y - 2)), {"steps": 64}, 2),
    "UNRESOLVED": (jfde.Problem(1.0, 1.0, 3e3j), {"ts": [1.0]}, np.exp(3e3j)),
    "TOLERANCE_NOT_REACHED": (
        jfde.Problem(1.0, 1.0, -1.0),
        {"rtol": 1e-12, "max_steps": 256},
        math.exp(-1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURED)
def test_a_failure_that_names_the_adaptive_method_is_cured_by_it(name):
    problem, options, right = CURED[name]
    result = solve(problem, 1.0, throw=False, **options).result
    assert result == Status[name] and "jfde.Radau()" in result.message
    assert jfde.solve(problem, 1.0, method=jfde.Radau()).ys[-1] == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    "name", ["NEWTON_FAILED", "PICARD_FAILED", "WRAP_AROUND", "OUTPUT_TOO_EARLY"]
)
def test_other_failures_name_it_unless_it_has_failed_itself(name):
    fixed, adaptive = (Result(np.asarray(Status[name]), np.ones(()), own) for own in (False, True))
    assert "jfde.Radau()" in fixed.message
    assert name in ("PICARD_FAILED", "WRAP_AROUND") or "jfde.Radau()" not in adaptive.message
