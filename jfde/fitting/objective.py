"""The weighted residuals of a model, and their derivatives through the solver."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.result import Result
from jfde.equations.solution import Times
from jfde.fitting.data import Data, flat_parts
from jfde.fitting.experiments import Study
from jfde.fitting.resolution import Resolution
from jfde.imex.solver import OnMesh
from jfde.support.machine import real_dtype
from jfde.tracing.programs import compiled
from jfde.tracing.traced import Traced

_COLUMNS_AT_ONCE = 16


class Outcome(NamedTuple):
    """The model at one point."""

    tables: list[Array]
    result: Result  # the first failure, if any
    steps: Array  # the most that a solve took


class _Part(NamedTuple):
    table: Traced
    data: Data
    t0: Any
    solver: Any  # None for a formula


class Objective(eqx.Module):
    """A model beside data. Only the arrays in it are traced, so other data reuse its programs."""

    equations: Traced
    parts: list[_Part]
    factors: Any  # on the weights of the data, for each residual

    @classmethod
    def of(cls, study: Study, resolution: Resolution, factors: np.ndarray) -> "Objective":
        parts = []
        for each in study.experiments:
            data = each.measured.data
            times = Times(each.t0, data.ts.max(), data.ts)
            solver = None if each.equation is None else resolution.solver(each.equation, times)
            parts.append(_Part(each.table.traced, data, each.t0, solver))
        return cls(study.equations, parts, factors.astype(real_dtype()))

    @property
    def has_mesh(self) -> bool:
        """Whether the error of some solve is left for the fit to judge."""
        return any(isinstance(part.solver, OnMesh) for part in self.parts)

    @property
    def norm(self) -> float:
        """The size of the residuals of a model that is zero."""
        sizes = np.concatenate([np.multiply(*flat_parts(part.data)) for part in self.parts])
        return float(np.linalg.norm(self.factors * sizes)) or 1.0

    @property
    def count(self) -> int:
        """How many real numbers were measured, and count."""
        weights = np.concatenate([flat_parts(part.data)[1] for part in self.parts])
        return int(np.count_nonzero(self.factors * weights))

    @compiled
    def residuals(self, vector: Any) -> tuple[Array, Outcome]:
        """Model minus data, weighted, as a real vector. It is NaN if a solve failed."""
        tables, result, steps = [], Result(jnp.array(0), jnp.zeros(())), jnp.array(0)
        for part, equation in zip(self.parts, self.equations(vector), strict=True):
            ts, states = part.data.ts, None
            if equation is not None:
                solution = part.solver(equation, Times(part.t0, jnp.max(ts), ts))
                states, steps = solution.ys, jnp.maximum(steps, solution.stats["steps"])
                result = _first_failure(result, solution.result)
            tables.append(part.table(vector, ts, states))
        flat = jnp.concatenate([_weighted(*pair) for pair in zip(tables, self.parts, strict=True)])
        return self.factors * flat + jnp.where(result.code, jnp.nan, 0), Outcome(
            tables, result, steps
        )

    @compiled
    def linearised(self, vector: Any) -> tuple[Array, Array, Outcome]:
        """The residuals, their Jacobian, and the rest of what `residuals` returns."""

        def along(direction: Array) -> tuple[Array, Array, Outcome]:
            return jax.jvp(self.residuals, (vector,), (direction,), has_aux=True)

        count = len(vector)
        width = min(count, _COLUMNS_AT_ONCE)
        directions = jnp.eye(count + -count % width, count).reshape(-1, width, count)
        values, columns, outcomes = lax.map(jax.vmap(along, out_axes=(None, 0, None)), directions)
        jacobian = columns.reshape(-1, columns.shape[-1])[:count].T
        return values[0], jacobian, jax.tree.map(lambda leaf: leaf[0], outcomes)


def _first_failure(earlier: Result, later: Result) -> Result:
    failed = earlier.code != 0
    code, time = (
        jnp.where(failed, getattr(earlier, n), getattr(later, n)) for n in ("code", "time")
    )
    return dataclasses.replace(later, code=code, time=time)


def _weighted(table: Array, part: _Part) -> Array:
    weights = part.data.weights
    misfit = jnp.where(weights != 0, table - part.data.values, 0)
    if not jnp.iscomplexobj(misfit):
        return jnp.ravel(weights * misfit)
    across = weights.imag if jnp.iscomplexobj(weights) else weights
    return jnp.ravel(jnp.stack([weights.real * misfit.real, across * misfit.imag]))
