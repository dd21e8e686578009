"""Noise that is learnt from the residuals, and profile intervals."""

import re

import numpy as np
import pytest
from problems import relaxed
from scipy import optimize, stats

import jfde

TS = np.geomspace(1e-2, 1e3, 200)
START, BOUNDS = {"alpha": 0.5, "G": 700.0, "E": 50.0, "rate": 2.0}, {"alpha": (0.05, 1)}


def zener(p):
    return (p["E"] + p["G"] / (1 + p["rate"] * jfde.s ** -p["alpha"])).step


def autoregressive(rng, correlation):
    noise = rng.normal(size=len(TS))
    for i in range(1, len(TS)):
        noise[i] = correlation * noise[i - 1] + np.sqrt(1 - correlation**2) * noise[i]
    return noise


def record(kind, rng):
    curve = relaxed(TS, 0.6, -1.0)
    if kind == "floor":
        return 1000 * curve + 3 * rng.normal(size=len(TS))
    noise = autoregressive(rng, 0.9 * (kind == "correlated")) * (0.15 if kind == "large" else 0.02)
    ys = (100 + 900 * curve) * (1 + noise)
    if kind == "outliers":
        ys[rng.choice(len(TS), 3, replace=False)] *= 0.3
    return ys


FOUND = {
    "floor": r"a floor of [23]\.\d+; no outliers set aside; neighbours do not",
    "large": r"Noise: 1[3-7]\S*% of the model; no outliers",
    "outliers": r"% of the model; 3 outliers",
    "correlated": r"neighbours correlate by 0\.[789]",
}


@pytest.mark.parametrize("kind", FOUND)
def test_the_noise_is_found_and_a_plain_fit_warns_of_it(kind):
    ys = record(kind, np.random.default_rng(1))
    result = jfde.fit(zener, START, TS, ys, bounds=BOUNDS, errors="auto")
    assert result.success and abs(result.params["alpha"] - 0.6) < 3 * result.stderr["alpha"]
    assert re.search(FOUND[kind], result.summary())
    plain = jfde.fit(zener, START, TS, ys, bounds=BOUNDS)
    assert any('errors="auto"' in warning for warning in plain.warnings) == (kind != "floor")
    if kind == "floor":  # which is what a plain fit assumes
        assert abs(plain.params["alpha"] - result.params["alpha"]) < plain.stderr["alpha"] / 3


def line(p):
    return lambda ts: p["a"] + p["b"] * ts


@pytest.mark.parametrize("kind", ["correlated", "outliers"])
def test_property_intervals_hold_the_truth(kind):
    rng, ts, held = np.random.default_rng(0), np.linspace(0, 1, len(TS)), 0
    for _ in range(60):
        ys = (1 + 9 * ts) * (1 + 0.05 * autoregressive(rng, 0.9 * (kind == "correlated")))
        ys[rng.choice(len(ts), 3 * (kind == "outliers"))] *= 0.3
        lows, highs = jfde.fit(line, {"a": 2.0, "b": 5.0}, ts, ys, errors="auto").interval()
        held += bool(lows["b"] < 9 < highs["b"])
    assert held >= 51


def test_sigma_is_the_shape_of_the_noise_and_each_column_has_its_own():
    rng, ts = np.random.default_rng(0), np.linspace(0, 1, 200)
    shape = np.stack([1 + 5 * ts, 1 + 0 * ts], axis=1)
    ys = (2 + 3 * ts)[:, None] + shape * [0.001, 0.1] * rng.normal(size=shape.shape)

    def twice(p):
        return lambda ts: (p["a"] + p["b"] * ts)[:, None] * np.ones(2)

    learnt = jfde.fit(twice, {"a": 1.0, "b": 1.0}, ts, ys, sigma=shape, errors="auto")
    known = jfde.fit(twice, {"a": 1.0, "b": 1.0}, ts, ys, sigma=shape * [0.001, 0.1])
    assert learnt.stderr["b"] == pytest.approx(float(known.stderr["b"]), rel=0.15)
    assert abs(learnt.params["b"] - known.params["b"]) < known.stderr["b"] / 3
    with pytest.raises(ValueError, match='errors must be "auto" or None'):
        jfde.fit(twice, {"a": 1.0, "b": 1.0}, ts, ys, errors=shape)


def test_intervals_are_students_for_a_line_and_stay_inside_bounds():
    ts = np.linspace(0, 1, 12)
    ys = 0.1 + ts + np.random.default_rng(3).normal(0, 0.2, 12)
    right = stats.linregress(ts, ys)
    lows, highs = jfde.fit(line, {"a": 1.0, "b": 1.0}, ts, ys).interval(0.9)
    ends = right.slope + stats.t.ppf([0.05, 0.95], 10) * right.stderr
    assert [lows["b"], highs["b"]] == pytest.approx(ends, rel=1e-6)
    bounded = jfde.fit(
        line, {"a": 1.0, "b": 1.0}, ts, ys, bounds={"a": (right.intercept - 0.01, None)}
    )
    assert bounded.interval()[0]["a"] == right.intercept - 0.01
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        bounded.interval(95)


def test_an_interval_may_be_lopsided_or_open():
    ts = np.linspace(0, 1, 30)

    def decay(p):
        return lambda ts: p["size"] * jfde.mittag_leffler(-ts / p["tau"], 1.0)

    def rise(tau, ys):
        curve = np.exp(-ts / tau)
        return (ys @ ys - (curve @ ys) ** 2 / (curve @ curve)) / 0.1**2

    for tau in (2.0, 30.0):
        ys = np.exp(-ts / tau)
        result = jfde.fit(
            decay, {"size": 1.0, "tau": tau}, ts, ys, sigma=0.1, bounds={"tau": (0, None)}
        )
        lows, highs = result.interval()
        low = optimize.brentq(lambda x, ys=ys: rise(x, ys) - 1.96**2, 0.1, tau)
        assert lows["tau"] == pytest.approx(low, rel=0.02)
        assert highs["tau"] - tau > 1.3 * (tau - low) and np.isinf(highs["tau"]) == (tau == 30)


@pytest.mark.slow
def test_an_equation_with_a_bad_reading():
    ts = np.geomspace(0.01, 20, 40)
    ys = relaxed(ts, 0.6, -1.5) * np.random.default_rng(0).normal(1, 0.01, 40)
    ys[7] = 0.1
    result = jfde.fit(
        lambda p: jfde.Problem(p[0], 1.0, p[1]), (0.5, -1.0), ts, ys, errors="auto", rtol=1e-7
    )
    (low, _), (high, _) = result.interval()
    assert 0.59 < low < 0.6 < high < 0.61 and "1 outlier set aside" in result.summary()
