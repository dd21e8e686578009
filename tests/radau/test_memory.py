"""The step knows its memory only by the interface, and does not assume that it is a power law."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jfde
from jfde.radau import dynamics
from jfde.radau.memory import Memory, PowerLaw, StepMemory


class TwoPowers(Memory):
    """phi(s) = s^a + s^b with a > b, which scales as no power of the step."""

    high: PowerLaw
    low: PowerLaw

    def over_step(self, h, times, unit):
        a, b = (part.over_step(h, times, unit) for part in (self.high, self.low))
        scale = 1 / (1 / a.scale + 1 / b.scale)

        def mixed(name):
            return sum(getattr(x, name) * scale[0, 0] / x.scale[0, 0] for x in (a, b))

        weights = sum(x.weights * x.history_scale[0, 0] / x.scale[0, 0] for x in (a, b))
        return StepMemory(scale, mixed("order"), mixed("local"), mixed("shifts"), weights, scale)

    def orders(self, times):
        return self.high.orders(times)


def exact(alpha, t):
    def transform(s):
        phi = s**alpha + s**0.3
        return phi / s / (phi + 2)

    return mpmath.invertlaplace(transform, t)


def test_a_sum_of_two_powers_needs_only_a_subclass(monkeypatch):
    def memory_of(problem, system, state_map, settings):
        orders = (system.alpha[None], jnp.full((1, 1), 0.3))
        return TwoPowers(*(PowerLaw(order, settings.scheme) for order in orders))

    def solved(alpha):
        # The name keeps this program apart from the cached ones of other tests.
        problem = jfde.Problem(alpha, {"two powers": 1.0}, -2.0)
        return jfde.solve(problem, ts=ts, rtol=1e-8, method=jfde.Radau()).ys["two powers"]

    monkeypatch.setattr(dynamics, "memory_of", memory_of)
    ts = np.array([1e-3, 1.0, 50.0])
    values, slopes = jax.jvp(solved, (0.8,), (1.0,))
    for t, value, slope in zip(ts, values, slopes, strict=True):
        assert value == pytest.approx(float(exact(0.8, t)), rel=1e-8)
        with mpmath.workdps(30):
            right = mpmath.diff(lambda alpha, t=t: exact(alpha, t), 0.8, h=1e-8)
        assert slope == pytest.approx(float(right), rel=1e-8, abs=1e-11)
