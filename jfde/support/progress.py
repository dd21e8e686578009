"""A progress bar on standard error, and the other signs of life from a compiled solve."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jfde.support.interrupts import heartbeat

_WIDTH = 30
_BEAT = 2**25  # nanoseconds; well under a second, since the work is only a guess

Report = Callable[[Array], None]
"""Receives the fraction of the work that is done."""


class Bar:
    """A bar that redraws only when its percentage changes, and can be used again once full."""

    def __init__(self, label: str, quiet_until: float = -math.inf) -> None:
        """`quiet_until` is a reading of `time.monotonic`."""
        self._label, self._quiet_until = label, quiet_until
        self._shown = -1

    def show(self, fraction: float | np.ndarray) -> None:
        """Draw the bar, and end the line if the work is done."""
        percent = int(100 * float(fraction))
        if percent == self._shown or time.monotonic() < self._quiet_until:
            return
        self._shown = percent if percent < 100 else -1
        filled = "#" * (_WIDTH * percent // 100)
        line = f"\r{self._label} [{filled:<{_WIDTH}}] {percent:3d}%"
        print(line, end="" if percent < 100 else "\n", file=sys.stderr, flush=True)

    def report(self, fraction: Array) -> None:
        """`show` from inside compiled code."""
        jax.debug.callback(self.show, fraction)


@dataclasses.dataclass(frozen=True)
class Monitor:
    """The calls that a solve makes to the host."""

    report: Report | None = None
    work: int = 0  # of one reading of f, in rough nanoseconds; 0 if there is to be no heartbeat

    @property
    def is_heavy(self) -> bool:
        """Whether a few readings of f are worth a heartbeat."""
        return 8 * self.work >= _BEAT

    def period(self, readings: int) -> int:
        """How many turns of a loop pass between two heartbeats, if each reads f so often."""
        return max(1, _BEAT // (self.work * readings))

    def beat(self, turn: Array, turns: int, readings: int) -> None:
        """Call at each `turn` of a loop. A short loop has no heartbeat."""
        if self.work and turns > (period := self.period(readings)):
            lax.cond(turn % period == period - 1, heartbeat, lambda: None)

    def passing(self, turn: Array, turns: int, readings: int) -> None:
        """`beat`, in a loop that does all the work, and so moves the bar too."""
        self.beat(turn, turns, readings)
        if report := self.report:
            moves = 100 * (turn + 1) // turns > 100 * turn // turns
            lax.cond(moves, report, lambda _: None, (turn + 1) / turns)
