"""The loop of a fit: minimise, assess, and refine the solve until that changes nothing."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jfde.equations.raising import SolveError
from jfde.equations.result import Status
from jfde.fitting.assessment import Assessment, assess
from jfde.fitting.experiments import Study
from jfde.fitting.objective import Objective, Outcome
from jfde.fitting.parameters import Parameters
from jfde.fitting.resolution import FIRST_STEPS, Resolution
from jfde.fitting.search import Minimum
from jfde.support.memory import TooLargeError
from jfde.support.precision import real_dtype
from jfde.support.progress import Bar

_QUIET_SECONDS = 20  # after which a refinement shows its progress unasked


class Estimate(NamedTuple):
    vector: np.ndarray
    assessment: Assessment
    outcome: Outcome  # on the finest mesh that was solved
    iterations: int
    steps: int
    resolution: Resolution  # of `outcome`


@dataclasses.dataclass(frozen=True)
class Estimator:
    study: Study
    parameters: Parameters
    search: Callable[..., Minimum]  # as `trust_region`
    limit: int
    most_steps: int
    known_variance: bool
    progress: bool

    def estimate(self, resolution: Resolution) -> Estimate:
        began, vector, iterations = time.monotonic(), self.parameters.start, 0
        first = resolution = self._solvable_at_start(resolution)
        while True:
            label = "fit" if resolution is first else f"fit, refined to {resolution.steps} steps"
            quiet = 0 if self.progress else np.inf if resolution is first else _QUIET_SECONDS
            bar, objective = Bar(label, began + quiet), Objective.of(self.study, resolution)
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
                return Estimate(vector, found, outcome, iterations, steps, finer)
            resolution = finer

    def _finer(self, resolution: Resolution) -> Resolution | None:
        """The next resolution, if it fits in memory."""
        with contextlib.suppress(TooLargeError):
            Objective.of(self.study, resolution.refined())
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
        values, outcome = Objective.of(self.study, resolution.refined()).residuals(point)
        return resolution.refined(), np.asarray(values), outcome

    def _solvable_at_start(self, resolution: Resolution) -> Resolution:
        """`resolution`, refined if the starting point is unstable on its mesh."""
        start = self.parameters.start.astype(real_dtype())
        while True:
            Objective.of(self.study, resolution.refined())  # the check must fit in memory too
            values, jacobian, outcome = Objective.of(self.study, resolution).linearised(start)
            if np.isfinite(values).all() and np.isfinite(jacobian).all():
                return resolution
            result, resolution = outcome.result, resolution.refined()
            if result != Status.UNSTABLE or resolution.steps > self.most_steps:
                cause = result.message if result.code else "Its value or derivative is not finite."
                raise SolveError(f"The model fails at the starting values in params. {cause}")
