"""Linear laws."""

import jax
import numpy as np
import pytest
import scipy.signal
from problems import differences, error, mittag_leffler, relative_error, relaxed
from scipy.special import gamma

import jfde
from jfde import s

DECADES = np.geomspace(1e-6, 1e6, 37)
TS = np.linspace(0, 60, 301)
NOISE = np.random.default_rng(0).normal(size=301)


def test_values():
    law, z = (2 - s**0.5) ** 2 / (np.float64(3) * s + 1) - 1 / s, np.array([2j, 0.5, -1 + 1j])
    np.testing.assert_allclose(law(z), (2 - z**0.5) ** 2 / (3 * z + 1) - 1 / z)
    assert (1 / (2 + s**0.3))(0) == 0.5


@pytest.mark.parametrize(("a", "b"), [(0.9, 0.1), (0.5, 0.0), (1.0, 0.4), (0.05, 0.02)])
def test_networks_of_springpots(a, b):
    maxwell, kelvin = 1 / (1 / (3 * s**a) + 1 / (2 * s**b)), 3 * s**a + 2 * s**b
    z = -2 / 3 * DECADES ** (a - b)
    assert (
        relative_error(maxwell.step(DECADES), 2 * DECADES**-b * mittag_leffler(z, a - b, 1 - b))
        < 1e-8
    )
    assert (
        relative_error((1 / kelvin).step(DECADES), DECADES**a / 3 * mittag_leffler(z, a - b, 1 + a))
        < 1e-8
    )


@pytest.mark.parametrize("alpha", [1.085, 1.34, 1.6, 1.99])
def test_oscillating_orders(alpha):
    assert error((s**alpha / (s**alpha + 2)).step(DECADES), relaxed(DECADES, alpha, -2.0)) < 1e-9


@pytest.mark.parametrize(
    "denominator",
    [
        [1, 0.02, 1],
        (np.poly1d([1, 0.5, 1]) ** 3).coeffs,
        np.polymul([1, 0.1, 1], [1, 0.1, 1.001]),
        np.polymul([1, 3, 1e4], [1, 0.3, 2]),
        [1, 1, 0],
    ],
    ids=["light damping", "triple poles", "close poles", "two scales", "integrator"],
)
def test_rational_laws_against_scipy(denominator):
    law, system = (
        (s + 1) / sum(c * s**k for k, c in enumerate(denominator[::-1])),
        ([1, 1], denominator),
    )
    assert error(law.step(TS), scipy.signal.step(system, T=TS)[1]) < 1e-7
    for hold in (False, True):
        expected = scipy.signal.lsim(system, NOISE, TS, interp=not hold)[1]
        assert error(law.response(jfde.Signal(TS, NOISE, hold), TS), expected) < 1e-7


def test_against_the_solver():
    signal, ts = jfde.Signal(TS[:40] - 1, NOISE[:40]), np.array([0.33, -1, 6.1])
    problem = jfde.multiterm([2, 1.5, 0], [1, 0.5, 2], (0, 0), lambda t, y, u: u(t), signal)
    expected = jfde.solve(problem, t0=-1, ts=ts, rtol=1e-9).ys
    assert error((1 / (s**2 + 0.5 * s**1.5 + 2)).response(signal, ts), expected) < 1e-8


def test_before_and_at_the_step():
    assert (s**0.5 + 2).step([-1, 0, 1]).tolist() == pytest.approx([0, np.inf, 2 + 1 / gamma(0.5)])
    assert ((3 * s + 1) / (s + 1)).step(0) == 3 and (1 / s).step(0) == 0
    assert error((3 * s + 2).response(jfde.Signal(TS, TS), TS[1:]), 3 + 2 * TS[1:]) < 1e-9


@pytest.mark.slow
def test_derivatives_in_a_coefficient_and_an_order():
    def responses(x):
        law = 1 / (s ** x[0] + x[1])
        return law.step(TS[::60]) + law.response(jfde.Signal(TS, TS), TS[::60])

    def exact(x):
        ts, z = TS[::60], -x[1] * TS[::60] ** x[0]
        return sum(ts ** (x[0] + k) * mittag_leffler(z, x[0], x[0] + k + 1) for k in (0, 1))

    slopes = jax.jit(jax.jacrev(responses))
    for x in np.array([[0.6, 2], [1.7, 2]]):
        assert error(slopes(x), differences(exact, x)) < 1e-6
    assert error(jax.jvp(responses, (x,), (x,))[1], differences(exact, x) @ x) < 1e-6


def test_refusals():
    with pytest.raises(ValueError, match="no function of time"):
        (s**1.5).step([1.0])
    with pytest.raises(ValueError, match="Only a single term"):
        (1 + s) ** 0.5
    with pytest.raises(ValueError, match="outside the Signal's samples"):
        (1 / s).response(jfde.Signal(TS, NOISE), [61.0])
    assert np.isnan(jax.jit(lambda a: (s**a).step(1.0))(1.5))


def test_an_impulse_is_left_out_of_the_earliest_times_too():
    early, held = np.array([0, 1e-12, 1e-9]), jfde.Signal([0, 1, 2], [1.0, 2, 3], hold=True)
    coil = jfde.network("L0-R0")({"L0": 1e-6, "R0": 0.015})
    assert error(coil.step(early), 0.015) < 1e-14
    assert error(coil.response(held, held.ts), 0.015 * held.values) < 1e-12
    assert error((s**2 / (s + 3)).step(early), -3 * np.exp(-3 * early)) < 1e-12
    values, slopes = jax.jvp(lambda a: (2 + s**a).step(np.r_[early, 4]), (1.0,), (1.0,))
    assert error(values, 2) < 1e-12 and slopes[-1] == pytest.approx(-1 / 4)


def test_each_member_of_a_batch_gets_its_own_poles():
    def response(stiffness, t):
        return (1 / (s**2 + stiffness)).step(t)

    stiffnesses, ts = np.array([1.0, 4, 9]), np.array([0.5, 7])
    found = jax.jit(jax.vmap(jax.vmap(response, (None, 0)), (0, None)))(stiffnesses, ts)
    assert error(found, (1 - np.cos(np.outer(stiffnesses**0.5, ts))) / stiffnesses[:, None]) < 1e-7
