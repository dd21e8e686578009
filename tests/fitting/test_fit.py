"""Fitting, on data made from closed forms."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import problems
import pytest
from problems import relaxed

import jfde

TS = np.geomspace(1e-2, 20, 40)
YS = relaxed(TS, 0.6, -1.5)
START = {"alpha": 0.5, "lam": -1.0}


def relaxation(p):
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
    faster = jfde.fit(relaxation, START, TS, relaxed(TS, 1.2, -1.0))
    assert faster.params["alpha"] == 1 and "dy0" in faster.summary()


@pytest.mark.slow
def test_intervals_cover_the_truth_and_nothing_recompiles(compilations):
    jfde.fit(relaxation, START, TS, YS)
    compilations.clear()
    rng, covered = np.random.default_rng(0), np.zeros(2)
    for _ in range(100):
        ts = TS * rng.uniform(0.9, 1.1, 40)
        result = jfde.fit(relaxation, START, ts, relaxed(ts, 0.6, -1.5) + rng.normal(0, 0.01, 40))
        truth = {"alpha": 0.6, "lam": -1.5}
        found, errors = jax.device_get((result.params, result.stderr))
        covered += [abs(found[k] - x) < 1.96 * errors[k] for k, x in truth.items()]
    assert np.all((covered >= 88) & (covered <= 99))
    assert not compilations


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
    top, bottom = result.plot(tmp_path / "fit.png").axes
    (points, line), used = top.lines, np.isfinite(ts + ys)
    np.testing.assert_array_equal(points.get_data(), [ts[used], ys[used]])
    assert problems.error(line.get_ydata(), relaxed(line.get_xdata(), 0.6, -1.5)) < 1e-4
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), (result.residuals / sigma)[used])
    assert plt.imread(tmp_path / "fit.png").std() > 0


@pytest.mark.parametrize("bounds", [{"alpha": (0.1, 0.55)}, (None, {"alpha": 0.55, "lam": 0})])
def test_says_when_on_a_bound(bounds):
    result = jfde.fit(relaxation, START, TS, YS, bounds=bounds)
    assert result.success and result.params["alpha"] == 0.55
    assert "On a bound" in result.summary()


@pytest.mark.slow
def test_says_when_not_converged():
    result = jfde.fit(relaxation, {"alpha": 0.2, "lam": -30.0}, TS, YS, max_iterations=2)
    assert not result.success and "did not converge" in result.summary()


def test_says_when_the_start_fails():
    with pytest.raises(jfde.SolveError, match=r"starting values.*blows up"):
        jfde.fit(relaxation, {"alpha": 0.5, "lam": 100.0}, TS, YS)


@pytest.mark.slow
def test_scales_from_micro_to_giga_and_parameters_that_act_as_one():
    def model(p):
        return jfde.Problem(p[0], p[1], -p[2] * p[3])

    result = jfde.fit(model, (0.4, 1e9, 1e-6, 1.0), TS * 1e10, 3e9 * YS)
    assert result.params[0] == pytest.approx(0.6, abs=1e-4)
    assert result.params[1] == pytest.approx(3e9, rel=1e-4)
    assert result.params[2] * result.params[3] == pytest.approx(1.5e-6, rel=2e-3)
    assert np.isinf(result.stderr).tolist() == [False, False, True, True]
    assert not result.success and "tell them apart" in result.summary()


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_optax_optimiser_steps_back_from_failed_solves():
    # The first step makes lam large and positive, where the solve blows up.
    rate = optax.join_schedules([optax.constant_schedule(30.0), optax.constant_schedule(0.1)], [1])
    options = {"bounds": {"alpha": (0.6, 0.6)}, "optimizer": optax.adam(rate, b1=0.5, b2=0.1)}
    result = jfde.fit(relaxation, {"alpha": 0.6, "lam": -2.0}, TS, YS, steps=256, **options)
    assert result.params["lam"] == pytest.approx(-1.5, abs=0.05)


def decay(p):
    return lambda ts: p["y0"] * jnp.exp(p["lam"] * ts)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.03),
        optax.lbfgs(),
        optax.lookahead(optax.adam(0.05), 3, 0.8),
        optax.contrib.sophia(0.02, weight_decay=0),
    ],
    ids=["adam", "lbfgs", "lookahead", "sophia"],
)
def test_optax_optimisers(optimizer):
    result = jfde.fit(decay, {"y0": 1, "lam": -1}, TS, 2 * np.exp(-1.5 * TS), optimizer=optimizer)
    assert result.params == pytest.approx({"y0": 2, "lam": -1.5}, abs=1e-2)


def test_errors_and_correlations_are_those_of_linear_regression():
    ys = 1 + 2 * TS + np.random.default_rng(0).normal(0, 0.1, 40)
    result = jfde.fit(lambda p: lambda ts: p[0] * ts + p[1], [1.0, 0.0], TS, ys)
    estimates, covariance = np.polyfit(TS, ys, 1, cov=True)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose([result.params, result.stderr], [estimates, errors], rtol=1e-6)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(errors, errors), rtol=1e-6)


def test_says_when_sigma_is_too_small():
    ys = np.exp(-TS) + np.random.default_rng(0).normal(0, 0.1, 40)
    noted = [jfde.fit(decay, {"y0": 1, "lam": -1}, TS, ys, sigma=s).warnings for s in (0.01, 0.1)]
    assert "times as large as sigma says" in noted[0][0] and not noted[1]


def wave(p):
    return jfde.Problem(1.0, 1 + 0j, p["rate"] + 1j * p["frequency"])


@pytest.mark.slow
def test_refines_until_the_estimates_stay_and_says_when_it_may_not(capfd, monkeypatch):
    monkeypatch.setattr("jfde.fitting.objective._QUIET_SECONDS", 0)
    ts, start = np.linspace(0.25, 10, 40), {"rate": -0.11, "frequency": 6.01}
    data = (ts, np.exp((-0.1 + 6j) * ts))
    result = jfde.fit(wave, start, *data, sigma=1e-4)
    assert result.success and result.steps == 8192 and "refined to 8192" in capfd.readouterr().err
    assert result.params["frequency"] == pytest.approx(6, abs=1e-4)
    coarse = jfde.fit(wave, start, *data, sigma=1e-4, steps=2048)
    assert not coarse.success and "A finer solve would move" in coarse.warnings[0]
    # The same move of 4e-4, where it is a third of a standard error.
    noisy = jfde.fit(wave, start, *data, sigma=0.02, steps=2048)
    assert noisy.success and 0.2 < (noisy.params["frequency"] - 6) / noisy.stderr["frequency"] < 0.5


@pytest.mark.slow
def test_a_later_start():
    result = jfde.fit(relaxation, START, TS + 5, YS, t0=5)
    assert result.params == pytest.approx({"alpha": 0.6, "lam": -1.5}, abs=1e-4)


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
        ({"steps": 10**10}, "raise max_bytes"),
        ({"params": {"alpha": 1.5, "lam": -1}}, "Pass dy0"),
        (
            {"optimizer": optax.partition({"a": optax.sgd(1)}, {"x": "a"})},
            "optimizer cannot be used",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jfde.fit(**{"model": relaxation, "params": START, "ts": TS, "ys": YS} | changes)


@pytest.mark.slow
def test_with_the_adaptive_method():
    result = jfde.fit(relaxation, START, TS, YS, method=jfde.Radau())
    assert result.success and result.steps < 200
    assert result.params == pytest.approx({"alpha": 0.6, "lam": -1.5}, abs=1e-7)


@pytest.mark.slow
def test_an_order_and_a_delay_together():
    def model(p):
        return jfde.delayed(p["alpha"], 1.0, p["delay"], f=lambda t, y, lagged, _: -lagged[0])

    ts = np.linspace(0.3, 6, 20)
    result = jfde.fit(model, {"alpha": 0.6, "delay": 0.7}, ts, problems.lagging(ts, 0.8, -1.0, 1.0))
    assert result.success and result.params == pytest.approx({"alpha": 0.8, "delay": 1}, abs=1e-6)


@pytest.mark.slow
def test_a_dosing_schedule_with_a_reset_and_a_measured_input():
    def model(p):
        dose = jfde.Event([0.0, 1.0], lambda t, y, u: y + p["dose"])
        reset = jfde.Event(lambda t, y, u: y - 50, lambda t, y, u: 0 * y)
        supply = jfde.Signal([0.0, 3.0], [1.5, 1.5])
        return jfde.Problem(p["alpha"], 1, -1.5, lambda t, y, u: u(t), supply, events=[dose, reset])

    ts = np.linspace(0.15, 3, 12)
    ys = 1 + sum(2 * (ts > t) * problems.relaxed(abs(ts - t), 0.6, -1.5) for t in (0, 1))
    result = jfde.fit(model, {"alpha": 0.8, "dose": 1.0}, ts, ys)
    assert result.success and result.params == pytest.approx({"alpha": 0.6, "dose": 2}, abs=1e-6)


def test_experiments_share_parameters_and_may_differ_in_kind():
    def model(p):
        modulus = p["G"] * jfde.s ** p["alpha"] / (jfde.s ** p["alpha"] + p["rate"])
        return [modulus.step, lambda omega: modulus(1j * omega)]

    omega = np.geomspace(0.1, 10, 7)
    spectrum = 2 / (1 + 1.5 * (1j * omega) ** -0.6)
    start, bounds = {"alpha": 0.5, "G": 1, "rate": 1}, {"G": (2, 2)}
    result = jfde.fit(
        model, start, [TS, omega], [2 * YS, spectrum], sigma=[0.1, 0.2], bounds=bounds
    )
    assert result.params == pytest.approx({"alpha": 0.6, "G": 2, "rate": 1.5})
    assert result.success and result.stderr["G"] == 0 and "G     = 2, fixed" in result.summary()
    assert [len(r) for r in result.residuals] == [40, 7] and len(result.plot().axes[0].lines) == 6
    np.testing.assert_allclose(result.predict([TS[:3], omega[:2]])[1], spectrum[:2])
    with pytest.raises(ValueError, match="2 experiments, so ts must be a list"):
        jfde.fit(model, start, TS, YS)


def test_observe_sees_the_time_and_the_parameters():
    def observe(t, y, p):
        return y + p["drift"] * t

    start = {"y0": 1, "lam": -1, "drift": 0}
    result = jfde.fit(decay, start, TS, 2 * np.exp(-3 * TS) + 0.1 * TS, observe=observe)
    assert result.params == pytest.approx({"y0": 2, "lam": -3, "drift": 0.1})


def test_a_formula_may_use_numpy_on_the_times():
    result = jfde.fit(lambda p: lambda ts: p * np.log(ts), 1.0, TS, 3 * np.log(TS))
    assert result.predict([np.e]) == pytest.approx(3)
