"""What a fit returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jfde.equations.result import raise_on_failure
from jfde.equations.state import Layout, as_table
from jfde.equations.times import checked_times
from jfde.fitting.objective import Objective
from jfde.support import drawing, inputs
from jfde.support.precision import real_dtype

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 30  # parameters in a summary


def shaped_like(table: Any, ys: Any) -> Any:
    """A table with a row per time, in the structure of the measurements `ys`."""
    return Layout.of(jax.tree.map(lambda leaf: leaf[0], ys)).unravel(table)


@dataclasses.dataclass(frozen=True, repr=False)
class FitResult:
    """The result of `fit`. It prints as a summary.

    Attributes:
        params: the estimates, in the structure of the starting values.
        stderr: their standard errors; infinite for a parameter that the data do not determine.
        names: the parameters, flattened, in the order of `correlation`.
        correlation: the matrix of correlations between the estimates.
        residuals: data minus model, shaped like the data, with NaN where that is missing.
        success: whether the fit converged, is resolved, and determines every parameter.
        warnings: sentences on whatever is amiss, or merely worth knowing.
        iterations: the trial points taken.
        steps: the resolution of the solves behind the estimates.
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
    _objective: Objective
    _vector: np.ndarray

    def predict(self, ts: Any) -> Any:
        """What the fitted model gives for the measured quantities, at any times from t0 on."""
        times = inputs.real_array("ts", ts)
        objective = self._objective
        if not inputs.is_traced(times):
            end = max(times.max(), objective.data.ts.max())
            objective = objective.covering(checked_times(objective.t0, end, times.ravel()))
        table, result = objective.predict(self._vector.astype(real_dtype()), times.ravel())
        table = raise_on_failure(result, table)
        return shaped_like(table.reshape(*times.shape, -1), self.residuals)

    def summary(self) -> str:
        """The estimates with their errors, the strongest correlations, and any warnings."""
        outcome = "succeeded" if self.success else "failed"
        misfit = np.sqrt(np.nanmean(abs(as_table(self.residuals)) ** 2))
        lines = [f"Fit {outcome} after {self.iterations} iterations; rms residual {misfit:.3g}."]
        errors = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.stderr)])
        width = max(map(len, self.names))
        for name, value, error in zip(self.names[:_SHOWN], self._vector, errors, strict=False):
            lines.append(f"  {name:<{width}} = {value:.6g} +- {error:.2g}")
        if len(self.names) > _SHOWN:
            lines.append(f"  and {len(self.names) - _SHOWN} more")
        for i, j in np.argwhere(abs(np.triu(self.correlation, 1)) > 0.9)[:5]:
            pair = f"{self.names[i]} and {self.names[j]}"
            lines.append(f"  correlation of {pair}: {self.correlation[i, j]:+.4f}")
        return "\n".join([*lines, *self.warnings])

    def plot(self, path: drawing.Path | None = None) -> "Figure":
        """Draw data, fit and residuals, and save the figure if `path` is given."""
        data, t0 = self._objective.data, float(self._objective.t0)
        used = data.weights.any(axis=1)
        ts, values = data.ts[used], np.where(data.weights > 0, data.values, np.nan)[used]
        if t0 == 0 and drawing.spans_decades(ts):
            fine = np.geomspace(ts[ts > 0].min(), ts.max(), 400)
        else:
            fine = np.linspace(ts.min(), ts.max(), 400)
        curve = (fine, as_table(self.predict(fine)).real)
        weighted = (as_table(self.residuals) * data.weights)[used].real
        labels = ("data", "fit", "weighted residual")
        return drawing.comparison((ts, values.real), curve, weighted, labels, "", path)

    def __repr__(self) -> str:
        return self.summary()
