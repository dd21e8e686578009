"""The arrays in a checkpoint's file, as docs/continuing.md lists them.

Files of every released version must keep opening. A change here needs a new version, a migration
from the old ones, and fixtures in tests/checkpoints.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jfde.equations.accuracy import Tolerance
from jfde.equations.state import Layout
from jfde.radau.continuation.file import Arrays
from jfde.radau.control.error_norm import Magnitudes
from jfde.radau.discontinuities.stops import BreakingPoints
from jfde.radau.scheme.discretisation import Discretisation, cached_modes
from jfde.radau.scheme.runs import Memory, Notes, Runs
from jfde.radau.stepping.initial import unit_of_time
from jfde.support.precision import real_dtype

_OF_RUNS = ("t0", "horizon", "status", "strictness", "events_fired")
_OF_MAGNITUDES = ("peak", "area", "crossed", "noise")
_OF_BREAKS = ("break_times", "break_smoothness", "breaks_added")
_OF_STEPS = ("step_values", "step_times", "steps_added")


class Contents(NamedTuple):
    t: Any
    y: Any
    runs: Runs
    tolerance: Tolerance
    scheme: Discretisation
    layout: Layout


def leaf_names(layout: Layout) -> list[str]:
    """Each leaf's place in the state, its shape and its kind, such as "S: (3,) real"."""
    return [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')}: {leaf.shape} "
        + ("complex" if leaf.dtype.kind == "c" else "real")
        for path, leaf in jax.tree.leaves_with_path(layout.example())
    ]


def to_arrays(contents: Contents) -> Arrays:
    t, y, runs, tolerance = jax.device_get(contents[:4])
    (memory, notes), scheme = runs[-2:], contents.scheme
    arrays = {
        "t": t,
        "y": np.concatenate([leaf.reshape(*t.shape, -1) for leaf in jax.tree.leaves(y)], axis=-1),
        "leaves": leaf_names(contents.layout),
        **tolerance._asdict(),
        **dict(zip(_OF_RUNS, runs[:5], strict=True)),
        "stages": scheme.stages,
        "octaves": scheme.octaves,
        "spaced_modes": scheme.modes.count,
        "rates": _rates(scheme, runs),
        "u": memory.u,
        "amplitudes": memory.amplitudes,
        "first_step": notes.first_step,
        "armed": notes.armed,
        **dict(zip(_OF_MAGNITUDES, notes.magnitudes, strict=True)),
    }
    if memory.step_values is not None:
        own = (memory.step_values, notes.step_times, notes.steps_kept, *notes.breaking_points)
        arrays |= dict(zip(_OF_STEPS + _OF_BREAKS, own, strict=True))
    return arrays


def _rates(scheme: Discretisation, runs: Runs) -> np.ndarray:
    """In the user's unit of time, as (runs, modes)."""
    extent = np.asarray(runs.horizon - runs.origin, np.float64)[..., None]
    units = unit_of_time(extent, scheme.modes, np.arange(runs.memory.u.shape[-2]))
    return scheme.modes.rates / units[..., None]


def from_arrays(arrays: Arrays, layout: Layout) -> Contents:
    """It raises a `KeyError` for a missing field, and a `ValueError` for one that does not fit."""

    def field(name: str) -> Any:
        value = arrays[name]
        if value.dtype.kind not in "bif" or value.shape[: arrays["t"].ndim] != arrays["t"].shape:
            raise ValueError(f"its field {name} has the wrong form")
        return value.astype(real_dtype()) if value.dtype.kind == "f" else value

    has_delays = _OF_STEPS[0] in arrays
    values, times, added = (field(name) if has_delays else None for name in _OF_STEPS)
    points = BreakingPoints(*map(field, _OF_BREAKS)) if has_delays else None
    seen = Magnitudes(*map(field, _OF_MAGNITUDES))
    notes = Notes(field("first_step"), seen, field("armed"), times, added, points)
    runs = Runs._make(
        (*map(field, _OF_RUNS), Memory(field("u"), field("amplitudes"), values), notes)
    )
    scheme, rates = _scheme(arrays), arrays["rates"]
    shapes = [x.shape for x in (*seen, runs.memory.amplitudes[..., 0])]
    if set(shapes) != {runs.memory.u.shape} or runs.memory.amplitudes.shape[-1] != rates.shape[-1]:
        raise ValueError("the shapes of its fields do not fit together")
    if not np.allclose(_rates(scheme, runs), rates, rtol=1e-6, atol=0):
        raise ValueError("its rates are not a geometric series followed by Chebyshev points")
    y = layout.unravel(jax.numpy.asarray(arrays["y"], layout.dtype))
    return Contents(field("t"), y, runs, Tolerance(field("rtol"), field("atol")), scheme, layout)


def _scheme(arrays: Arrays) -> Discretisation:
    """The modes follow from the stored rates, and not from how this release would choose them."""
    first = (0,) * arrays["t"].ndim
    rates, count = arrays["rates"][first][0], int(arrays["spaced_modes"])
    fastest = rates[0] * float(arrays["horizon"][first] - arrays["t0"][first])
    per_octave = round((count - 1) / math.log2(rates[0] / rates[count - 1]), 10)
    modes = cached_modes(
        2.0 ** round(math.log2(fastest), 10), count, per_octave, len(rates) - count
    )
    return Discretisation(int(arrays["stages"]), modes, int(arrays["octaves"]))
