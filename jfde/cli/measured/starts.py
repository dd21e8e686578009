"""Starting values that the data suggest."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from jfde.analysis.network import Element, Junction, Part
from jfde.cli.measured.curves import Sample
from jfde.cli.measured.laws import Law, Params

_NAMED_STARTS, _CROSSOVERS = 4, 7
_DRAWS = 12  # for each start of a network

Sizes = Callable[[float], float]
"""Roughly, the size of the law at an angular frequency."""


def starts(law: Law, sample: Sample, times: tuple[float, float], sizes: Sizes) -> list[Params]:
    """The candidates that fit best once scaled. `times` is the range that the data speak of."""
    if law.shapes is not None:
        crossovers = np.geomspace(times[0] / 3, 3 * times[1], _CROSSOVERS)
        ranked = _ranked([_scaled(law, shape, sample) for shape in law.shapes(crossovers)])
        unlike = {(start["alpha"], start.get("beta")): start for start in reversed(ranked)}
        return sorted(unlike.values(), key=ranked.index)[:_NAMED_STARTS]
    assert law.network is not None
    count, rng = 2 * len(law.network.names), np.random.default_rng(0)
    draws = [dict(_drawn(law.network, rng, times, sizes)) for _ in range(_DRAWS * count)]
    is_sum = isinstance(law.network, Junction) and law.network.adds != sample.inverts
    scale = _balanced if is_sum else _scaled
    # The best of each few keeps more variety than the best few of all.
    return [_ranked([scale(law, x, sample) for x in draws[i::count]])[0] for i in range(count)]


def _ranked(trials: list[tuple[float, Params]]) -> list[Params]:
    usable = sorted((trial for trial in trials if np.isfinite(trial[0])), key=lambda pair: pair[0])
    if not usable:
        raise ValueError("The values and the load have opposite signs. Check --value and --input.")
    return [start for _, start in usable]


def _drawn(
    part: Part, rng: np.random.Generator, times: tuple[float, float], sizes: Sizes, near: float = 0
) -> Iterator[tuple[str, float]]:
    """Each arc gets its time constant at a measured frequency, and the size of the data there."""
    omega = np.exp(-rng.uniform(np.log(times[0]), np.log(times[1])))
    if isinstance(part, Element):
        omega, kind = near or omega, part.kind
        order = (
            rng.uniform(0.5 if kind.is_electric else 0.1, 1) if kind.order is None else kind.order
        )
        size = (sizes(omega) / kind.factor) ** kind.sign / omega**order
        yield from zip(part.names, (size, order), strict=False)
        return
    for own in part.parts:
        # The parts of a sum act in ranges of their own; elsewhere they meet at one frequency.
        shared = 0 if part.adds and rng.random() < (0.5 if near else 1) else near or omega
        yield from _drawn(own, rng, times, sizes, shared)


def _scaled(law: Law, shape: Params, sample: Sample) -> tuple[float, Params]:
    """The misfit and the values at the best common factor."""
    target, curve = sample.weights * sample.values, sample.weighted(lambda s: law.at(shape, s))
    factor, sign = curve @ target / (curve @ curve), -1 if sample.inverts else 1
    if not (factor > 0 or ("y0" in shape and factor < 0)):
        return np.inf, shape
    scaled = {
        name: shape[name] * factor ** (sign * power) for name, power in law.amplitudes.items()
    }
    return float(np.linalg.norm(factor * curve - target)), shape | scaled


def _balanced(law: Law, shape: Params, sample: Sample) -> tuple[float, Params]:
    """Likewise with a factor for each part, where the response is their sum."""
    from scipy.optimize import nnls

    assert isinstance(law.network, Junction)
    parts, target = law.network.parts, sample.weights * sample.values
    curves = np.stack([sample.weighted(functools.partial(part.at, shape)) for part in parts], 1)
    norms = np.linalg.norm(curves, axis=0)
    if not np.isfinite(curves).all():
        return np.inf, shape
    norms = np.where(norms > 0, norms, 1)  # a dashpot alone shows in no relaxation
    shares, misfit = nnls(curves / norms, target, maxiter=1000)
    factors = np.maximum(shares, 0.01 * np.linalg.norm(target)) / norms  # lest a part never return
    sign = -1 if sample.inverts else 1
    scaled = {
        e.name: shape[e.name] * factor ** (sign * e.kind.sign)
        for part, factor in zip(parts, factors, strict=True)
        for e in part.elements
    }
    return (misfit if shares.any() else np.inf), shape | scaled
