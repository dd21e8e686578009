"""`start` and `load`, which begin a run in pieces, and the checks on each piece of it."""

import os
from typing import Any

import jax
import numpy as np

from jfde.equations.solution import Times, adaptive_tolerance, checked_end, checked_times
from jfde.equations.system import Equation, TracedProblem, check_equation
from jfde.radau.checkpoint import (
    Checkpoint,
    damaged,
    from_arrays,
    latest_time,
    leaf_names,
    read_arrays,
)
from jfde.radau.solver import Radau
from jfde.solving.choice import check_noiseless
from jfde.support import inputs
from jfde.support.inputs import checked_limit
from jfde.support.machine import MAX_BYTES, check_precision, real_dtype
from jfde.tracing.transforms import is_traced


def start(
    problem: Equation,
    horizon: Any,
    *,
    t0: Any = 0.0,
    rtol: float | None = None,
    atol: float | None = None,
    method: Radau = Radau(),
    max_bytes: float = MAX_BYTES,
) -> Checkpoint:
    """The checkpoint at `t0`, from which `solve(..., resume=)` goes on in pieces.

    Args:
        problem: it gives the initial state, and the structure that all pieces share.
        horizon: the latest time that the run may reach. A generous one costs nothing.
        t0: the initial time, from which the derivative is taken.
        rtol: as for `solve`. It bounds the error of the whole run, and not of each piece.
        atol: likewise.
        method: `Radau()`, with any of its options.
        max_bytes: as for `solve`. It also sets how many steps are kept for delays.
    """
    check_precision()
    check_equation(problem)
    if not isinstance(method, Radau):
        raise TypeError(f"method must be jfde.Radau() for a run in pieces, not {method!r}.")
    t0, horizon = inputs.real_scalar("t0", t0), inputs.real_scalar("horizon", horizon)
    if not is_traced((t0, horizon)) and horizon <= t0:
        raise ValueError(f"horizon must be greater than t0, but {horizon} <= {t0}.")
    snapshot, tolerance = problem.snapshot(), adaptive_tolerance(rtol, atol)
    check_noiseless(snapshot, "A run in pieces, as of start or lyapunov,")
    return method.first_checkpoint(snapshot, t0, horizon, tolerance, checked_limit(max_bytes))


def load(path: str | os.PathLike, problem: Equation, *, max_bytes: float = MAX_BYTES) -> Checkpoint:
    """The checkpoint that `Checkpoint.save` wrote to `path`.

    Args:
        path: the file.
        problem: it supplies the structure of the state. A file holds no functions, so pass any
            `precondition` again, as the `method` of `solve`.
        max_bytes: a file that unpacks to more is refused.
    """
    check_precision()
    check_equation(problem)
    arrays, snapshot = read_arrays(path, checked_limit(max_bytes)), problem.snapshot()
    layout = snapshot.field.layout
    try:
        names, precision = arrays["leaves"].tolist(), arrays["u"].dtype
        contents = from_arrays(arrays, layout) if names == leaf_names(layout) else None
    except KeyError as error:
        raise damaged(path, f"it lacks the field {error}") from None
    except (ValueError, IndexError, TypeError, ArithmeticError) as error:
        raise damaged(path, str(error)) from None
    if precision.itemsize > real_dtype().itemsize:
        raise ValueError(f"{path} is in {precision}. Switch on jax_enable_x64 before loading it.")
    if contents is None:
        raise _mismatch(str(path), f"the state {names}", f"{leaf_names(layout)}")
    method = Radau(check=contents.saved.solution.u.shape[-2] == 2)
    t, y, saved, tolerance = jax.tree.map(inputs.on_device, contents[:4])
    point = Checkpoint(t, y, saved, tolerance, method, contents.scheme, layout)
    _check_fits(str(path), point, snapshot)
    return point


def _mismatch(name: str, theirs: str, ours: str) -> ValueError:
    return ValueError(
        f"{name} does not match the problem: it has {theirs}, and the problem has {ours}. Pass a "
        "problem of the same structure, or begin a new run with jfde.start."
    )


def _check_fits(name: str, point: Checkpoint, problem: TracedProblem) -> None:
    layout, own = problem.field.layout, point._saved.solution
    if point._layout != layout:
        theirs, ours = map(leaf_names, (point._layout, layout))
        raise _mismatch(name, f"the state {theirs}", f"{ours}")
    width = own.u.shape[-1] // layout.size // layout.parts
    if width != problem.terms.width:
        unknowns = f"{width} unknowns for each component, as dy0 and further terms set"
        raise _mismatch(name, unknowns, str(problem.terms.width))
    if (own.step_values is None) != (problem.lag is None):
        words = ("no delays", "some") if problem.lag else ("delays", "none")
        raise _mismatch(name, *words)


def checked_piece(
    point: Any,
    problem: TracedProblem,
    method: Any,
    times: Times,
    steps: int | None,
    rtol: Any,
    atol: Any,
) -> tuple[Radau, Times]:
    """The method and the times of the piece after `point`."""
    if not isinstance(point, Checkpoint):
        raise TypeError(
            "resume must be a checkpoint from jfde.start, jfde.load, or the `checkpoint` of a "
            f"resumed solve, not {type(point).__name__}."
        )
    if np.ndim(point.t):
        raise ValueError("resume is a batch of checkpoints. Map the solve over it with jax.vmap.")
    _check_fits("resume", point, problem)
    is_same = method is None or (isinstance(method, Radau) and method.check == point._method.check)
    unwanted = {"t0": is_traced(times.t0) or times.t0 != 0, "method": not is_same}
    unwanted |= {"rtol": rtol is not None, "atol": atol is not None}
    if given := [name for name, is_given in unwanted.items() if is_given]:
        raise ValueError(
            f"{given[0]} cannot be passed with resume: the checkpoint holds the time, the "
            "tolerance and the method. Pass those to jfde.start."
        )
    times = _checked_times(point, times)
    if times.ts is None and steps is None:
        times = times._replace(ts=times.t1[None])
    return method or point._method, times


def _checked_times(point: Checkpoint, times: Times) -> Times:
    (t1, ts), saved = checked_end(times.t1, times.ts), point._saved
    if not is_traced((t1, point.t)) and t1 <= np.asarray(point.t):
        raise ValueError(
            f"t1 must be later than the checkpoint, but {t1} <= {point.t}. A run cannot go back "
            "in time: resume an earlier checkpoint."
        )
    ends = (saved.origin, saved.horizon)
    if not is_traced((t1, ends)) and t1 > latest_time(*map(np.asarray, ends)):
        raise ValueError(
            f"t1 = {t1} is past the horizon, {saved.horizon}, beyond which the memory does not "
            "reach. Begin the run with a later horizon in jfde.start."
        )
    return checked_times(point.t, t1, ts)
