"""Calls to other solvers. Each imports its package itself, so that a missing one is skipped."""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import forcing


class Peer(NamedTuple):
    package: str
    order: int  # as the method is usually described; a singularity lowers what is observed
    oscillator: Callable[[int], float]  # y(50) from a step count


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def _rate(t: Any, y: Any) -> Any:
    return forcing(t, y, np) - y


def _fodeint(steps: int) -> float:
    import fodeint

    ts = np.linspace(0, 50, steps + 1)
    return fodeint.caputoEuler(0.5, lambda y, t: _rate(t, y), np.ones(1), ts)[-1, 0]


def _pycaputo(name: str, alpha: float, control: Any, **options: Any) -> np.ndarray:
    """Rows of time and value."""
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    first_step = options.pop("first_step")
    method = getattr(caputo, name)(
        ds=(CaputoDerivative(alpha),), control=control, y0=(np.ones(1),), **options
    )
    return np.array([(event.t, event.y[0]) for event in evolve(method, dtinit=first_step)])


def _pycaputo_uniform(name: str, steps: int, **options: Any) -> float:
    from pycaputo.controller import make_fixed_controller

    control = make_fixed_controller(50 / steps, tfinal=50.0)
    return _pycaputo(name, 0.5, control, source=_rate, first_step=50 / steps, **options)[-1, 1]


def _pece(steps: int) -> float:
    return _pycaputo_uniform("PECE", steps, corrector_iterations=1)


def _trapezoidal(steps: int) -> float:
    return _pycaputo_uniform("Trapezoidal", steps, source_jac=lambda t, y: -0.99 - 0.03 * y**2)


def graded_relaxation(steps: int, grading: float) -> np.ndarray:
    """pycaputo's trapezoidal rule on the mesh t = 40 (k / steps)^grading."""
    from pycaputo.controller import make_graded_controller

    return _pycaputo(
        "Trapezoidal",
        0.4,
        make_graded_controller(tfinal=40.0, nsteps=steps, r=grading),
        source=lambda t, y: -0.2 * y,
        source_jac=lambda t, y: np.full_like(y, -0.2),
        first_step=40 / steps**grading,
    )


def _fdeint_final(steps: int, alpha: Any) -> Any:
    import torch
    from FDEint import FDEint

    ts = torch.linspace(0, 50, steps + 1, dtype=torch.float64)
    y0 = torch.ones(1, dtype=torch.float64)
    ys = FDEint(lambda t, y: forcing(t, y, torch) - y, ts, y0, alpha, dtype=torch.float64)
    return ys[0, -1, 0]


def fdeint_value_and_slope(steps: int) -> tuple[float, float]:
    import torch

    alpha = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    final = _fdeint_final(steps, alpha)
    return final.item(), torch.autograd.grad(final, alpha)[0].item()


PEERS = {
    "fodeint": Peer("fodeint", 1, _fodeint),
    "pycaputo PECE": Peer("pycaputo", 2, _pece),
    "pycaputo Trapezoidal": Peer("pycaputo", 2, _trapezoidal),
    "fdeint": Peer("FDEint", 2, lambda steps: _fdeint_final(steps, 0.5).item()),
}
