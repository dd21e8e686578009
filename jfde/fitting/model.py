"""The user's model, traced once and paired with the data of each experiment.

For each experiment the model returns an equation or a formula. An `Observer` picks the measured
columns out of its values. Everything is traced when the fit begins, so that later changes to the
variables that the user's functions read cannot alter a result.
"""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.functions import traceable
from jfde.equations.state import Layout, entry_names
from jfde.equations.system import Equation, TracedProblem
from jfde.fitting.data import Measurements, check_origin, prepare_measurements
from jfde.fitting.parameters import Packing
from jfde.support import inputs
from jfde.support.machine import real_dtype
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced, trace, trace_pure

_SAME_TABLE = 1e-6  # a relative difference between two tables that rounding can explain

Model = Callable[[Any], Any]
Reader = Callable[[Equation], TracedProblem]


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One set of measurements, with the part of the model that should explain it."""

    measured: Measurements
    t0: np.ndarray
    equation: TracedProblem | None  # its shapes alone; None for a formula
    table: "TracedTable"  # the measured columns, from the parameters, the times and any states


@dataclasses.dataclass(frozen=True)
class Study:
    """The traced model, with the data of all its experiments."""

    equations: Traced  # from the parameters to a traced problem, or None, for each experiment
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
        equations, shapes = trace(
            lambda vector: _traced_equations(read, model(packing(vector))), vector
        )
    several = isinstance(shapes, list)

    def experiment(index: int, equation: TracedProblem | None) -> Experiment:
        own = (
            {k: _for_experiment(k, v, index, len(shapes)) for k, v in given.items()}
            if several
            else given
        )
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
        table = TracedTable(
            "observe", lambda v, ts, y: observer(packing(v), ts, y), vector, ts, states
        )
        return Experiment(measured, t0, equation, table)

    experiments = [experiment(*pair) for pair in enumerate(shapes if several else shapes[:1])]
    return Study(equations, experiments, several, list(dict.fromkeys(notes)))


def _traced_equations(
    read: Reader, value: Any
) -> list[TracedProblem | None] | tuple[TracedProblem | None]:
    """A list for several experiments, and a tuple of one otherwise."""
    several = isinstance(value, list | tuple) and len(value) > 0
    found = [_traced_equation(read, item) for item in (value if several else [value])]
    return found if several else (found[0],)


def _traced_equation(read: Reader, item: Any) -> TracedProblem | None:
    if isinstance(item, Equation):
        return read(item)
    if callable(item):
        return None
    raise TypeError(
        "The value of model must come from jfde.Problem or jfde.multiterm, or be a function of "
        f"ts, or a list of those for several experiments. It is a {type(item).__name__}."
    )


def _for_experiment(name: str, value: Any, index: int, count: int) -> Any:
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
    model: Model, observer: "Observer", packing: Packing, vector: np.ndarray, t0: np.ndarray
) -> "TracedTable":
    if t0 != 0:
        raise ValueError("t0 is for equations. A formula receives ts as it is, so shift ts there.")

    def table(vector: Any, ts: Any, _: None) -> Any:
        params = packing(vector)
        values = jax.tree.map(functools.partial(_per_time, len(ts)), model(params)(ts))
        return observer(params, jnp.asarray(ts, real_dtype()), values)

    return TracedTable("model", table, vector, observer.measured.data.ts, None)


def _per_time(count: int, value: Any) -> Any:
    if jnp.ndim(value) and len(value) != count:
        raise ValueError(
            f"model's function must return one value for each of the {count} times, with time "
            f"first, not shape {value.shape}."
        )
    return value if jnp.ndim(value) else jnp.full(count, value)


class Observer(NamedTuple):
    """Picks what was measured out of the states, as a table with a row per time."""

    observe: Any
    measured: Measurements
    note: Callable[[str], None]  # is told of any order that the user did not choose

    def __call__(self, params: Any, ts: Any, states: Any) -> Array:
        found = self._measure(params, ts, states)
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(found)]
        table = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
        return table[:, np.array(self._matched(entry_names(found, skip=1)))]

    def _measure(self, params: Any, ts: Any, states: Any) -> Any:
        if self.observe is None:
            return states
        if not callable(self.observe):
            return self._select(states)
        if not _takes_one_argument(self.observe):
            return jax.vmap(lambda t, y: self.observe(t, y, params))(ts, states)
        # A function of one state; failing that, of all states with time first.
        with contextlib.suppress(IndexError):
            found = jax.vmap(self.observe)(states)
            if len(entry_names(found, skip=1)) == len(self.measured.names):
                return found
        found = self.observe(states)
        if all(leaf.shape[:1] == (len(ts),) for leaf in jax.tree.leaves(found)):
            return found
        return jax.vmap(self.observe)(states)

    def _select(self, states: Any) -> Any:
        names, wanted = entry_names(states, skip=1), np.atleast_1d(self.observe)
        if wanted.dtype.kind == "U":
            picked = [_field(states, key) for key in wanted.tolist()]
            same = sorted(wanted) == sorted(self.measured.names)
            return dict(zip(wanted.tolist(), picked, strict=True)) if same else picked
        if wanted.dtype.kind != "i" or np.any((wanted >= len(names)) | (wanted < -len(names))):
            raise ValueError(
                f"observe must be a function, or indices of the {len(names)} components, "
                f"not {self.observe}."
            )
        if type(states) is dict and len(states) > 1:
            chosen = _listed([names[i] for i in wanted.ravel()])
            self.note(f"observe counts the sorted keys, and so picks {chosen}. Name them instead.")
        return jax.vmap(lambda state: Layout.of(state).ravel(state)[wanted])(states)

    def _matched(self, offered: list[str]) -> list[int]:
        """The model's column for each measured one: by name, and the rest in their order."""
        wanted = self.measured.names
        places = {name: i for i, name in enumerate(offered) if _is_name(name)}
        folded = {name.strip().casefold(): i for name, i in places.items()}
        if len(folded) == len(places):
            places |= {n: folded[key] for n in wanted if (key := n.strip().casefold()) in folded}
        if all(name in places for name in wanted):
            return [places[name] for name in wanted]
        if len(offered) != len(wanted):
            raise ValueError(
                f"ys has {len(wanted)} values per time, but the model gives {len(offered)}. "
                "Use observe to say what was measured."
            )
        rest = iter(sorted(set(range(len(offered))) - {places.get(name) for name in wanted}))
        order = [places[name] if name in places else next(rest) for name in wanted]
        quantities = {name.partition("[")[0] for name in places}
        if len(quantities) > 1 or self.measured.reordered:
            labels = [name if _is_name(name) else f"column {i}" for i, name in enumerate(wanted)]
            pairs = [f"{a} as {offered[i]}" for a, i in zip(labels, order, strict=True)]
            self.note(
                f"The names in ys do not match the model's, so ys is read in this order: "
                f"{_listed(pairs)}. Give both the same names, or use observe."
            )
        return order


def _field(states: Any, key: str) -> Any:
    with contextlib.suppress(KeyError, AttributeError):
        return states[key] if isinstance(states, dict) else getattr(states, key)
    raise ValueError(f"observe names {key!r}, but the state has {_listed(entry_names(states, 1))}.")


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except ValueError:
        return True  # some built-in callables have no signature
    except TypeError:
        return False
    return True


def _is_name(name: str) -> bool:
    """Whether a column is known by a name, and not just by its position."""
    return any(character.isalpha() for character in name)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


class TracedTable:
    """`function(vector, ts, states)` as it was during the fit. It returns a row per time."""

    def __init__(self, name: str, function: Callable[..., Array], *examples: Any) -> None:
        self._name, self._function, self._examples = name, function, examples
        self.traced, self._holds_times = self._read(*examples)

    def at(self, vector: Any, ts: Any, states: Any) -> Array:
        """The table at any number of times."""
        if self.traced.same_as(self._read(*self._examples)[0]):
            return _apply(self._read(vector, ts, states)[0], vector, ts, states)
        if not self._holds_times:
            table, is_pointwise = _in_chunks(
                self.traced, len(self._examples[1]), vector, ts, states
            )
            if is_pointwise:
                return table
        raise ValueError(
            f"{self._name} reads values that have changed since the fit, and cannot be evaluated "
            "at other times without them. Restore them, or fit again."
        )

    def _read(self, vector: Any, ts: Any, states: Any) -> tuple[Traced, bool]:
        """A function that needs the times as plain numbers gets them, and they become its own."""
        read = functools.partial(trace_pure, self._name)
        try:
            return read(self._function, vector, ts, states)[0], False
        except (TypeError, IndexError):
            with traceable(self._name):
                return read(lambda v, _, y: self._function(v, ts, y), vector, ts, states)[0], True


@compiled
def _apply(traced: Traced, *arguments: Any) -> Array:
    return traced(*arguments)


@compiled
def _in_chunks(traced: Traced, size: int, vector: Any, *rows: Any) -> tuple[Array, Array]:
    """The table from a function of exactly `size` rows, and whether their order is immaterial."""
    count = len(rows[0])

    def table(order: np.ndarray) -> Array:
        filled = np.resize(order, (math.ceil(count / size), size))
        chunks = jax.tree.map(lambda leaf: leaf[filled], rows)
        values = jax.vmap(lambda own: traced(vector, *own))(chunks)
        return values.reshape(filled.size, -1)[:count]

    forward, backward = table(np.arange(count)), table(np.arange(count)[::-1])[::-1]
    return forward, ~(abs(forward - backward).max() > _SAME_TABLE * abs(forward).max())
