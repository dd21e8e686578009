"""The command `jfde demo`: a stiff nonlinear problem with a known answer."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gamma

from jfde.equations.problem import Problem
from jfde.equations.solution import Solution
from jfde.solving.solve import solve
from jfde.support import drawing

_ALPHA, _LAM, _T1 = 0.6, -1000.0, 2.0


def _exact(t: Array) -> Array:
    return 1 + 2 * t**_ALPHA - t**2


def _f(t: Array, y: Array, _: None) -> Array:
    """-y^3, and the forcing that makes `_exact` the solution."""
    derivative = 2 * gamma(1 + _ALPHA) - 2 * t ** (2 - _ALPHA) / gamma(3 - _ALPHA)
    return derivative - _LAM * _exact(t) + _exact(t) ** 3 - y**3


def _timed_solve(steps: int) -> tuple[Solution, float]:
    start = time.perf_counter()
    solution = jax.block_until_ready(solve(Problem(_ALPHA, 1.0, _LAM, _f), _T1, steps))
    return solution, time.perf_counter() - start


def run(arguments: argparse.Namespace) -> None:
    _, first = _timed_solve(arguments.steps)
    solution, second = _timed_solve(arguments.steps)
    errors = solution.ys - _exact(solution.ts)
    equation = f"D^{_ALPHA} y = {_LAM:g} y - y^3 + g(t)"
    print(f"{equation} on [0, {_T1:g}], with the solution y = 1 + 2 t^{_ALPHA} - t^2")
    print(f"steps         {arguments.steps}")
    print(f"max error     {jnp.max(abs(errors)):.2e}")
    print(f"compile time  {first - second:.2f} s")
    print(f"run time      {second:.4f} s")
    if arguments.plot:
        shown = np.linspace(0, arguments.steps, 60).astype(int)
        points, curve = (solution.ts[shown], solution.ys[shown]), (solution.ts, _exact(solution.ts))
        curves = [drawing.Curve("jfde, exact", points, curve, errors[shown])]
        drawing.comparison(
            curves, drawing.Labels("t", "y", "error", title=equation), arguments.plot
        )
