"""Pairing what the model returns, equations or formulas, with the data of each experiment."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfde.equations.functions import traceable
from jfde.equations.system import Equation, TracedProblem
from jfde.fitting.data import Measurements, check_origin, prepare_measurements
from jfde.fitting.frozen import Frozen
from jfde.fitting.observation import Observer
from jfde.fitting.parameters import Packing
from jfde.support import inputs
from jfde.support.machine import real_dtype
from jfde.tracing.traced import Traced, trace

Model = Callable[[Any], Any]
Reader = Callable[[Equation], TracedProblem]


@dataclasses.dataclass(frozen=True)
class Experiment:
    measured: Measurements
    t0: np.ndarray
    equation: TracedProblem | None  # its shapes alone; None for a formula
    table: Frozen  # the measured columns, from the parameters, the times and any states


@dataclasses.dataclass(frozen=True)
class Study:
    """A model as it acts now, beside all the data."""

    equations: Traced  # from the parameters to a snapshot, or None, for each experiment
    experiments: list[Experiment]
    several: bool  # whether the user gave lists
    notes: list[str]

    def as_given(self, values: list[Any]) -> Any:
        """One value per experiment, as a list only if the data came in lists."""
        return values if self.several else values[0]


def prepare_study(
    model: Model, packing: Packing, vector: np.ndarray, read: Reader, **given: Any
) -> Study:
    """`given` holds the arguments `ts`, `ys`, `sigma`, `observe` and `t0` of `fit`."""
    if not callable(model):
        raise TypeError("model must be a function that takes params and returns a jfde.Problem.")
    notes: list[str] = []
    with traceable("model"):
        equations, shapes = trace(lambda vector: _snapshots(read, model(packing(vector))), vector)
    several = isinstance(shapes, list)

    def experiment(index: int, equation: TracedProblem | None) -> Experiment:
        own = {k: _share(k, v, index, len(shapes)) for k, v in given.items()} if several else given
        measured = prepare_measurements(own["ts"], own["ys"], own["sigma"])
        observer = Observer(own["observe"], measured, notes.append)
        t0, ts = np.asarray(inputs.real_scalar("t0", own["t0"])), measured.data.ts
        if equation is None:
            part = (lambda params: model(params)[index]) if several else model
            return Experiment(measured, t0, None, _formula(part, observer, packing, vector, t0))
        check_origin(ts, float(t0))
        states = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((len(ts), *x.shape), x.dtype),
            equation.field.layout.example(),
        )
        table = Frozen("observe", lambda v, ts, y: observer(packing(v), ts, y), vector, ts, states)
        return Experiment(measured, t0, equation, table)

    experiments = [experiment(*pair) for pair in enumerate(shapes if several else shapes[:1])]
    return Study(equations, experiments, several, list(dict.fromkeys(notes)))


def _snapshots(
    read: Reader, value: Any
) -> list[TracedProblem | None] | tuple[TracedProblem | None]:
    """A list for several experiments, and a tuple of one otherwise."""
    several = isinstance(value, list | tuple) and len(value) > 0
    found = [_snapshot(read, item) for item in (value if several else [value])]
    return found if several else (found[0],)


def _snapshot(read: Reader, item: Any) -> TracedProblem | None:
    if isinstance(item, Equation):
        return read(item)
    if callable(item):
        return None
    raise TypeError(
        "The value of model must come from jfde.Problem or jfde.multiterm, or be a function of "
        f"ts, or a list of those for several experiments. It is a {type(item).__name__}."
    )


def _share(name: str, value: Any, index: int, count: int) -> Any:
    """What an argument holds for one of `count` experiments."""
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    if name == "observe":  # a list of indices or of keys is for all experiments
        is_list = is_list and not all(isinstance(x, str | int | np.integer) for x in value)
    if not is_list and name not in ("ts", "ys"):
        return value
    if not is_list or len(value) != count:
        raise ValueError(
            f"model returns {count} experiments, so {name} must be a list with an entry for each."
        )
    return value[index]


def _formula(
    model: Model, observer: Observer, packing: Packing, vector: np.ndarray, t0: np.ndarray
) -> Frozen:
    if t0 != 0:
        raise ValueError("t0 is for equations. A formula receives ts as it is, so shift ts there.")

    def table(vector: Any, ts: Any, _: None) -> Any:
        params = packing(vector)
        values = jax.tree.map(functools.partial(_per_time, len(ts)), model(params)(ts))
        return observer(params, jnp.asarray(ts, real_dtype()), values)

    return Frozen("model", table, vector, observer.measured.data.ts, None)


def _per_time(count: int, value: Any) -> Any:
    if jnp.ndim(value) and len(value) != count:
        raise ValueError(
            f"model's function must return one value for each of the {count} times, with time "
            f"first, not shape {value.shape}."
        )
    return value if jnp.ndim(value) else jnp.full(count, value)
