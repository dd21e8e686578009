"""Jumps, pulses and events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from problems import differences, dosed, error, infused, relaxed
from scipy.special import gamma

import jfde
from jfde import Event, Problem, Status

TS = np.array([12, 24, 48, 168.0])


def solve(problem, t1=None, **options):
    return jfde.solve(problem, t1, **{"rtol": 1e-8} | options)


def infusion(t, y, length):
    return jnp.where((t >= 32) & (t < 32 + length), 1 / length, 0)


def test_an_infusion_with_unsorted_and_repeated_jumps():
    sol = solve(
        Problem(0.8, 0, -0.1, infusion, 1 / 12, jumps=[32 + 1 / 12, 32, 32, -5, 500]), ts=TS
    )
    assert error(sol.ys, infused(TS)) < 1e-9 and sol.ys[2] == pytest.approx(0.16135, abs=1e-5)


@pytest.mark.slow
def test_undeclared_pulses_and_their_derivative():
    def solved(length):
        return solve(Problem(0.8, 0, -0.1, infusion, length), ts=TS, method=jfde.Radau()).ys

    evaluate = jax.jit(lambda length: jax.jvp(solved, (length,), (1.0,)))
    for length in (1 / 12, 1e-4):
        assert error(evaluate(length)[0], infused(TS, 32, length)) < 1e-8
    expected = differences(lambda x: infused(TS, 32, x[0]), np.array([1 / 12]), 1e-3)[:, 0]
    assert error(evaluate(1 / 12)[1], expected) < 1e-8


def test_smooth_pulses_and_steps_that_no_branch_on_t_gives_away():
    def f(t, y, args):
        late = (t + 0 * y) > 100.3
        return (
            jnp.exp(-(((t - 32) / 1e-3) ** 2)) + jnp.exp(-2e3 * jnp.sin(t / 40) ** 2) + args * late
        )

    area = np.sqrt(np.pi) * 1e-3 + 1.5 * 40 * np.pi * scipy.special.i0e(1e3)
    sol = solve(Problem(1.0, 1, f=f, args=0.1), ts=TS, method=jfde.Radau())
    assert sol.ys[-1] == pytest.approx(1 + area + 6.77, rel=1e-8)
    steps = [
        solve(Problem(0.3, 1, f=f, args=size), ts=TS, method=jfde.Radau()) for size in (0.0, 1.0)
    ]
    assert steps[1].ys[-1] - steps[0].ys[-1] == pytest.approx(67.7**0.3 / gamma(1.3), rel=1e-7)


def add_one(t, y, args):
    return y + 1


def test_a_hundred_doses_with_outputs_on_them():
    times = 8.0 * np.arange(100)[::-1]
    times[50] = times[51]
    sol = solve(Problem(0.8, 0, -0.1, events=[Event(times, add_one)]), 792, steps=198)
    assert error(sol.ys, dosed(np.asarray(sol.ts), times, 1)) < 1e-8 and sol.ys[0] == 1
    np.testing.assert_array_equal(sol.event_times, np.sort(times))
    assert error(sol.evaluate([8.0, 9.0]), dosed(np.array([8.0, 9.0]), times, 1)) < 1e-8


def test_events_at_one_time_act_in_order_on_a_pytree_of_several_orders():
    events = [
        Event([1.0], lambda t, y, _: {"a": y["a"] + 1, "b": y["b"]}),
        Event([1.0, 9.0], lambda t, y, _: {"a": y["a"], "b": 2 * y["a"]}),
        Event(lambda t, y, _: y["b"] - 1.5, lambda t, y, _: {"a": 3 * y["a"], "b": y["b"]}),
        Event([3.0]),
    ]
    problem = Problem({"a": 1.0, "b": 0.5}, {"a": 0, "b": 0}, -1, events=events)
    sol = solve(problem, ts=[2, 3, 4])
    assert sol.success and sol.result.time == 3 and np.isnan(sol.ys["a"][2])
    assert error(sol.ys["a"][:2], 3 * np.exp([-1, -2])) < 1e-8
    assert error(sol.ys["b"][:2], 2 * relaxed([1, 2], 0.5, -1.0)) < 1e-8
    np.testing.assert_array_equal(sol.event_times[:5], [1, 1, 1, 3, np.nan])


def neuron(alpha=0.83, threshold=0.0):
    spike = Event(lambda t, y, _: y - threshold, lambda t, y, _: -48.0)
    return Problem(alpha, -48, -1, lambda t, y, _: 10 / 3, events=[spike])


def test_neuron():
    sol = solve(neuron(), 24)
    assert error(sol.event_times[:3], [5.633741121823, 13.758884733471, 23.686993867071]) < 1e-7
    assert sol.ys[-1] == pytest.approx(-32.397384370911, abs=1e-7) and np.isnan(sol.event_times[3])
    period = np.log((48 + 10 / 3) / (10 / 3))
    assert error(solve(neuron(1.0), 24).event_times[:8], period * np.arange(1, 9)) < 1e-7


def ball(restitution, height=2.0, speed=0.0, then=True):
    bounce = Event(lambda t, y, _: 1 - y[0], lambda t, y, e: y * jnp.stack([1, -e]))
    return Problem(
        1,
        [height, speed],
        [[0, 1], [0, 0]],
        lambda t, y, _: [0, -10.0],
        restitution,
        events=[bounce],
    )


@pytest.mark.parametrize("restitution", [0.1, 0.9])
def test_events_that_pile_up(restitution):
    sol = solve(ball(restitution), 10, throw=False)
    end = np.sqrt(0.2) * (1 + restitution) / (1 - restitution)
    assert sol.result == Status.EVENTS_PILE_UP and sol.result.time == pytest.approx(end, abs=1e-3)


def test_a_threshold_that_is_crossed_and_recrossed_inside_a_step():
    graze = Event(lambda t, y, _: y - 0.25 + 1e-10)
    sol = solve(Problem(1, 0, f=lambda t, y, _: 1 - 2 * t, events=[graze]), 37)
    assert sol.success and sol.result.time == pytest.approx(0.5 - 1e-5, abs=1e-7)


@pytest.mark.slow
def test_derivatives_in_a_dose_under_vmap():
    def solved(x):
        dose = Event(jnp.stack([x[1], 30]), lambda t, y, _: y + x[2])
        return solve(Problem(x[0], 0, -0.1, events=[dose]), ts=TS).ys

    points = np.array([[0.8, 8, 1.2], [0.5, 40, 0.3]])
    for x, slopes in zip(points, jax.jit(jax.vmap(jax.jacrev(solved)))(points), strict=True):
        assert error(slopes, differences(lambda x: dosed(TS, [x[1], 30], x[2], x[0]), x)) < 1e-7


def exact_neuron(x):
    def voltage(t, spikes):
        resets = dosed(np.asarray(t), spikes, -48 - x[1], x[0], 1.0)
        return 10 / 3 - (48 + 10 / 3) * relaxed(t, x[0], -1.0) + resets

    spikes = []
    for end in (10, 20):
        start = spikes[-1] + 0.1 if spikes else 0.1
        spikes.append(
            scipy.optimize.brentq(lambda t: voltage(t, spikes) - x[1], start, end, xtol=1e-14)
        )
    return np.r_[spikes, voltage(16.0, spikes)]


@pytest.mark.slow
def test_derivatives_in_a_threshold():
    def solved(x):
        sol = solve(neuron(*x), ts=[16.0])
        return jnp.append(sol.event_times[:2], sol.ys)

    x = np.array([0.83, 0.1])
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(solved))(x), differences(exact_neuron, x, 1e-6), 1e-6
    )
