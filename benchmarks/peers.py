"""Calls to other solvers. Each imports its package itself, so that a missing one is skipped.

A solver takes a step count, and returns its times and its states.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import LAYER, forcing, reactions

Solver = Callable[[int], tuple[np.ndarray, np.ndarray]]


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def _rate(t: Any, y: Any) -> Any:
    return forcing(t, y, np) - y


def _fodeint(steps: int) -> tuple[np.ndarray, np.ndarray]:
    import fodeint

    ts = np.linspace(0, 50, steps + 1)
    return ts, fodeint.caputoEuler(0.5, lambda y, t: _rate(t, y), np.ones(1), ts)


def _reaction_slopes(t: float, state: np.ndarray) -> np.ndarray:
    x, y = state
    return np.array([[2 * x * y - 4, x**2], [3 - 2 * x * y, -(x**2)]])


_EQUATIONS: dict[str, tuple[Any, ...]] = {  # alpha, y0, t1, f and its Jacobian
    "oscillator": (0.5, [1.0], 50.0, _rate, lambda t, y: -0.99 - 0.03 * y**2),
    "brusselator": (0.8, [1.2, 2.8], 50.0, lambda t, y: reactions(y, np), _reaction_slopes),
    "layer": (LAYER[0], [1.0], 1.0, lambda t, y: LAYER[1] * y, lambda t, y: LAYER[1] + 0 * y),
}


def _pycaputo(problem: str, name: str, grading: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """On the mesh t = t1 (k / steps)^grading."""
    from pycaputo.controller import make_fixed_controller, make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    alpha, y0, t1, source, slopes = _EQUATIONS[problem]
    control: Any = make_fixed_controller(t1 / steps, tfinal=t1)
    if grading > 1:
        control = make_graded_controller(tfinal=t1, nsteps=steps, r=grading)
    options = {"corrector_iterations": 1} if name == "PECE" else {"source_jac": slopes}
    orders = (CaputoDerivative(alpha),) * len(y0)
    method = getattr(caputo, name)(
        ds=orders, control=control, y0=(np.array(y0),), source=source, **options
    )
    events = list(evolve(method, dtinit=t1 / steps**grading))
    return np.array([event.t for event in events]), np.array([event.y for event in events])


def _fdeint(steps: int, alpha: Any = 0.5) -> tuple[Any, Any]:
    import torch
    from FDEint import FDEint

    ts = torch.linspace(0, 50, steps + 1, dtype=torch.float64)
    y0 = torch.ones(1, dtype=torch.float64)
    return ts, FDEint(lambda t, y: forcing(t, y, torch) - y, ts, y0, alpha, dtype=torch.float64)[0]


def fdeint_value_and_slope(steps: int) -> tuple[float, float]:
    import torch

    alpha = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    final = _fdeint(steps, alpha)[1][-1, 0]
    return final.item(), torch.autograd.grad(final, alpha)[0].item()


def pycaputo_derivative(values: np.ndarray, alpha: float) -> np.ndarray:
    """Its L1 rule, which is the same derivative of the linear interpolant, on [0, 1]."""
    from pycaputo.differentiation import caputo, diff
    from pycaputo.grid import make_uniform_points

    return diff(caputo.L1(alpha), values, make_uniform_points(len(values), 0.0, 1.0))


def solvers(problem: str) -> dict[str, Solver]:
    """Those that are installed. pycaputo comes in each form that could be its best."""
    forms = {
        "oscillator": [("Trapezoidal", 1), ("PECE", 1)],
        "brusselator": [("Trapezoidal", 1), ("PECE", 1)],
        "layer": [("Trapezoidal", 2), ("Trapezoidal", 3)],  # steeper meshes lose to rounding
    }
    found: dict[str, Solver] = {
        f"pycaputo {name}" + (f", grading {r}" if r > 1 else ""): functools.partial(
            _pycaputo, problem, name, r
        )
        for name, r in forms[problem]
        if installed("pycaputo")
    }
    others = {"fodeint": _fodeint, "FDEint": _fdeint} if problem == "oscillator" else {}
    return found | {name.lower(): solve for name, solve in others.items() if installed(name)}
