"""A fit the size of a stress-relaxation record: 76 points, 7 decades, 4 parameters; and
the file reader."""

import gc
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfde
from benchmarks import problems
from benchmarks.harness import checked, duration, figure, figures, once, ratio, table, warm
from jfde.files.formats import read_table
from jfde.files.options import ReadOptions


def _model(p: dict[str, Any]) -> jfde.Problem:
    rate = jnp.exp(-p["alpha"] * p["log_tau"])
    return jfde.Problem(p["alpha"], p["y0"], -rate, lambda t, y, _: rate * p["y_inf"])


def _law(p: dict[str, Any]) -> Any:
    rate = jnp.exp(-p["alpha"] * p["log_tau"])
    return (p["y0"] + (p["y_inf"] - p["y0"]) * rate / (jfde.s ** p["alpha"] + rate)).step


def _fit(model: Any, ts: np.ndarray, ys: np.ndarray, **options: Any) -> jfde.FitResult:
    start = {"alpha": 0.6, "log_tau": 2.0, "y0": ys[0], "y_inf": ys[-1]}
    result = jfde.fit(model, start, ts, ys, sigma=0.01 * ys, **options)
    checked(result.params["alpha"], 0.377, 0.02)
    return result


def _fits() -> Iterator[list[str]]:
    record = problems.relaxation_record(76)
    for name, work in {
        "An equation, `IMEX(1)`": partial(_fit, _model, *record),
        "The same with `optax.lbfgs()`": partial(_fit, _model, *record, optimizer=optax.lbfgs()),
        "An equation, `Radau()`": partial(_fit, _model, *record, method=problems.RADAU),
        "A transfer function": partial(_fit, _law, *record),
    }.items():
        jax.clear_caches()
        cold, result = once(work)
        yield [name, duration(cold), duration(warm(work)[0]), str(result.iterations)]


def _reading(path: Path, text: str) -> Any:
    path.write_text(text)
    return lambda: len(read_table(path, ReadOptions(max_megabytes=path.stat().st_size / 9e5)).rows)


def _peak_bytes(work: Any) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _reader(folder: str) -> Iterator[list[str]]:
    shapes = {
        "a long table": lambda n: "".join(f"{i / 7},{i / 3}\n" for i in range(n)),
        "one wide row above short ones": lambda n: ",".join(["1"] * n) + "\n" + "x\n" * n,
    }
    for name, text in shapes.items():
        large, small = (_reading(Path(folder, f"{n}.csv"), text(n)) for n in (50000, 5000))
        checked([large(), small()], [50000, 5000], 1)
        yield ratio(f"Reading {name}, ten times the size", large, small)
        yield figure("Its memory", _peak_bytes(large) / _peak_bytes(small))


def tables() -> Iterator[str]:
    yield table(["Model", "First fit", "Warm fit", "Iterations"], _fits())
    gc.freeze()  # or searching what JAX has left would be timed too
    with tempfile.TemporaryDirectory() as folder:
        yield figures(_reader(folder))
