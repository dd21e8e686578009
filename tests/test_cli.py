"""The `jfde` command."""

import json
import math
import re

import numpy as np
import problems
import pytest

from jfde.cli import main

TS = np.geomspace(1e-3, 1e4, 50)


@pytest.fixture
def run(tmp_path, capsys):
    def run(ys, *flags):
        np.savetxt(tmp_path / "data.csv", np.c_[TS, ys], delimiter=",", header="time,value")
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
    assert report["weights"] == ("relative" if y0 > 0 else "absolute")


def test_creep_over_a_time_range(run, tmp_path):
    ys = TS / 5e6 + TS**0.3 / (2e4 * math.gamma(1.3))
    ys[TS > 5e3] = 1.0
    status, out, _ = run(ys, "--model", "creep", "--to", "5e3", "--plot", str(tmp_path / "fit.png"))
    found = {name: float(x) for name, x in re.findall(r"(\w+) += (\S+) \+-", out)}
    assert status == 0 and found == pytest.approx({"alpha": 0.3, "G": 2e4, "eta": 5e6}, rel=1e-4)
    assert "47 used, 3 dropped" in out and "column 2 (value)" in out
    assert (tmp_path / "fit.png").stat().st_size > 5000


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
    assert (tmp_path / "demo.png").stat().st_size > 5000
