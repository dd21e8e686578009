"""Runs in pieces, against known values and against the run in one."""

import jax
import jax.numpy as jnp
import large
import numpy as np
import pytest
from jax import lax
from problems import relaxed

import jfde
from jfde import Event, Problem, Status


def plant(u, alpha=0.6):
    return Problem(alpha, 0.0, -1.0, lambda t, y, u: u, u)


def controlled(gain, alpha=0.6, pieces=100, period=0.1):
    def piece(point, t1):
        point = jfde.solve(plant(gain * (1 - point.y), alpha), t1, resume=point).checkpoint
        return point, point.y

    first = jfde.start(plant(0.0, alpha), 100.0)
    return lax.scan(piece, first, period * jnp.arange(1, pieces + 1))[1]


def by_superposition(gain, alpha, period=0.1, pieces=20):
    """The last value of `controlled`, from the plant's response to a step."""
    response, inputs, y = 1 - relaxed(period * np.arange(1, pieces + 1), alpha, -1.0), [0.0], 0.0
    for k in range(pieces):
        inputs.append(gain * (1 - y))
        y = np.diff(inputs) @ response[k::-1]
    return y


def in_pieces(problem, ends, **options):
    point, ys = jfde.start(problem, ends[-1], **options), []
    for t1 in ends:
        point = jfde.solve(problem, t1, resume=point).checkpoint
        ys.append(point.y)
    return np.array(ys)


def test_a_python_loop_keeps_the_memory_branches_and_compiles_once(compilations):
    first = jfde.solve(plant(1.0), 1.0, resume=jfde.start(plant(0.0), 10.0))
    assert first.ts.tolist() == [1.0] and jfde.Checkpoint is type(first.checkpoint)
    compilations.clear()
    off, on = (jfde.solve(plant(u), 2, resume=first.checkpoint) for u in (0.0, 1.0))
    assert not compilations
    assert off.checkpoint.y == pytest.approx(0.112743474270, rel=1e-6)
    assert on.checkpoint.y == pytest.approx(1 - relaxed(2.0, 0.6, -1.0), rel=1e-6)
    assert on.evaluate(1.5) == pytest.approx(1 - relaxed(1.5, 0.6, -1.0), rel=1e-6)


def test_sampled_control_in_a_scan_and_a_batch():
    ys = jax.vmap(controlled)(np.array([2.0, 5.0]))
    np.testing.assert_allclose(ys[0, [9, 99]], [0.564509888702, 0.640896323880], 1e-6)
    assert ys[1, 19] == pytest.approx(by_superposition(5.0, 0.6), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_derivatives_through_the_chain(derivative):
    x = np.array([2.0, 0.6, 0.1])
    found = derivative(lambda x: controlled(x[0], x[1], 20, x[2])[-1])(x)
    exact = [(by_superposition(*x + h) - by_superposition(*x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(found, exact, 1e-6)


def test_the_tolerance_bounds_the_whole_run_through_many_zeros():
    problem, ends = Problem(1.9, 1.0, -30.0, dy0=0.0), np.linspace(0, 20, 2001)[1:]

    def piece(point, t1):
        point = jfde.solve(problem, t1, resume=point).checkpoint
        return point, point.y

    ys, exact = lax.scan(piece, jfde.start(problem, 20.0), ends)[1], relaxed(ends, 1.9, -30.0)
    np.testing.assert_allclose(ys, exact, 1e-6, 1e-6 * abs(exact).mean())


DOSES = Event([0.0, 1.0, 1.0, 2.5], lambda t, y, _: y + 1)
SPIKES = Event(lambda t, y, _: y - 1, lambda t, y, _: 0 * y)
KINDS = {
    "doses": Problem(0.7, 0.0, -1.0, lambda t, y, _: 0 * y, events=[DOSES]),
    "spikes": Problem(0.7, 0.0, -1.0, lambda t, y, _: 2.0, events=[SPIKES]),
    "delays": jfde.delayed(0.8, jnp.cos, [0.7, 1.5], -1, lambda t, y, lag, _: lag[0] - lag[1] ** 2),
    "terms": jfde.multiterm([2, 1.5, 0], [1, 0.5, 0.5], (1.0, 1j), lambda t, y, _: jnp.sin(t)),
    "varying order": Problem(lambda t, _: 0.5 + 0.1 * t, [1.0, 2], -1.0),
    "constraints": large.circuit(volts=lambda t: jnp.where(t > 1.7, 2.0, 1)),
    "large": Problem(0.6, large.sine(500)[0], large.second_difference(500)),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (i > 0)) for i, k in enumerate(KINDS)]
)
def test_pieces_agree_with_one_solve(kind):
    ends = np.array([1e-3, 0.3, 1.0, 1.1, 2.0, 3.9])
    whole = jfde.solve(KINDS[kind], ts=ends, rtol=1e-8, method=jfde.Radau()).ys
    np.testing.assert_allclose(in_pieces(KINDS[kind], ends), whole, 1e-6, 1e-9)


@pytest.mark.slow
def test_events_may_change_and_end_a_piece():
    point = jfde.start(plant(0.0), 10.0)
    for t in (0.0, 1.0):  # a dose that is decided at the start of each piece
        dosed = Problem(0.6, 0.0, -1.0, events=[Event([t], lambda t, y, _: y + 1)])
        point = jfde.solve(dosed, t + 1, resume=point).checkpoint

    def exact(t):
        return relaxed(t, 0.6, -1.0) + relaxed(t - 1, 0.6, -1.0)

    until = Problem(0.6, 0.0, -1.0, events=[Event(lambda t, y, _: exact(3.0) - y)])
    point = jfde.solve(until, 10.0, resume=point).checkpoint
    assert point.t == pytest.approx(3, rel=1e-6)
    assert jfde.solve(until, 5.0, 2, resume=point).ys[1] == pytest.approx(exact(4.0), rel=1e-6)


def test_traced_times_out_of_range_fail_and_stay_failed():
    def piece(point, t1):
        sol = jfde.solve(plant(1.0), t1, resume=point, throw=False)
        return sol.checkpoint, (sol.result.code, sol.checkpoint.y)

    run = jax.jit(lambda ends: lax.scan(piece, jfde.start(plant(0.0), 5.0), ends)[1])
    for second, status in ((0.5, Status.BACK_IN_TIME), (6, Status.PAST_HORIZON)):
        codes, ys = run(np.array([1.0, second, 3]))
        assert codes.tolist() == [0, status, status] and np.isnan(ys[1:]).all()


@pytest.mark.slow
def test_chaos_loses_the_accuracy_of_the_whole_run():
    def f(t, y, _):
        return jnp.stack(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    with pytest.raises(jfde.SolveError, match="Accuracy is lost"):
        in_pieces(Problem(1.0, [1.0, 1, 1], f=f), np.arange(1.0, 80))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t1": 1.0}, "cannot go back in time"),
        ({"t1": 5.1}, "past the horizon"),
        ({"ts": [0.5, 2]}, "ts must lie between"),
        ({"t1": 2, "rtol": 1e-3}, "rtol cannot be passed with resume"),
        ({"t1": 2, "t0": 0.5}, "t0 cannot"),
        ({"t1": 2, "method": jfde.IMEX(1)}, "method cannot"),
        ({"t1": 2, "resume": 0.3}, "resume must be a checkpoint"),
        ({"t1": 2, "problem": Problem(0.5, [1.0, 2])}, "does not match the problem"),
        ({"t1": 2, "problem": Problem(1.5, 1.0, dy0=0)}, "unknowns for each component"),
        ({"t1": 2, "problem": jfde.delayed(0.5, 1.0, 1.0)}, "no delays"),
    ],
)
def test_bad_input(options, words):
    given = {"problem": plant(1.0), "resume": jfde.start(plant(0.0), 5.0, t0=1.0)}
    with pytest.raises((ValueError, TypeError), match=words):
        jfde.solve(**given | options)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.grad])
@pytest.mark.slow
def test_a_switch_on_y_at_a_checkpoint_leaves_no_derivative_rather_than_a_wrong_one(transform):
    def final(level, middle):
        relay = jfde.Problem(1.0, 0.0, f=lambda t, y, _: jnp.where(y < level, 1.2, 3.0))

        def piece(point, t1):
            return jfde.solve(relay, t1, resume=point, throw=False).checkpoint, None

        return jax.lax.scan(piece, jfde.start(relay, 40.0), jnp.array([middle, 3.8]))[0].y

    slope = jax.jit(transform(final))
    assert np.isnan(slope(2.4, 2.0))
    assert [slope(2.4, 2 + gap) for gap in (-1e-9, 1e-9)] == pytest.approx([1 - 3 / 1.2] * 2)
