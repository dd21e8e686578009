"""A new kind of element needs one entry in `KINDS`, and nothing else."""

import json

import numpy as np
import pytest
from problems import relaxed

import jfde
from jfde.analysis.network import KINDS, ElementKind
from jfde.cli import main
from jfde.files.options import ReadOptions
from jfde.files.record import read_record
from jfde.identification.calibration import identify

HZ = np.geomspace(1e5, 1e-3, 65)
S = 2j * np.pi * HZ


def finite_warburg(s, R, tau):
    return R * np.tanh(np.sqrt(s * tau)) / np.sqrt(s * tau)


def arc(s, R, tau, alpha):
    return R / (1 + (s * tau) ** alpha)


@pytest.fixture(autouse=True)
def new_kinds(monkeypatch):
    monkeypatch.setitem(KINDS, "Ws", ElementKind(finite_warburg))
    monkeypatch.setitem(KINDS, "Zarc", ElementKind(arc))
    cole = ElementKind(lambda s, G, tau, alpha: G - arc(s, G, tau, alpha), is_electric=False)
    monkeypatch.setitem(KINDS, "cole", cole)


def saved(folder, z):
    np.savetxt(folder / "z.txt", np.c_[HZ, z.real, z.imag], header="f Zre Zim")
    return folder / "z.txt"


@pytest.mark.parametrize("noise", [0, 0.005])
def test_the_command_fits_a_finite_warburg_element(tmp_path, capsys, noise):
    truth = {"R0": 20, "R1": 300, "Ws1": 500, "Ws1_tau": 12, "CPE1": 2e-5, "CPE1_alpha": 0.85}
    z = 20 + 1 / (1 / (300 + finite_warburg(S, 500, 12)) + 2e-5 * S**0.85)
    z += abs(z) * (np.random.default_rng(0).normal(0, noise, (len(z), 2)) @ [1, 1j])
    flags = ["--model", "R0-p(R1-Ws1,CPE1)", "--json", "--plot", str(tmp_path / "z.png")]
    assert main(["fit", str(saved(tmp_path, z)), *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    for name, (low, high) in report["intervals"].items():
        error = report["stderr"][name]
        assert report["params"][name] == pytest.approx(truth[name], rel=1e-6, abs=3 * error)
        assert error < 0.02 * truth[name]
        assert not noise or high - low == pytest.approx(2 * 1.98 * error, rel=0.05)


def test_new_elements_come_fastest_first_and_make_transfer_functions(tmp_path):
    truth = {"R0": 5, "Zarc1": 40, "Zarc1_tau": 1e-4, "Zarc1_alpha": 0.9}
    truth |= {"Zarc2": 90, "Zarc2_tau": 0.3, "Zarc2_alpha": 0.7}
    z = 5 + arc(S, 40, 1e-4, 0.9) + arc(S, 90, 0.3, 0.7)
    np.testing.assert_allclose(jfde.network("R0-Zarc1-Zarc2")(truth)(S), z, 1e-12)
    (fit,) = identify([read_record(saved(tmp_path, z), ReadOptions())], "R0-Zarc1-Zarc2")
    assert {name: x for name, (x, _) in fit.estimates.items()} == pytest.approx(truth, rel=1e-6)


def test_a_new_mechanical_element_in_time(tmp_path):
    ts = np.geomspace(1e-2, 1e3, 40)
    np.savetxt(tmp_path / "g.txt", np.c_[ts, 100 + 900 * relaxed(ts / 3, 0.6, -1.0)], header="t G")
    model = "p(spring1,cole1)"
    (fit,) = identify([read_record(tmp_path / "g.txt", ReadOptions(model=model))], model)
    assert [x for x, _ in fit.estimates.values()] == pytest.approx([100, 900, 3, 0.6], rel=1e-5)
