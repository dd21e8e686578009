"""The residuals of a user's model in JAX, and their minimum on a mesh that is fine enough.

The residuals are weight (model - data), and their Jacobian comes from forward differentiation
through the solver. A fixed-step solve has an error that nothing else controls. So the residuals at
a minimum are computed again on a finer mesh, and if that would move the estimates, the search goes
on there.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.method import Method, Options, Plan
from jfde.equations.result import Result, SolveError, Status
from jfde.equations.solution import Times, adaptive_tolerance
from jfde.equations.system import Equation, TracedProblem
from jfde.fitting.data import Data, flat_parts
from jfde.fitting.model import Study
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import Minimum
from jfde.fitting.uncertainty import Assessment, assess
from jfde.imex.solver import OnMesh, checked_engine
from jfde.solving.choice import check_noiseless, chosen_method, prefers_adaptive, prepared
from jfde.support.machine import TooLargeError, real_dtype
from jfde.support.progress import Bar, Monitor
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced

FIRST_STEPS, MOST_STEPS = 2**11, 2**17  # enough for most fits, and three refinements more
_RTOL = 1e-7  # of an adaptive solve: far below the noise of any measurement
_COLUMNS_AT_ONCE = 16  # of the Jacobian, which bounds the memory of a solve with tangents
_QUIET_SECONDS = 20  # after which a refinement shows its progress unasked, lest it seem to hang


@dataclasses.dataclass(frozen=True)
class Resolution:
    """How finely a fit solves its equations. The fields are the arguments of `fit`."""

    method: Any
    engine: Any
    steps: int
    rtol: Any
    atol: Any
    max_bytes: float

    def refined(self) -> "Resolution":
        """The same with every fixed step a quarter as long."""
        return dataclasses.replace(self, steps=4 * self.steps)

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def method_for(self, equation: TracedProblem) -> Method:
        is_fixed = not (self.has_tolerance or prefers_adaptive(equation))
        return chosen_method(self.method, equation, is_fixed)

    def read(self, equation: Equation) -> TracedProblem:
        snapshot = equation.snapshot()
        check_noiseless(snapshot, "fit")
        return prepared(snapshot, equation.args, self.method_for(snapshot), (0.0, 1.0))

    def solver(self, equation: TracedProblem, times: Times) -> Plan:
        """A pytree that solves equations like this one, accurately from the first of `times`."""
        method = self.method_for(equation)
        if self.has_tolerance and not method.is_adaptive:
            raise ValueError("In a fit, rtol and atol need method=jfde.Radau(). Or pass steps.")
        options = Options(
            steps=None if method.is_adaptive else self.steps,
            tolerance=adaptive_tolerance(self.rtol, self.atol, _RTOL)
            if method.is_adaptive
            else None,
            max_steps=MOST_STEPS,
            max_bytes=self.max_bytes,
            monitor=Monitor(work=equation.work),
            engine=checked_engine(self.engine),
            is_compared=True,
        )
        return method.plan(equation, times, options)


class Outcome(NamedTuple):
    """The model at one point."""

    tables: list[Array]
    result: Result  # the first failure, if any
    steps: Array  # the most that a solve took


class _TracedExperiment(NamedTuple):
    """An experiment as a pytree."""

    table: Traced
    data: Data
    t0: Any
    solver: Any  # None for a formula


class Objective(eqx.Module):
    """A model beside data. Only the arrays in it are traced, so other data reuse its programs."""

    equations: Traced
    parts: list[_TracedExperiment]
    factors: Any  # on the weights of the data, for each residual

    @classmethod
    def of(cls, study: Study, resolution: Resolution, factors: np.ndarray) -> "Objective":
        parts = []
        for each in study.experiments:
            data = each.measured.data
            times = Times(each.t0, data.ts.max(), data.ts)
            solver = None if each.equation is None else resolution.solver(each.equation, times)
            parts.append(_TracedExperiment(each.table.traced, data, each.t0, solver))
        return cls(study.equations, parts, factors.astype(real_dtype()))

    @property
    def has_mesh(self) -> bool:
        """Whether the error of some solve is left for the fit to judge."""
        return any(isinstance(part.solver, OnMesh) for part in self.parts)

    @property
    def norm(self) -> float:
        """The size of the residuals of a model that is zero."""
        sizes = np.concatenate([np.multiply(*flat_parts(part.data)) for part in self.parts])
        return float(np.linalg.norm(self.factors * sizes)) or 1.0

    @property
    def count(self) -> int:
        """How many observations have a weight."""
        weights = np.concatenate([flat_parts(part.data)[1] for part in self.parts])
        return int(np.count_nonzero(self.factors * weights))

    @compiled
    def residuals(self, vector: Any) -> tuple[Array, Outcome]:
        """Model minus data, weighted, as a real vector. It is NaN if a solve failed."""
        tables, result, steps = [], Result(jnp.array(0), jnp.zeros(())), jnp.array(0)
        for part, equation in zip(self.parts, self.equations(vector), strict=True):
            ts, states = part.data.ts, None
            if equation is not None:
                solution = part.solver(equation, Times(part.t0, jnp.max(ts), ts))
                states, steps = solution.ys, jnp.maximum(steps, solution.stats["steps"])
                result = _first_failure(result, solution.result)
            tables.append(part.table(vector, ts, states))
        flat = jnp.concatenate([_weighted(*pair) for pair in zip(tables, self.parts, strict=True)])
        lost = jnp.where(result.code, jnp.nan, 0)
        return self.factors * flat + lost, Outcome(tables, result, steps)

    @compiled
    def with_jacobian(self, vector: Any) -> tuple[Array, Array, Outcome]:
        """The residuals, their Jacobian, and the rest of what `residuals` returns."""

        def along(direction: Array) -> tuple[Array, Array, Outcome]:
            return jax.jvp(self.residuals, (vector,), (direction,), has_aux=True)

        count = len(vector)
        width = min(count, _COLUMNS_AT_ONCE)
        directions = jnp.eye(count + -count % width, count).reshape(-1, width, count)
        values, columns, outcomes = lax.map(jax.vmap(along, out_axes=(None, 0, None)), directions)
        jacobian = columns.reshape(-1, columns.shape[-1])[:count].T
        return values[0], jacobian, jax.tree.map(lambda leaf: leaf[0], outcomes)

    def linearised(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, jacobian, _ = self.with_jacobian(vector.astype(real_dtype()))
        return np.asarray(residuals, float), np.asarray(jacobian, float)


def _first_failure(earlier: Result, later: Result) -> Result:
    failed = earlier.code != 0
    code, time = (
        jnp.where(failed, getattr(earlier, n), getattr(later, n)) for n in ("code", "time")
    )
    return dataclasses.replace(later, code=code, time=time)


def _weighted(table: Array, part: _TracedExperiment) -> Array:
    weights = part.data.weights
    difference = jnp.where(weights != 0, table - part.data.values, 0)
    if not jnp.iscomplexobj(difference):
        return jnp.ravel(weights * difference)
    across = weights.imag if jnp.iscomplexobj(weights) else weights
    return jnp.ravel(jnp.stack([weights.real * difference.real, across * difference.imag]))


class ResolvedFit(NamedTuple):
    """A `WeightedFit`, with the solves that are behind it."""

    objective: Objective
    vector: np.ndarray
    assessment: Assessment
    iterations: int
    steps: int
    outcome: Outcome  # on the finest mesh that was solved
    resolution: Resolution  # of `outcome`


@dataclasses.dataclass(frozen=True)
class Minimiser:
    """Finds the minimum for one set of weights, and refines the solves until it stays."""

    study: Study
    parameters: Parameters
    assumed: np.ndarray  # the deviations by which the study's data are weighted
    resolution: Resolution  # to begin with
    most_steps: int
    search: Callable[..., Minimum]  # as `trust_region`
    limit: int  # on its iterations
    known_variance: bool
    progress: bool

    def __call__(self, deviations: np.ndarray, vector: np.ndarray) -> ResolvedFit:
        factors = np.nan_to_num(self.assumed, posinf=0) / deviations
        began, iterations = time.monotonic(), 0
        first = resolution = self._solvable_at_start(factors)
        while True:
            objective, is_first = Objective.of(self.study, resolution, factors), resolution is first
            label = "fit" if is_first else f"fit, refined to {resolution.steps} steps"
            quiet = 0 if self.progress else np.inf if is_first else _QUIET_SECONDS
            minimum = self._searched(objective, vector, Bar(label, began + quiet))
            vector, iterations = minimum.vector, iterations + minimum.iterations
            finer, values, outcome = self._checked(objective, resolution, vector)
            found = assess(objective, self.parameters, vector, self.known_variance, values)
            # A fit that stopped among failing solves may have been held back by too coarse a mesh.
            held_back = minimum.met_failure and resolution.steps == FIRST_STEPS
            settled = found.settled if is_first else found.resolved
            wants_finer = not settled if found.converged else held_back
            can_refine = resolution.steps < finer.steps <= self.most_steps
            can_refine = can_refine and bool(np.isfinite(values).all())
            if not (wants_finer and can_refine and self._fits_in_memory(finer.refined(), factors)):
                steps = int(outcome.steps) if finer is resolution else resolution.steps
                return ResolvedFit(objective, vector, found, iterations, steps, outcome, finer)
            resolution = finer

    def _searched(self, objective: Objective, start: np.ndarray, bar: Bar) -> Minimum:
        bar.show(0)
        minimum = self.search(objective, self.parameters, start, self.limit, bar.show)
        bar.show(1)
        return minimum

    def _fits_in_memory(self, resolution: Resolution, factors: np.ndarray) -> bool:
        with contextlib.suppress(TooLargeError):
            Objective.of(self.study, resolution, factors)
            return True
        return False

    def _checked(
        self, objective: Objective, resolution: Resolution, vector: np.ndarray
    ) -> tuple[Resolution, np.ndarray, Outcome]:
        """The residuals on a finer mesh, unless every model controls its own error."""
        point = vector.astype(real_dtype())
        if not objective.has_mesh:
            values, _, outcome = objective.with_jacobian(point)  # which is compiled already
            return resolution, np.asarray(values), outcome
        finer = resolution.refined()
        values, outcome = Objective.of(self.study, finer, objective.factors).residuals(point)
        return finer, np.asarray(values), outcome

    def _solvable_at_start(self, factors: np.ndarray) -> Resolution:
        """The first resolution, refined if the starting point is unstable on its mesh."""
        start, resolution = self.parameters.start.astype(real_dtype()), self.resolution
        while True:
            Objective.of(self.study, resolution.refined(), factors)  # the check must fit in memory
            objective = Objective.of(self.study, resolution, factors)
            values, jacobian, outcome = objective.with_jacobian(start)
            if np.isfinite(values).all() and np.isfinite(jacobian).all():
                return resolution
            result, resolution = outcome.result, resolution.refined()
            if result != Status.UNSTABLE or resolution.steps > self.most_steps:
                cause = result.message if result.code else "Its value or derivative is not finite."
                raise SolveError(f"The model fails at the starting values in params. {cause}")
