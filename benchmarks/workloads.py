"""Time the work that people run, in this checkout and at another commit.

    python -m benchmarks.workloads [COMMIT] [--only NAME ...]

Both versions are loaded into one process and take turns, so that drift hits them alike. They get
the same tolerance or the same steps, and must give the same answer.
"""

import argparse
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

import jfde
from benchmarks import problems
from benchmarks.harness import RESULTS, checked, duration, once, table, warm

RELEASE = "b0a8103"
ORDER = 0.8


def _final(package: Any, problem: Any, t1: float, rtol: float, **options: Any) -> Array:
    options = {"method": package.Radau()} | options
    return package.solve(problem, ts=[t1], rtol=rtol, throw=False, **options).ys[0]


def oscillator(package: Any, alpha: Array, is_paper: bool = False) -> Array:
    problem = package.Problem(alpha, 1.0, -1.0, lambda t, y, _: problems.forcing(t, y, jnp))
    engine = package.Picard() if is_paper else "auto"
    return package.solve(problem, 50.0, 2**20, engine=engine, throw=False).ys[-1]


def brusselator(package: Any, alpha: Array) -> Array:
    problem = package.Problem(alpha, [1.2, 2.8], f=lambda t, y, _: problems.reactions(y, jnp))
    return _final(package, problem, 50.0, 1e-7)


def gradient(package: Any, alpha: Array) -> Array:
    return jax.grad(lambda alpha: brusselator(package, alpha)[0])(alpha)


def ring(package: Any, alpha: Array, size: int = 16) -> Array:
    def f(t: Array, y: Array, _: None) -> Array:
        return 0.3 * jnp.roll(y, 1) - y**3 / 2 + jnp.cos(t + np.arange(size))

    return _final(package, package.Problem(alpha, np.ones(size), -1.0, f), 20.0, 1e-7)


def rings(package: Any, alpha: Array) -> Array:
    return jax.vmap(partial(ring, package, size=4))(alpha + np.linspace(-0.3, 0.15, 64))


def doses(package: Any, alpha: Array) -> Array:
    """Gut and plasma, with saturating elimination and a dose every twelve hours for a week."""

    def f(t: Array, y: Array, _: None) -> Array:
        return jnp.stack([-y[0], y[0] - 0.4 * y[1] / (0.5 + y[1])])

    dose = package.Event(np.arange(0.0, 168, 12), lambda t, y, _: y.at[0].add(1))
    return _final(package, package.Problem(alpha, [0.0, 0.0], f=f, events=[dose]), 168.0, 1e-6)


def chaos(package: Any, alpha: Array) -> Array:
    """The mean height of Lorenz's attractor, over a sweep of orders."""

    def lorenz(t: Array, y: Array, _: None) -> Array:
        return jnp.stack(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    def height(alpha: Array) -> Array:
        problem, method = package.Problem(alpha, np.ones(3), f=lorenz), package.Radau(check=False)
        return package.solve(problem, 30.0, method=method, throw=False).ys[:, 2].mean()

    return package.sweep(height, alpha + np.linspace(0.18, 0.2, 16)).mean()


def field(package: Any, alpha: Array) -> Array:
    """Allen and Cahn's equation on 48 by 48 points."""
    second = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (48, 48))
    wave = np.sin(np.linspace(0, 2 * np.pi, 48))
    start, lam = 0.1 + 0.5 * np.outer(wave, wave).ravel(), sp.kronsum(second, second).tocsr()
    return _final(package, package.Problem(alpha, start, lam, lambda t, y, _: y - y**3), 10.0, 1e-5)


def training(package: Any, alpha: Array) -> Array:
    """The gradient of a loss in the weights of a small network, over a batch of 64 starts."""
    rng = np.random.default_rng(0)
    weights = [rng.normal(0, 0.2, shape) for shape in ((64, 2), (64, 64), (2, 64))]

    def f(t: Array, y: Array, layers: list[Array]) -> Array:
        return layers[2] @ jnp.tanh(layers[1] @ jnp.tanh(layers[0] @ y))

    def path(layers: list[Array], y0: Array) -> Array:
        problem, ts = package.Problem(alpha, y0, f=f, args=layers), np.linspace(0.1, 1, 10)
        return package.solve(problem, 1.0, 100, ts=ts, throw=False).ys

    starts = rng.normal(size=(64, 2))
    return jax.grad(lambda w: jnp.mean(jax.vmap(partial(path, w))(starts) ** 2))(weights)[2]


WORKLOADS: dict[str, tuple[Callable[[Any, Array], Array], float]] = {  # and the gap allowed
    "picard": (partial(oscillator, is_paper=True), 1e-9),
    "auto": (oscillator, 1e-9),
    "brusselator": (brusselator, 1e-6),
    "gradient": (gradient, 1e-6),
    "ring": (ring, 1e-6),
    "rings": (rings, 1e-6),
    "doses": (doses, 1e-5),
    "chaos": (chaos, 0.5),
    "field": (field, 1e-4),
    "training": (training, 1e-9),
}


def _package_at(commit: str, folder: str) -> Any:
    archive = subprocess.check_output(["git", "archive", commit, "jfde"], cwd=RESULTS.parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    ours = {name: sys.modules.pop(name) for name in [*sys.modules] if name.split(".")[0] == "jfde"}
    sys.path.insert(0, folder)
    try:
        return importlib.import_module("jfde")
    finally:
        sys.path.pop(0)
        sys.modules.update(ours)


def _times(name: str, other: Any) -> np.ndarray:
    """Rows for the warm call and the first, and columns for this checkout and the other."""
    work, gap = WORKLOADS[name]
    calls = [partial(jax.jit(partial(work, package)), ORDER) for package in (jfde, other)]
    first, answers = zip(*map(once, calls), strict=True)
    checked(*answers, gap)
    return np.array([warm(*calls), first])


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the speed with that of another commit.")
    parser.add_argument("commit", nargs="?", default=RELEASE)
    parser.add_argument("--only", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        other = _package_at(options.commit, folder)
        for package in (jfde, other):  # so that neither pays for starting JAX
            package.solve(package.Problem(0.5, 1.0, -1.0), 1.0, 16)
        times = np.stack([_times(name, other) for name in options.only])
    ratios = times[..., 0] / times[..., 1]
    rows = [
        [name, duration(own[0, 0]), f"{ratio[0]:.2f}", duration(own[1, 0]), f"{ratio[1]:.2f}"]
        for name, own, ratio in zip(options.only, times, ratios, strict=True)
    ]
    means = [f"{mean:.2f}" for mean in np.exp(np.log(ratios).mean(axis=0))]
    header = ["Work", "Warm", f"Over {options.commit}", "First call", f"Over {options.commit}"]
    print(table(header, [*rows, ["Geometric mean", "", means[0], "", means[1]]]))


if __name__ == "__main__":
    main()
