"""A checkpoint, which holds the whole past of a solve in arrays of fixed shape.

A run is solved in pieces, each from the checkpoint that the last one left. This module makes the
first checkpoint of a run, and the one at the end of each piece.

Its file is an .npz that names its format and its version, and holds no pickle. docs/continuing.md
lists the arrays. Files of every released version must keep opening, so the names in the file never
change. A change to the format needs a new version, a migration, and fixtures in tests/checkpoints.
"""

import io
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib import format as npy

from jfde.equations.result import Result, Status
from jfde.equations.solution import Tolerance
from jfde.equations.state import Layout
from jfde.equations.system import TracedProblem
from jfde.radau.breakpoints import is_at
from jfde.radau.check import first_factor_of_run
from jfde.radau.delays import PastBreakpoints
from jfde.radau.discretisation import Discretisation, Settings, cached_exponentials
from jfde.radau.dynamics import Inputs, Saved, SavedControl, SavedSolution, StateMap
from jfde.radau.errors import Magnitudes
from jfde.radau.memory import unit_of_time
from jfde.radau.saltation import no_derivative_if_moving
from jfde.radau.state import Accuracy, Integrator, to_save
from jfde.radau.step import initial_state
from jfde.support.machine import TooLargeError, check_memory, real_dtype, roundoff, strongly_typed
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import is_traced

FORMAT, VERSION = "jfde checkpoint", 1
_MOST_COMPRESSION = 1100  # deflate cannot reach more
Arrays = dict[str, Any]
_OF_RUN = ("t0", "horizon", "status", "strictness", "events_fired")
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


class Checkpoint(eqx.Module):
    """A time from which `solve(..., resume=)` goes on. It comes from `start`, `load` or a solution.

    Attributes:
        t: the time.
        y: the state. After a failure it is NaN, and every later piece fails in the same way.
    """

    t: Array
    y: Any
    _saved: Saved = eqx.field(repr=False)
    _tolerance: Tolerance = eqx.field(repr=False)
    _method: Any = eqx.field(static=True, repr=False)
    _scheme: Discretisation = eqx.field(static=True, repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)

    def save(self, path: str | os.PathLike) -> None:
        """Write it to a file for `jfde.load`. Any earlier file stays whole until this one is."""
        if is_traced(self):
            raise TypeError(
                "A traced checkpoint cannot be saved. Return it from jit or scan first."
            )
        if self._saved.code.all():
            raise ValueError(
                "This checkpoint comes from a failed solve, and cannot be resumed. Save the one "
                "from before the failure."
            )
        own = (self.t, self.y, self._saved, self._tolerance, self._scheme, self._layout)
        write_arrays(path, to_arrays(Contents(*own)))


@compiled
def start_of_run(
    settings: Settings, problem: TracedProblem, t0: Array, horizon: Array, tolerance: Tolerance
) -> tuple[Array, Any, Saved, Tolerance]:
    """The first four fields of the checkpoint at t0."""
    none = jnp.int32(0)
    inputs = jax.tree.map(jnp.asarray, Inputs(problem, t0, horizon, horizon[None], tolerance, none))
    integrator = Integrator(settings, inputs)
    factor = first_factor_of_run(tolerance.rtol, settings.check)
    solution, control = to_save(integrator, initial_state(integrator, Accuracy(factor, none)))
    one = (solution, control._replace(first_h=jnp.zeros(())))
    both = jax.tree.map(lambda x: jnp.stack([x] * (1 + settings.check)), one)
    code = jnp.where(horizon > t0, none, jnp.int32(Status.INVALID_INPUT))
    saved = Saved(inputs.t0, *lax.stop_gradient((inputs.t1, code, factor)), none, *both)
    state = integrator.dynamics.state_map.state(integrator.dynamics.u0)
    return strongly_typed((inputs.t0, state, saved, inputs.tolerance))


def latest_time(origin: Any, horizon: Any) -> Any:
    """The horizon, with room for the rounding of a sum of many pieces."""
    return horizon + roundoff() ** 0.6 * (horizon - origin + abs(horizon))


def refusal_of_piece(inputs: Inputs) -> Array:
    saved = inputs.saved
    assert saved is not None
    causes = [saved.code != 0, inputs.t1 <= inputs.t0, inputs.t1 > latest_time(*saved[:2])]
    return jnp.select(causes, [saved.code, Status.BACK_IN_TIME, Status.PAST_HORIZON], 0)


def end_of_piece(
    inputs: Inputs, result: Result, solution: SavedSolution, rest: tuple[SavedControl, Array]
) -> tuple[Array, Any, Saved]:
    """The first three fields of the next checkpoint."""
    assert inputs.saved is not None
    problem, schedule, (control, factor) = inputs.problem, inputs.problem.schedule, rest
    t = jnp.where(result.code == 0, inputs.t1, inputs.t0)
    if any(then is None for _, then in schedule.time_events + schedule.state_events):
        t = jnp.where((result.code == 0) & (result.time < inputs.t1), result.time, t)
    times = jnp.concatenate([jnp.zeros(0), *(times for times, _ in schedule.time_events)])
    occurred = is_at(times, t) & (t == inputs.t1) | (times == t)
    lost = jnp.where(result.code == 0, 0, jnp.nan)
    if times.size:
        lost += no_derivative_if_moving(jnp.where(occurred, times - t, jnp.nan), inputs.throws, t)
    solution = solution._replace(u=solution.u + lost)
    state = StateMap(problem.field.layout, problem.terms.width).state(solution.u[-1])
    own = (result.code.astype(jnp.int32), factor, jnp.sum(occurred, dtype=jnp.int32))
    return strongly_typed((t, state, Saved(*inputs.saved[:2], *own, solution, control)))


@compiled
def with_state(saved: Saved, state: Any, layout: Layout, width: int) -> Saved:
    """Both solutions after a jump that takes the fine one to `state`, which a user may have set."""
    u = saved.solution.u
    jump = StateMap(layout, width).with_state(u[-1], state) - u[-1]
    return saved._replace(solution=saved.solution._replace(u=u + jump))


def write_arrays(path: str | os.PathLike, arrays: Arrays) -> None:
    """Under another name first, since a rename either happens or does not."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or target.is_dir():
        raise FileNotFoundError(f"path must name a file in a folder that exists, not {path}.")
    draft = target.with_name(f".jfde-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            np.savez_compressed(stream, format=FORMAT, version=VERSION, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_arrays(path: str | os.PathLike, max_bytes: float) -> Arrays:
    """The arrays of a whole file, of a version that this release knows."""
    foreign = ValueError(f"{path} is not a jfde checkpoint. Pass a file from Checkpoint.save.")
    with Path(path).expanduser().open("rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                is_ours = "format" in names and "version" in names
                stored = os.fstat(stream.fileno()).st_size
                _check_sizes(path, archive.infolist() if is_ours else [], stored, max_bytes)
                arrays = {name: _member(archive, name) for name in names if is_ours}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, KeyError):
            raise damaged(path, "it is cut short or corrupt") from None
        except TooLargeError:
            raise
        except ValueError:  # it holds a pickle, or no array
            raise foreign from None
    if not arrays or str(arrays["format"]) != FORMAT:
        raise foreign
    if arrays["version"].shape or arrays["version"].dtype.kind not in "iu" or arrays["version"] < 1:
        raise damaged(path, "its version is no version number")
    if arrays["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {arrays['version']}, from a newer jfde than this one, "
            f"which reads up to version {VERSION}. Upgrade jfde."
        )
    return arrays


def _check_sizes(path: Any, members: list[zipfile.ZipInfo], stored: int, max_bytes: float) -> None:
    """Before anything is unpacked. Rings of zeros pack well, so the limit cannot be tight."""
    unpacked = sum(member.file_size for member in members)
    if unpacked > _MOST_COMPRESSION * stored:
        raise zipfile.BadZipFile
    remedy = "It may be damaged. If it is a large batch, pass a larger max_bytes."
    check_memory(unpacked, max_bytes, f"The arrays in {path}", remedy)


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read whole first, which checks its CRC. NumPy would make room for any shape in its header."""
    with archive.open(f"{name}.npy") as packed:
        stream = io.BytesIO(packed.read(archive.getinfo(f"{name}.npy").file_size))
    is_first_version = npy.read_magic(stream) == (1, 0)
    header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize != len(stream.read()):
        raise EOFError
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def damaged(path: str | os.PathLike, reason: str) -> ValueError:
    return ValueError(f"{path} is a damaged checkpoint: {reason}. Use an earlier or a whole copy.")


class Contents(NamedTuple):
    t: Any
    y: Any
    saved: Saved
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
    t, y, saved, tolerance = jax.device_get(contents[:4])
    (solution, control), scheme = saved[-2:], contents.scheme
    arrays = {
        "t": t,
        "y": np.concatenate([leaf.reshape(*t.shape, -1) for leaf in jax.tree.leaves(y)], axis=-1),
        "leaves": leaf_names(contents.layout),
        **tolerance._asdict(),
        **dict(zip(_OF_RUN, saved[:5], strict=True)),
        "stages": scheme.stages,
        "octaves": scheme.octaves,
        "spaced_modes": scheme.exponentials.count,
        "rates": _rates(scheme, saved),
        "u": solution.u,
        "amplitudes": solution.auxiliary,
        "first_step": control.first_h,
        "armed": control.enabled,
        **dict(zip(_OF_MAGNITUDES, control.magnitudes, strict=True)),
    }
    if solution.step_values is not None:
        own = (solution.step_values, control.step_times, control.steps_added, *control.breakpoints)
        arrays |= dict(zip(_OF_STEPS + _OF_BREAKS, own, strict=True))
    return arrays


def _rates(scheme: Discretisation, saved: Saved) -> np.ndarray:
    """In the user's unit of time, as (solutions, exponentials)."""
    memory_length = np.asarray(saved.horizon - saved.origin, np.float64)[..., None]
    units = unit_of_time(memory_length, scheme.exponentials, np.arange(saved.solution.u.shape[-2]))
    return scheme.exponentials.rates / units[..., None]


def from_arrays(arrays: Arrays, layout: Layout) -> Contents:
    """It raises a `KeyError` for a missing field, and a `ValueError` for one that does not fit."""

    _check_forms(arrays)
    _check_ranges(arrays)

    def field(name: str) -> Any:
        value = arrays[name]
        return value.astype(real_dtype()) if value.dtype.kind == "f" else value

    has_delays = _OF_STEPS[0] in arrays
    values, times, added = (field(name) if has_delays else None for name in _OF_STEPS)
    points = PastBreakpoints(*map(field, _OF_BREAKS)) if has_delays else None
    seen = Magnitudes(*map(field, _OF_MAGNITUDES))
    control = SavedControl(field("first_step"), seen, field("armed"), times, added, points)
    saved = Saved._make(
        (*map(field, _OF_RUN), SavedSolution(field("u"), field("amplitudes"), values), control)
    )
    scheme, rates = _scheme(arrays), arrays["rates"]
    if not np.allclose(_rates(scheme, saved), rates, rtol=1e-6, atol=0):
        raise ValueError("its rates are not a geometric series followed by Chebyshev points")
    y = layout.unravel(jax.numpy.asarray(arrays["y"], layout.dtype))
    return Contents(field("t"), y, saved, Tolerance(field("rtol"), field("atol")), scheme, layout)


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
    """It follows from the stored rates, and not from how this release would choose them."""
    first = (0,) * arrays["t"].ndim
    rates, count = arrays["rates"][first][0], int(arrays["spaced_modes"])
    fastest = rates[0] * float(arrays["horizon"][first] - arrays["t0"][first])
    per_octave = round((count - 1) / math.log2(rates[0] / rates[count - 1]), 10)
    if not 0.5 < per_octave < 16:
        raise ValueError("its rates are too close together, or too far apart")
    terms = cached_exponentials(
        2.0 ** round(math.log2(fastest), 10), count, per_octave, len(rates) - count
    )
    return Discretisation(int(arrays["stages"]), terms, int(arrays["octaves"]))
