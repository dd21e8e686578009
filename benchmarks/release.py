"""`Radau()` against an earlier commit, which is loaded into the same process."""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfde
from benchmarks import problems
from benchmarks.harness import RESULTS, checked, figures, ratio, warm

COMMIT = "cddfddb"
ORDERS = np.linspace(0.5, 0.95, 256)


def _earlier(folder: str) -> Any:
    archive = subprocess.check_output(["git", "archive", COMMIT, "jfde"], cwd=RESULTS.parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    ours = {
        name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "jfde"
    }
    sys.path.insert(0, folder)
    try:
        return importlib.import_module("jfde")
    finally:
        sys.path.pop(0)
        sys.modules.update(ours)


def _final(package: Any, rtol: float, alpha: Any) -> Any:
    problem = package.Problem(alpha, [1.2, 2.8], f=lambda t, y, _: problems.reactions(y, jnp))
    return package.solve(problem, ts=[50.0], rtol=rtol, method=package.Radau(), throw=False).ys[0]


def _fastest(package: Any, goal: float, rtols: tuple[float, ...]) -> Callable[[], Any]:
    """Of the tolerances that reach the error."""
    works = [partial(jax.jit(partial(_final, package, rtol)), 0.8) for rtol in rtols]
    works = [w for w in works if abs(w() - np.array(problems.BRUSSELATOR_AT_50)).max() <= goal]
    return works[np.argmin(warm(*works, seconds=0.5))]


def _rows(earlier: Any) -> Iterator[list[str]]:
    both = (earlier, jfde)
    for goal, rtols in ((1e-3, (1e-2,)), (1e-9, (2e-6, 5e-7, 1e-7))):
        yield ratio(f"Brusselator to {goal:.0e}", *(_fastest(p, goal, rtols) for p in both))
    members = [partial(_final, package, 1e-6) for package in both]
    mapped = [partial(jax.jit(jax.vmap(member)), ORDERS) for member in members]
    checked(mapped[0](), mapped[1](), 1e-5)
    yield ratio("`vmap` over 256 orders", *mapped)
    swept = (partial(p.sweep, member, ORDERS) for p, member in zip(both, members, strict=True))
    yield ratio("`sweep` of the same", *swept)


def tables() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield figures(_rows(_earlier(folder)))
