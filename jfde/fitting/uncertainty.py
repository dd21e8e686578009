"""How well the data determine an estimate: standard errors and profile intervals.

With the Jacobian J of the weighted residuals r, the covariance of the estimates is

    variance (J'J)^-1,    where variance = |r|^2 / (observations - parameters) unless it is known.

Noise that is autoregressive, with the covariance C, turns that into (J'J)^-1 J'CJ (J'J)^-1. A
profile interval ends where |r|^2, minimised over all the other parameters, has risen by variance
t^2, for Student's quantile t. See Bates and Watts, "Nonlinear Regression Analysis and Its
Applications" (1988).
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jfde.fitting.data import Observations
from jfde.fitting.noise import NoiseEstimate
from jfde.fitting.parameters import Parameters
from jfde.fitting.search import Residuals, conditional_minimum, damped_step
from jfde.support.machine import roundoff

# Two parameters that act as one differ by the discretisation error, and not by rounding.
_RANK_CUTOFF = 1e-6  # on the singular values of J, relative to the largest
_NULL_SHARE = 1e-2  # a parameter with a larger part in the null space of J is undetermined
_INSEPARABLE = 0.9995  # a correlation that widens both standard errors some thirty times
_NEGLIGIBLE, _TOLERABLE = 0.1, 0.5  # moves of an estimate, in standard errors
_LEAST_MOVE = 2e-5  # of a parameter; exact data have no standard error to judge a move by
_EXCESSIVE = 2  # residuals over sigma, which chance does not give with a few degrees of freedom

_CORRELATIONS = np.tanh(np.linspace(0, 2.3, 24))  # even in Fisher's z, from 0 to 0.98
_SIGNIFICANT_GAIN = 4.0  # in -2 log likelihood, for one more parameter at the 5% level
_FEWEST_SPARE = 8  # degrees of freedom from which a correlation is estimated
_LEAST_FREEDOM = 4  # with fewer, Student's quantile would swamp the widening itself

_TRIALS = 30  # for one end of an interval; enough to grow to `_OPEN` and then close in
_OPEN = 1e6  # the distance, in sizes of a parameter, from which its interval counts as open
_CLOSE = 0.02  # a height this near to 1 is extrapolated, as the profile is all but straight
_SUM_TOLERANCE = 0.01  # of the rise, which moves an end by half a percent
_OVERSHOOT, _MOST_GROWTH = 1.05, 4  # a trial aims just past the end, so as to bracket it


@dataclasses.dataclass(frozen=True)
class Assessment:
    """Whether an estimate is converged, resolved and determined, and with what errors."""

    names: list[str]
    stderr: np.ndarray
    correlation: np.ndarray
    converged: bool
    settled: bool  # whether a finer solve would leave the estimate where it is
    resolved: bool  # whether it would at least stay well inside its standard errors
    undetermined: np.ndarray
    on_bound: np.ndarray
    at_order_one: np.ndarray
    excess: float  # of the residuals over sigma; 1 if their variance is not known
    variance: float  # of a weighted residual
    freedom: float  # the degrees of freedom behind it; infinite if it is known
    independent: tuple[np.ndarray, np.ndarray]  # `stderr` and `correlation` for independent noise
    autocorrelation: float = 0.0  # of neighbouring residuals, if `stderr` allows for it

    @property
    def widening(self) -> np.ndarray:
        """The factor by which `widened` has raised each standard error."""
        plain = np.where(self.undetermined, np.nan, self.independent[0])
        return np.nan_to_num(self.stderr / plain, nan=1)

    @property
    def success(self) -> bool:
        return self.converged and self.resolved and not self.undetermined.any()

    def remarks(self) -> Iterator[str]:
        """A sentence for everything that the user should know before quoting the estimates."""
        if not self.converged:
            yield (
                "The fit did not converge. Try other starting values or bounds, or more iterations."
            )
        elif not self.resolved:
            yield "A finer solve would move the estimates. Use more steps, or method=jfde.Radau()."
        if self.on_bound.any():
            yield f"On a bound, where a standard error is only a guide: {self._of(self.on_bound)}."
        if self.at_order_one.any():
            yield (
                f"The order stops at 1 for {self._of(self.at_order_one)}. To let it rise to 2, "
                "give the Problem an initial slope dy0."
            )
        if self.undetermined.any():
            yield (
                f"The data cannot determine these parameters or tell them apart: "
                f"{self._of(self.undetermined)}. Fix one of them, or measure more."
            )
        inseparable = (abs(self.correlation) - np.eye(len(self.names)) > _INSEPARABLE).any(axis=0)
        if inseparable.any():
            yield f"The data can barely tell these parameters apart: {self._of(inseparable)}."
        if _EXCESSIVE < self.excess < np.inf:
            yield (
                f"The residuals are {self.excess:.3g} times as large as sigma says, "
                "so the standard errors are too small. Check the model and sigma."
            )

    def _of(self, mask: ArrayLike) -> str:
        chosen = [self.names[i] for i in np.flatnonzero(mask)]
        return ", ".join(chosen[:8]) + (", ..." if len(chosen) > 8 else "")


def assess(
    objective: Residuals,
    parameters: Parameters,
    vector: np.ndarray,
    known_variance: bool,
    finer_residuals: np.ndarray | None = None,
) -> Assessment:
    """Assess `vector`. Without `known_variance` the size of the residuals sets the errors."""
    residuals, jacobian = objective.linearised(vector)
    on_bound = (vector <= parameters.lower) | (vector >= parameters.upper)
    freedom = objective.count - len(vector)
    chi_square = float(residuals @ residuals / freedom) if freedom > 0 else np.inf
    variance = 1.0 if known_variance else chi_square
    local = _LocalModel(np.nan_to_num(jacobian), variance, on_bound)
    # In single precision, or for an estimate near zero, a small relative move cannot be asked for.
    least = max(_LEAST_MOVE, 1e3 * roundoff()) * np.maximum(abs(vector), 0.1 * parameters.scale)
    remaining = np.clip(local.step(residuals), parameters.lower - vector, parameters.upper - vector)
    converged = np.isfinite(jacobian).all() and local.size(remaining, 5 * least) <= _NEGLIGIBLE
    change = (residuals if finer_residuals is None else finer_residuals) - residuals
    move = local.size(local.step(change), least) if np.isfinite(change).all() else np.inf
    return Assessment(
        names=parameters.names,
        stderr=local.stderr,
        correlation=local.correlation,
        converged=bool(converged),
        settled=move <= _NEGLIGIBLE,
        resolved=move <= _TOLERABLE,
        undetermined=local.undetermined | (freedom < 0),
        on_bound=on_bound,
        at_order_one=vector == parameters.order_one,
        excess=chi_square**0.5 if known_variance else 1.0,
        variance=variance,
        freedom=np.inf if known_variance else freedom,
        independent=(local.stderr, local.correlation),
    )


class _LocalModel:
    """The residuals as a linear function of the parameters near the estimate."""

    def __init__(self, jacobian: np.ndarray, variance: float, on_bound: np.ndarray) -> None:
        norms = np.linalg.norm(jacobian, axis=0)
        self._norms = np.where(norms > 0, norms, 1)
        self._columns = jacobian / self._norms
        self._free = ~on_bound
        self._cutoff = max(_RANK_CUTOFF, 100 * roundoff())
        padded = np.vstack([self._columns, np.zeros((len(norms), len(norms)))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        seen = singular > self._cutoff * singular[0]
        self.undetermined = np.linalg.norm(directions[~seen], axis=0) > _NULL_SHARE
        factor = directions[seen] / singular[seen, None]
        lengths = np.linalg.norm(factor, axis=0)
        self.stderr = np.where(self.undetermined, np.inf, np.sqrt(variance) * lengths / self._norms)
        unit = factor / np.where(self.undetermined, np.nan, lengths)
        self.correlation = unit.T @ unit

    def step(self, residuals: np.ndarray) -> np.ndarray:
        """The Gauss-Newton move that would absorb `residuals`, with those on a bound held."""
        step = np.linalg.lstsq(self._columns * self._free, -residuals, rcond=self._cutoff)[0]
        return step / self._norms

    def size(self, step: np.ndarray, least: np.ndarray) -> float:
        """A move in standard errors, leaving out its entries that are below `least`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.max(np.where(abs(step) <= least, 0, abs(step) / self.stderr)))


def widened(
    found: Assessment,
    observations: Observations,
    noise: NoiseEstimate,
    residuals: np.ndarray,
    jacobian: np.ndarray,
) -> Assessment:
    """`found` with errors that allow for the correlation of neighbours, as noise of order AR(1).

    `residuals` and `jacobian` are weighted. The estimate is left where it is, since on real data
    that correlation mostly comes from a model that is not quite right.
    """
    from scipy.linalg import solve_banded

    series = [own[np.isfinite(noise.deviations[own])] for own in observations.series]
    rows = np.concatenate(series)
    follows = np.concatenate([np.arange(len(own)) > 0 for own in series])
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    basis, singular, directions = np.linalg.svd(np.nan_to_num(jacobian[rows]) / norms, False)
    rank = np.count_nonzero(singular > _RANK_CUTOFF * singular[0])
    if len(rows) < rank + _FEWEST_SPARE:
        return found
    uneven = (noise.apparent[rows] / noise.deviations[rows])[:, None]
    rho, variance = _autoregression(np.c_[basis[:, :rank], residuals[rows]] / uneven, follows)
    if not rho and np.all(uneven == 1):
        return found
    links, scales = rho * follows, np.sqrt(1 - (rho * follows) ** 2)
    influence = uneven * basis[:, :rank] / singular[:rank] @ directions[:rank]
    coloured = solve_banded((0, 1), np.stack([-links / scales, 1 / scales]), influence)
    covariance = variance * coloured.T @ coloured
    stderr = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(stderr, stderr)
    return dataclasses.replace(
        found,
        stderr=np.maximum(found.stderr, stderr / norms),
        correlation=np.where(np.isnan(found.correlation), np.nan, correlation),
        autocorrelation=rho,
        freedom=min(found.freedom, max(len(rows) * (1 - rho) / (1 + rho), _LEAST_FREEDOM)),
    )


def _autoregression(columns: np.ndarray, follows: np.ndarray) -> tuple[float, float]:
    """The correlation and the variance of the last column, by restricted maximum likelihood.

    That leaves out what the fit, whose directions are the other columns, can absorb.
    """
    deviances, variances = [], []
    for links in np.outer(_CORRELATIONS, follows):
        squares = 1 - links**2
        white = (columns - links[:, None] * np.roll(columns, 1, axis=0)) / np.sqrt(squares)[:, None]
        diagonal = np.maximum(abs(np.diag(np.linalg.qr(white, mode="r"))), 1e-150)
        freedom = len(columns) - len(diagonal) + 1
        logs = np.sum(np.log(squares)) + 2 * np.sum(np.log(diagonal[:-1]))
        deviances.append(2 * freedom * np.log(diagonal[-1]) + logs)
        variances.append(diagonal[-1] ** 2 / freedom)
    best = 0 if min(deviances) > deviances[0] - _SIGNIFICANT_GAIN else int(np.argmin(deviances))
    return float(_CORRELATIONS[best]), variances[best]


def intervals(
    objective: Residuals, box: Parameters, vector: np.ndarray, found: Assessment, level: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The lows and the highs of the profile intervals. An end that is open is the bound."""
    from scipy.special import ndtri, stdtrit

    if isinstance(level, bool) or not (np.ndim(level) == 0 and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    if found.freedom <= 0:
        return box.lower, box.upper
    share = (1 + float(level)) / 2
    quantile = stdtrit(found.freedom, share) if np.isfinite(found.freedom) else ndtri(share)
    with np.errstate(all="ignore"):
        profile = _Profile(objective, box, vector, found)
        ends = [[profile.end(i, side, quantile) for i in range(len(vector))] for side in (-1, 1)]
    return np.array(ends[0]), np.array(ends[1])


class _ProfilePoint(NamedTuple):
    vector: np.ndarray
    height: float  # the root of the rise in the sum of squares, over that at the interval's end


class _Profile:
    """The least sum of squares, as a function of one parameter at a time."""

    def __init__(
        self, objective: Residuals, box: Parameters, vector: np.ndarray, found: Assessment
    ) -> None:
        self._objective, self._box, self._vector, self._found = objective, box, vector, found
        residuals, self._jacobian = objective.linearised(vector)
        self._least = residuals @ residuals

    def end(self, i: int, side: int, quantile: float) -> float:
        """Step outwards until the end is passed, and then close in on it by the secant rule."""
        box, found, centre = self._box, self._found, self._vector[i]
        bound, size = (box.upper if side > 0 else box.lower)[i], max(abs(centre), box.scale[i])
        half_width = quantile * found.stderr[i]
        if centre == bound or half_width < 1e-9 * size:  # the rise would drown in rounding
            return float(np.clip(centre + side * half_width, box.lower[i], box.upper[i]))
        rise = found.variance * quantile**2 * found.widening[i] ** 2
        inner, outer = _ProfilePoint(self._vector, 0.0), None
        value = centre + side * min(half_width, 2 * size)
        for _ in range(_TRIALS):
            value = min(value, bound) if side > 0 else max(value, bound)
            point = self._at(inner.vector, i, value, rise)
            if abs(point.height - 1) < _CLOSE:
                end = centre + (value - centre) / point.height
                return float(np.clip(end, *sorted([centre, bound])))
            inner, outer = (point, outer) if point.height < 1 else (inner, point)
            if outer is not None:
                share = (1 - inner.height) / (outer.height - inner.height)
                share = np.clip(share or 0.5, 0.1, 0.9)  # so that the bracket is sure to shrink
                value = inner.vector[i] + share * (outer.vector[i] - inner.vector[i])
            elif value == bound or abs(value - centre) > _OPEN * size:
                return float(bound)
            else:
                growth = min(_OVERSHOOT / max(point.height, 1e-3), _MOST_GROWTH)
                value = centre + (value - centre) * growth
        return float(bound if outer is None else value)

    def _at(self, near: np.ndarray, i: int, value: float, rise: float) -> _ProfilePoint:
        """The point where parameter i is `value`. The others start where the Jacobian predicts."""
        others = np.arange(len(near)) != i
        move = np.where(others, 0, value - near[i])
        predicted = near + move + damped_step(self._jacobian, self._jacobian @ move, others)
        vector, squares = conditional_minimum(
            self._objective, self._box, [predicted, near + move], i, _SUM_TOLERANCE * rise
        )
        return _ProfilePoint(vector, float(np.sqrt(max(squares - self._least, 0) / rise)))
