"""How finely a fit solves its equations."""

import dataclasses
from typing import Any

import equinox as eqx

from jfde.equations.solution import Solution
from jfde.equations.system import Equation, Snapshot
from jfde.equations.times import Times
from jfde.imex import request
from jfde.imex.compiled import solve_on_mesh
from jfde.imex.integrate import Setup
from jfde.radau import method as radau
from jfde.radau.solver import Solver
from jfde.solving.choice import AnyMethod, adaptive_tolerance, chosen_method, prefers_adaptive
from jfde.solving.preparation import prepared
from jfde.solving.refusals import check_noiseless
from jfde.support.progress import Monitor

FIRST_STEPS, MOST_STEPS = 2**11, 2**17
_RTOL = 1e-7


class OnMesh(eqx.Module):
    setup: Setup = eqx.field(static=True)

    def __call__(self, equation: Snapshot, times: Times) -> Solution:
        return solve_on_mesh(equation, times, None, self.setup)


class Adaptive(eqx.Module):
    solver: Solver
    setup: radau.Settings = eqx.field(static=True)

    def __call__(self, equation: Snapshot, times: Times) -> Solution:
        return self.solver.run(self.setup, equation, times)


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

    def method_for(self, equation: Snapshot) -> AnyMethod:
        is_fixed = not (self.has_tolerance or prefers_adaptive(equation))
        return chosen_method(self.method, equation, is_fixed)

    def read(self, equation: Equation) -> Snapshot:
        snapshot = equation.snapshot()
        check_noiseless(snapshot, "fit")
        return prepared(snapshot, equation.args, self.method_for(snapshot), (0.0, 1.0))

    def solver(self, equation: Snapshot, times: Times) -> OnMesh | Adaptive:
        """A pytree that solves equations like this one, accurately from the first of `times`."""
        method = self.method_for(equation)
        engine, monitor = request.checked_engine(self.engine), Monitor(work=equation.work)
        if isinstance(method, radau.Radau):
            tolerance = adaptive_tolerance(self.rtol, self.atol, _RTOL)
            solver = Solver(method.check, tolerance, MOST_STEPS, self.max_bytes, monitor)
            return Adaptive(solver, solver.settings(equation, times))
        if self.has_tolerance:
            raise ValueError("In a fit, rtol and atol need method=jfde.Radau(). Or pass steps.")
        asked = request.Request(equation, times, method, None, engine, monitor, self.max_bytes)
        return OnMesh(asked.setup(self.steps, scale_start=True))
