"""The built-in models of `jfde fit`, with starting values from the data."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gamma

from jfde.equations.problem import Problem

Params = dict[str, Any]
Estimates = dict[str, tuple[float, float]]  # value and standard error

_ORDERS = np.linspace(0.1, 0.9, 9)


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """A model that is fitted in convenient parameters and reported in physical ones."""

    formula: str
    quantities: tuple[str, ...]  # patterns for the name of the value column, best first
    problem: Callable[[Params], Problem]
    guess: Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[Params, Params]]  # start, bounds
    report: Callable[[Estimates], Estimates]


def _best_mixture(
    shapes: Mapping[Any, Callable[[], np.ndarray]], ys: np.ndarray, sigma: np.ndarray
) -> tuple[Any, np.ndarray]:
    """The key of the set of curves whose linear combination fits best, and that combination."""
    fits = []
    for key, curves in shapes.items():
        design = (curves() / sigma).T
        norms = np.linalg.norm(design, axis=0) + 1e-300
        factors = np.linalg.lstsq(design / norms, ys / sigma)[0] / norms
        fits.append((np.linalg.norm(design @ factors - ys / sigma), key, factors))
    return min(fits, key=lambda fit: fit[0])[1:]


def _constant(t: Array, y: Array, value: Array) -> Array:
    return value


def _relaxation(params: Params) -> Problem:
    rate = jnp.exp(-params["alpha"] * params["log_tau"])
    return Problem(params["alpha"], params["y0"], -rate, _constant, rate * params["y_inf"])


def _guess_relaxation(ts: np.ndarray, ys: np.ndarray, sigma: np.ndarray) -> tuple[Params, Params]:
    def curves(alpha: float, tau: float) -> np.ndarray:
        x = (ts / tau) ** alpha
        # A blend of the limits at small order and at order 1 is near enough for a start.
        decay = alpha**2 * np.exp(-x) + (1 - alpha**2) / (1 + x)
        return np.stack([decay, 1 - decay])

    first, last = ts[ts > 0].min(), ts.max()
    taus = np.geomspace(first / 100, last * 100, 60)
    shapes = {(a, tau): functools.partial(curves, a, tau) for a in _ORDERS for tau in taus}
    (alpha, tau), (y0, y_inf) = _best_mixture(shapes, ys, sigma)
    y0, y_inf = (y if abs(y) > 1e-3 * abs(ys).max() else 1e-3 * abs(ys).max() for y in (y0, y_inf))
    # Further out than this, a relaxation cannot be told from a power law.
    reach = (math.log(first) - 25, math.log(last) + 25)
    return {"alpha": alpha, "log_tau": math.log(tau), "y0": y0, "y_inf": y_inf}, {"log_tau": reach}


def _report_relaxation(found: Estimates) -> Estimates:
    log_tau, error = found["log_tau"]
    tau = (math.exp(log_tau), math.exp(log_tau) * error)
    return {"alpha": found["alpha"], "tau": tau, "y0": found["y0"], "y_inf": found["y_inf"]}


def _creep_rate(t: Array, y: Array, params: Params) -> Array:
    """D^alpha of the creep compliance."""
    alpha = params["alpha"]
    return params["1/G"] + params["1/eta"] * t ** (1 - alpha) / gamma(2 - alpha)


def _creep(params: Params) -> Problem:
    return Problem(params["alpha"], 0.0, f=_creep_rate, args=params)


def _guess_creep(ts: np.ndarray, ys: np.ndarray, sigma: np.ndarray) -> tuple[Params, Params]:
    def curves(alpha: float) -> np.ndarray:
        return np.stack([ts**alpha / math.gamma(1 + alpha), ts])

    alpha, factors = _best_mixture({a: functools.partial(curves, a) for a in _ORDERS}, ys, sigma)
    compliance, fluidity = np.maximum(factors, 1e-2 * abs(ys).max() / curves(alpha).max(axis=1))
    start = {"alpha": alpha, "1/G": compliance, "1/eta": fluidity}
    return start, {"1/G": (0, None), "1/eta": (0, None)}


def _report_creep(found: Estimates) -> Estimates:
    def reciprocal(value: float, error: float) -> tuple[float, float]:
        return (1 / value, error / value / value) if value else (math.inf, math.inf)

    G, eta = reciprocal(*found["1/G"]), reciprocal(*found["1/eta"])
    return {"alpha": found["alpha"], "G": G, "eta": eta}


MODELS = {
    "relaxation": BuiltIn(
        "D^alpha y = -(y - y_inf) / tau^alpha, y(0) = y0",
        (r"modul|relax|^[ge]\b", r"stress"),
        _relaxation,
        _guess_relaxation,
        _report_relaxation,
    ),
    "creep": BuiltIn(
        "J(t) = t / eta + t^alpha / (G Gamma(1 + alpha))",
        (r"complian|creep|^j\b", r"strain"),
        _creep,
        _guess_creep,
        _report_creep,
    ),
}
