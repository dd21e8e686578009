"""Growth from tiny seeds, and derivatives where stops meet, move with the state, or are lost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import differences, dosed, mittag_leffler, relaxed, since
from scipy.integrate import solve_ivp
from scipy.special import gamma, rgamma

import jfde
from jfde import Event, Problem, Status


def solve(problem, ts, **options):
    return jfde.solve(problem, ts=ts, method=jfde.Radau(), **options)


def slopes(function):
    return jax.jit(jax.jacrev(function))


def mixed(rate):
    return Problem([1, 1, 0.7], [1e-10, 0, 1], [[rate, 20, 0], [-20, rate, 0], [0, 0, -1]])


def test_growth_from_a_seed_beside_another_order():
    final = solve(mixed(1), [23], rtol=1e-6, atol=1e-8).ys[0, 0]
    assert final == pytest.approx(1e-10 * np.exp(23) * np.cos(460), rel=1e-6)


def test_a_fast_oscillation_that_does_not_grow_is_stepped_over():
    problem = Problem([1, 1, 0.7], [0, 0, 1], [[0, 1e6, 0], [-1e6, 0, 0], [0, 0, -1]])
    sol = solve(problem, [23], rtol=1e-6, atol=1e-8)
    assert sol.ys[0, 2] == pytest.approx(relaxed(23, 0.7, -1.0), rel=1e-6)
    assert sol.stats["steps"] < 2000


@pytest.mark.slow
def test_growth_from_a_seed_through_a_delay():
    for seed, rtol, right in ((1e-7, 1e-6, 2.8204), (1e-5, 1e-4, 1.2999)):
        problem = jfde.delayed(0.9, 1 + seed, 1, f=lambda t, y, late, _: 2 * y * (1 - late[0]))
        assert solve(problem, [150], rtol=rtol).ys[0] == pytest.approx(right, abs=1e-4)


@pytest.mark.slow
def test_growth_from_a_seed_by_parametric_resonance():
    def mathieu(t, y, args=None, xp=jnp):
        return xp.stack([y[1], -(400 + 100 * xp.cos(40 * t)) * y[0]])

    right = solve_ivp(mathieu, (0, 20), [1, 0], "DOP853", args=(None, np), rtol=1e-11, atol=1e-11)
    found = solve(Problem(1.0, [1e-11, 0], f=mathieu), [20], rtol=1e-6, atol=1e-6).ys[0]
    np.testing.assert_allclose(found, 1e-11 * right.y[:, -1], 1e-6, 1e-6)


def add_one(t, y, args):
    return y + 1


def echoing(delay, alpha=0.8):
    dose = Event([1, 2, 3], add_one)
    return jfde.delayed(alpha, 0.0, delay, f=lambda t, y, late, _: -0.5 * late[0], events=[dose])


@pytest.mark.slow
def test_echoes_that_meet_doses():
    def exact(x):
        k = np.arange(4)[:, None]
        lags = 3.5 - np.array([1, 2, 3]) - k * x[0]
        return np.sum((-0.5) ** k * (lags > 0) * abs(lags) ** (x[1] * k) * rgamma(x[1] * k + 1))

    slope = slopes(lambda delay, alpha: solve(echoing(delay, alpha), [3.5]).ys[0])
    assert slope(1.0, 0.8) == pytest.approx(0.52016, abs=1e-5)
    for x in ([1.0, 0.4], [1.0, 1.0], [0.7, 0.6]):
        assert slope(*x) == pytest.approx(differences(exact, np.array(x))[0], rel=1e-6)


def test_steps_end_on_echoes():
    """The error control would find them too, in many more steps."""
    assert solve(echoing(0.7), [3.5]).stats["steps"] < 110


@pytest.mark.slow
def test_a_jump_that_echoes_through_a_nonlinear_term():
    def final(delay):
        dose = Event([1, 2], add_one)
        problem = jfde.delayed(1.0, 0.0, delay, f=lambda t, y, late, _: late[0] ** 3, events=[dose])
        return solve(problem, [2.5]).ys[0]

    assert slopes(final)(1.0) == pytest.approx(-1, rel=1e-6)


@pytest.mark.slow
def test_switches_that_meet_each_other_and_a_sample():
    held = jfde.Signal([0, 1, 2], [1.0, 0, 0], hold=True)

    def final(c, alpha):
        def f(t, y, args):
            return (
                jnp.sum(jnp.where(t < c, np.array([3.0, 5.0]), 0))
                + jnp.where(t < 1, 1, 0)
                + held(t)
            )

        return solve(Problem(alpha, 0, f=f), [1.7]).ys[0]

    slope = slopes(final)
    for alpha in (1.0, 0.6):
        right = np.array([3, 5]) * 0.7 ** (alpha - 1) / gamma(alpha)
        np.testing.assert_allclose(slope(jnp.ones(2), alpha), right, 1e-6)


@pytest.mark.slow
def test_a_switch_on_the_state():
    def final(c, alpha):
        return solve(Problem(alpha, 0, f=lambda t, y, _: jnp.where(y < c, 1.0, 3.0)), [2]).ys[0]

    def exact(x):
        return (2**0.6 + 2 * (2 - (x[0] * gamma(1.6)) ** (1 / 0.6)) ** 0.6) / gamma(1.6)

    slope = slopes(final)
    assert slope(1.0, 1.0) == pytest.approx(-2, rel=1e-6)
    assert slope(1.0, 0.6) == pytest.approx(differences(exact, np.ones(1))[0], rel=1e-6)


@pytest.mark.slow
def test_a_switch_on_a_delayed_value_and_a_staircase():
    def final(x):
        def f(t, y, late, _):
            return jnp.stack([1 + jnp.floor(y[0] / x[0]), jnp.where(late[0, 0] > x[1], 1.0, 0)])

        return solve(jfde.delayed(1.0, [0, 0], x[2], f=f), [1.7]).ys[0]

    # The first rises at 1, 2 and 3 from t = 0, x[0] and 1.5 x[0]; the second from x[1] + x[2].
    np.testing.assert_allclose(
        slopes(final)(np.array([1, 0.3, 0.5])), [[-2.5, 0, 0], [0, -1, -1]], atol=1e-6
    )


def pushed(e):
    return Problem(1.0, [1, 0], f=lambda t, y, _: jnp.stack([y[1], -9 * (y[0] - 1) + e]))


@pytest.mark.slow
def test_a_tiny_parameter_is_like_zero():
    def final(e, rtol, atol):
        sol = solve(pushed(e), [90], rtol=rtol, atol=atol, max_steps=2000)
        return sol.ys[0, 0]

    slope = slopes(final)
    for e in (0.0, 1e-8, 1e-13):
        for tolerance in ((0.0, 1e-6), (1e-6, 0.0)):
            assert slope(e, *tolerance) == pytest.approx((1 - np.cos(270)) / 9, rel=1e-6)


@pytest.mark.slow
def test_the_adjoint_follows_what_the_values_do_not_and_says_when_it_cannot(monkeypatch):
    def final(e, rtol):
        problem = Problem(2.0, 1, f=lambda t, y, _: -9 * (y - 1) + e.sum(), dy0=0)
        sol = solve(problem, [90], rtol=rtol, max_steps=300, throw=False)
        return sol.ys[0], sol.result.code

    slope = jax.jit(jax.grad(final, has_aux=True))
    found, code = slope(jnp.zeros(20), 1e-4)
    assert code == 0 and found == pytest.approx((1 - np.cos(270)) / 9, rel=1e-4)
    found, code = slope(jnp.zeros(20), 1e-11)
    assert code == Status.TOO_MANY_STEPS and np.isnan(found).all()


@pytest.mark.slow
def test_the_adjoint_in_the_times_of_events():
    times, ts = np.r_[np.linspace(1, 9, 17), 5.0], np.array([4.2, 10.0])

    def loss(times, end):
        sol = solve(
            Problem(0.7, 0, -0.1, events=[Event(times, add_one), Event(end[None])]), [*ts, 12]
        )
        return sol.ys[:2].sum() + 2 * sol.event_times[0] + 3 * sol.result.time

    right = differences(lambda x: dosed(ts, x, 1, 0.7).sum() + 2 * x.min(), times)
    of_times, of_end = jax.jit(jax.grad(loss, (0, 1)))(times, 11.0)
    np.testing.assert_allclose(of_times, right, 1e-6, 1e-9)
    assert of_end == pytest.approx(3)


@pytest.mark.slow
def test_outputs_at_the_start_and_at_a_dose():
    def ys(ts, alpha):
        return solve(Problem(alpha, 1, 1, events=[Event([0.5], add_one)]), ts).ys

    slope, ts = slopes(lambda ts, alpha: ys(ts, alpha).sum()), np.array([0, 0.5, 1])
    np.testing.assert_allclose(slope(ts, 1.0), np.exp(ts) + (ts > 0) * np.exp(since(ts, 0.5)), 1e-6)
    assert np.isfinite(slope(ts, 0.7)).tolist() == [False, False, True]


def test_a_lost_derivative_fails_and_is_never_zero():
    def solved(x):
        sol = solve(Problem(0.8, 1, f=lambda t, y, _: jnp.sqrt(x[0] - x[1])), [1], throw=False)
        return sol.ys[0], sol.result

    _, tangent, result = jax.jvp(solved, (jnp.ones(2),), (jnp.array([1.0, -1]),), has_aux=True)
    assert result == Status.DERIVATIVE_LOST and "infinite slope" in result.message
    assert np.isnan(tangent)


@pytest.mark.slow
def test_a_switch_on_the_state_just_after_a_step_has_begun():
    """No stage sees the old branch then, and at order 1 both passes may agree on that."""
    problem, rng = (
        Problem(1.0, 0, f=lambda t, y, c: jnp.where(y < c, 1.0, 3.0)),
        np.random.default_rng(0),
    )
    for level, rtol in zip(rng.uniform(0.1, 3.9, 300), 10 ** rng.uniform(-9, -4, 300), strict=True):
        final = solve(Problem(1.0, 0, f=problem.f, args=level), [4], rtol=rtol).ys[0]
        assert final == pytest.approx(12 - 2 * level, rel=rtol)


@pytest.mark.slow
def test_a_switch_that_stops_the_solution_at_zero():
    def emptying(t, y, rate):
        return jnp.where(y > 0, -rate, 0.0)

    for rate, rtol in zip(np.linspace(0.3, 3, 20), np.geomspace(1e-9, 1e-3, 20), strict=True):
        assert abs(solve(Problem(1.0, 1, f=emptying, args=rate), [4.2], rtol=rtol).ys[0]) < 1e-13


def test_the_check_compares_tangents(monkeypatch):
    """With the control of their steps slackened, only the comparison of passes is left to them."""
    monkeypatch.setattr("jfde.radau.tangents._SHARE", 1e7)

    def final(e):
        problem = Problem(0.9, 1, f=lambda t, y, _: e * jnp.cos(300 * t))
        return solve(problem, [1.0], rtol=1e-9).ys[0]

    right = mittag_leffler(np.array([300j]), 1.0, 1.9).real[0]
    assert slopes(final)(0.0) == pytest.approx(right, rel=1e-9)


def twin_spikes(x):
    def spike(i):
        return Event(lambda t, y, _: y[i] - x[i], lambda t, y, _: y.at[i].set(0))

    return Problem(0.8, [0, 0], -1, lambda t, y, _: 2 + 0 * y, events=[spike(0), spike(1)])


def stepped_history(x):
    def f(t, y, late, args):
        return -0.5 * late[0] + jnp.where(t < 0.5, 1.0, 0)

    def history(t):
        return jnp.where(t < -0.5 * x[1], 2.0, 1 + t)

    return jfde.delayed(0.8, history, x[0], f=f, events=[Event([1.0], add_one)])


def several_terms(x):
    def f(t, y, args):
        return jnp.where(t < x[0], 1.0, 0)

    return jfde.multiterm([1.6, 0.5, 0], [1, 0.3, 2], (1.0, 0.0), f, events=[Event(x[1:], add_one)])


@pytest.mark.slow
@pytest.mark.parametrize("model", [twin_spikes, stepped_history, several_terms])
def test_other_stops_that_meet_agree_with_differences_of_the_values(model):
    def total(x):
        return solve(model(x), [1.7], rtol=1e-9).ys.sum()

    np.testing.assert_allclose(
        slopes(total)(np.ones(2)), differences(jax.jit(total), np.ones(2), 1e-4), 1e-5
    )
