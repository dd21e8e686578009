"""From the parameters of a search to those that are reported, in the file's own unit of time."""

import dataclasses

import numpy as np

from jfde.cli.measured import laws
from jfde.cli.measured.misfit import Misfit
from jfde.fitting.assessment import Assessment
from jfde.fitting.parameters import Parameters
from jfde.fitting.profile import intervals


def physical_intervals(
    misfit: Misfit, unit: float, vector: np.ndarray, found: Assessment
) -> dict[str, list[float]]:
    """At 95%, profiled in the parameters that are reported, since the others mix them."""
    names = misfit.parameters.names
    start, centre = (_physical(misfit, unit, x) for x in (misfit.parameters.start, vector))
    box = Parameters(names, start, *np.transpose(list(map(laws.profile_range, names, centre))))
    with np.errstate(all="ignore"):
        found = _in_physical_terms(misfit, unit, vector, found)
        ends = intervals(
            Misfit(misfit.law, misfit.sample, box, False, unit), box, centre, found, 0.95
        )
        low, high = (
            laws.reported(laws.from_vector(names, laws.opened(names, centre, end))) for end in ends
        )
    return {key: sorted([float(low[key]), float(high[key])]) for key in low}


def _physical(misfit: Misfit, unit: float, vector: np.ndarray) -> np.ndarray:
    """The vector for the file's own unit of time."""
    return laws.to_vector(misfit.law.in_unit(misfit.params(vector), 1 / unit))


def _in_physical_terms(
    misfit: Misfit, unit: float, vector: np.ndarray, found: Assessment
) -> Assessment:
    """With the errors of that vector, which follow to first order."""
    names, here = misfit.parameters.names, _physical(misfit, unit, vector)
    steps = 1e-6 * np.array(
        [laws.typical_size(*pair) or 1 for pair in zip(names, vector, strict=True)]
    )
    slopes = (
        np.stack([_physical(misfit, unit, vector + step) - here for step in np.diag(steps)], 1)
        / steps
    )
    slopes = np.where(abs(slopes * steps) > 1e-13 * abs(here)[:, None], slopes, 0)

    def propagated(stderr: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        parts = np.where(slopes != 0, slopes * stderr, 0)
        variances = np.einsum("ij,jk,ik->i", parts, np.nan_to_num(correlation), parts)
        return np.where(np.isfinite(parts).all(axis=1), np.sqrt(abs(variances)), np.inf)

    plain = (propagated(*found.plain), found.plain[1])
    return dataclasses.replace(
        found, stderr=propagated(found.stderr, found.correlation), plain=plain
    )


def physical_estimates(
    misfit: Misfit, unit: float, vector: np.ndarray, found: Assessment
) -> dict[str, tuple[float, float]]:
    errors = _in_physical_terms(misfit, unit, vector, found).stderr
    params = misfit.params(_physical(misfit, unit, vector))
    pairs = zip(laws.reported(params).items(), params.items(), errors, strict=True)
    return {
        key: (float(value), float(error * abs(laws.slope_of_reported(*own))))
        for (key, value), own, error in pairs
    }
