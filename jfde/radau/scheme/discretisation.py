"""The stages and the modes that a tolerance needs.

They set array shapes, so they come in a few grades, and a traced tolerance gets the finest.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jfde.equations.solution import Times, Tolerance, earliest_output
from jfde.equations.system import TracedProblem
from jfde.linalg.solver import LARGE
from jfde.numerics.quadrature import Exponentials
from jfde.support.machine import real_dtype
from jfde.tracing.transforms import is_traced

_HEADROOM = 4  # octaves between the shortest step and the fastest mode
_FULL_DEPTH = 20


class _Grade(NamedTuple):
    rtol: float  # at least
    stages: int  # more than seven lose a digit to conditioning
    per_octave: float
    slow: int


# In a small system modes cost little, and an ill-conditioned problem needs all their digits at any
# tolerance. In a large one the kernel's error is three digits below the tolerance.
_SMALL_GRADES = (_Grade(1e-4, 5, 2.5, 10), _Grade(0, 7, 2.5, 10))
_LARGE_GRADES = (_Grade(1e-4, 4, 1.2, 7), _Grade(1e-7, 5, 1.7, 9), _Grade(0, 7, 2.5, 10))

cached_modes = functools.cache(Exponentials)


@dataclasses.dataclass(frozen=True)
class Discretisation:
    stages: int
    modes: Exponentials
    octaves: int  # from the interval down to the shortest step
    depth: int = _FULL_DEPTH  # octaves from that step up to the earliest accurate output
    is_lean: bool = False  # whether it leaves out scales that a solve is unlikely to need

    @classmethod
    def finest(cls, problem: TracedProblem, earliest: float) -> "Discretisation":
        return _of_grade(_SMALL_GRADES[-1], _all_octaves(problem, earliest))

    @classmethod
    def for_tolerance(
        cls, problem: TracedProblem, earliest: float, tolerance: Tolerance
    ) -> "Discretisation":
        """`earliest` is the first output, as a fraction of the interval."""
        return _of_grade(_grade(problem, tolerance), _all_octaves(problem, earliest))

    @classmethod
    def for_horizon(cls, problem: TracedProblem, tolerance: Tolerance) -> "Discretisation":
        """For a run in pieces, whose outputs and forcing are not yet known."""
        octaves = np.finfo(real_dtype()).nmant + _FULL_DEPTH
        return _of_grade(_grade(problem, tolerance), octaves).for_derivatives()

    def for_derivatives(self) -> "Discretisation":
        """A derivative in the order feels the kernel's error far more."""
        most, own = _SMALL_GRADES[-1], self.modes
        grade = _Grade(0, self.stages, min(own.per_octave + 0.5, most.per_octave), most.slow)
        return dataclasses.replace(self, modes=_of_grade(grade, self.octaves).modes)

    def lean(self, problem: TracedProblem, times: Times, tolerance: Tolerance) -> "Discretisation":
        """For a large system without stops, the modes end a tolerance below the first output."""
        grade = _grade(problem, tolerance)
        is_foreseen = not problem.adaptive_feature and (times.ts is None or not is_traced(times))
        if problem.unknowns <= LARGE or not (is_foreseen and grade.rtol):
            return self
        depth = math.ceil(-math.log2(grade.rtol)) + 12 * problem.field.uses_time
        octaves = min(_first_octave(times) + depth, self.octaves)
        return dataclasses.replace(_of_grade(grade, octaves), depth=depth, is_lean=True)


def _grade(problem: TracedProblem, tolerance: Tolerance) -> _Grade:
    rtol = 0 if is_traced(tolerance.rtol) else 1.001 * float(tolerance.rtol)
    grades = _LARGE_GRADES if problem.unknowns > LARGE else _SMALL_GRADES
    return next(grade for grade in grades if rtol >= grade.rtol)


def _of_grade(grade: _Grade, octaves: int) -> Discretisation:
    fastest = octaves + _HEADROOM
    count = math.ceil(fastest * grade.per_octave)
    modes = cached_modes(2.0**fastest, count, grade.per_octave, grade.slow)
    return Discretisation(grade.stages, modes, octaves)


def _all_octaves(problem: TracedProblem, earliest: float) -> int:
    """The first step lies a tolerance below the first output, or far more if f may be singular."""
    digits = np.finfo(real_dtype())
    wanted = -math.log2(earliest) + digits.nmant * (1 + problem.field.uses_time)
    return min(math.ceil(wanted), digits.maxexp - 16)


def _first_octave(times: Times) -> int:
    """How far the first output lies below the interval, in tens of octaves."""
    return round(-math.log2(earliest_output(times, least=10) or 2.0**-10))
