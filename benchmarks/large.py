"""Large systems: cost in factorisations, against SciPy, by size, of a gradient, and in memory."""

import functools
import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import jfde
from benchmarks.harness import checked, duration, figure, figures, in_process, once, ratio
from benchmarks.problems import RADAU, relaxed

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
import large


def final(problem: Any, t1: float, **options: Any) -> Any:
    return jfde.solve(problem, ts=[t1], **{"method": RADAU} | options).ys[0]


def laplacian(cells: int) -> Any:
    return sp.kronsum(*[large.second_difference(cells)] * 2, "csc")


def in_factorisations(cells: int) -> list[str]:
    matrix = ((30 + 20j) * sp.eye((cells - 1) ** 2) - laplacian(cells)).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    solve = functools.partial(final, large.quasilinear(cells), 0.1)
    checked(
        solve()[cells // 2 - 1, cells // 2 - 1],
        large.QUASILINEAR[64],
        2e-7 if cells == 64 else 1e-4,
    )
    work = f"`quasilinear` at {cells}^2, in complex factorisations with a solve"
    return ratio(work, solve, lambda: splu(matrix, **options).solve(matrix.diagonal()))


def against_scipy(cells: int) -> list[str]:
    """SciPy gets the loosest of its tolerances that reaches jfde's error."""
    problem, matrix = large.quasilinear(cells, 1.0), laplacian(cells).tocsr()
    ours, exact = functools.partial(final, problem, 0.1), final(problem, 0.1, rtol=1e-11).ravel()

    def theirs(rtol: float) -> np.ndarray:
        options = {"rtol": rtol, "atol": 1e-3 * rtol, "jac_sparsity": matrix}
        start = np.ravel(problem.y0)
        return solve_ivp(lambda t, u: matrix @ (u + u**3), (0, 0.1), start, "Radau", **options).y[
            :, -1
        ]

    error = abs(ours().ravel() - exact).max()
    rtol = next(r for r in np.logspace(-5, -12, 15) if abs(theirs(r) - exact).max() <= error)
    work = f"The same at order 1 and {cells}^2, over SciPy's `Radau`, both to {error:.0e}"
    return ratio(work, ours, lambda: theirs(rtol))


def by_size() -> Iterator[list[str]]:
    times = []
    for cells in (10**3, 10**4, 10**5):
        mode, rate = large.sine(cells)
        solve = functools.partial(final, jfde.Problem(0.5, mode, large.second_difference(cells)), 1)
        checked(solve(), relaxed(1.0, 0.5, rate) * mode, 1e-7)
        times.append(once(solve)[0])
    for name, a, b in zip(("1e4 over 1e3", "1e5 over 1e4"), times[1:], times, strict=False):
        yield figure(f"1-D diffusion, {name} points", a / b, f"{duration(a)} against {duration(b)}")


def gradient() -> list[str]:
    start = large.quasilinear(64).y0

    def total(field: Any) -> Any:
        problem = jfde.Problem(0.5, start, 0, lambda t, u, k: k * large.laplacian(u + u**3), field)
        return final(problem, 0.1).sum()

    slope, value, field = jax.jit(jax.grad(total)), jax.jit(total), jnp.ones_like(start)
    work = "A gradient in one coefficient for each of 63^2 points, in solves"
    return ratio(work, lambda: slope(field), lambda: value(field))


def numbers_per_unknown(name: str, **options: Any) -> list[str]:
    def solved(y0: Any) -> Any:
        problem = jfde.Problem(0.6, y0, -np.geomspace(1, 1e4, len(y0)), lambda t, y, _: -(y**3))
        return final(problem, 1.0, **options)

    analysis = jax.jit(solved).lower(jnp.ones(2**17)).compile().memory_analysis()
    return figure(f"Numbers for each unknown, {name}", analysis.temp_size_in_bytes / 2**20)


def allen_cahn() -> None:
    """Run in a process of its own, for the peak of its memory."""
    jax.config.update("jax_enable_x64", True)
    problem, precondition = large.allen_cahn(1024)
    mean = final(problem, 20.0, rtol=1e-3, method=jfde.Radau(precondition=precondition)).mean()
    print(mean, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def tables() -> Iterator[str]:
    rows = [
        in_factorisations(64),
        in_factorisations(128),
        against_scipy(64),
        *by_size(),
        gradient(),
    ]
    rows.append(numbers_per_unknown("`Radau()` at 1e-4", rtol=1e-4))
    rows.append(numbers_per_unknown("`IMEX(1)`", method=jfde.IMEX(1), steps=1024))
    yield figures(rows)


def million() -> Iterator[str]:
    seconds, out = in_process("-c", "from benchmarks.large import allen_cahn; allen_cahn()")
    mean, peak = map(float, out.split())
    detail = f"{duration(seconds)}; the mean at t = 20 is {mean:.4f}"
    yield figures([figure("`allen-cahn` at 1024^2 and 1e-3, peak memory in GB", peak, detail)])
