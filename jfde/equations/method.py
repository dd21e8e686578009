"""What `solve`, `fit` and a resumed solve need of a numerical method.

    plan = method.plan(problem, times, options)
    solution = plan(problem, times)

The first call runs in Python. It checks the options and makes every choice that sets the shape of
an array. The second does the work. A plan is a pytree, so `fit` makes one for its starting point
and then calls it under `jit` for any parameters.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx

from jfde.equations.solution import Solution, Times, Tolerance
from jfde.equations.system import TracedProblem
from jfde.support.machine import MAX_BYTES
from jfde.support.progress import Monitor

MAX_STEPS = 2**22


class Options(eqx.Module):
    """The checked arguments of a solve, named as in `jfde.solve`.

    Attributes:
        throws: whether a derivative that is lost raises; None where the host cannot be called.
        has_fallback: whether another method is tried if this one fails, so that it may give up
            sooner.
        is_compared: whether the solve will be compared with a finer one to estimate its error.
    """

    steps: int | None = eqx.field(static=True, default=None)
    tolerance: Tolerance | None = None
    max_steps: int = eqx.field(static=True, default=MAX_STEPS)
    max_bytes: float = eqx.field(static=True, default=MAX_BYTES)
    monitor: Monitor = eqx.field(static=True, default_factory=Monitor)
    corrections: Any = None
    engine: Any = eqx.field(static=True, default=None)
    resume: Any = None
    throws: Any = None
    has_fallback: bool = eqx.field(static=True, default=False)
    is_compared: bool = eqx.field(static=True, default=False)


class Plan(eqx.Module):
    """A method with its static choices made."""

    @abc.abstractmethod
    def __call__(self, problem: TracedProblem, times: Times) -> Solution:
        """Solve without raising. `problem` has the structure of the one that was planned for."""


class Method(abc.ABC):
    """A numerical method, as users name it."""

    is_adaptive: ClassVar[bool]
    implicit_in_f: ClassVar[bool]

    @abc.abstractmethod
    def plan(self, problem: TracedProblem, times: Times, options: Options) -> Plan:
        """A plan for problems like this one, accurate from the first of `times` on."""
