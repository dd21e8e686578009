"""The equations that are timed, and their answers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from pymittagleffler import mittag_leffler

import jfde

OSCILLATOR_AT_50 = 0.59207709561308  # at alpha = 0.5; the last three digits are from Radau alone
BRUSSELATOR_AT_50 = (0.583915728343, 3.702645990831)
AT_50 = {"oscillator": OSCILLATOR_AT_50, "brusselator": BRUSSELATOR_AT_50}
LAYER = (0.5, -1e3)  # alpha and lam
RADAU = jfde.Radau()


def forcing(t: Any, y: Any, library: Any) -> Any:
    """The oscillator's f, in the array library of whichever solver calls it."""
    return 0.01 * y * (1 - y**2) + 2 * library.cos(2 * np.pi * t)


def _forcing(t: Any, y: Any, _: None) -> Any:
    return forcing(t, y, jnp)


def oscillator(
    steps: int | None = None, alpha: Any = 0.5, t1: float = 50.0, **options: Any
) -> jfde.Solution:
    return jfde.solve(jfde.Problem(alpha, 1.0, -1.0, _forcing), t1, steps, **options)


def oscillator_tolerance(steps: int, order: int = 2) -> float:
    """A bound on the error at t = 50 that any working solver of that order meets."""
    return 1e-6 + 50 * (50 / steps) ** (1.5 if order == 2 else 1)


def reactions(state: Any, library: Any) -> Any:
    x, y = state
    return library.array([1 - 4 * x + x**2 * y, 3 * x - x**2 * y])


def _reactions(t: Any, state: Any, _: None) -> Any:
    return reactions(state, jnp)


def brusselator(steps: int | None = None, alpha: Any = 0.8, **options: Any) -> jfde.Solution:
    return jfde.solve(jfde.Problem(alpha, [1.2, 2.8], f=_reactions), 50.0, steps, **options)


def layer(steps: int | None, alpha: Any, **options: Any) -> jfde.Solution:
    return jfde.solve(jfde.Problem(alpha, 1.0, LAYER[1]), 1.0, steps, **options)


def relaxed(ts: Any, alpha: float, lam: Any) -> np.ndarray:
    return np.real(mittag_leffler(np.asarray(lam * np.asarray(ts) ** alpha, complex), alpha, 1.0))


def relaxation_record(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Times over seven decades, and a modulus of order 0.377 with 1% noise."""
    ts = np.geomspace(1e-3, 1e4, rows)
    ys = 1.2e8 + 2.6e8 * relaxed(ts / 110, 0.377, -1.0)
    return ts, ys * np.random.default_rng(0).normal(1, 0.01, rows)
