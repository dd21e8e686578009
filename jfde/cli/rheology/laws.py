"""The laws of `jfde fit`. Each is a modulus G(s), and so serves every kind of test.

A law is fitted in parameters that suit a search, with time in a unit from the middle of the data,
and is reported in physical ones.
"""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jfde.analysis.transfer import TransferFunction, s

Params = dict[str, Any]

_ORDERS = (0.15, 0.4, 0.65, 0.9)
_RANGES = {
    "alpha": (1e-3, 1.0),
    "beta": (0.0, 1.0),
    **dict.fromkeys(["E", "1/G", "1/eta"], (0.0, np.inf)),
}
_LOGARITHMIC = ("V", "G", "tau")


@dataclasses.dataclass(frozen=True)
class Law:
    formula: str
    modulus: Callable[[Params], TransferFunction]
    shapes: Callable[[np.ndarray], Iterator[Params]]  # to start from, for crossovers at these times
    amplitudes: dict[str, int]  # the power of a factor on the modulus that each of these takes
    physical: Callable[[Params, float], Params]  # given the unit of time


def to_vector(params: Params) -> np.ndarray:
    return np.array([math.log(x) if name in _LOGARITHMIC else x for name, x in params.items()])


def from_vector(names: list[str], vector: np.ndarray) -> Params:
    return {n: math.exp(x) if n in _LOGARITHMIC else x for n, x in zip(names, vector, strict=True)}


def search_range(name: str, start: float) -> tuple[float, float]:
    """In the terms of the vector. Further out than this, a term has no effect left to fit."""
    if name in _LOGARITHMIC:
        return start - 40, start + 40
    return _RANGES.get(name, (-np.inf, np.inf))


def typical_size(name: str, start: float) -> float:
    return 1.0 if name in (*_LOGARITHMIC, "alpha", "beta") else abs(start)


def in_order(params: Params) -> Params:
    """Two springpots can change places, so `alpha` is made the larger order."""
    if params.get("beta", 0) <= params["alpha"]:
        return params
    other = {"alpha": "beta", "beta": "alpha", "V": "G", "G": "V"}
    return {name: params[other[name]] for name in params}


def _series(first: Any, second: Any) -> TransferFunction:
    return first * second / (first + second)


def _springpots(p: Params) -> tuple[TransferFunction, TransferFunction]:
    return p["V"] * s ** p["alpha"], p["G"] * s ** p["beta"]


def _two_orders(times: np.ndarray) -> Iterator[Params]:
    for (beta, alpha), tau in itertools.product(itertools.combinations((0.03, *_ORDERS), 2), times):
        yield {"alpha": alpha, "beta": beta, "V": tau**alpha, "G": tau**beta}


def _zener_shapes(times: np.ndarray) -> Iterator[Params]:
    for alpha, tau, plateau in itertools.product(_ORDERS[1:], times, (2e-3, 0.05, 0.5, 4.0)):
        yield {"alpha": alpha, "V": tau**alpha, "G": 1.0, "E": plateau}


def _relaxation_shapes(times: np.ndarray) -> Iterator[Params]:
    ends = ((1.0, 1e-3), (1.0, 0.3), (1.0, 0.9), (1e-3, 1.0), (0.5, 1.0), (1.0, -1.0))
    for alpha, tau, (y0, y_inf) in itertools.product(_ORDERS[1::2], times, ends):
        yield {"alpha": alpha, "tau": tau, "y0": y0, "y_inf": y_inf}


def _creep_shapes(times: np.ndarray) -> Iterator[Params]:
    for alpha, tau in itertools.product(_ORDERS, times):
        yield {"alpha": alpha, "1/G": tau**-alpha, "1/eta": 1 / tau}


def _network_units(p: Params, unit: float) -> Params:
    return (
        p
        | {"V": p["V"] * unit ** p["alpha"]}
        | ({"G": p["G"] * unit ** p["beta"]} if "beta" in p else {})
    )


def _creep_units(p: Params, unit: float) -> Params:
    return {
        "alpha": p["alpha"],
        "G": np.divide(unit ** p["alpha"], p["1/G"]),
        "eta": np.divide(unit, p["1/eta"]),
    }


LAWS = {
    "springpot": Law(
        "G(s) = V s^alpha",
        lambda p: p["V"] * s ** p["alpha"],
        lambda times: ({"alpha": alpha, "V": 1.0} for alpha in _ORDERS),
        {"V": 1},
        _network_units,
    ),
    "maxwell": Law(
        "G(s) = 1 / (1 / (V s^alpha) + 1 / (G s^beta))",
        lambda p: _series(*_springpots(p)),
        _two_orders,
        {"V": 1, "G": 1},
        _network_units,
    ),
    "kelvin-voigt": Law(
        "G(s) = V s^alpha + G s^beta",
        lambda p: operator.add(*_springpots(p)),
        _two_orders,
        {"V": 1, "G": 1},
        _network_units,
    ),
    "zener": Law(
        "G(s) = E + 1 / (1 / (V s^alpha) + 1 / G)",
        lambda p: p["E"] + _series(p["V"] * s ** p["alpha"], p["G"]),
        _zener_shapes,
        {"V": 1, "G": 1, "E": 1},
        _network_units,
    ),
    "relaxation": Law(
        "D^alpha y = -(y - y_inf) / tau^alpha, y(0) = y0",
        lambda p: p["y0"] + (p["y_inf"] - p["y0"]) / (1 + (p["tau"] * s) ** p["alpha"]),
        _relaxation_shapes,
        {"y0": 1, "y_inf": 1},
        lambda p, unit: p | {"tau": p["tau"] * unit},
    ),
    "creep": Law(
        "J(t) = t / eta + t^alpha / (G Gamma(1 + alpha))",
        lambda p: 1 / (p["1/eta"] / s + p["1/G"] / s ** p["alpha"]),
        _creep_shapes,
        {"1/G": -1, "1/eta": -1},
        _creep_units,
    ),
}
