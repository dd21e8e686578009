"""How finely a fit solves its equations."""

import dataclasses
from typing import Any

from jfde.equations.method import Method, Options, Plan
from jfde.equations.solution import Times, adaptive_tolerance
from jfde.equations.system import Equation, TracedProblem
from jfde.imex.solver import checked_engine
from jfde.solving.choice import check_noiseless, chosen_method, prefers_adaptive
from jfde.solving.preparation import prepared
from jfde.support.progress import Monitor

FIRST_STEPS, MOST_STEPS = 2**11, 2**17
_RTOL = 1e-7


@dataclasses.dataclass(frozen=True)
class Resolution:
    method: Any
    engine: Any
    steps: int
    rtol: Any
    atol: Any
    max_bytes: float

    def refined(self) -> "Resolution":
        """The same with every fixed step a quarter as long."""
        return dataclasses.replace(self, steps=4 * self.steps)

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def method_for(self, equation: TracedProblem) -> Method:
        is_fixed = not (self.has_tolerance or prefers_adaptive(equation))
        return chosen_method(self.method, equation, is_fixed)

    def read(self, equation: Equation) -> TracedProblem:
        snapshot = equation.snapshot()
        check_noiseless(snapshot, "fit")
        return prepared(snapshot, equation.args, self.method_for(snapshot), (0.0, 1.0))

    def solver(self, equation: TracedProblem, times: Times) -> Plan:
        """A pytree that solves equations like this one, accurately from the first of `times`."""
        method = self.method_for(equation)
        if self.has_tolerance and not method.is_adaptive:
            raise ValueError("In a fit, rtol and atol need method=jfde.Radau(). Or pass steps.")
        options = Options(
            steps=None if method.is_adaptive else self.steps,
            tolerance=adaptive_tolerance(self.rtol, self.atol, _RTOL)
            if method.is_adaptive
            else None,
            max_steps=MOST_STEPS,
            max_bytes=self.max_bytes,
            monitor=Monitor(work=equation.work),
            engine=checked_engine(self.engine),
            is_compared=True,
        )
        return method.plan(equation, times, options)
