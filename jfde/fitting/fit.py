"""The entry point of a fit."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from jfde.equations.method import Method
from jfde.fitting.bounds import order_ranges
from jfde.fitting.data import readings_of
from jfde.fitting.estimation import Estimator
from jfde.fitting.experiments import Model, prepare_study
from jfde.fitting.parameters import prepare_parameters
from jfde.fitting.resolution import FIRST_STEPS, MOST_STEPS, Resolution
from jfde.fitting.result import FitResult, fit_result
from jfde.fitting.search import Minimum, trust_region
from jfde.imex.picard import Engine, March
from jfde.support import inputs
from jfde.support.inputs import checked_limit
from jfde.support.machine import MAX_BYTES, check_precision, real_dtype
from jfde.support.progress import interruptible


def fit(
    model: Model,
    params: Any,
    ts: Any,
    ys: Any,
    *,
    bounds: Any = None,
    sigma: Any = None,
    errors: Literal["auto"] | None = None,
    observe: Any = None,
    optimizer: Any = None,
    absolute_sigma: bool = True,
    t0: Any = 0.0,
    steps: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | None = None,
    engine: Engine | Literal["auto"] = March(),
    max_iterations: int | None = None,
    progress: bool = False,
    max_bytes: float = MAX_BYTES,
) -> FitResult:
    """Fit the parameters of an equation or a formula to measurements, by least squares.

    Args:
        model: maps `params` to an equation, or to a function of `ts`. For several experiments it
            returns a list, and `ts`, `ys` and `sigma` are lists of that length.
        params: a pytree of starting values.
        ts: the times of the measurements, in any order.
        ys: the measurements, real or complex, with time first. Named columns are matched to the
            model's by name. NaN marks a missing value.
        bounds: (low, high) for each bounded parameter, in the structure of `params`, or a pair
            of such pytrees. None is no bound, and equal bounds fix a parameter. An equation's
            orders are kept in range in any case.
        sigma: standard deviations: a scalar, one per time, or shaped like `ys`.
        errors: "auto" learns the noise from the residuals: a floor, a part in proportion to the
            model, outliers, and the correlation of neighbours. `sigma`, if given, is its shape.
        observe: what was measured: a function of `y` or of `(t, y, params)`, indices, or keys.
        optimizer: an optax optimiser, in place of the default trust-region method.
        absolute_sigma: if False, `sigma` only weights the points, and the scatter of the
            residuals sets the standard errors, as it does without `sigma`.
        t0: the initial time.
        steps: the resolution of a fixed-step method. By default it is raised until the estimates
            no longer move.
        rtol: the tolerance of `Radau()`; 1e-7 by default.
        atol: as for `solve`.
        method: `IMEX(1)` by default, or `Radau()` with a tolerance or a problem that needs it.
        engine: as for `solve`. A march compiles sooner, and is as fast at these sizes.
        max_iterations: defaults to 200, or 2,000 with `optimizer`.
        progress: show a progress bar on standard error.
        max_bytes: as for `solve`.
    """
    check_precision()
    if errors is not None and not (isinstance(errors, str) and errors == "auto"):
        raise ValueError(
            f'errors must be "auto" or None, not {errors!r}. Pass deviations as sigma.'
        )
    packing, parameters = prepare_parameters(params, bounds)
    start = parameters.start.astype(real_dtype())
    first_steps = FIRST_STEPS if steps is None else inputs.count("steps", steps)
    resolution = Resolution(method, engine, first_steps, rtol, atol, checked_limit(max_bytes))
    study = prepare_study(
        model, packing, start, resolution.read, ts=ts, ys=ys, sigma=sigma, observe=observe, t0=t0
    )
    for note in study.notes:
        warnings.warn(note, stacklevel=2)
    if any(each.equation is not None for each in study.experiments):
        parameters = parameters.narrowed(order_ranges(study.equations, parameters.start))
        if np.any(parameters.start.astype(start.dtype) != start):
            model(packing(start))  # with plain numbers, an order out of range raises its own error
    default_limit = 200 if optimizer is None else 2000
    readings = readings_of([each.measured.data for each in study.experiments], sigma is not None)
    estimator = Estimator(
        study,
        parameters,
        _search(optimizer),
        inputs.count("max_iterations", default_limit if max_iterations is None else max_iterations),
        MOST_STEPS if steps is None else 0,
        sigma is not None and absolute_sigma and not errors,
        progress,
        readings,
        np.ones(len(readings.values)),
    )
    with interruptible():
        estimate = estimator.with_noise(resolution) if errors else estimator.plain(resolution)
    return fit_result(study, packing, estimate)


def _search(optimizer: Any) -> Callable[..., Minimum]:
    if optimizer is None:
        return trust_region
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(1e-2) or None, not {optimizer!r}.")
    from jfde.fitting.descent import descend  # optax takes a while to import

    return functools.partial(descend, optimizer)
