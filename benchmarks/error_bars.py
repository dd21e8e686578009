"""How often a 95% interval holds the true order, under five kinds of noise; and whole fits of
impedance files."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit

import jfde
from benchmarks.harness import duration, figure, figures, in_process, table
from jfde.files.record import Record
from jfde.identification.calibration import calibrate
from jfde.identification.prediction import predictor

DRAWS, ALPHA = 400, 0.6
TS = np.geomspace(1e-2, 1e3, 200)

Draw = Callable[[np.random.Generator], np.ndarray]


class Found(NamedTuple):
    alpha: float
    low: float
    high: float


_STEP = predictor(Record(Path(), "relaxation", TS, TS, None, {}, ("t", ["G"])), TS, 1.0)


def _zener(ts: np.ndarray, alpha: float, rate: float, size: float, plateau: float) -> np.ndarray:
    return _STEP(lambda s: plateau + size / (1 + rate * s**-alpha))[:, 0]


def _kinds() -> dict[str, Draw]:
    curve = 100 + 900 * np.asarray(jfde.mittag_leffler(-(TS**ALPHA), ALPHA))
    lags = np.subtract.outer(*2 * [np.arange(len(TS))])
    colour = np.linalg.cholesky(0.9 ** abs(lags))

    def white(rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=len(TS))

    def spoilt(rng: np.random.Generator) -> np.ndarray:
        return curve * (1 + 0.02 * white(rng)) * np.where(rng.permutation(len(TS)) < 3, 0.3, 1)

    return {
        "2% of G": lambda rng: curve * (1 + 0.02 * white(rng)),
        "15% of G": lambda rng: curve * (1 + 0.15 * white(rng)),
        "A floor of 3, without the plateau": lambda rng: (curve - 100) / 0.9 + 3 * white(rng),
        "2%, neighbours correlate by 0.9": lambda rng: curve * (1 + 0.02 * colour @ white(rng)),
        "2%, and three readings at 0.3 of G": spoilt,
    }


def _by_jfde(ys: np.ndarray) -> Found:
    """As `jfde fit --model zener` does it, but for reading the file."""
    record = Record(Path(), "relaxation", TS, ys[:, None], None, {}, ("t", ["G"]))
    fit = calibrate("zener", [record], "auto")
    return Found(fit.estimates["alpha"][0], *fit.intervals()["alpha"])


def _by_scipy(ys: np.ndarray) -> Found:
    """With relative weights, and from the true values."""
    bounds = ([0.01, 0, 0, 0], [1, np.inf, np.inf, np.inf])
    with warnings.catch_warnings(action="ignore"):
        found, covariance = curve_fit(
            _zener, TS, ys, [ALPHA, 1, 900, 100], abs(ys), bounds=bounds, max_nfev=2000
        )
    return Found(found[0], *found[0] + np.array([-1.96, 1.96]) * np.sqrt(covariance[0, 0]))


def _summary(found: list[Found]) -> list[str]:
    alphas, lows, highs = np.transpose(found)
    held = np.mean((lows <= ALPHA) & (highs >= ALPHA))
    return [f"{held:.0%}", f"{alphas.mean() - ALPHA:+.4f}", f"{alphas.std():.4f}"]


def _coverage() -> Iterator[list[str]]:
    for name, draw in _kinds().items():
        records = [draw(np.random.default_rng(seed)) for seed in range(DRAWS)]
        yield [name, *_summary([*map(_by_jfde, records)]), *_summary([*map(_by_scipy, records)])]


def _whole_fits(folder: str) -> Iterator[list[str]]:
    hz = np.geomspace(1e4, 1e-2, 61)
    arc = [20, 300, 2e-4, 0.85]
    cell = [2e-7, 0.015, 0.005, 0.4, 0.8, 0.012, 5, 0.77, 300, 0.55]
    for text, values in (
        ("R0-p(R1,CPE1)", arc),
        ("L0-R0-p(R1,CPE1)-p(R2,CPE2)-CPE3", cell),
    ):
        circuit, path = jfde.network(text), str(Path(folder, "spectrum.csv"))
        z = np.asarray(circuit(dict(zip(circuit.names, values, strict=True)))(2j * np.pi * hz))
        noise = np.random.default_rng(0).normal(0, 0.005, (len(z), 2)) * abs(z)[:, None]
        np.savetxt(path, np.c_[hz, np.c_[z.real, z.imag] + noise], header="f Zre Zim")
        commands = (
            ("-m", "jfde", "fit", path, "--model", text),
            ("-c", "import jax, scipy.optimize"),
        )
        fit, imports = np.min(
            [[in_process(*each)[0] for each in commands] for _ in range(5)], axis=0
        )
        work, detail = (
            f"A circuit of {len(values)} parameters, in imports",
            f"{duration(fit)} against {duration(imports)}",
        )
        yield figure(work, fit / imports, detail)


def tables() -> Iterator[str]:
    columns = ["held", "bias", "scatter"]
    yield table(
        ["Noise", *(f"{who}: {what}" for who in ("jfde", "`curve_fit`") for what in columns)],
        _coverage(),
    )
    with tempfile.TemporaryDirectory() as folder:
        yield figures(_whole_fits(folder))
