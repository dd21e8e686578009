"""Fitting, on data made from closed forms."""

import jax.numpy as jnp
import numpy as np
import optax
import problems
import pytest
from problems import relaxed

import jfde

TS = np.geomspace(1e-2, 20, 40)
YS = relaxed(TS, 0.6, -1.5)
START = {"alpha": 0.5, "lam": -1.0}
TRACES = []


def relaxation(p):
    TRACES.append(p["alpha"])
    return jfde.Problem(p["alpha"], 1.0, p["lam"])


@pytest.mark.parametrize("alpha", [0.15, 0.35, 0.75, 0.95])
def test_recovers_the_parameters(alpha):
    result = jfde.fit(relaxation, {"alpha": alpha, "lam": -0.3}, TS, YS)
    assert result.success and not result.warnings
    assert result.params["alpha"] == pytest.approx(0.6, abs=1e-4)
    assert result.params["lam"] == pytest.approx(-1.5, abs=1e-4)


def test_an_exponential_has_order_one():
    result = jfde.fit(relaxation, START, TS, np.exp(-0.7 * TS))
    assert result.success and result.params["alpha"] == pytest.approx(1, abs=1e-5)
    assert result.params["lam"] == pytest.approx(-0.7, abs=1e-4)


def test_intervals_cover_the_truth_and_nothing_recompiles():
    jfde.fit(relaxation, START, TS, YS)
    TRACES.clear()
    rng, covered = np.random.default_rng(0), np.zeros(2)
    for _ in range(100):
        ts = TS * rng.uniform(0.9, 1.1, 40)
        result = jfde.fit(relaxation, START, ts, relaxed(ts, 0.6, -1.5) + rng.normal(0, 0.01, 40))
        truth = {"alpha": 0.6, "lam": -1.5}
        covered += [abs(result.params[k] - x) < 1.96 * result.stderr[k] for k, x in truth.items()]
    assert np.all((covered >= 88) & (covered <= 99))
    assert len(TRACES) == 100  # one plain call per fit checks the model


def test_data_as_it_comes(tmp_path, capfd):
    ts = np.random.default_rng(0).permutation([0, *TS[:-2], TS[5]])
    ys, sigma = relaxed(ts, 0.6, -1.5), np.full(40, 0.01)
    ys[3], sigma[3], ts[9] = np.nan, np.nan, np.nan
    ys[7], sigma[7] = 5.0, 1e6
    result = jfde.fit(relaxation, START, ts.tolist(), ys, sigma=sigma, progress=True)
    assert result.success and result.params["alpha"] == pytest.approx(0.6, abs=1e-4)
    assert np.flatnonzero(np.isnan(result.residuals)).tolist() == [3, 9]
    doubled = jfde.fit(relaxation, START, ts, ys, sigma=2 * sigma)
    assert doubled.stderr["alpha"] == pytest.approx(2 * float(result.stderr["alpha"]), rel=1e-3)
    assert "alpha = 0.6" in str(result) and "100%" in capfd.readouterr().err
    later = np.linspace(0, 100, 400)
    assert problems.error(result.predict(later), relaxed(later, 0.6, -1.5)) < 1e-4
    result.plot(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 5000


@pytest.mark.parametrize("bounds", [{"alpha": (0.1, 0.55)}, (None, {"alpha": 0.55, "lam": 0})])
def test_says_when_on_a_bound(bounds):
    result = jfde.fit(relaxation, START, TS, YS, bounds=bounds)
    assert result.success and result.params["alpha"] == 0.55
    assert "On a bound" in result.summary()


def test_says_when_not_converged():
    result = jfde.fit(relaxation, {"alpha": 0.2, "lam": -30.0}, TS, YS, max_iterations=2)
    assert not result.success and "did not converge" in result.summary()


def test_says_when_the_start_fails():
    with pytest.raises(jfde.SolveError, match=r"starting values.*blows up"):
        jfde.fit(relaxation, {"alpha": 0.5, "lam": 100.0}, TS, YS)


def test_scales_from_micro_to_giga_and_parameters_that_act_as_one():
    def model(p):
        return jfde.Problem(p[0], p[1], -p[2] * p[3])

    result = jfde.fit(model, (0.4, 1e9, 1e-6, 1.0), TS * 1e10, 3e9 * YS)
    assert result.params[0] == pytest.approx(0.6, abs=1e-4)
    assert result.params[1] == pytest.approx(3e9, rel=1e-4)
    assert result.params[2] * result.params[3] == pytest.approx(1.5e-6, rel=2e-3)
    assert np.isinf(result.stderr).tolist() == [False, False, True, True]
    assert not result.success and "tell them apart" in result.summary()


def test_a_nonlinear_system_from_one_component():
    def exact(t):
        return jnp.stack([1 + t**0.7, 2 - t**1.4 / 2])

    def rates(y, k):
        return jnp.stack([-k * y[0] * y[1], y[0] - y[1] ** 2])

    def f(t, y, k):
        derivative = problems.caputo_of_power(t, jnp.array([0.7, 1.4]), 0.7) * jnp.array([1, -0.5])
        return rates(y, k) + derivative - rates(exact(t), 0.8)

    def model(p):
        return jfde.Problem(p["alpha"], [1, 2], f=f, args=p["k"])

    ts = np.linspace(0.05, 2, 30)
    result = jfde.fit(model, {"alpha": 0.5, "k": 0.3}, ts, exact(ts)[0], observe=lambda y: y[0])
    assert result.success
    np.testing.assert_allclose([result.params["alpha"], result.params["k"]], [0.7, 0.8], atol=1e-4)


def test_an_optax_optimiser_steps_back_from_failed_solves():
    # The first step of this size makes lam large and positive, where the solve blows up.
    rate = optax.join_schedules([optax.constant_schedule(30.0), optax.constant_schedule(0.03)], [1])
    start = {"alpha": 0.6, "lam": -2.0}
    result = jfde.fit(
        relaxation, start, TS, YS, optimizer=optax.adam(rate, b2=0.9), max_iterations=1
    )
    assert np.isfinite(result.residuals).all() and not result.success
    result = jfde.fit(relaxation, START, TS, YS, optimizer=optax.adam(0.03))
    assert result.success and result.params["alpha"] == pytest.approx(0.6, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ys": YS[1:]}, "one row for each of ts"),
        ({"ys": YS * np.nan}, "no measurement"),
        ({"ts": TS - 1}, "at or after t0"),
        ({"sigma": 0.0}, "sigma must be positive"),
        ({"sigma": [1, 2]}, "sigma must be a scalar"),
        ({"bounds": {"alpha": (0.6, 0.9)}}, "alpha starts at 0.5"),
        ({"bounds": {"beta": (0, 1)}}, "'beta'"),
        ({"params": {"alpha": np.nan, "lam": -1}}, "params must be finite"),
        ({"model": lambda p: 3}, "value of model"),
        ({"optimizer": "adam"}, "optimizer must be"),
        ({"ys": np.stack([YS, YS], 1)}, "Use observe"),
        ({"observe": 3}, "observe must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jfde.fit(**{"model": relaxation, "params": START, "ts": TS, "ys": YS} | changes)
