"""Fitting one law to the records, from starting values that the data suggest.

The search and its assessment are those of `jfde.fit`. The laws are evaluated in NumPy, with
differences for derivatives, because compiling them would take longer than the whole fit.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jfde.analysis.transfer import TransferFunction
from jfde.cli.rheology import laws
from jfde.cli.rheology.curves import Sample
from jfde.cli.rheology.laws import LAWS, Params
from jfde.cli.rheology.records import Record
from jfde.fitting.assessment import Assessment, assess
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import trust_region

_SCOUTING_ROWS, _STARTS, _CROSSOVERS = 80, 4, 7
_SCOUTING_ITERATIONS, _ITERATIONS = 12, 200
_VAGUE = 0.2  # a standard error that leaves an order all but open


class Calibration(NamedTuple):
    name: str
    estimates: dict[str, tuple[float, float]]  # physical values with their standard errors
    response: TransferFunction  # in the unit of time of the fit
    unit: float
    bic: float
    success: bool
    warnings: list[str]


@dataclasses.dataclass(frozen=True)
class _Misfit:
    """As `jfde.fitting.search.Residuals`."""

    response: Callable[[Params], TransferFunction]
    sample: Sample
    parameters: Parameters
    central: bool

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.sample.weights * self.sample.values))

    @property
    def count(self) -> int:
        return len(self.sample.values)

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        try:
            predicted = self.sample.predicted(
                self.response(laws.from_vector(self.parameters.names, vector))
            )
        except ValueError:  # a trial point at which the law has no response
            return np.nan * self.sample.values
        return self.sample.weights * (predicted - self.sample.values)

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, box, columns = self.residuals(vector), self.parameters, []
        for i, name in enumerate(box.names):
            size = laws.typical_size(name, max(abs(vector[i]), box.scale[i]))
            step = (np.arange(len(vector)) == i) * size * (1e-5 if self.central else 1e-7)
            high, low = np.minimum(vector + step, box.upper), np.maximum(vector - step, box.lower)
            if not self.central and high[i] > vector[i] + step[i] / 2:
                low = vector
            behind = here if low is vector else self.residuals(low)
            columns.append((self.residuals(high) - behind) / (high[i] - low[i]))
        return here, np.stack(columns, axis=1)


def calibrate(name: str, records: list[Record], weights: str) -> Calibration:
    law, (first, last) = LAWS[name], _time_range(records)
    unit = math.sqrt(first * last)
    # The relaxation model describes the values themselves, rising or falling.
    inverts = records[0].test == "creep" and name != "relaxation"

    def response(params: Params) -> TransferFunction:
        return 1 / law.modulus(params) if inverts else law.modulus(params)

    with np.errstate(all="ignore"):
        scouts = Sample.of(records, weights, unit, _SCOUTING_ROWS)
        crossovers = np.geomspace(first / 3, 3 * last, _CROSSOVERS) / unit
        starts = _starts(law, law.shapes(crossovers), response, -1 if inverts else 1, scouts)
        misfit, vector = _best_of(
            [_Misfit(response, scouts, _parameters(x), False) for x in starts]
        )
        misfit = _Misfit(response, Sample.of(records, weights, unit), misfit.parameters, True)
        names, vector = misfit.parameters.names, _searched(misfit, vector, _ITERATIONS)
        found = assess(misfit, None, misfit.parameters, vector, weights == "sigma")
        estimates = _physical(law, names, vector, unit, found)
    residuals = misfit.residuals(vector) / misfit.sample.weights
    doubts = list(_doubts(estimates, found, explains_little(residuals, misfit.sample.values)))
    return Calibration(
        name,
        estimates,
        response(laws.from_vector(names, vector)),
        unit,
        _bic(misfit, vector, weights == "sigma"),
        found.success and not doubts,
        [*found.remarks(), *doubts],
    )


def _best_of(misfits: list[_Misfit]) -> tuple[_Misfit, np.ndarray]:
    trials = [
        (each, _searched(each, each.parameters.start, _SCOUTING_ITERATIONS)) for each in misfits
    ]
    return min(trials, key=lambda trial: np.sum(trial[0].residuals(trial[1]) ** 2))


def _searched(misfit: _Misfit, start: np.ndarray, limit: int) -> np.ndarray:
    box = misfit.parameters
    found = trust_region(misfit, box, start, limit, lambda _: None).vector
    ordered = laws.to_vector(laws.in_order(laws.from_vector(box.names, found)))
    return found if np.allclose(ordered, found) else np.clip(ordered, box.lower, box.upper)


def _time_range(records: list[Record]) -> tuple[float, float]:
    """The shortest and the longest time on which the records say anything."""
    times = []
    for record in records:
        xs = record.xs if record.history is None else record.xs - record.history[0][0]
        if record.history is not None:
            times.append(np.median(np.diff(record.history[0]))[None])
        times.append(1 / xs if record.test == "oscillation" else xs[xs > 0])
    return float(np.concatenate(times).min()), float(np.concatenate(times).max())


def _parameters(start: Params) -> Parameters:
    vector = laws.to_vector(start)
    lower, upper = np.transpose(
        [laws.search_range(*pair) for pair in zip(start, vector, strict=True)]
    )
    return Parameters(list(start), vector, lower, upper)


def _starts(
    law: laws.Law,
    shapes: Iterator[Params],
    response: Callable[[Params], TransferFunction],
    sign: int,
    sample: Sample,
) -> list[Params]:
    """The shapes that fit best once scaled, no two of them alike in their orders."""
    target, ranked = sample.weights * sample.values, []
    for shape in shapes:
        curve = sample.weights * sample.predicted(response(shape))
        factor = curve @ target / (curve @ curve)
        if np.isfinite(factor) and (factor > 0 or ("y0" in shape and factor < 0)):
            scaled = {
                name: shape[name] * factor ** (sign * power)
                for name, power in law.amplitudes.items()
            }
            ranked.append((np.linalg.norm(factor * curve - target), shape | scaled))
    if not ranked:
        raise ValueError("The values and the load have opposite signs. Check --value and --input.")
    best: dict[tuple[float, ...], Params] = {}
    for _, start in sorted(ranked, key=lambda pair: pair[0]):
        best.setdefault((start["alpha"], start.get("beta", 0)), start)
    return list(best.values())[:_STARTS]


def _physical(
    law: laws.Law, names: list[str], vector: np.ndarray, unit: float, found: Assessment
) -> dict[str, tuple[float, float]]:
    """The errors follow from those of the vector to first order."""

    def converted(vector: np.ndarray) -> Params:
        return law.physical(laws.from_vector(names, vector), unit)

    values = converted(vector)
    steps = 1e-7 * np.array(
        [laws.typical_size(*pair) or 1 for pair in zip(names, vector, strict=True)]
    )
    moved = [converted(vector + step) for step in np.diag(steps)]
    estimates = {}
    for key, value in values.items():
        slopes = np.array([other[key] - value for other in moved]) / steps
        parts = np.where(slopes != 0, slopes * found.stderr, 0)
        variance = (
            parts @ np.nan_to_num(found.correlation) @ parts if np.isfinite(parts).all() else np.inf
        )
        estimates[key] = (float(value), math.sqrt(abs(variance)))
    return estimates


def explains_little(residuals: np.ndarray, values: np.ndarray) -> bool:
    return bool(np.std(residuals) > 0.5 * np.std(values))


def _doubts(
    estimates: dict[str, tuple[float, float]], found: Assessment, is_noise: bool
) -> Iterator[str]:
    """A law that is fitted to noise can have a sharp minimum, but one that means nothing."""
    is_loose = found.on_bound.any() or any(2 * error > abs(x) for x, error in estimates.values())
    vague = [name for name in ("alpha", "beta") if _VAGUE < estimates.get(name, (0, 0))[1] < np.inf]
    if vague or (is_noise and is_loose):
        yield (
            f"The data do not determine the order {' or '.join(vague) or 'alpha'}. "
            "Add replicates, cover more decades, or choose a simpler --model."
        )


def _bic(misfit: _Misfit, vector: np.ndarray, known_variance: bool) -> float:
    """Residuals at rounding level all count alike, so that the simplest exact law wins."""
    n, squares = (
        misfit.count,
        max(float(np.sum(misfit.residuals(vector) ** 2)), (1e-8 * misfit.norm) ** 2),
    )
    return (squares if known_variance else n * math.log(squares / n)) + len(vector) * math.log(n)
