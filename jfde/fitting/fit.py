"""The driver of a fit: minimise, assess, and refine the solve until that changes nothing."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jfde.equations.result import SolveError, Status
from jfde.equations.times import Times
from jfde.fitting.assessment import assess, remarks
from jfde.fitting.data import as_measurements, prepare_data
from jfde.fitting.objective import Objective, prepare_observer
from jfde.fitting.optimizers import Minimiser, minimiser
from jfde.fitting.parameters import Model, Parameters, prepare_parameters
from jfde.fitting.result import FitResult, shaped_like
from jfde.imex import request
from jfde.imex.engines.options import Engine, March
from jfde.imex.scheme.methods import IMEX, Method
from jfde.support import inputs
from jfde.support.precision import real_dtype, warn_if_single
from jfde.support.progress import Bar

_FIRST_STEPS, _MOST_STEPS = 2**11, 2**17


def fit(
    model: Model,
    params: Any,
    ts: Any,
    ys: Any,
    *,
    bounds: Any = None,
    sigma: Any = None,
    observe: Any = None,
    optimizer: Any = None,
    absolute_sigma: bool = True,
    t0: float = 0.0,
    steps: int | None = None,
    method: Method = IMEX(1),
    engine: Engine | Literal["auto"] = March(),
    max_iterations: int | None = None,
    progress: bool = False,
) -> FitResult:
    """Fit the parameters of an equation to measurements, by least squares through the solver.

    Args:
        model: maps `params` to a `Problem` or a `multiterm` equation.
        params: a pytree of starting values.
        ts: the times of the measurements, in any order.
        ys: the measurements, with time first. NaN marks a missing value.
        bounds: (low, high) for each bounded parameter, in the structure of `params`, or a pair
            of such pytrees. None is no bound. Orders are kept in range in any case.
        sigma: standard deviations: a scalar, one per time, or shaped like `ys`.
        observe: what was measured, as a function of the state, or component indices, or a key.
        optimizer: an optax optimiser, in place of the default trust-region method.
        absolute_sigma: if False, `sigma` only weights the points, and the scatter of the
            residuals sets the standard errors, as it does without `sigma`.
        t0: the initial time.
        steps: the resolution. By default it is raised until the estimates no longer move.
        method: as for `solve`.
        engine: as for `solve`. A march compiles sooner, and is as fast at these sizes.
        max_iterations: defaults to 200, or 2,000 with `optimizer`.
        progress: show a progress bar on standard error.
    """
    warn_if_single()
    parameters = prepare_parameters(model, params, bounds)
    origin, ys = inputs.real_scalar("t0", t0), as_measurements("ys", ys)
    data = prepare_data(ts, ys, sigma, float(origin))
    objective = Objective(
        model,
        parameters.packing,
        prepare_observer(observe, data.values.shape[1]),
        data,
        origin,
        request.checked_method(method),
        request.checked_engine(engine),
        _FIRST_STEPS if steps is None else inputs.count("steps", steps),
        request.earliest_output(Times(origin, data.ts.max(), data.ts)),
    )
    minimise = minimiser(optimizer, max_iterations, Bar("fit") if progress else None)
    most_steps = _MOST_STEPS if steps is None else 0
    known_variance = sigma is not None and absolute_sigma
    return _estimate(objective, parameters, minimise, most_steps, known_variance, ys)


def _estimate(
    objective: Objective,
    parameters: Parameters,
    minimise: Minimiser,
    most_steps: int,
    known_variance: bool,
    ys: Any,
) -> FitResult:
    objective = _solvable_at_start(objective, parameters, most_steps)
    vector, iterations = parameters.start, 0
    while True:
        vector, taken, met_failure = minimise(objective, parameters, vector)
        iterations += taken
        finer = objective.refined()
        values, (table, _) = finer.residuals(vector.astype(real_dtype()))
        found = assess(objective, values, parameters, vector, known_variance)
        # A fit that stopped among failing solves may have been held back by too coarse a mesh.
        held_back = met_failure and objective.steps == _FIRST_STEPS
        wants_finer = not found.resolved if found.converged else held_back
        if not (wants_finer and finer.steps <= most_steps and np.isfinite(values).all()):
            break
        objective = finer
    misfit = np.where(objective.data.weights > 0, objective.data.values - np.asarray(table), np.nan)
    return FitResult(
        params=parameters.packing(vector),
        stderr=parameters.packing.layout.unravel(jnp.asarray(found.stderr)),
        names=parameters.names,
        correlation=found.correlation,
        residuals=shaped_like(misfit, ys),
        success=found.success,
        warnings=list(remarks(found, parameters.names, known_variance)),
        iterations=iterations,
        steps=objective.steps,
        _objective=finer,
        _vector=vector,
    )


def _solvable_at_start(objective: Objective, parameters: Parameters, most_steps: int) -> Objective:
    """`objective`, refined if the starting point is unstable on its mesh."""
    while True:
        values, jacobian, result = objective.linearised(parameters.start.astype(real_dtype()))
        if np.isfinite(values).all() and np.isfinite(jacobian).all():
            return objective
        if result != Status.UNSTABLE or objective.refined().steps > most_steps:
            cause = result.message if result.code else "Its value or derivative is not finite."
            raise SolveError(f"The model fails at the starting values in params. {cause}")
        objective = objective.refined()
