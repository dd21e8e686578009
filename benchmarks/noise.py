"""Noise: against the same solve without it, and against an Euler scheme in NumPy."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gamma

import jfde
from benchmarks.harness import checked, figures, ratio
from benchmarks.problems import forcing

KEY, PATHS, VARIANCE = jax.random.key(0), 10_000, 0.60602881


def weights(alpha: float, steps: int) -> np.ndarray:
    """The integral of the kernel over each step."""
    return np.diff((np.arange(steps + 1) / steps) ** alpha) / gamma(1 + alpha)


def euler(terms: Any, start: float, alpha: float, draws: np.ndarray) -> np.ndarray:
    """Paths with the drift and dW/dt held over each step; `terms` gives their sum."""
    kernel, ys, rates = weights(alpha, len(draws))[::-1].copy(), [start + 0 * draws[0]], 0 * draws
    for k, own in enumerate(draws):
        rates[k] = terms(ys[-1], own * len(draws) ** 0.5)
        ys.append(start + kernel[-k - 1 :] @ rates[: k + 1])
    return np.array(ys)


def euler_relaxation(draws: np.ndarray) -> np.ndarray:
    return euler(lambda y, white: white - y, 0.0, 0.75, draws)[-1]


def euler_heston(steps: int) -> float:
    w, b = np.random.default_rng(0).normal(size=(2, steps, PATHS))
    v = euler(
        lambda v, white: 0.3 * (0.04 - v.clip(0)) + 0.4 * v.clip(0) ** 0.5 * white, 0.04, 0.6, w
    )
    v = v[:-1].clip(0) / steps
    logs = 0.03 + np.sum(v**0.5 * (-0.7 * w + 0.51**0.5 * b) - v / 2, axis=0)
    return np.exp(-0.03) * np.mean((100 * np.exp(logs) - 100).clip(0))


def heston(steps: int, key: Any) -> Any:
    def f(t: Any, y: Any, _: None) -> Any:
        v = jnp.maximum(y[0], 0)
        return jnp.stack([0.3 * (0.04 - v), 0.03 - v / 2])

    def noise(t: Any, y: Any, _: None) -> Any:
        return jnp.sqrt(jnp.maximum(y[0], 0)) * jnp.array([[0.4, 0], [-0.7, 0.51**0.5]])

    sol = jfde.solve(
        jfde.Problem([0.6, 1], [0.04, 0], 0, f, noise=noise), 1, steps, ts=[1], key=key
    )
    return np.exp(-0.03) * jnp.maximum(100 * jnp.exp(sol.ys[0, 1]) - 100, 0)


@functools.partial(jax.jit, static_argnums=0)
def long_path(noise: float | None, key: Any) -> Any:
    problem = jfde.Problem(0.75, 1.0, -1.0, lambda t, y, _: forcing(t, y, jnp), noise=noise)
    return jfde.solve(problem, 50.0, 2**20, key=key).ys


def _rows() -> Iterator[list[str]]:
    work = "One path of 2^20 steps, against the same without noise"
    yield ratio(work, lambda: long_path(0.3, KEY), lambda: long_path(None, KEY))
    # The scheme is linear in its draws, so unit draws give its variance.
    steps = next(
        n
        for n in range(128, 4096, 128)
        if abs(np.sum(euler_relaxation(np.eye(n)) ** 2) / VARIANCE - 1) < 0.01
    )
    keys, problem = jax.random.split(KEY, PATHS), jfde.Problem(0.75, 0.0, -1.0, noise=1.0)
    ours = functools.partial(
        jfde.sweep, lambda key: jfde.solve(problem, 1, 16, ts=[1], key=key).ys, keys
    )
    checked(ours().var(), VARIANCE, 0.03)
    yield ratio(
        f"10,000 paths to 1% in the variance, 16 steps against {steps} of Euler's",
        ours,
        lambda: euler_relaxation(np.random.default_rng(0).normal(size=(steps, PATHS))),
    )
    ours = functools.partial(jfde.sweep, functools.partial(heston, 256), keys)
    checked(ours().mean(), euler_heston(256), 0.6)
    yield ratio("`rough heston`, 10,000 paths of 256 steps each", ours, lambda: euler_heston(256))


def tables() -> Iterator[str]:
    yield figures(_rows())
