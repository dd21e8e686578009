"""Every law of `jfde fit` in every kind of test, on data from closed forms."""

import json

import numpy as np
import pytest
from problems import mittag_leffler, since
from scipy.special import rgamma

from jfde.cli import main

TS, OMEGA = np.geomspace(1e-2, 1e3, 50), np.geomspace(1e-3, 1e2, 30)
A, B, V, G, E = 0.7, 0.2, 8e4, 2e4, 3e3
TRUTH = {
    "springpot": {"alpha": A, "V": V},
    "maxwell": {"alpha": A, "beta": B, "V": V, "G": G},
    "kelvin-voigt": {"alpha": A, "beta": B, "V": V, "G": G},
    "zener": {"alpha": A, "V": V, "G": G, "E": E},
}


def power(t, p):
    return t**p * rgamma(1 + p)


def relaxation(law, t, k=0):
    """The modulus, integrated k times."""
    return {
        "springpot": lambda: V * power(t, k - A),
        "maxwell": lambda: (
            G * t ** (k - B) * mittag_leffler(-G / V * t ** (A - B), A - B, 1 + k - B)
        ),
        "kelvin-voigt": lambda: V * power(t, k - A) + G * power(t, k - B),
        "zener": lambda: t**k * (E + G * mittag_leffler(-G / V * t**A, A, 1 + k)),
    }[law]()


def creep(law, t):
    rate = E * G / (V * (E + G))
    return {
        "springpot": lambda: power(t, A) / V,
        "maxwell": lambda: power(t, A) / V + power(t, B) / G,
        "kelvin-voigt": lambda: t**A / V * mittag_leffler(-G / V * t ** (A - B), A - B, 1 + A),
        "zener": lambda: 1 / E - G / (E * (E + G)) * mittag_leffler(-rate * t**A, A),
    }[law]()


def spectrum(law, omega):
    fast, slow = V * (1j * omega) ** A, G * (1j * omega) ** B
    both = {"maxwell": 1 / (1 / fast + 1 / slow), "zener": E + 1 / (1 / fast + 1 / G)}
    modulus = (both | {"springpot": fast, "kelvin-voigt": fast + slow})[law]
    return modulus.real, modulus.imag


def table(law, test, noise=0.0, seed=0):
    if test == "oscillation":
        columns = dict(zip(["omega", "G'", "G''"], [OMEGA, *spectrum(law, OMEGA)], strict=True))
    elif test == "creep":
        columns = {"time": TS, "compliance": creep(law, TS)}
    else:
        columns = {"time": TS, "modulus": relaxation(law, TS)}
    rng = np.random.default_rng(seed)
    return {
        k: x * rng.normal(1, noise * (i > 0), len(x)) for i, (k, x) in enumerate(columns.items())
    }


@pytest.fixture
def fit(tmp_path, capsys):
    def fit(tables, *flags, status=0):
        paths = []
        for i, columns in enumerate(tables if isinstance(tables, list) else [tables]):
            paths.append(str(tmp_path / f"{i}.csv"))
            rows = np.column_stack(np.broadcast_arrays(*columns.values()))
            np.savetxt(paths[-1], rows, delimiter=",", header=",".join(columns), comments="")
        assert main(["fit", *paths, "--json", *flags]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out else err

    return fit


@pytest.mark.parametrize("test", ["relaxation", "creep", "oscillation"])
@pytest.mark.parametrize("law", TRUTH)
def test_each_law_is_recovered_and_is_the_best(fit, law, test):
    report = fit(table(law, test), "--model", law)
    assert report["test"] == test and report["params"] == pytest.approx(TRUTH[law], rel=1e-5)
    report = fit(table(law, test, 0.01), "--model", "best")
    assert report["model"] == report["ranking"][0]["model"] == law and len(report["ranking"]) == 4


@pytest.mark.parametrize("law", TRUTH)
def test_a_measured_ramp_and_hold(fit, law):
    ts = np.linspace(-2, 58, 121)
    strain = np.clip(ts + 2, 0, 2)
    stress = (relaxation(law, since(ts, -2), 1) - relaxation(law, since(ts, 0), 1)) / 100
    report = fit(
        {"t": ts, "stress": stress, "strain [%]": strain}, "--model", law, "--input", "strain"
    )
    assert report["params"] == pytest.approx(TRUTH[law], rel=1e-5)


def test_intervals_cover_the_truth(fit):
    covered = np.zeros(4)
    for seed in range(100):
        report = fit(table("kelvin-voigt", "oscillation", 0.01, seed), "--model", "kelvin-voigt")
        covered += [
            abs(report["params"][k] - x) < 1.96 * report["stderr"][k]
            for k, x in TRUTH["kelvin-voigt"].items()
        ]
    assert np.all((covered >= 88) & (covered <= 99))


def test_replicates_and_given_errors(fit):
    one = table("springpot", "relaxation") | {"error": 0.01 * relaxation("springpot", TS)}
    single, four = (fit([one] * n, "--model", "springpot", "--sigma", "error") for n in (1, 4))
    expected = 0.01 / np.sqrt(np.sum((np.log(TS) - np.log(TS).mean()) ** 2))
    assert single["stderr"]["alpha"] == pytest.approx(expected, rel=1e-3)
    assert (
        four["stderr"]["alpha"] == pytest.approx(expected / 2, rel=1e-3)
        and four["rows_used"] == 200
    )
    assert "not replicates" in fit(
        [one, table("springpot", "creep")], "--model", "zener", "--value", "2", status=1
    )


def test_a_few_rows_below_zero_do_not_spoil_the_weights(fit):
    ts = np.geomspace(1e-3, 3e3, 300)
    strain = 10 * (ts / 5e4 + power(ts, 0.5) / 2e4) * (1 + 0.02 * np.sin(np.log(ts)))
    strain += np.random.default_rng(0).normal(0, 4e-5, 300)
    report = fit({"t": ts, "strain": strain, "stress": 10.0}, "--model", "creep")
    assert 3 < np.sum(strain <= 0) < 20 and report["noise"]["proportion"] > 0
    assert report["params"] == pytest.approx({"alpha": 0.5, "G": 2e4, "eta": 5e4}, rel=0.05)


def test_a_stress_is_not_a_modulus(fit):
    columns = {"time": TS, "stress": 0.02 * relaxation("springpot", TS)}
    assert "the strain is missing" in fit(columns, "--model", "springpot")["warnings"][0]
    for report in (
        fit(columns | {"strain (%)": 2.0}, "--model", "springpot"),
        fit(columns, "--model", "springpot", "--applied", "0.02"),
    ):
        assert report["params"]["V"] == pytest.approx(V) and not report["warnings"]


def test_a_frequency_is_not_a_time(fit):
    storage, loss = spectrum("springpot", OMEGA)
    columns = {
        "Frequency (Hz)": OMEGA / (2 * np.pi),
        "Loss modulus": loss,
        "Storage modulus": storage,
    }
    assert fit(columns)["params"] == pytest.approx(TRUTH["springpot"])
    assert "is a frequency, and not a time" in fit(columns, "--test", "relaxation", status=1)
    assert "storage and the loss" in fit({"frequency": OMEGA, "modulus": storage}, status=1)


@pytest.mark.parametrize("model", ["relaxation", "zener"])
def test_an_order_that_the_data_do_not_determine_is_a_failure(fit, model):
    ts = np.geomspace(2, 60, 150)
    ys = (80 + 20 / ts) * np.random.default_rng(1).normal(1, 0.15, 150)
    report = fit({"time": ts, "modulus": ys}, "--model", model, status=1)
    assert not report["success"] and any("determine" in warning for warning in report["warnings"])


def test_a_figure_has_the_names_the_estimates_and_a_colour_for_each_curve(fit, tmp_path):
    import matplotlib.pyplot as plt

    columns = table("zener", "oscillation")
    columns["storage $_{"], columns["loss"] = columns.pop("G'"), columns.pop("G''")
    fit(columns, "--model", "zener", "--plot", str(tmp_path / "fit.png"))
    top, bottom = plt.gcf().axes
    assert (top.get_xscale(), top.get_yscale(), bottom.get_xlabel()) == ("log", "log", "omega")
    assert (
        top.get_ylabel() == "storage $_{, loss"
        and "alpha = 0.7" in plt.gcf().legends[0].get_title().get_text()
    )
    colours = [line.get_color() for line in top.lines]
    assert colours[0] == colours[1] != colours[2] == colours[3]
