"""`jfde fit` with networks, and on impedance spectra in the shapes that instruments export."""

import json

import numpy as np
import openpyxl
import pytest
from problems import relaxed

import jfde
from jfde.cli import main

HZ = np.geomspace(1e5, 0.1, 49)
S = 2j * np.pi * HZ
TRUTH = {"R0": 20.0, "R1": 300.0, "CPE1": 2e-5, "CPE1_alpha": 0.85}
Z = 20 + 300 / (1 + 300 * 2e-5 * S**0.85)


@pytest.fixture
def fit(tmp_path, capsys):
    def fit(content, *flags, status=0):
        path = tmp_path / "spectrum"
        if isinstance(content, list):
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            for cell in book.active["C"][1:] if "strain (%)" in content[0] else ():
                cell.number_format = "0.0%"
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        assert main(["fit", str(path), "--json", *flags]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out else err

    return fit


def rows(template, z=Z):
    parts = zip(
        HZ, z.real, z.imag, -z.imag, abs(z), np.angle(z, deg=True), np.angle(z), strict=True
    )
    names = ("f", "re", "im", "neg", "mod", "deg", "rad")
    return "".join(
        template.format(i=i, **dict(zip(names, map(float, own), strict=True))) + "\n"
        for i, own in enumerate(parts)
    )


TWO_TABLES = (
    "CURVE\tTABLE\n\tPt\tT\tVf\n\t#\ts\tV\n"
    + "".join(f"\t{i}\t{i / 4}\t-0.3\n" for i in range(99))
    + "ZCURVE\tTABLE\n\tPt\tTime\tFreq\tZreal\tZimag\tZsig\n\t#\ts\tHz\tohm\tohm\tV\n"
    + rows("\t{i}\t{i}\t{f}\t{re}\t{im}\t1")
)
FILES = {
    "no header": rows("{f},{re},{im}"),
    "minus the imaginary part": "Settings\nN 3\n\nfreq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\tRe(Y)/Ohm-1\t\n"
    + rows("{f}\t{re}\t{neg}\t1"),
    "two tables": TWO_TABLES,
    "two tables, saved otherwise": TWO_TABLES.upper()
    .replace(".", ",")
    .replace("\t", ";")
    .replace("\n", "\r\n\r\n")
    .encode("utf-16"),
    "a header apart": "  Points: 49\n  Freq(Hz)\tAmpl\tZ'(a)\tZ''(b)\nEnd Comments\n"
    + rows("{f}\t0.01\t{re}\t{im}"),
    "a quoted header": "0,2,0,1\n49\n\"  Freq (Hz)    Ampl   Z'(a)    Z''(b)\"\n"
    + rows("{f},0,{re},{im}"),
    "a keyword": "<Data>\nDefinition=Point #, Frequency(Hz), Z Real, Z Imag, 0\n"
    + rows("{i},{f},{re},{im}")
    + "</Data>\nColour=1,2,3\nSize=4\n",
    "rows without a frequency": "Time (s)\tFrequency (Hz)\tZre (ohms)\tZim (ohms)\n"
    + "1\t0\t0\t0\n" * 70
    + rows("{i}\t{f}\t{re}\t{im}"),
    "modulus and phase": "f (Hz);|Z| (Ohm);Phase (deg)\n" + rows("{f};{mod};{deg}"),
    "phase in radians": "Frequency,Zmod,Phase (rad)\n" + rows("{f},{mod},{rad}"),
    "primes": "Freq/Hz, Z'/ohm, -Z''\n\n" + rows("{f}, {re}, {neg}"),
    "units in the cells": "frequency,Z real,Z imag\n" + rows("{f} Hz,{re} ohm,{im} ohm"),
    "workbook": [
        ["Cell 3"],
        ["Frequency (Hz)", "Z' (Ohm)", "-Z'' (Ohm)"],
        *np.c_[HZ, Z.real, -Z.imag].tolist(),
    ],
}


@pytest.mark.parametrize("name", FILES)
def test_a_spectrum_however_it_was_saved(fit, name):
    report = fit(FILES[name], "--model", "R0-p(R1,CPE1)")
    assert report["test"] == "impedance" and report["rows_used"] == 49 and not report["warnings"]
    assert report["params"] == pytest.approx(TRUTH, rel=1e-6)


def test_a_doubtful_spectrum_names_the_flag(fit):
    report = fit(rows("{f},{re},{neg}"), "--model", "R0-p(R1,CPE1)")
    assert report["params"] == pytest.approx(TRUTH) and "--form" in report["warnings"][0]
    polar = (rows("{f},{mod},{deg}"), "--model", "R0-p(R1,CPE1)")
    assert "may be modulus-phase. Pass --form" in fit(*polar)["warnings"][0]
    assert fit(*polar, "--form", "modulus-phase")["params"] == pytest.approx(TRUTH)
    twice = (
        "f,Zre,Zim\n" + rows("{f},{re},{im}") + "f (Hz),Zre,Zim\n" + rows("{f},{re},{im}", 2 * Z)
    )
    assert "lines 1-50, 51-100. Choose one with --lines" in fit(twice, status=1)
    assert "does not suit impedance" in fit(FILES["primes"], "--model", "zener", status=1)


def test_ten_parameters_need_no_start_and_come_fastest_first(fit):
    truth = {"L0": 2e-7, "R0": 0.015, "R1": 0.005, "CPE1": 0.05, "CPE1_alpha": 0.9}
    truth |= {"CPE2": 3.0, "CPE2_alpha": 0.8, "R2": 0.012, "CPE3": 300.0, "CPE3_alpha": 0.55}
    text = "L0-R0-p(R1,CPE1)-p(CPE2,R2)-CPE3"
    z = np.asarray(jfde.network(text)(truth)(S))
    assert fit(rows("{f},{re},{im}", z), "--model", text)["params"] == pytest.approx(
        truth, rel=1e-4
    )


def test_the_best_circuit_its_intervals_and_its_figure(fit, tmp_path):
    import matplotlib.pyplot as plt

    noise = np.random.default_rng(0).normal(0, 0.01, (len(Z), 2)) @ [1, 1j]
    report = fit(rows("{f},{re},{im}", Z + abs(Z) * noise), "--plot", str(tmp_path / "z.png"))
    assert report["model"] == "R0-p(R1,CPE1)" and len(report["ranking"]) > 5
    assert report["noise"]["proportion"] == pytest.approx(0.01, rel=0.2)
    for name, (low, high) in report["intervals"].items():
        assert low < TRUTH[name] < high
        assert high - low == pytest.approx(2 * 1.98 * report["stderr"][name], rel=0.05)
    assert {axes.get_title() for axes in plt.gcf().axes} >= {"Nyquist", "Bode"}


TS = np.geomspace(0.01, 100, 40)
MODULUS = 100 + 900 * relaxed(TS, 0.6, -1.0)


def test_a_mechanical_network_in_time(fit):
    text = "t,modulus\n" + "".join(f"{t} s,{y} kPa\n" for t, y in zip(TS, MODULUS, strict=True))
    report = fit(text, "--model", "p(spring1,spring2-springpot1)")
    right = {"spring1": 100, "spring2": 900, "springpot1": 900, "springpot1_alpha": 0.6}
    assert report["params"] == pytest.approx(right, rel=1e-5) and "kPa" in " ".join(report["notes"])
    assert "one unit down each column" in fit(text.replace("kPa", "Pa", 3), status=1)


def test_cells_formatted_as_percent_are_converted_once(fit):
    table = [["time", "stress", "strain (%)"], *np.c_[TS, 0.02 * MODULUS, 0.02 + 0 * TS].tolist()]
    assert fit(table, "--model", "zener")["params"]["E"] == pytest.approx(100)


def test_a_flow_curve_and_a_misfit_are_no_success(fit):
    pairs = "".join(f"{t},{y}\n" for t, y in zip(TS, MODULUS, strict=True))
    assert "no time or frequency" in fit("Shear Rate,Stress\n" + pairs, status=1)
    steep = "".join(f"{t},{1 + 1e4 * np.exp(-t)}\n" for t in TS)
    report = fit("time,modulus\n" + steep, "--model", "springpot", status=1)
    assert "network of more parts" in " ".join(report["warnings"])
