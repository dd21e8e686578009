"""Lyapunov exponents, against closed forms and published values."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import lambertw

import jfde


def lorenz(alpha):
    def f(t, state, _):
        x, y, z = state
        return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    return jfde.Problem(alpha, [1.0, 1, 1], f=f)


def test_growth_keeps_its_memory_and_decay_is_a_power(tmp_path):
    found = jfde.lyapunov(jfde.Problem(0.8, [0.0, 0], [[-1, 0], [1, 2]]), 60.0, transient=30.0)
    assert found.exponents[0] == pytest.approx(2.37841423001, rel=1e-5)
    assert -0.05 < found.exponents[1] < 0 and found.stderr[0] < 1e-5
    assert found.history.shape == (len(found.ts), 2) and found.ts[-1] == 60
    (axes,) = found.plot(tmp_path / "course.png").axes
    drawn = [line.get_data() for line in axes.lines]
    np.testing.assert_array_equal(drawn, [(found.ts, course) for course in found.history.T])
    assert axes.get_legend().texts[0].get_text().startswith("2.38 ")
    assert plt.imread(tmp_path / "course.png").std() > 0


@pytest.mark.slow
def test_lorenz_in_a_sweep():
    found = jfde.sweep(lambda a: jfde.lyapunov(lorenz(a), 600.0, transient=50.0), [1, 0.995, 0.95])
    errors = abs(found.exponents[:, 0] - np.array([0.906, 0.867, 0]))
    assert np.all(errors < 3 * found.stderr[:, 0] + 0.01) and np.all(found.stderr < 0.05)
    assert found.exponents[0].sum() == pytest.approx(-41 / 3, rel=1e-4)


@pytest.mark.slow
def test_a_delay_and_a_reset():
    delayed = jfde.delayed(1.0, 0.0, 1.0, f=lambda t, y, lagged, _: 2 * lagged[0])
    found = jfde.lyapunov(delayed, 40.0, transient=20.0)
    assert found.exponents[0] == pytest.approx(lambertw(2).real, rel=1e-5)
    # A periodic neuron forgets no shift in time, although it contracts between its spikes.
    reset = jfde.Event(lambda t, y, _: y - 1, lambda t, y, _: 0 * y)
    neuron = jfde.Problem(1.0, 0.0, -1.0, lambda t, y, _: 2.0, events=[reset])
    assert abs(jfde.lyapunov(neuron, 100.0).exponents[0]) < 0.01


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jfde.lyapunov(lorenz(1.0), 1.0, count=4), "count must be at most 3"),
        (lambda: jfde.lyapunov(lorenz(1.0), 1.0, transient=2), "transient must"),
        (lambda: jfde.lyapunov(jfde.Problem(1, np.ones(99)), 1.0), "count is needed"),
        (
            lambda: jax.grad(lambda a: jfde.lyapunov(lorenz(a), 1).exponents[0])(0.9),
            "no derivative",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
