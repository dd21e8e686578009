"""Nonlinear equations that start far from rest. Unless a closed form is given, the right values
are from the oracle in `volterra.py`, which the first test checks."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import volterra
from problems import BRUSSELATOR_AT_50, relaxed
from scipy.integrate import quad

import jfde
from jfde import FAMM, IMEX, Event, Problem, Radau, Status
from jfde.imex.solver import _advise_adaptive
from jfde.radau.newton import solve_stages


def bistable(t, y, p):
    return p[0] * y * (1 - y) * (y - p[1])


def saturating(t, y, p):
    return p[0] * (p[1] - y / (p[2] + y))


def hill(t, y, p):
    return p[0] * (p[1] - (y - p[3]) ** 2 / (p[2] ** 2 + (y - p[3]) ** 2))


def robertson(t, u, xp=jnp):
    x, y, z = xp.moveaxis(u, -1, 0)
    return xp.stack([1e4 * y * z - 0.04 * x, 0.04 * x - 1e4 * y * z - 3e7 * y**2, 3e7 * y**2], -1)


def reactions(y):
    x, z = np.moveaxis(y, -1, 0)
    return np.stack([1 - 4 * x + x**2 * z, 3 * x - x**2 * z], -1)


def oracle(f, args, alpha, y0, t1, dose=None, low=-np.inf):
    y0 = np.atleast_1d(y0) + 0 * alpha
    equation = volterra.Equation(
        lambda t, y: f(t, y, args), np.full(len(y0), alpha), y0, (low, 1e9)
    )
    return volterra.solve(equation, [t1], 1e-8, dose)[0][0]


def final(problem, t1, **options):
    return jfde.solve(problem, ts=[t1], **{"method": Radau()} | options).ys[0]


def test_the_oracle_matches_closed_forms_and_published_values():
    assert oracle(lambda t, y, _: -1e3 * y, 0, 0.1, 1.0, 5.0) == pytest.approx(
        relaxed(5.0, 0.1, -1e3), rel=1e-9
    )
    slope = (relaxed(2.0, 0.6 + 1e-5, -3.0) - relaxed(2.0, 0.6 - 1e-5, -3.0)) / 2e-5
    found = oracle(lambda t, y, _: -3 * y, 0, 0.6 + 1e-30j, 1.0, 2.0)
    assert 1e30 * found.imag == pytest.approx(slope, rel=1e-8)
    brusselator = oracle(lambda t, y, _: reactions(y), 0, 0.8, np.array([1.2, 2.8]), 50.0)
    assert brusselator == pytest.approx(BRUSSELATOR_AT_50, rel=1e-7)
    dosed = oracle(lambda t, y, _: -y, 0, 0.4, 0.0, 3.0, dose=(1.0, 2.0))
    assert dosed == pytest.approx(2 * relaxed(2.0, 0.4, -1.0), rel=1e-9)


@pytest.mark.parametrize(
    ("alpha", "y0", "rate", "threshold"),
    [
        (0.3, 0.8, 1e5, 0.5),
        (0.1, 0.8, 1e3, 0.5),
        (0.1, 0.501, 1e3, 0.5),  # it leaves an equilibrium, which Newton's method would return to
        (0.1, 0.499, 1e3, 0.5),
        (0.03, 0.15, 1e7, 0.1),  # it ignites, at a time of 1e-200
        (0.1, 0.11, 30.0, 0.1),  # and here at a time that steps reach, but too fast for them
    ],
)
def test_a_bistable_reaction_keeps_to_its_side(alpha, y0, rate, threshold):
    right = oracle(bistable, (rate, threshold), alpha, y0, 10.0)[0]
    problem = Problem(alpha, y0, f=bistable, args=(rate, threshold))
    assert (right > threshold) == (y0 > threshold)
    assert final(problem, 10.0) == pytest.approx(right, rel=1e-6)
    assert jfde.solve(problem, 10.0).ys[-1] == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_the_same_after_a_dose_and_across_a_checkpoint():
    dose = Event([1.0], lambda t, y, _: y + 0.8)
    problem = Problem(0.2, 0.0, f=bistable, args=(1e3, 0.5), events=[dose])
    right = oracle(bistable, (1e3, 0.5), 0.2, 0.8, 9.0)[0]
    assert final(problem, 10.0) == pytest.approx(right, rel=1e-6)
    point = jfde.solve(problem, 1.0, resume=jfde.start(problem, 10.0)).checkpoint
    assert jfde.solve(problem, 10.0, resume=point).ys[0] == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("alpha", "y0", "args", "rtol"),
    [(0.1, 2.0, (100.0, 0.5, 0.1), 1e-6), (0.9, 1.0, (1.0, 0.0, 1e-4), 1e-3)],
)
def test_no_step_leaps_the_pole_of_michaelis_and_menten(alpha, y0, args, rtol):
    right = oracle(saturating, args, alpha, y0, 3.0, low=0)[0]
    found = final(Problem(alpha, y0, f=saturating, args=args), 3.0, rtol=rtol)
    assert found == pytest.approx(right, rel=rtol)


@pytest.mark.parametrize("centre", [0.0, 5.0])
def test_no_step_leaps_a_thin_layer_without_a_pole(centre):
    problem = Problem(1.0, centre + 1, f=hill, args=(1.0, 0.2, 1e-7, centre))
    assert final(problem, 3.0, rtol=1e-9) == pytest.approx(centre + 5e-8, rel=1e-9, abs=0)


def test_a_removable_singularity_is_crossed_in_few_steps():
    def gate(v, xp):
        return (v + 40) / -xp.expm1(-(v + 40) / 10)

    time = quad(lambda v: 1 / gate(v, np), -60, -20, points=[-40], epsabs=1e-12)[0]
    problem = Problem(1.0, -60.0, f=lambda t, v, _: (v + 40) / (1 - jnp.exp(-(v + 40) / 10)))
    sol = jfde.solve(problem, ts=[time], method=Radau())
    assert sol.ys[0] == pytest.approx(-20, rel=1e-6) and sol.stats["steps"] < 25


@pytest.mark.parametrize(("alpha", "t1"), [(0.1, 40.0), (0.3, 1e11)])
def test_robertson(alpha, t1):
    right = oracle(robertson, np, alpha, [1.0, 0, 0], t1)
    found = final(Problem(alpha, [1.0, 0, 0], f=lambda t, u, _: robertson(t, u)), t1)
    np.testing.assert_allclose(found, right, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "alpha", "y0"),
    [(lambda t, y, _: 100 * y * (1 - y), 0.1, 0.01), (lambda t, y, _: y**0.5, 0.2, 1e-9)],
)
def test_growth_that_saturates_is_no_blow_up(f, alpha, y0):
    right = oracle(f, None, alpha, y0, 100.0, low=0)[0]
    assert final(Problem(alpha, y0, f=f), 100.0) == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "y0"),
    [(lambda t, u, _: bistable(t, u, (100, 0.5)), 0.75), (lambda t, u, _: 100 * u * (1 - u), 0.01)],
)
def test_a_sparse_field(f, y0):
    second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (500, 500)).tolil()
    second[0, 0] = second[-1, -1] = -1.0
    u0 = y0 * np.linspace(0.75, 1.25, 500)
    equation = volterra.Equation(
        lambda t, u: f(t, u, 0), np.full(500, 0.2), u0, coupling=second.tocsr()
    )
    with warnings.catch_warnings(action="error"):
        found = final(Problem(0.2, u0, second.tocsr(), f), 10.0, rtol=1e-4)
    np.testing.assert_allclose(found, volterra.solve(equation, [10.0], 1e-3)[0][0], 1e-4)


def test_famm_takes_the_right_root_and_imex_says_that_it_cannot():
    problem = Problem(0.1, 2.0, f=saturating, args=(100.0, 0.5, 0.1))
    right = oracle(saturating, problem.args, 0.1, 2.0, 10.0, low=0)[0]
    assert jfde.solve(problem, 10.0, 256, method=FAMM(1)).ys[-1] == pytest.approx(right, rel=1e-5)
    assert jfde.solve(problem, 10.0, 256, method=IMEX(1), throw=False).result == Status.UNSTABLE


def test_radau_takes_over_where_the_default_fails():
    problem = Problem(0.1, 0.0, f=lambda t, y, _: t**2 - y + 2 * t**1.9 / math.gamma(2.9))
    sol = jfde.solve(problem, 1.0, 8)
    np.testing.assert_allclose(sol.ys, np.linspace(0, 1, 9) ** 2, 1e-6)
    assert sol.method == Radau()
    traced = jax.jit(lambda: jfde.solve(problem, 1.0, 8, throw=False))()
    assert traced.result == Status.UNSTABLE and traced.method == IMEX(1)


@pytest.mark.slow
def test_the_gradient_of_a_solve_that_radau_took_over():
    def solved(rate):
        return jfde.solve(Problem(0.3, 1.0, f=lambda t, y, _: rate * y), 1.0, 8).ys[-1]

    slope = (relaxed(1.0, 0.3, -99.999) - relaxed(1.0, 0.3, -100.001)) / 0.002
    assert jax.grad(solved)(-100.0) == pytest.approx(slope, rel=1e-6)


def test_a_long_search_for_equal_steps_says_once_that_radau_is_faster(monkeypatch):
    monkeypatch.setattr("jfde.imex.solver._MANY_STEPS", 256)
    _advise_adaptive.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as notes:
        for method in (IMEX(1), None, None):
            assert jfde.solve(
                Problem(0.8, 1.0, -1.0), 1.0, rtol=1e-3, method=method
            ).method == IMEX(1)
            assert len(notes) == (method is None)
    assert "Radau() is far faster" in str(notes[0].message) and notes[0].filename == __file__


def test_a_derivative_in_the_order_takes_about_as_many_steps_as_the_value():
    def f(t, y, _):
        return 1e4 * (1 + t**2 - y**3)

    def solved(alpha):
        sol = jfde.solve(Problem(alpha, 1.0, f=f), ts=[2.0], method=Radau(), max_steps=200)
        return sol.ys[0]

    right = 1e30 * oracle(f, None, 0.5 + 1e-30j, 1.0, 2.0)[0].imag
    assert jax.grad(solved)(0.5) == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("ts", [None, [1.0]])
def test_the_rounding_of_a_stiff_f_does_not_hold_the_steps_back(ts):
    problem = Problem(1.1, 1.0, f=lambda t, y, _: 1e7 * ((1 + t**2) ** 3 - y**3), dy0=0.0)
    sol = jfde.solve(problem, 1.0, ts=ts, rtol=1e-9, method=Radau(), max_steps=300)
    assert sol.ys[-1] == pytest.approx(2 - 2 / math.gamma(1.9) / 12e7, rel=1e-9)


def test_an_overflow_is_called_one():
    problem = Problem(0.6, 1.0, f=lambda t, z, _: jnp.exp(5 * t) * (1 - jnp.exp(-5 * t) * z))
    sol = jfde.solve(problem, ts=[0.1, 1, 200], method=Radau(), throw=False)
    assert sol.result == Status.BLOW_UP and 135 < sol.result.time < 142


def test_a_pace_that_cannot_reach_the_end_is_given_up_early():
    ringing = Problem(1.0, [1.0, 0.0], np.array([[0, 1.0], [-1, 0]]))
    sol = jfde.solve(ringing, ts=[1e7], method=Radau(), max_steps=2**19, throw=False)
    assert sol.result == Status.TOO_MANY_STEPS and sol.stats["steps"] < 2**16


def test_debug_nans_does_not_trip_on_the_padding_of_event_times():
    problem = Problem(
        1.0, 1.0, -1.0, events=[Event(lambda t, y, _: 0.5 - y, lambda t, y, _: 2 * y)]
    )
    with jax.debug_nans(True):
        sol = jfde.solve(problem, 1.0)
    assert sol.event_times[0] == pytest.approx(np.log(2), rel=1e-6)


def test_property_an_exponential_keeps_y_between_its_start_and_its_rest_state():
    """A few draws overshoot so far that the Jacobian there makes any point look like a root."""

    def solved(row):
        alpha, width, level, rate, y0, rtol = row
        problem = Problem(alpha, y0, f=lambda t, y, _: rate * (level - jnp.exp(y / width)))
        return final(problem, 1e-5, rtol=rtol, throw=False)

    low, high = [0.03, 0.03, 0.3, -1, 0, -9], [0.2, 0.5, 3, 4, 0.6, -3]
    rows = np.random.default_rng(0).uniform(low, high, (2000, 6))
    rows[:, [2, 3, 5]] = 10 ** rows[:, [2, 3, 5]]
    ends = np.sort([rows[:, 4], rows[:, 1] * np.log(rows[:, 2])], axis=0)
    ys = jax.lax.map(solved, rows)
    assert np.all((ends[0] * 0.999 <= ys) & (ys <= ends[1] * 1.001))


def rivals(t, y, rates):
    return rates * y * (1 - y - 2 * y[::-1])


def test_a_species_that_is_absent_stays_so_however_fast_it_would_grow():
    for alpha, rate in [(0.05, 1.0), (0.05, 100.0), (0.1, 1e4)]:
        problem = Problem(alpha, [0.01, 0.0], f=rivals, args=rate * np.array([1, 3]))
        alone = oracle(lambda t, y, k: k * y * (1 - y), rate, alpha, 0.01, 10.0, low=0)
        assert final(problem, 10.0, max_steps=300) == pytest.approx([*alone, 0], rel=1e-6, abs=0)


@pytest.mark.slow
def test_rounding_in_a_linear_solve_starts_no_epidemic():
    def epidemic(t, y, _):
        cases = 1e4 * y[0] * y[1]
        return jnp.stack([1 - cases - y[0], cases - 2 * y[1], y[1] - y[2]])

    right = [1 - 0.7 * relaxed(10.0, 0.5, -1.0), 0, 0.1 * relaxed(10.0, 0.5, -1.0)]
    found = final(Problem(0.5, [0.3, 0, 0.1], f=epidemic), 10.0, max_steps=300)
    assert found == pytest.approx(right, rel=1e-6, abs=0)


def toggle(t, y, p):
    return p[0] * (p[1:] / (1 + y[..., ::-1] ** np.array([2, 3])) - y)


@pytest.mark.slow
def test_a_toggle_switch_ends_in_the_basin_that_it_starts_in():
    """The straight way to the other equilibrium changes no eigenvalue of the Jacobian by much."""
    cases = [
        (0.30672, [2314904, 4.9975, 4.5411], [0.20031, 0.11694], 0.331),
        (0.45151, [3648648, 5.6038, 5.3078], [0.3796, 3.4489], 1429.0),
    ]
    for alpha, p, y0, t1 in cases:
        right = oracle(toggle, np.array(p), alpha, np.array(y0), t1, low=0)
        for rtol in (1e-3, 1e-5, 1e-7):
            found = final(Problem(alpha, y0, f=toggle, args=np.array(p)), t1, rtol=rtol)
            assert found == pytest.approx(right, rel=rtol)


@pytest.mark.slow
def test_an_output_at_the_edge_of_a_thin_layer_is_within_the_tolerance():
    args, ts = (1.94508, 0.580652, 1.532e-5, 0.0), np.array([2.53e-4, 2.848, 2.937])
    right = oracle(hill, args, 0.47292, 1.51623, ts[1], low=0)[0]
    for rtol in (1e-4, 3e-5, 1e-5):
        sol = jfde.solve(
            Problem(0.47292, 1.51623, f=hill, args=args), ts=ts, rtol=rtol, method=Radau()
        )
        assert sol.ys[1] == pytest.approx(right, rel=rtol)


@pytest.mark.slow
def test_a_rectifier_takes_few_steps_at_any_voltage():
    def rectifier(t, y, volts):
        return 1e-9 * jnp.expm1((volts * jnp.sin(6.283 * t) - y) / 0.026) - y

    sol = jfde.solve(Problem(1.0, 0.0, f=rectifier, args=300.0), ts=[2.6], method=Radau())
    # The right value is from SciPy's Radau, at rtol=1e-7.
    assert sol.ys[0] == pytest.approx(213.677962, rel=1e-6) and sol.stats["steps"] < 400


@pytest.mark.slow
def test_a_gap_stands_if_a_stricter_integration_finds_no_root(monkeypatch):
    def fails_if_strict(stages, tolerance, hints):
        root = solve_stages(stages, tolerance, hints)
        return root._replace(converged=root.converged & (hints.number < 2))

    def lorenz(t, y, _):
        a, b, c = y["chaos"]  # the name keeps this program apart from those of other tests
        return {"chaos": jnp.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])}

    monkeypatch.setattr("jfde.radau.step.solve_stages", fails_if_strict)
    sol = jfde.solve(Problem(1.0, {"chaos": np.ones(3)}, f=lorenz), 40.0, throw=False)
    assert sol.result == Status.ACCURACY_LOST and sol.result.time > 0


WRONG_TURNS = {  # the method, f, alpha, y0, its numbers and t1
    "overshoot": (
        IMEX(1),
        lambda t, y, p: p[0] * (909 - jnp.exp(y / p[1])),
        0.1235,
        0.444,
        (4.6, 0.2117),
        7.4,
    ),
    "two equilibria": (IMEX(1), hill, 0.5626, 1.957, (54178, 0.203, 0.01733, 0), 22.36),
    "ringing": (FAMM(1), saturating, 1.0, 0.326, (433.2, 0, 6.7e-7), 16092),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRONG_TURNS)
def test_fixed_steps_that_leave_the_solution_for_a_calm_region_fail(name):
    method, f, alpha, y0, args, t1 = WRONG_TURNS[name]
    sol = jfde.solve(
        Problem(alpha, y0, f=f, args=args),
        ts=[1e-5 * t1, t1],
        steps=4096,
        method=method,
        throw=False,
    )
    assert sol.result == (Status.UNSTABLE if method == IMEX(1) else Status.NEWTON_FAILED)
