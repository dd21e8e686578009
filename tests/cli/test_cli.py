"""The `jfde` command."""

import json
import math
import re

import matplotlib.pyplot as plt
import numpy as np
import problems
import pytest

from jfde.cli import main
from jfde.identification.laws import NETWORKS

TS = np.geomspace(1e-3, 1e4, 50)


@pytest.fixture
def run(tmp_path, capsys):
    def run(ys, *flags, ts=TS, header="time,value"):
        np.savetxt(tmp_path / "data.csv", np.c_[ts, ys], delimiter=",", header=header)
        status = main(["fit", str(tmp_path / "data.csv"), *flags])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(("y0", "y_inf"), [(4e8, 1e8), (-1e-3, 2e-3)], ids=["falling", "rising"])
def test_relaxation(run, y0, y_inf):
    status, out, _ = run(y_inf + (y0 - y_inf) * problems.relaxed(TS / 30, 0.4, -1.0), "--json")
    report = json.loads(out)
    assert status == 0 and report["stderr"]["alpha"] < 1e-4
    expected = {"alpha": 0.4, "tau": 30, "y0": y0, "y_inf": y_inf}
    assert report["params"] == pytest.approx(expected, rel=1e-4)
    assert report["weights"] == "auto"


def test_creep_over_a_time_range(run, tmp_path):
    ys = TS / 5e6 + TS**0.3 / (2e4 * math.gamma(1.3))
    ys[TS > 5e3] = 1.0
    status, out, _ = run(ys, "--model", "creep", "--to", "5e3", "--plot", str(tmp_path / "fit.png"))
    found = {name: float(x) for name, x in re.findall(r"(\w+) += (\S+) \+-", out)}
    assert status == 0 and found == pytest.approx({"alpha": 0.3, "G": 2e4, "eta": 5e6}, rel=1e-4)
    assert "47 used, 3 dropped" in out and "column 2 (value)" in out
    (points, line), differences = plt.gcf().axes[0].lines, plt.gcf().axes[1].lines[0]
    np.testing.assert_allclose(points.get_data(), [TS[:47], ys[:47]], 1e-12)
    ts, drawn = line.get_data()
    np.testing.assert_allclose(drawn, ts / 5e6 + ts**0.3 / (2e4 * math.gamma(1.3)), 1e-4)
    assert ts[[0, -1]] == pytest.approx(TS[[0, 46]]) and max(abs(differences.get_ydata())) < 1e-4
    assert plt.imread(tmp_path / "fit.png").std() > 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--value", "strain"], "--value 'strain' matches none"),
        (["--from", "9e3"], "at least 5 different times"),
        (["--plot", "missing/fit.png"], "Cannot save a plot"),
        ([], "is constant"),
    ],
)
def test_errors_are_one_line(run, flags, message):
    status, out, err = run(np.ones(50), *flags)
    assert status == 1 and not out and message in err and err.count("\n") == 1


def test_demo(capsys, tmp_path):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    out = capsys.readouterr().out
    assert float(re.search(r"max error +(\S+)", out)[1]) < 1e-7 and "compile time" in out
    top, bottom = plt.gcf().axes
    assert len(top.lines) == 2 and 0 < max(abs(bottom.lines[0].get_ydata())) < 1e-7
    for ts, ys in (line.get_data() for line in top.lines):
        assert (ts[0], ts[-1]) == (0, 2) and max(abs(ys - (1 + 2 * ts**0.6 - ts**2))) < 1e-7
    assert plt.imread(tmp_path / "demo.png").std() > 0


def test_the_help_names_every_mechanical_law(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert ", ".join(NETWORKS) in capsys.readouterr().out


RELAXING = 1 + 3 * problems.relaxed(TS / 30, 0.4, -1.0)


def test_a_later_origin(run):
    report = json.loads(run(RELAXING, "--t0", "7", "--json", ts=TS + 7)[1])
    assert report["params"]["tau"] == pytest.approx(30, rel=1e-4)


def test_weights_decide_which_error_is_least(run):
    ys = RELAXING + 30 * np.exp(-TS)
    relative, absolute = (
        json.loads(run(ys, "--weights", w, "--json")[1]) for w in ("relative", "absolute")
    )
    assert absolute["rms_error"] < 0.9 * relative["rms_error"]
    assert relative["mean_relative_error"] < absolute["mean_relative_error"]


def test_misfits_are_pointed_out(run):
    noise = np.random.default_rng(0).normal(size=50)
    assert "follow a trend" in run(RELAXING + 0.05 * np.sin(np.log(TS)))[1]
    assert "explains little" in run(RELAXING + 10 + 2 * noise)[1]
    assert not json.loads(run(RELAXING + 0.01 * noise, "--json")[1])["warnings"]


def test_many_rows(run):
    ts = np.linspace(0, 1e3, 5000)
    report = json.loads(run(1 + 3 * problems.relaxed(ts / 30, 0.4, -1.0), "--json", ts=ts)[1])
    assert report["params"] == pytest.approx(
        {"alpha": 0.4, "tau": 30, "y0": 4, "y_inf": 1}, rel=1e-7
    )


@pytest.mark.parametrize("flags", [[], ["--json"], ["--value", "none"]])
def test_control_characters_never_reach_the_terminal(run, flags):
    _, out, err = run(RELAXING, *flags, header="time,\x1b[8mvalue\x9b\u202e")
    assert "[8mvalue" in out + err and (out + err).replace("\n", "").isprintable()


def test_help_needs_no_jax_and_a_fit_compiles_and_stores_nothing(tmp_path):
    np.savetxt(tmp_path / "data.csv", np.c_[TS, RELAXING], delimiter=",")
    code = """
import contextlib, sys
from jfde.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert not {"jax", "numpy"} & set(sys.modules)
import jax
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: sys.exit(event))
assert main(["fit", sys.argv[1]]) == 0
assert not {"matplotlib", "optax", "jfde.solving"} & set(sys.modules)
"""
    problems.run_python(
        code, str(tmp_path / "data.csv"), XDG_CACHE_HOME=str(tmp_path), HOME=str(tmp_path)
    )
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]
