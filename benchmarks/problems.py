"""The equations that are timed, and their answers."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler

import jfde

OSCILLATOR_AT_50 = 0.592077  # at alpha = 0.5, from the paper's reference solve
BRUSSELATOR_AT_50 = (0.583916, 3.702645)


def forcing(t: Any, y: Any, library: Any) -> Any:
    """The oscillator's f, in the array library of whichever solver calls it."""
    return 0.01 * y * (1 - y**2) + 2 * library.cos(2 * np.pi * t)


def _forcing(t: Any, y: Any, _: None) -> Any:
    return forcing(t, y, jnp)


def oscillator(steps: int, alpha: Any = 0.5, **options: Any) -> jfde.Solution:
    return jfde.solve(jfde.Problem(alpha, 1.0, -1.0, _forcing), 50.0, steps, **options)


def oscillator_tolerance(steps: int, order: int = 2) -> float:
    """A bound on the error at t = 50 that any working solver of that order meets."""
    return 1e-6 + 50 * (50 / steps) ** (1.5 if order == 2 else 1)


def _rates(t: Any, state: Any, _: None) -> Any:
    x, y = state
    return jnp.stack([1 - 4 * x + x**2 * y, 3 * x - x**2 * y])


def brusselator(steps: int, **options: Any) -> jfde.Solution:
    return jfde.solve(jfde.Problem(0.8, [1.2, 2.8], f=_rates), 50.0, steps, **options)


@functools.cache
def _relaxation() -> jfde.Problem:
    return jfde.Problem(0.4, 1.0, -0.2)


def relaxation(steps: int) -> jfde.Solution:
    return jfde.solve(_relaxation(), 40.0, steps)


def relaxed(ts: Any, alpha: float = 0.4, lam: Any = -0.2) -> np.ndarray:
    return np.real(mittag_leffler(np.asarray(lam * np.asarray(ts) ** alpha, complex), alpha, 1.0))
