"""The laws that can be identified, and the coordinates in which they are searched.

A law is a modulus or an impedance as a function of s, and so serves every kind of test. The search
takes sizes and times as logarithms, since they are positive and may be decades off. It counts time
in a unit from the middle of the data, in which V and alpha of a term V s^alpha hardly correlate.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jfde.analysis.network import KINDS, Part, fastest_first, parsed

Params = dict[str, Any]
Shapes = Callable[[np.ndarray], Iterator[Params]]
"""From some crossover times to values to start from, which are right up to a common factor."""

# The candidates for "best": for a mechanical test, and for an impedance.
NETWORKS = ("springpot", "maxwell", "kelvin-voigt", "zener")
CIRCUITS = (
    "R0-CPE1",
    "R0-p(R1,CPE1)",
    "L0-R0-p(R1,CPE1)",
    "R0-p(R1-W1,CPE1)",
    "R0-p(R1,CPE1)-CPE2",
    "p(R1,CPE1)-p(R2,CPE2)",
    "R0-p(R1,CPE1)-p(R2,CPE2)",
    "L0-R0-p(R1,CPE1)-p(R2,CPE2)",
    "L0-R0-p(R1,CPE1)-p(R2,CPE2)-CPE3",
)

_ORDERS = (0.15, 0.4, 0.65, 0.9)  # to start from: no order is much more than 0.1 from one of them
_LEAST_ORDER = 1e-3  # at 0 the time of a relaxation would have no meaning
_SEARCHED = 40.0  # in the logarithm: a term that has shrunk so far is lost in rounding
_OPEN = 14.0  # in the logarithm: a size that may be a million times off is not bounded by the data
_LINEAR = {  # the ranges of the parameters that may be zero, and so are not logarithms
    **dict.fromkeys(["E", "1/G", "1/eta"], (0.0, np.inf)),
    **dict.fromkeys(["y0", "y_inf"], (-np.inf, np.inf)),
}


@dataclasses.dataclass(frozen=True)
class Law:
    """A modulus or an impedance, with what a search needs to know of its parameters."""

    name: str
    formula: str
    at: Callable[[Params, Any], Any]  # it may only take powers of s
    in_unit: Callable[[Params, float], Params]  # the same law, once that unit of time counts as 1
    amplitudes: dict[str, int]  # the power of a factor on the law that each of these takes
    shapes: Shapes | None  # None for a network that is given as a string
    in_order: Callable[[Params], Params] = dict  # with exchangeable parts fastest first
    network: Part | None = None

    @property
    def allows_unit(self) -> bool:
        """Whether `in_unit` is known. Otherwise the law is searched in the unit of the data."""
        return self.network is None or all(e.is_power_law for e in self.network.elements)


def law_named(model: str) -> Law:
    """One of the named laws, or else a network."""
    if named := [law for law in _NAMED if law.name == model]:
        return named[0]
    if len(model) > 3 and all(word.isalpha() and word not in KINDS for word in model.split("-")):
        names = ", ".join(law.name for law in _NAMED)
        raise ValueError(f'--model {model} is not best, {names}, or a network like "R0-p(R1,C1)".')
    return _of_network(model, model, model)


def is_circuit(model: str | None) -> bool:
    """Whether `model` is an electric network. One that is no law at all raises an error."""
    network = None if model in (None, "best") else law_named(str(model)).network
    return network is not None and network.elements[0].kind.is_electric


def _of_network(
    name: str, text: str, formula: str, keys: str = "", shapes: Shapes | None = None
) -> Law:
    """`keys` renames its parameters, in the order in which they are written."""
    root = parsed(text)
    key = dict(zip(root.names, keys.split() or root.names, strict=True))

    def own(p: Params) -> Params:
        return {name: p[key[name]] for name in key}

    def in_unit(p: Params, unit: float) -> Params:
        if unit == 1:
            return p
        return p | {key[e.name]: p[key[e.name]] / unit ** e.order(own(p)) for e in root.elements}

    def in_order(p: Params) -> Params:
        return p | {key[name]: x for name, x in fastest_first(root, own(p)).items()}

    amplitudes = {key[element.name]: element.kind.sign for element in root.elements}
    return Law(
        name, formula, lambda p, s: root.at(own(p), s), in_unit, amplitudes, shapes, in_order, root
    )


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


_NAMED = [
    _of_network(
        "springpot",
        "springpot1",
        "G(s) = V s^alpha",
        "V alpha",
        lambda times: ({"alpha": alpha, "V": 1.0} for alpha in _ORDERS),
    ),
    _of_network(
        "maxwell",
        "springpot1-springpot2",
        "G(s) = 1 / (1 / (V s^alpha) + 1 / (G s^beta))",
        "V alpha G beta",
        _two_orders,
    ),
    _of_network(
        "kelvin-voigt",
        "p(springpot1,springpot2)",
        "G(s) = V s^alpha + G s^beta",
        "V alpha G beta",
        _two_orders,
    ),
    _of_network(
        "zener",
        "p(spring1,springpot1-spring2)",
        "G(s) = E + 1 / (1 / (V s^alpha) + 1 / G)",
        "E V alpha G",
        _zener_shapes,
    ),
    Law(
        "relaxation",
        "D^alpha y = -(y - y_inf) / tau^alpha, y(0) = y0",
        lambda p, s: (
            p["y0"] + (p["y_inf"] - p["y0"]) / (1 + p["tau"] ** p["alpha"] * s ** p["alpha"])
        ),
        lambda p, unit: p | {"tau": p["tau"] / unit},
        {"y0": 1, "y_inf": 1},
        _relaxation_shapes,
    ),
    Law(
        "creep",
        "J(t) = t / eta + t^alpha / (G Gamma(1 + alpha))",
        lambda p, s: 1 / (p["1/eta"] / s**1 + p["1/G"] / s ** p["alpha"]),
        lambda p, unit: (
            p | {"1/G": p["1/G"] * math.pow(unit, p["alpha"]), "1/eta": p["1/eta"] * unit}
        ),
        {"1/G": -1, "1/eta": -1},
        _creep_shapes,
    ),
]


# The coordinates of the search.


def is_order(name: str) -> bool:
    return name in ("alpha", "beta") or name.endswith("_alpha")


def _is_logarithmic(name: str) -> bool:
    return not is_order(name) and name not in _LINEAR


def to_vector(params: Params) -> np.ndarray:
    return np.array([np.log(x) if _is_logarithmic(name) else x for name, x in params.items()])


def from_vector(names: list[str], vector: np.ndarray) -> Params:
    return {n: np.exp(x) if _is_logarithmic(n) else x for n, x in zip(names, vector, strict=True)}


def search_range(name: str, start: float) -> tuple[float, float]:
    """The bounds on a parameter's entry of the vector."""
    if is_order(name):
        return (0.0 if name == "beta" else _LEAST_ORDER), 1.0
    return _LINEAR.get(name, (start - _SEARCHED, start + _SEARCHED))


def profile_range(name: str, centre: float) -> tuple[float, float]:
    return (centre - _OPEN, centre + _OPEN) if _is_logarithmic(name) else search_range(name, 0)


def opened(names: list[str], centre: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The end of an interval, but infinite where it has run out of that range."""
    is_far = np.array(list(map(_is_logarithmic, names))) & (abs(end - centre) > 0.99 * _OPEN)
    return np.where(is_far, np.copysign(np.inf, end - centre), end)


def typical_size(name: str, start: float) -> float:
    return abs(start) if name in _LINEAR else 1.0


def reported(params: Params) -> Params:
    """Creep is searched in reciprocals, which can be zero."""
    return {
        n.removeprefix("1/"): np.divide(1, x) if n.startswith("1/") else x
        for n, x in params.items()
    }


def slope_of_reported(name: str, value: float) -> float:
    """The derivative of a reported value in its entry of the vector, up to the sign."""
    return (
        value if _is_logarithmic(name) else np.divide(1, value**2) if name.startswith("1/") else 1
    )
