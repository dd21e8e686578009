"""What a fit returns."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jfde.equations.result import raise_on_failure
from jfde.equations.solution import checked_times
from jfde.equations.state import as_table
from jfde.fitting.estimation import Estimate
from jfde.fitting.experiments import Study
from jfde.fitting.noise import described
from jfde.fitting.parameters import Packing
from jfde.fitting.profile import intervals
from jfde.support import drawing, inputs
from jfde.support.machine import real_dtype
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 30  # parameters in a summary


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
    _estimate: Estimate
    _values: np.ndarray  # of all parameters, as `names` lists them

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Profile intervals as `(lows, highs)`, each shaped like `params`.

        They stay inside the bounds and may be lopsided. An end that the data do not set is the
        bound, or infinite.
        """
        found, packing = self._estimate, self._packing
        ends = intervals(found.objective, found.parameters, found.vector, found.assessment, level)
        return packing(ends[0]), packing(ends[1])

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
        vector, states = self._estimate.vector.astype(real_dtype()), None
        if experiment.equation is not None:
            # Never shorter than the data's interval, so that the mesh is the one that was checked.
            last = experiment.measured.data.ts.max()
            end = jnp.maximum(flat.max(), last) if is_traced(ts) else max(flat.max(), last)
            times = checked_times(experiment.t0, end, flat)
            solver = self._estimate.resolution.solver(experiment.equation, times)
            result, states = _solved(self._study.equations, index, solver, vector, times)
            raise_on_failure(result)
        return experiment.table.at(vector, flat, states).reshape(*ts.shape, -1)

    def summary(self) -> str:
        """The estimates with their errors, the strongest correlations, and any warnings."""
        outcome = "succeeded" if self.success else "failed"
        residuals = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.residuals)])
        misfit = np.sqrt(np.nanmean(abs(residuals) ** 2))
        lines = [f"Fit {outcome} after {self.iterations} iterations; rms residual {misfit:.3g}."]
        lines += [f"  {line}" for line in self._estimates(_SHOWN)]
        for i, j in np.argwhere(abs(np.triu(self.correlation, 1)) > 0.9)[:5]:
            pair = f"{self.names[i]} and {self.names[j]}"
            lines.append(f"  correlation of {pair}: {self.correlation[i, j]:+.4f}")
        if (noise := self._estimate.noise) is not None:
            lines.append(described(noise, self._estimate.assessment.neighbours))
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
        misfit = as_table(self.residuals[index] if self._study.several else self.residuals)
        parts = {"Re ": np.real, "Im ": np.imag} if np.iscomplexobj(values) else {"": np.real}
        for column, name in enumerate(names):
            used = weights[:, column] != 0
            label = f"{name or 'data'} {index + 1}" if self._study.several else name or "data"
            for prefix, part in parts.items():
                points = (ts[used], part(values[used, column]))
                weighted = part(misfit[used, column]) * part(weights[used, column])
                yield drawing.Curve(
                    prefix + label, points, (fine, part(fitted[:, column])), weighted
                )

    def __repr__(self) -> str:
        return self.summary()


@compiled
def _solved(equations: Any, index: int, solver: Any, vector: Any, times: Any) -> tuple[Any, Any]:
    solution = solver(equations(vector)[index], times)
    return solution.result, solution.ys


def fit_result(study: Study, packing: Packing, estimate: Estimate) -> FitResult:
    found, residuals = estimate.assessment, []
    for experiment, table in zip(study.experiments, estimate.outcome.tables, strict=True):
        _, values, weights = experiment.measured.data
        misfit = np.where(weights != 0, values - np.asarray(table), np.nan)
        residuals.append(experiment.measured.shaped(misfit))
    correlation = np.eye(len(packing.names))
    correlation[np.ix_(packing.free, packing.free)] = found.correlation
    return FitResult(
        params=packing(estimate.vector),
        stderr=packing.layout.unravel(jnp.asarray(packing.filled(found.stderr, 0))),
        names=packing.names,
        correlation=correlation,
        residuals=study.as_given(residuals),
        success=found.success,
        warnings=[*study.notes, *found.remarks(), *estimate.remarks],
        iterations=estimate.iterations,
        steps=estimate.steps,
        _study=study,
        _packing=packing,
        _estimate=estimate,
        _values=packing.filled(estimate.vector, packing.values),
    )
