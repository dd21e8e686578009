"""Widening standard errors where neighbouring residuals correlate.

The estimate is left where it is, since on real data that correlation is mostly the model's misfit.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jfde.fitting.assessment import Assessment
from jfde.fitting.noise import Noise
from jfde.fitting.readings import Readings

_CORRELATIONS = np.tanh(np.linspace(0, 2.3, 24))  # up to 0.98
_CLEAR = 4.0  # gain in -2 log likelihood


class _Restricted(NamedTuple):
    deviance: float
    variance: float


def widened(
    found: Assessment,
    readings: Readings,
    noise: Noise,
    residuals: np.ndarray,
    jacobian: np.ndarray,
) -> Assessment:
    """`residuals` and `jacobian` are weighted. Noise is taken to be autoregressive, of order 1."""
    from scipy.linalg import solve_banded

    series = [own[np.isfinite(noise.deviations[own])] for own in readings.series]
    rows, follows = (
        np.concatenate(series),
        np.concatenate([np.arange(len(own)) > 0 for own in series]),
    )
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    basis, singular, directions = np.linalg.svd(np.nan_to_num(jacobian[rows]) / norms, False)
    rank = np.count_nonzero(singular > 1e-6 * singular[0])
    if len(rows) < rank + 8:
        return found
    uneven = (noise.scatter[rows] / noise.deviations[rows])[:, None]
    both = np.c_[basis[:, :rank], residuals[rows]] / uneven
    trials = [_restricted(both, correlation * follows) for correlation in _CORRELATIONS]
    best = int(np.argmin([trial.deviance for trial in trials]))
    if trials[best].deviance > trials[0].deviance - _CLEAR:
        best = 0
    if not best and np.all(uneven == 1):
        return found
    correlation = _CORRELATIONS[best]
    links, scales = correlation * follows, np.sqrt(1 - (correlation * follows) ** 2)
    influence = uneven * basis[:, :rank] / singular[:rank] @ directions[:rank]
    coloured = solve_banded((0, 1), np.stack([-links / scales, 1 / scales]), influence)
    covariance = trials[best].variance * coloured.T @ coloured
    spread = np.sqrt(np.diag(covariance))
    return dataclasses.replace(
        found,
        stderr=np.maximum(found.stderr, spread / norms),
        correlation=np.where(
            np.isnan(found.correlation), np.nan, covariance / np.outer(spread, spread)
        ),
        neighbours=float(correlation),
        freedom=min(found.freedom, max(len(rows) * (1 - correlation) / (1 + correlation), 4)),
    )


def _restricted(both: np.ndarray, links: np.ndarray) -> _Restricted:
    """The likelihood of the last column but for what the others, those of the fit, can absorb."""
    squares = 1 - links**2
    white = (both - links[:, None] * np.roll(both, 1, axis=0)) / np.sqrt(squares)[:, None]
    diagonal = np.maximum(abs(np.diag(np.linalg.qr(white, mode="r"))), 1e-150)
    freedom = len(both) - len(diagonal) + 1
    logs = np.sum(np.log(squares)) + 2 * np.sum(np.log(diagonal[:-1]))
    return _Restricted(2 * freedom * np.log(diagonal[-1]) + logs, diagonal[-1] ** 2 / freedom)
