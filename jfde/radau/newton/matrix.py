"""The approximate inverse that drives Newton's iteration on a step.

In the eigenvectors of A the stages decouple, and each eigenvalue mu leaves mu^-alpha - h^alpha J.
J is the whole Jacobian for a small system, and `lam` for a large one, where GMRES does the rest.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.numerics import blocks
from jfde.radau.scheme.tableau import Tableau, combine

Map = Callable[[Array], Array]

LARGEST_DENSE = 400  # unknowns, at which a step takes a fifth of a second


class IterationMatrix(eqx.Module):
    tableau: Tableau = eqx.field(static=True)
    jacobian: Array  # in blocks
    blocks: Array  # (eigenvalues, groups, n, n)

    @classmethod
    def of(cls, tableau: Tableau, jacobian: Array, alpha: Array, scale: Array) -> "IterationMatrix":
        """`alpha` and `scale` = h^alpha have one entry, or one per unknown."""
        shifts = jnp.exp(-np.log(tableau.eigenvalues)[:, None] * alpha)
        return cls(tableau, jacobian, blocks.shifted_inverse(shifts, scale, jacobian))

    def response(self, source: Array) -> Array:
        """The change over the step that is due to a constant term in its equations."""
        return self(jnp.broadcast_to(source, (self.tableau.stages, source.shape[-1])))[-1]

    def __call__(self, residual: Array) -> Array:
        decoupled = combine(self.tableau.to_eigenvectors, residual)
        return combine(self.tableau.from_eigenvectors, blocks.apply(self.blocks, decoupled)).real
