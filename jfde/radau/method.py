"""The adaptive method as users name it, and the static choices of one of its solves."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jfde.equations.functions import stored
from jfde.equations.method import Method, Options, Plan
from jfde.radau.scheme.discretisation import Discretisation
from jfde.support.progress import Monitor


@dataclasses.dataclass(frozen=True)
class Radau(Method):
    """Radau IIA with adaptive steps. It is implicit in both `lam y` and `f`.

    Args:
        check: bound the global error, by solving until two solves of different accuracy agree.
            False controls the error of each step only, as a chaotic system needs.
        precondition: for a system too large to factor. `precondition(shift, r, args)` approximates
            the x of (shift M - J) x = r, where J is the Jacobian of lam y + f. `shift` is a complex
            number, and `r` is complex and shaped like the state.
    """

    check: bool = True
    precondition: Callable[..., Any] | None = None

    is_adaptive = implicit_in_f = True

    def plan(self, problem: Any, times: Any, options: Options) -> Plan:
        from jfde.radau.solver import planned

        return planned(self, problem, times, options)

    def __post_init__(self) -> None:
        if self.check not in (True, False):
            raise ValueError(f"check must be True or False, not {self.check!r}.")
        stored("precondition", self.precondition, "shift, r, args")


@dataclasses.dataclass(frozen=True)
class Settings:
    check: bool
    scheme: Discretisation
    kept: int  # steps, for `evaluate`
    remembered: int  # steps, for delays
    firings: int  # of events, at most
    has_ts: bool  # whether the user gave the output times
    monitor: Monitor
    differentiated: bool = False
    probed: bool = False  # whether the tangents are generic ones, which stand for a gradient
    stops_move: bool = False  # with the inputs of a derivative
