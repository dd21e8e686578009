"""The residuals of a law, and the search for their minimum.

Laws are evaluated in NumPy, with differences for derivatives, because compiling them would take
longer than the whole fit.
"""

import dataclasses
import functools

import numpy as np

from jfde.cli.measured import laws
from jfde.cli.measured.curves import Response, Sample
from jfde.cli.measured.laws import Law, Params
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import trust_region

_SCOUTING_ITERATIONS = 12
_FINALISTS = 3  # of the many starts of a network


@dataclasses.dataclass(frozen=True)
class Misfit:
    """As `jfde.fitting.search.Residuals`."""

    law: Law
    sample: Sample
    parameters: Parameters
    central: bool
    unit: float = 1.0  # of the sample's times, in that of the parameters

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.sample.weights * self.sample.values))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.sample.weights))

    def params(self, vector: np.ndarray) -> Params:
        return laws.from_vector(self.parameters.names, vector)

    def response(self, vector: np.ndarray) -> Response:
        params = self.params(vector)
        return functools.partial(
            self.law.at, params if self.unit == 1 else self.law.in_unit(params, self.unit)
        )

    def weighted_by(self, weights: np.ndarray) -> "Misfit":
        return dataclasses.replace(self, sample=dataclasses.replace(self.sample, weights=weights))

    def residuals(self, vector: np.ndarray) -> np.ndarray:
        return (
            self.sample.weighted(self.response(vector)) - self.sample.weights * self.sample.values
        )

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


def best_of(misfits: list[Misfit]) -> tuple[Misfit, np.ndarray]:
    def squares(trial: tuple[Misfit, np.ndarray]) -> float:
        return float(np.nan_to_num(np.sum(trial[0].residuals(trial[1]) ** 2), nan=np.inf))

    trials = [
        (each, searched(each, each.parameters.start, _SCOUTING_ITERATIONS)) for each in misfits
    ]
    if misfits[0].law.shapes is None:
        best = sorted(trials, key=squares)[:_FINALISTS]
        trials = [(each, searched(each, x, 5 * _SCOUTING_ITERATIONS)) for each, x in best]
    return min(trials, key=squares)


def searched(misfit: Misfit, start: np.ndarray, limit: int) -> np.ndarray:
    box = misfit.parameters
    found = trust_region(misfit, box, start, limit, lambda _: None).vector
    ordered = laws.to_vector(misfit.law.in_order(misfit.params(found)))
    return found if np.allclose(ordered, found) else np.clip(ordered, box.lower, box.upper)


def box_around(start: Params) -> Parameters:
    vector = laws.to_vector(start)
    lower, upper = np.transpose(
        [laws.search_range(*pair) for pair in zip(start, vector, strict=True)]
    )
    return Parameters(list(start), vector, lower, upper)
