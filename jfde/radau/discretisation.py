"""The static choices of an adaptive solve, and the scales of time that follow from them.

The number of stages and of exponentials sets the shapes of arrays, so they come in a few presets,
and a traced tolerance gets the finest. An octave is a factor of two in time. The rates of the
exponentials span the octaves from the whole interval down to the shortest step.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.solution import Times, Tolerance, earliest_output
from jfde.equations.system import TracedProblem
from jfde.linalg.solver import LARGE
from jfde.numerics.quadrature import Exponentials
from jfde.radau.tableau import Tableau, clipped, radau_iia
from jfde.support.machine import real_dtype, roundoff
from jfde.support.progress import Monitor
from jfde.tracing.transforms import is_traced

_HEADROOM = 4  # octaves between the shortest step and the fastest rate
_FULL_DEPTH = 20  # a wrong first step then changes the earliest output by 1e-6 at most
_DEPTH_FOR_FORCING = 12  # more, in case f is singular at t0


class _Preset(NamedTuple):
    rtol: float  # at least
    stages: int  # more than seven lose a digit to conditioning
    per_octave: float  # rates
    slow: int  # rates that stand for all those too slow to decay over the interval


# In a small system exponentials cost little, and an ill-conditioned problem needs all their digits
# at any tolerance. In a large one the kernel's error is three digits below the tolerance.
_SMALL_PRESETS = (_Preset(1e-4, 5, 2.5, 10), _Preset(0, 7, 2.5, 10))
_LARGE_PRESETS = (_Preset(1e-4, 4, 1.2, 7), _Preset(1e-7, 5, 1.7, 9), _Preset(0, 7, 2.5, 10))

cached_exponentials = functools.cache(Exponentials)


@dataclasses.dataclass(frozen=True)
class Discretisation:
    stages: int
    exponentials: Exponentials
    octaves: int  # from the interval down to the shortest step
    depth: int = _FULL_DEPTH  # octaves from that step up to the earliest accurate output
    is_truncated: bool = False  # whether it leaves out scales that a solve is unlikely to need

    @property
    def tableau(self) -> Tableau:
        return radau_iia(self.stages)

    @classmethod
    def finest(cls, problem: TracedProblem, earliest: float) -> "Discretisation":
        return _of_preset(_SMALL_PRESETS[-1], _all_octaves(problem, earliest))

    @classmethod
    def for_tolerance(
        cls, problem: TracedProblem, earliest: float, tolerance: Tolerance
    ) -> "Discretisation":
        """`earliest` is the first output, as a fraction of the interval."""
        return _of_preset(_preset(problem, tolerance), _all_octaves(problem, earliest))

    @classmethod
    def for_horizon(cls, problem: TracedProblem, tolerance: Tolerance) -> "Discretisation":
        """For a run in pieces, whose outputs and forcing are not yet known."""
        octaves = np.finfo(real_dtype()).nmant + _FULL_DEPTH
        return _of_preset(_preset(problem, tolerance), octaves).for_derivatives()

    def for_derivatives(self) -> "Discretisation":
        """A derivative in the order feels the kernel's error far more."""
        most, own = _SMALL_PRESETS[-1], self.exponentials
        preset = _Preset(0, self.stages, min(own.per_octave + 0.5, most.per_octave), most.slow)
        return dataclasses.replace(self, exponentials=_of_preset(preset, self.octaves).exponentials)

    def truncated(
        self, problem: TracedProblem, times: Times, tolerance: Tolerance
    ) -> "Discretisation":
        """For a large system with no breakpoints: the rates end a tolerance below the outputs."""
        preset = _preset(problem, tolerance)
        is_foreseen = not problem.adaptive_feature and (times.ts is None or not is_traced(times))
        if problem.unknowns <= LARGE or not (is_foreseen and preset.rtol):
            return self
        depth = math.ceil(-math.log2(preset.rtol)) + _DEPTH_FOR_FORCING * problem.field.uses_time
        octaves = min(_first_octave(times) + depth, self.octaves)
        return dataclasses.replace(_of_preset(preset, octaves), depth=depth, is_truncated=True)


def _preset(problem: TracedProblem, tolerance: Tolerance) -> _Preset:
    rtol = 0 if is_traced(tolerance.rtol) else 1.001 * float(tolerance.rtol)
    presets = _LARGE_PRESETS if problem.unknowns > LARGE else _SMALL_PRESETS
    return next(preset for preset in presets if rtol >= preset.rtol)


def _of_preset(preset: _Preset, octaves: int) -> Discretisation:
    fastest = octaves + _HEADROOM
    count = math.ceil(fastest * preset.per_octave)
    exponentials = cached_exponentials(2.0**fastest, count, preset.per_octave, preset.slow)
    return Discretisation(preset.stages, exponentials, octaves)


def _all_octaves(problem: TracedProblem, earliest: float) -> int:
    """The first step lies a tolerance below the first output, or far more if f may be singular."""
    digits = np.finfo(real_dtype())
    wanted = -math.log2(earliest) + digits.nmant * (1 + problem.field.uses_time)
    return min(math.ceil(wanted), digits.maxexp - 16)


def _first_octave(times: Times) -> int:
    """How far the first output lies below the interval, in tens of octaves."""
    return round(-math.log2(earliest_output(times, least=10) or 2.0**-10))


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that sets the shapes of arrays, or which code is compiled."""

    check: bool  # as in `Radau`
    scheme: Discretisation
    monitor: Monitor = dataclasses.field(default_factory=Monitor)
    steps_for_evaluate: int = 0  # that are kept
    steps_for_delays: int = 0
    most_events: int = 0
    has_ts: bool = False  # whether the user gave the output times
    follows_layers: bool = True  # else the solve ends at the first one that it must leap
    differentiated: bool = False
    has_random_tangents: bool = False  # which stand for a gradient in many inputs
    breakpoints_move: bool = False  # with the inputs of a derivative


class Interval(eqx.Module):
    """The times of a solve."""

    scheme: Discretisation = eqx.field(static=True)
    origin: Array  # from which the derivative is taken
    t0: Array  # later than that if the solve is resumed
    t1: Array
    ts: Array  # of the outputs, rising
    length: Array  # from the origin to t1
    memory_length: Array  # that the memory must hold: the length, or up to the horizon of a run
    longest_delay: Array

    @property
    def shortest(self) -> Array:
        """The shortest step."""
        return self.memory_length * 2.0**-self.scheme.octaves

    @property
    def earliest(self) -> Array:
        """How soon after a breakpoint the solution can be accurate."""
        return self.shortest * 2**self.scheme.depth

    def margin(self, t: Array) -> Array:
        """How far from a breakpoint f is read, so that rounding cannot put it on the wrong side."""
        delay = jnp.where(t > self.origin, self.longest_delay, 0)
        return lax.stop_gradient(4 * roundoff() * (abs(t) + delay))

    def between(self, start: Array, end: Array, t_local: Array) -> Array:
        """The times at `t_local` after one breakpoint, kept clear of it and of the next."""
        half = lax.stop_gradient(end - start) / 2
        low, high = (jnp.minimum(self.margin(t), half) for t in (start, end))
        return clipped(start + t_local, start + jnp.maximum(low, self.shortest / 64), end - high)
