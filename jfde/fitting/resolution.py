"""How finely a fit solves its equations."""

import dataclasses
from typing import Any

import equinox as eqx

from jfde.equations.solution import Solution
from jfde.equations.system import Snapshot
from jfde.equations.times import Times
from jfde.imex import request
from jfde.imex.compiled import solve_on_mesh
from jfde.imex.integrate import Setup

FIRST_STEPS, MOST_STEPS = 2**11, 2**17


class OnMesh(eqx.Module):
    setup: Setup = eqx.field(static=True)

    def __call__(self, equation: Snapshot, times: Times) -> Solution:
        return solve_on_mesh(equation, times, None, self.setup)


@dataclasses.dataclass(frozen=True)
class Resolution:
    method: Any
    engine: Any
    steps: int
    max_bytes: float

    def refined(self) -> "Resolution":
        """The same with every step a quarter as long."""
        return dataclasses.replace(self, steps=4 * self.steps)

    def solver(self, equation: Snapshot, times: Times) -> Any:
        """A pytree that solves equations like this one, accurately from the first of `times`."""
        method, engine = request.checked_method(self.method), request.checked_engine(self.engine)
        asked = request.Request(equation, times, method, None, engine, None, self.max_bytes)
        return OnMesh(asked.setup(self.steps, scale_start=True))
