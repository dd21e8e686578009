"""`jfde.fit`, and the result that it returns."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jfde.equations.method import Method
from jfde.equations.result import raise_on_failure
from jfde.equations.solution import checked_times
from jfde.equations.state import as_table
from jfde.fitting.data import observations_of
from jfde.fitting.estimation import Estimate, estimate
from jfde.fitting.model import Model, Study, prepare_study
from jfde.fitting.objective import FIRST_STEPS, MOST_STEPS, Minimiser, Resolution, ResolvedFit
from jfde.fitting.parameters import Packing, Parameters, order_ranges, prepare_parameters
from jfde.fitting.search import Minimum, descend, trust_region
from jfde.fitting.uncertainty import intervals
from jfde.imex.picard import March, Picard
from jfde.support import drawing, inputs
from jfde.support.inputs import checked_limit
from jfde.support.machine import MAX_BYTES, check_precision, real_dtype
from jfde.support.progress import interruptible
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 30  # parameters in a summary, which should fit on a screen
_STRONG = 0.9  # a correlation of two estimates that a summary mentions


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
    engine: Picard | March | Literal["auto"] = March(),
    max_iterations: int | None = None,
    progress: bool = False,
    max_bytes: float = MAX_BYTES,
) -> "FitResult":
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
        errors: "auto" learns the noise from the residuals: an additive part, a part in proportion
            to the model, outliers, and the correlation of neighbours. `sigma` is then its shape.
        observe: what was measured: a function of `y` or of `(t, y, params)`, indices, or keys.
        optimizer: an optax optimiser, in place of the default trust-region method.
        absolute_sigma: if False, `sigma` only weights the points, and the size of the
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
    limit = default_limit if max_iterations is None else max_iterations
    observations = observations_of([e.measured.data for e in study.experiments], sigma is not None)
    minimise = Minimiser(
        study,
        parameters,
        observations.deviations,
        resolution,
        most_steps=MOST_STEPS if steps is None else 0,
        search=_search(optimizer),
        limit=inputs.count("max_iterations", limit),
        known_variance=sigma is not None and absolute_sigma and not errors,
        progress=progress,
    )
    with interruptible():
        remedy = 'Pass errors="auto".'
        found = estimate(minimise, observations, parameters.start, bool(errors), remedy)
    return _result(study, packing, parameters, found)


def _search(optimizer: Any) -> Callable[..., Minimum]:
    if optimizer is None:
        return trust_region
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(1e-2) or None, not {optimizer!r}.")
    return functools.partial(descend, optimizer)


@dataclasses.dataclass(frozen=True, repr=False)
class FitResult:
    """The result of `fit`. It prints as a summary.

    Attributes:
        params: the estimates, in the structure of the starting values.
        stderr: their standard errors; infinite for a parameter that the data do not determine,
            and zero for one that is fixed.
        names: the parameters, flattened, in the order of `correlation`.
        correlation: the matrix of correlations between the estimates.
        residuals: data minus model, shaped like the data, with NaN where that is missing.
        success: whether the fit converged, is resolved, and determines every parameter.
        warnings: sentences on whatever is amiss, or merely worth knowing.
        iterations: the trial points taken.
        steps: the resolution of the solves behind the estimates; zero for a formula.
    """

    params: Any
    stderr: Any
    names: list[str]
    correlation: np.ndarray
    residuals: Any
    success: bool
    warnings: list[str]
    iterations: int
    steps: int
    _study: Study
    _packing: Packing
    _parameters: Parameters
    _estimate: Estimate[ResolvedFit]
    _values: np.ndarray  # of all parameters, as `names` lists them

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Profile intervals as `(lows, highs)`, each shaped like `params`.

        They stay inside the bounds and may be lopsided. An end that the data do not set is the
        bound, or infinite.
        """
        last, found = self._estimate.fits[-1], self._estimate.assessment
        lows, highs = intervals(last.objective, self._parameters, last.vector, found, level)
        return self._packing(lows), self._packing(highs)

    def predict(self, ts: Any) -> Any:
        """What the fitted model gives for the measured quantities, at any times from t0 on.

        For several experiments it is a list, from a list of times for each or one set for all.
        """
        study, count = self._study, len(self._study.experiments)
        is_nested = isinstance(ts, list | tuple) and not any(map(inputs.is_scalar, ts))
        each = ts if study.several and is_nested and len(ts) == count else [ts] * count
        tables = [self._table(i, inputs.real_array("ts", own)) for i, own in enumerate(each)]
        pairs = zip(study.experiments, tables, strict=True)
        return study.as_given([experiment.measured.shaped(table) for experiment, table in pairs])

    def _table(self, index: int, ts: Any) -> Any:
        experiment, flat = self._study.experiments[index], ts.ravel()
        fitted = self._estimate.fits[-1]
        vector, states = fitted.vector.astype(real_dtype()), None
        if experiment.equation is not None:
            # Never shorter than the data's interval, so that the mesh is the one that was checked.
            last = experiment.measured.data.ts.max()
            end = jnp.maximum(flat.max(), last) if is_traced(ts) else max(flat.max(), last)
            times = checked_times(experiment.t0, end, flat)
            solver = fitted.resolution.solver(experiment.equation, times)
            result, states = _solved(self._study.equations, index, solver, vector, times)
            raise_on_failure(result)
        return experiment.table.at(vector, flat, states).reshape(*ts.shape, -1)

    def summary(self) -> str:
        """The estimates with their errors, the strongest correlations, and any warnings."""
        outcome = "succeeded" if self.success else "failed"
        residuals = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.residuals)])
        rms = np.sqrt(np.nanmean(abs(residuals) ** 2))
        lines = [f"Fit {outcome} after {self.iterations} iterations; rms residual {rms:.3g}."]
        lines += [f"  {line}" for line in self._estimates(_SHOWN)]
        for i, j in np.argwhere(abs(np.triu(self.correlation, 1)) > _STRONG)[:5]:
            pair = f"{self.names[i]} and {self.names[j]}"
            lines.append(f"  correlation of {pair}: {self.correlation[i, j]:+.4f}")
        if (noise := self._estimate.noise) is not None:
            lines.append(noise.described(self._estimate.assessment.autocorrelation))
        return "\n".join([*lines, *self.warnings])

    def _estimates(self, most: int) -> Iterator[str]:
        errors = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.stderr)])
        width, free = max(map(len, self.names)), self._estimate.assessment.names
        for name, value, error in zip(self.names[:most], self._values, errors, strict=False):
            yield f"{name:<{width}} = {value:.6g}" + (
                f" +- {error:.2g}" if name in free else ", fixed"
            )
        if len(self.names) > most:
            yield f"and {len(self.names) - most} more"

    def plot(self, path: drawing.Path | None = None) -> "Figure":
        """Draw data, fit and residuals, and save the figure if `path` is given."""
        curves = [c for i in range(len(self._study.experiments)) for c in self._curves(i)]
        labels = drawing.Labels("t", "y", "weighted residual", "\n".join(self._estimates(8)))
        return drawing.comparison(curves, labels, path)

    def _curves(self, index: int) -> Iterator[drawing.Curve]:
        experiment = self._study.experiments[index]
        (ts, values, weights), names = experiment.measured.data, experiment.measured.names
        fine = drawing.fine_grid(ts, logarithmic=experiment.t0 == 0)
        fitted = np.asarray(self._table(index, fine.astype(real_dtype())))
        residuals = as_table(self.residuals[index] if self._study.several else self.residuals)
        parts = {"Re ": np.real, "Im ": np.imag} if np.iscomplexobj(values) else {"": np.real}
        for column, name in enumerate(names):
            used = weights[:, column] != 0
            label = f"{name or 'data'} {index + 1}" if self._study.several else name or "data"
            for prefix, part in parts.items():
                points = (ts[used], part(values[used, column]))
                weighted = part(residuals[used, column]) * part(weights[used, column])
                yield drawing.Curve(
                    prefix + label, points, (fine, part(fitted[:, column])), weighted
                )

    def __repr__(self) -> str:
        return self.summary()


@compiled
def _solved(equations: Any, index: int, solver: Any, vector: Any, times: Any) -> tuple[Any, Any]:
    solution = solver(equations(vector)[index], times)
    return solution.result, solution.ys


def _result(
    study: Study, packing: Packing, parameters: Parameters, estimate: Estimate[ResolvedFit]
) -> FitResult:
    last, found, residuals = estimate.fits[-1], estimate.assessment, []
    for experiment, table in zip(study.experiments, last.outcome.tables, strict=True):
        _, values, weights = experiment.measured.data
        difference = np.where(weights != 0, values - np.asarray(table), np.nan)
        residuals.append(experiment.measured.shaped(difference))
    correlation = np.eye(len(packing.names))
    correlation[np.ix_(packing.free, packing.free)] = found.correlation
    return FitResult(
        params=packing(last.vector),
        stderr=packing.layout.unravel(jnp.asarray(packing.filled(found.stderr, 0))),
        names=packing.names,
        correlation=correlation,
        residuals=study.as_given(residuals),
        success=found.success,
        warnings=[*study.notes, *found.remarks(), *estimate.remarks],
        iterations=sum(each.iterations for each in estimate.fits),
        steps=last.steps,
        _study=study,
        _packing=packing,
        _parameters=parameters,
        _estimate=estimate,
        _values=packing.filled(last.vector, packing.values),
    )
