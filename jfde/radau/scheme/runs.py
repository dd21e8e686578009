"""What one piece of a solve hands to the next.

The global check needs two runs over the whole past, so every array of `Memory` and `Notes` has a
first axis for those: the loose run, and then the strict one.
"""

from typing import Any, NamedTuple

from jax import Array


class Memory(NamedTuple):
    """The part that has a derivative."""

    u: Array
    amplitudes: Array
    step_values: Array | None  # of the steps that delays read


class Notes(NamedTuple):
    """The part that only guides the steps."""

    first_step: Array  # of a stretch; zero until one has been taken
    magnitudes: Any
    armed: Array  # a bit for each watched event
    step_times: Array | None
    steps_kept: Array | None
    breaking_points: Any


class Runs(NamedTuple):
    origin: Array  # from which the derivative is taken
    horizon: Array
    code: Array  # of the first failure, which all later pieces share
    strictness: Array  # of the loose run
    fired: Array  # timed events at the present time, which must not fire again
    memory: Memory
    notes: Notes
