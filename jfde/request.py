"""Checking the arguments of `solve`, and choosing a mesh for them."""

import math
from typing import Any, NamedTuple

import numpy as np

from jfde import inputs
from jfde.engines.integrate import Setup
from jfde.engines.options import Auto, Engine, March, Picard
from jfde.engines.start import starting_steps
from jfde.engines.uniform import Report
from jfde.equations.system import Equation
from jfde.precision import real_dtype
from jfde.scheme.corrections import Corrections
from jfde.scheme.mesh import Mesh, graded_mesh
from jfde.scheme.methods import FAMM, IMEX, Method
from jfde.solution import check_inside

_DEFAULT_OCTAVES = 40  # of time before t1 that a mesh for `ts` resolves, at the least
_COPIES = 6  # of the solution that a solve holds at its peak, roughly


class Times(NamedTuple):
    """The interval, and the output times unless they are the uniform grid."""

    t0: Any
    t1: Any
    ts: Any


def checked_times(t0: Any, t1: Any, ts: Any) -> Times:
    t0 = inputs.real_scalar("t0", t0)
    if ts is not None:
        ts = inputs.real_array("ts", ts)
        if ts.ndim != 1 or not ts.size:
            raise ValueError(f"ts must be a non-empty list of times, not of shape {ts.shape}.")
    if t1 is None and ts is None:
        raise ValueError("t1 is missing. Pass the final time t1, or the output times ts.")
    name = "t1" if t1 is not None else "The last of ts"
    t1 = inputs.real_scalar("t1", ts.max() if t1 is None else t1)
    if not inputs.is_traced((t0, t1)) and t1 <= t0:
        raise ValueError(f"{name} must be greater than t0, but {t1} <= {t0}.")
    if ts is not None:
        check_inside("ts", ts, t0, t1)
    return Times(t0, t1, ts)


def check_equation(problem: Any, name: str = "problem") -> None:
    if not isinstance(problem, Equation):
        raise TypeError(f"{name} must come from jfde.Problem or jfde.multiterm, not {problem!r}.")


def checked_method(method: Any) -> Method:
    if not isinstance(method, IMEX | FAMM):
        raise TypeError(f"method must be jfde.IMEX(p) or jfde.FAMM(p), not {method!r}.")
    return method


def checked_engine(engine: Any) -> Engine:
    if isinstance(engine, Picard | March):
        return engine
    if isinstance(engine, str) and engine == "auto":
        return Auto()
    raise ValueError(f'engine must be "auto", jfde.Picard() or jfde.March(), not {engine!r}.')


def checked_corrections(corrections: Any) -> Corrections | None:
    """The powers of the paper's scheme, or None for the graded start."""
    if isinstance(corrections, Corrections):
        return corrections
    if corrections is None:
        return Corrections(())
    if isinstance(corrections, str) and corrections == "auto":
        return None
    raise ValueError(
        f'corrections must be "auto", None or jfde.Corrections(powers), not {corrections!r}.'
    )


def earliest_output(times: Times) -> float | None:
    """How early the mesh must be accurate, as a fraction of the interval.

    It moves in jumps of ten octaves, so that new times rarely recompile.
    """
    if times.ts is None:
        return None
    octaves = _DEFAULT_OCTAVES
    if not inputs.is_traced(times) and np.any(times.ts > times.t0):
        first = float(times.ts[times.ts > times.t0].min() - times.t0)
        needed = math.log2(float(times.t1 - times.t0)) - math.log2(first)
        deepest = -np.finfo(real_dtype()).minexp - 60
        octaves = min(max(octaves, 10 * math.ceil(needed / 10)), deepest)
    return 2.0**-octaves


class Request(NamedTuple):
    """The checked arguments of `solve`, but for the resolution."""

    problem: Equation
    times: Times
    method: Method
    corrections: Corrections | None
    engine: Engine
    report: Report | None
    max_bytes: float

    def setup(self, steps: int, scale_start: bool = False) -> Setup:
        """The static choices for `steps` steps. `scale_start` is as for `graded_mesh`."""
        self._check_memory(steps)  # before a mesh is even laid out
        if self.corrections is None:
            mesh = graded_mesh(steps, earliest_output(self.times), scale_start)
        elif steps < (needed := starting_steps(self.corrections, self.method.p)):
            raise ValueError(f"steps must be at least {needed}, the number of correction terms.")
        else:
            mesh = Mesh(steps)
        self._check_memory(mesh.nodes)
        return Setup(mesh, self.method, self.engine, self.report)

    def _check_memory(self, nodes: int) -> None:
        needed = _COPIES * nodes * self.problem.unknowns * real_dtype().itemsize
        if needed > self.max_bytes:
            raise TooLargeError(
                f"So many steps need about {needed / 2**30:.3g} GiB of memory for this problem, "
                f"above the limit of {self.max_bytes / 2**30:.3g} GiB. "
                "Use fewer steps, or raise max_bytes."
            )


class TooLargeError(ValueError):
    """A solve would need more memory than `max_bytes`."""
