"""A fit the size of a stress-relaxation record: 76 points, 7 decades, 4 parameters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

import jfde
from benchmarks import problems
from benchmarks.harness import against, checked, duration, once, target_table, warm
from jfde.cli.models import MODELS


def _fit(ts: np.ndarray, ys: np.ndarray, optimizer: Any) -> jfde.FitResult:
    start = {"alpha": 0.6, "log_tau": 2.0, "y0": ys[0], "y_inf": ys[-1]}
    model = MODELS["relaxation"].problem
    result = jfde.fit(model, start, ts, ys, sigma=0.01 * ys, optimizer=optimizer)
    checked(result.params["alpha"], 0.377, 0.02)
    return result


def _rows() -> Iterator[list[str]]:
    ts = np.geomspace(1e-3, 1e4, 76)
    ys = 1.2e8 + 2.6e8 * problems.relaxed(ts / 110, 0.377, -1.0)
    ys *= np.random.default_rng(0).normal(1, 0.01, len(ts))
    default, lbfgs = partial(_fit, ts, ys, None), partial(_fit, ts, ys, optax.lbfgs())
    jax.clear_caches()
    cold, result = once(default)
    yield against("Cold fit, s", cold, "at most", 30)
    ours, theirs = warm(default, lbfgs)
    yield against("Warm fit, s", ours, "at most", 2, f"{result.iterations} iterations")
    detail = f"{duration(theirs)}, {lbfgs().iterations} iterations"
    yield against("`optax.lbfgs()` against the default, warm", theirs / ours, "at least", 1, detail)


def tables() -> Iterator[str]:
    yield target_table(_rows())
