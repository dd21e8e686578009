"""The loop of a fit: minimise, assess, and refine the solve until that changes nothing."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfde.equations.result import SolveError, Status
from jfde.fitting import noise as noises
from jfde.fitting.assessment import Assessment, assess
from jfde.fitting.correlation import widened
from jfde.fitting.experiments import Study
from jfde.fitting.objective import Objective, Outcome
from jfde.fitting.parameters import Parameters
from jfde.fitting.readings import Readings
from jfde.fitting.resolution import FIRST_STEPS, Resolution
from jfde.fitting.search import Minimum
from jfde.support.machine import TooLargeError, real_dtype
from jfde.support.progress import Bar

_QUIET_SECONDS = 20  # after which a refinement shows its progress unasked


class Estimate(NamedTuple):
    vector: np.ndarray
    assessment: Assessment
    outcome: Outcome  # on the finest mesh that was solved
    iterations: int
    steps: int
    resolution: Resolution  # of `outcome`
    objective: Objective  # that was minimised
    parameters: Parameters
    remarks: list[str]  # on the noise
    noise: noises.Noise | None = None  # if it was learnt


@dataclasses.dataclass(frozen=True)
class Estimator:
    study: Study
    parameters: Parameters
    search: Callable[..., Minimum]  # as `trust_region`
    limit: int
    most_steps: int
    known_variance: bool
    progress: bool
    readings: Readings
    factors: np.ndarray  # on the weights of the data

    def plain(self, resolution: Resolution) -> Estimate:
        """With the weights as given, and a warning if the residuals contradict them."""
        found = self._estimate(resolution, self.parameters.start)
        doubts = noises.contradictions(
            self.readings, self._unweighted(found.objective, found.vector)[0]
        )
        return found._replace(remarks=noises.warning(doubts, 'Pass errors="auto".'))

    def with_noise(self, resolution: Resolution) -> Estimate:
        """With weights that are learnt from the residuals."""
        rounds = [self._estimate(resolution, self.parameters.start)]
        present = np.isfinite(self.readings.deviations)

        def refit(weights: np.ndarray, start: np.ndarray) -> np.ndarray:
            factors = weights * np.where(present, self.readings.deviations, 0)
            rounds.append(dataclasses.replace(self, factors=factors)._estimate(resolution, start))
            return rounds[-1].vector

        linearised = functools.partial(self._unweighted, rounds[0].objective)
        noise = noises.learnt(self.readings, rounds[0].vector, linearised, refit)[1]
        last, found = rounds[-1], rounds[-1].assessment
        if len(rounds) > 1:
            weighted = last.objective.linearised(last.vector.astype(real_dtype()))[:2]
            residuals, jacobian = (np.asarray(x, float) for x in weighted)
            found = widened(found, self.readings, noise, residuals, jacobian)
        iterations, remarks = (
            sum(each.iterations for each in rounds),
            noises.remarks(found.neighbours),
        )
        return last._replace(assessment=found, iterations=iterations, remarks=remarks, noise=noise)

    def _unweighted(self, plain: Objective, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian = map(np.asarray, plain.linearised(vector.astype(real_dtype()))[:2])
        deviations = np.nan_to_num(self.readings.deviations, posinf=0)
        return deviations * np.nan_to_num(residuals), deviations[:, None] * jacobian

    def _objective(self, resolution: Resolution) -> Objective:
        return Objective.of(self.study, resolution, self.factors)

    def _estimate(self, resolution: Resolution, vector: np.ndarray) -> Estimate:
        began, iterations = time.monotonic(), 0
        first = resolution = self._solvable_at_start(resolution)
        while True:
            label = "fit" if resolution is first else f"fit, refined to {resolution.steps} steps"
            quiet = 0 if self.progress else np.inf if resolution is first else _QUIET_SECONDS
            bar, objective = Bar(label, began + quiet), self._objective(resolution)
            bar.show(0)
            vector, taken, met_failure = self.search(
                objective, self.parameters, vector, self.limit, bar.show
            )
            bar.show(1)
            iterations += taken
            finer, values, outcome = self._checked(objective, resolution, vector)
            found = assess(objective, values, self.parameters, vector, self.known_variance)
            # A fit that stopped among failing solves may have been held back by too coarse a mesh.
            held_back = met_failure and resolution.steps == FIRST_STEPS
            settled = found.settled if resolution is first else found.resolved
            wants_finer = not settled if found.converged else held_back
            can_refine = resolution.steps < finer.steps <= self.most_steps
            if not (
                wants_finer and can_refine and np.isfinite(values).all() and self._finer(finer)
            ):
                steps = resolution.steps if finer is not resolution else int(outcome.steps)
                return Estimate(
                    vector, found, outcome, iterations, steps, finer, objective, self.parameters, []
                )
            resolution = finer

    def _finer(self, resolution: Resolution) -> Resolution | None:
        """The next resolution, if it fits in memory."""
        with contextlib.suppress(TooLargeError):
            self._objective(resolution.refined())
            return resolution.refined()
        return None

    def _checked(
        self, objective: Objective, resolution: Resolution, vector: np.ndarray
    ) -> tuple[Resolution, np.ndarray, Outcome]:
        """The residuals on a finer mesh, unless every model controls its own error."""
        point = vector.astype(real_dtype())
        if not objective.has_mesh:
            values, _, outcome = objective.linearised(point)
            return resolution, np.asarray(values), outcome
        values, outcome = self._objective(resolution.refined()).residuals(point)
        return resolution.refined(), np.asarray(values), outcome

    def _solvable_at_start(self, resolution: Resolution) -> Resolution:
        """`resolution`, refined if the starting point is unstable on its mesh."""
        start = self.parameters.start.astype(real_dtype())
        while True:
            self._objective(resolution.refined())  # the check must fit in memory too
            values, jacobian, outcome = self._objective(resolution).linearised(start)
            if np.isfinite(values).all() and np.isfinite(jacobian).all():
                return resolution
            result, resolution = outcome.result, resolution.refined()
            if result != Status.UNSTABLE or resolution.steps > self.most_steps:
                cause = result.message if result.code else "Its value or derivative is not finite."
                raise SolveError(f"The model fails at the starting values in params. {cause}")
