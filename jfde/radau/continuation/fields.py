"""The arrays in a checkpoint's file, as docs/continuing.md lists them.

Files of every released version must keep opening. A change here needs a new version, a migration
from the old ones, and fixtures in tests/checkpoints.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jfde.equations.result import Status
from jfde.equations.solution import Tolerance
from jfde.equations.state import Layout
from jfde.radau.continuation.file import Arrays
from jfde.radau.control.error_norm import Magnitudes
from jfde.radau.discontinuities.stops import BreakingPoints
from jfde.radau.scheme.discretisation import Discretisation, cached_modes
from jfde.radau.scheme.runs import Memory, Notes, Runs
from jfde.radau.stepping.initial import unit_of_time
from jfde.support.machine import real_dtype

_OF_RUNS = ("t0", "horizon", "status", "strictness", "events_fired")
_OF_MAGNITUDES = ("peak", "area", "crossed", "noise")
_OF_BREAKS = ("break_times", "break_smoothness", "breaks_added")
_OF_STEPS = ("step_values", "step_times", "steps_added")
_COUNTS = ("stages", "octaves", "spaced_modes")
# The kinds of number in each field, and a letter for each axis after those of a batch.
_FORMS = {
    **dict.fromkeys(("t", "t0", "horizon", "rtol", "atol", "strictness"), ("f", "")),
    **dict.fromkeys(("status", "events_fired"), ("i", "")),
    **dict.fromkeys(("u", "peak", "area", "noise"), ("f", "rd")),
    "y": ("fc", "y"),
    "crossed": ("b", "rd"),
    "amplitudes": ("f", "rdm"),
    "rates": ("f", "rm"),
    "first_step": ("f", "r"),
    "armed": ("i", "r"),
}
_FORMS_WITH_DELAYS = {
    **dict.fromkeys(("steps_added", "breaks_added"), ("i", "r")),
    **dict.fromkeys(("break_times", "break_smoothness"), ("f", "rb")),
    "step_times": ("f", "rn4"),
    "step_values": ("f", "rnsd"),
}
_NEVER_NEGATIVE = (
    *("rtol", "atol", "strictness", "peak", "area", "noise", "rates", "first_step"),
    *("events_fired", "steps_added", "breaks_added"),
)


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

    _check_forms(arrays)
    _check_ranges(arrays)

    def field(name: str) -> Any:
        value = arrays[name]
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
    if not np.allclose(_rates(scheme, runs), rates, rtol=1e-6, atol=0):
        raise ValueError("its rates are not a geometric series followed by Chebyshev points")
    y = layout.unravel(jax.numpy.asarray(arrays["y"], layout.dtype))
    return Contents(field("t"), y, runs, Tolerance(field("rtol"), field("atol")), scheme, layout)


def _check_forms(arrays: Arrays) -> None:
    for name in _COUNTS:
        if arrays[name].shape or arrays[name].dtype.kind != "i":
            raise ValueError(f"its field {name} is no whole number")
    lengths = {"4": 4, "s": int(arrays["stages"]) + 1}
    forms = _FORMS | (_FORMS_WITH_DELAYS if _OF_STEPS[0] in arrays else {})
    for name, (kinds, axes) in forms.items():
        value, batch = arrays[name], arrays["t"].shape
        own = value.shape[len(batch) :]
        if (
            value.dtype.kind not in kinds
            or value.shape[: len(batch)] != batch
            or len(own) != len(axes)
        ):
            raise ValueError(f"its field {name} has the wrong form")
        if any(
            lengths.setdefault(axis, n) != n or not n for axis, n in zip(axes, own, strict=True)
        ):
            raise ValueError("the shapes of its fields do not fit together")
    if lengths["r"] > 2 or not 1 < arrays["spaced_modes"] < lengths["m"] - 1:
        raise ValueError("the shapes of its fields do not fit together")


def _check_ranges(arrays: Arrays) -> None:
    """A member of a batch that has failed holds NaN, and is never read again."""
    is_live = arrays["status"] == 0
    for name in (_FORMS | _FORMS_WITH_DELAYS).keys() & arrays.keys():
        values = arrays[name][is_live]
        is_number = ~np.isnan(values) if name == "break_smoothness" else np.isfinite(values)
        if not is_number.all() or (name in _NEVER_NEGATIVE and np.any(values < 0)):
            raise ValueError(f"its field {name} is not finite, or has the wrong sign")
    t0, t, horizon, rtol, atol, strictness = (
        arrays[name][is_live] for name in ("t0", "t", "horizon", "rtol", "atol", "strictness")
    )
    holds = {
        "t does not lie between t0 and the horizon": (t0 <= t)
        & (t <= horizon + 1e-3 * (horizon - t0 + abs(horizon))),
        "its tolerance is zero": (rtol + atol) * strictness > 0,
        "its status is unknown": np.isin(arrays["status"], list(Status)),
        "its stages are not from 4 to 7": 4 <= arrays["stages"] <= 7,
        "its octaves are out of range": 0 < arrays["octaves"] < 1024,
    }
    if fault := next((fault for fault, flags in holds.items() if not np.all(flags)), None):
        raise ValueError(fault)


def _scheme(arrays: Arrays) -> Discretisation:
    """The modes follow from the stored rates, and not from how this release would choose them."""
    first = (0,) * arrays["t"].ndim
    rates, count = arrays["rates"][first][0], int(arrays["spaced_modes"])
    fastest = rates[0] * float(arrays["horizon"][first] - arrays["t0"][first])
    per_octave = round((count - 1) / math.log2(rates[0] / rates[count - 1]), 10)
    if not 0.5 < per_octave < 16:
        raise ValueError("its rates are too close together, or too far apart")
    modes = cached_modes(
        2.0 ** round(math.log2(fastest), 10), count, per_octave, len(rates) - count
    )
    return Discretisation(int(arrays["stages"]), modes, int(arrays["octaves"]))
