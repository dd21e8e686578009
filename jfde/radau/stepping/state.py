"""The state of one pass over the interval."""

from typing import NamedTuple

from jax import Array

from jfde.linalg.solver import Factored
from jfde.radau.control.error_norm import Magnitudes
from jfde.radau.control.perturbation import Perturbation
from jfde.radau.discontinuities.firing import EventSpacing
from jfde.radau.discontinuities.saltation import Seam
from jfde.radau.discontinuities.stops import BreakingPoints
from jfde.radau.scheme.dense_output import DenseOutput

RUNNING = -1  # beside the codes of `Status`


class PassChoice(NamedTuple):
    """What sets one pass apart from another."""

    strictness: Array  # its tolerance for a step, over the user's
    number: Array


class SolutionState(NamedTuple):
    """The solution so far. Only this has a derivative."""

    anchor: Array  # the start of the stretch: t0, or the latest stop or event
    u: Array
    amplitudes: Array  # (d, modes)
    past: DenseOutput | None  # with delays
    breaking_points: BreakingPoints | None
    seam: Seam | None  # if a derivative moves the stops


class Controller(NamedTuple):
    """The choice of steps."""

    offset: Array  # from the anchor
    h: Array  # to try next
    guess: Array
    log_ideal: Array  # of the length that would have suited the last step
    fresh: Array  # the length to begin a stretch with
    reach: Array  # from the anchor to the first time that matters
    power: Array  # an error made at s weighs (s / reach)^power
    rejections: Array  # in a row
    stalls: Array  # restarts in a row that brought no progress
    is_leaping: Array  # whether the next step is to leap a layer that no step can resolve
    noise: Array  # that rounding left in the last attempt, and so will in the next
    tangent_error: Array  # the error of the tangents in the last attempt


class Statistics(NamedTuple):
    code: Array
    attempts: Array
    steps: Array
    pending: Array  # the index of the next declared stop
    written: Array  # outputs
    firings: Array
    error: Array  # the largest estimate of a step
    milestone: Array  # the time reached some thousands of attempts ago
    ended_by_event: Array


class LoopState(NamedTuple):
    path: SolutionState
    controller: Controller
    stats: Statistics
    magnitudes: Magnitudes
    tangent_magnitudes: Magnitudes | None
    perturbation: Perturbation | None
    factored: Factored | None  # if later steps may use it
    armed: Array  # for each watched event
    spacing: EventSpacing
    strictness: Array
    unit: Array  # of time, in the rates of the modes

    @property
    def time(self) -> Array:
        return self.path.anchor + self.controller.offset

    @property
    def is_running(self) -> Array:
        return self.stats.code == RUNNING
