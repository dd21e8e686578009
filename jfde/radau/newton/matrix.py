"""The approximate inverse that drives Newton's iteration on a step.

In the eigenvectors of A the stages decouple, and each eigenvalue mu leaves mu^-alpha M - h^alpha J.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.matrices import Map
from jfde.linalg.solver import Factored, LinearSolver
from jfde.radau.newton.quality import Quality
from jfde.radau.scheme.tableau import NARROW, Tableau, combine
from jfde.support.progress import poll_interrupt
from jfde.tracing.transforms import by_batch_size


class IterationMatrix(eqx.Module):
    tableau: Tableau = eqx.field(static=True)
    solver: LinearSolver
    factored: Factored
    quality: Quality
    beats: bool = eqx.field(static=True)  # whether a step is too long to wait for a heartbeat
    is_transposed: bool = eqx.field(static=True, default=False)

    def transposed(self) -> "IterationMatrix":
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    def response(self, source: Array) -> Array:
        """The change over the step that is due to a constant term in its equations."""
        return self(jnp.broadcast_to(source, (self.tableau.stages, source.shape[-1])))[-1]

    def __call__(self, residual: Array) -> Array:
        if self.beats:
            poll_interrupt()
        if self.is_transposed:
            plain = functools.partial(self._product, lambda few, many: few)
            return jax.linear_transpose(plain, residual)(residual)[0]
        is_wide = residual.shape[-1] > NARROW
        return self._product((lambda few, many: many) if is_wide else by_batch_size, residual)

    def _product(self, pick: Callable[[Map, Map], Map], residual: Array) -> Array:
        """Many columns are best served by real matrix products, and few by sums that fuse."""
        forth, back = self.tableau.to_eigenvectors, self.tableau.from_eigenvectors
        decouple = pick(
            lambda x: combine(forth, x),
            lambda x: lax.complex(*jnp.split(np.vstack([forth.real, forth.imag]) @ x, 2)),
        )
        couple = pick(
            lambda z: combine(back, z).real,
            lambda z: np.hstack([back.real, -back.imag]) @ jnp.concatenate([z.real, z.imag]),
        )
        return couple(self.solver.solve(self.factored, decouple(residual)))
