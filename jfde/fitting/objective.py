"""The weighted residuals of a model, and their derivatives through the solver."""

import contextlib
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Result
from jfde.equations.state import Layout
from jfde.equations.times import Times
from jfde.fitting.data import Data
from jfde.fitting.parameters import Model, Packing
from jfde.imex.compiled import solve_on_mesh
from jfde.imex.engines.options import Engine
from jfde.imex.integrate import Setup
from jfde.imex.request import earliest_output
from jfde.imex.scheme.mesh import graded_mesh
from jfde.imex.scheme.methods import Method
from jfde.support import inputs
from jfde.support.precision import standard_arithmetic

_COLUMNS_AT_ONCE = 16


class Observer(eqx.Module):
    """Picks what was measured out of the states, as a table with a row per time."""

    observe: Any
    columns: int = eqx.field(static=True)

    def __call__(self, states: Any) -> Array:
        measured = self._measure(states)
        if (found := _columns(measured)) != self.columns:
            raise ValueError(
                f"ys has {self.columns} values per time, but the model gives {found}. "
                "Use observe to say what was measured."
            )
        return jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(measured)])

    def _measure(self, states: Any) -> Any:
        if self.observe is None:
            return states
        if isinstance(self.observe, str):
            return states[self.observe]
        if not callable(self.observe):
            return jax.vmap(self._select)(states)
        # A function of one state; failing that, of all states with time first.
        with contextlib.suppress(IndexError):
            measured = jax.vmap(self.observe)(states)
            if _columns(measured) == self.columns:
                return measured
        measured = self.observe(states)
        times = len(jax.tree.leaves(states)[0])
        if all(leaf.shape[:1] == (times,) for leaf in jax.tree.leaves(measured)):
            return measured
        return jax.vmap(self.observe)(states)

    def _select(self, state: Any) -> Array:
        flat = Layout.of(state).ravel(state)
        indices = np.asarray(self.observe)
        if indices.dtype.kind != "i" or np.any((indices >= len(flat)) | (indices < -len(flat))):
            raise ValueError(
                f"observe must be a function, or indices of the {len(flat)} components, "
                f"not {self.observe}."
            )
        return flat[indices]


def _columns(measured: Any) -> int:
    return sum(leaf[0].size for leaf in jax.tree.leaves(measured))


def prepare_observer(observe: Any, columns: int) -> Observer:
    is_indices = isinstance(observe, list | np.ndarray | np.integer | Array)
    return Observer(np.asarray(observe).tolist() if is_indices else observe, columns)


class Objective(eqx.Module):
    """A model beside data. Only the arrays in it are traced, so other data reuse its programs."""

    model: Model
    packing: Packing
    observer: Observer
    data: Data
    t0: inputs.Numbers
    method: Method
    engine: Engine
    steps: int
    earliest: float | None  # as for `graded_mesh`

    def refined(self) -> "Objective":
        """The same with every step a quarter as long."""
        return dataclasses.replace(self, steps=4 * self.steps)

    def covering(self, times: Times) -> "Objective":
        """The same on a mesh that is accurate at the earliest of `times`."""
        return dataclasses.replace(self, earliest=earliest_output(times))

    @eqx.filter_jit
    def predict(self, vector: Any, ts: Any) -> tuple[Array, Result]:
        """The table of observed values at `ts`, and how the solve ended."""
        # The interval is never shorter than the data's, so the mesh is the one that was checked.
        t1 = jnp.maximum(jnp.max(ts), jnp.max(self.data.ts))
        problem = self.model(self.packing(vector))
        mesh = graded_mesh(self.steps, self.earliest, scale_start=True)
        setup = Setup(mesh, self.method, self.engine, None)
        solution = solve_on_mesh(problem, Times(self.t0, t1, ts), None, setup)
        return self.observer(solution.ys), solution.result

    @eqx.filter_jit
    def residuals(self, vector: Any) -> tuple[Array, tuple[Array, Result]]:
        """Model minus data, weighted, as a real vector; and what `predict` returned."""
        table, result = self.predict(vector, self.data.ts)
        with standard_arithmetic():
            misfit = jnp.where(self.data.weights > 0, table - self.data.values, 0)
            flat = jnp.ravel(self.data.weights * misfit) + jnp.where(result.code, jnp.nan, 0)
        real = jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat
        return real, (table, result)

    @eqx.filter_jit
    def linearised(self, vector: Any) -> tuple[Array, Array, Result]:
        """The residuals, their Jacobian, and how the solve ended."""

        def along(direction: Array) -> tuple[Array, Array, Result]:
            values, column, aux = jax.jvp(self.residuals, (vector,), (direction,), has_aux=True)
            return values, column, aux[1]

        count = len(vector)
        width = min(count, _COLUMNS_AT_ONCE)
        directions = jnp.eye(count + -count % width, count).reshape(-1, width, count)
        values, columns, results = lax.map(jax.vmap(along, out_axes=(None, 0, None)), directions)
        return values[0], columns.reshape(-1, columns.shape[-1])[:count].T, results[0]
