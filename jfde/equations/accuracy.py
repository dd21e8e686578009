"""What a tolerance means."""

from typing import Any, NamedTuple

import numpy as np

from jfde.support import inputs


class Tolerance(NamedTuple):
    """The error allowed in y is atol + rtol |y|."""

    rtol: Any
    atol: Any


def checked_tolerance(rtol: Any, atol: Any) -> Tolerance:
    given = {"rtol": rtol, "atol": atol}
    values = [inputs.real_scalar(name, 0 if x is None else x) for name, x in given.items()]
    if not inputs.is_traced(values) and (np.min(values) < 0 or np.max(values) == 0):
        raise ValueError(f"rtol and atol must be at least 0 and one of them positive: {given}.")
    return Tolerance(*values)


def sizes(values: Any) -> Any:
    """|y| in a table with a row per time, but no less than a component's mean size if it passes
    through zero. Rows of NaN are left out."""
    xp = values.__array_namespace__()
    known = ~xp.isnan(values)
    own = xp.where(known, abs(values), 0)
    crosses = xp.any((values[1:] * values[:-1].conj()).real <= 0, axis=0)
    floor = xp.where(crosses, own.sum(axis=0) / xp.maximum(known.sum(axis=0), 1), 0)
    return xp.maximum(xp.maximum(own, floor), 1e-12 * own.max(axis=1, keepdims=True))
