"""The time-stepping schemes, as weights on lam y and f at the ends of a step."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jfde.numerics.quadrature import gamma_of_order


class StepWeights(NamedTuple):
    """The factors on the right-hand side of step k, each with one entry per order."""

    scale: Array  # h^alpha, of the correction terms
    lam_new: Array  # of lam y[k + 1]
    lam_now: Array  # of lam y[k]
    f_new: Array  # of f[k + 1]; zero in an IMEX method
    f_now: Array  # of f[k]
    f_old: Array  # of f[k - 1]


@dataclasses.dataclass(frozen=True)
class Method:
    """A fractional Adams-Moulton scheme that interpolates the right-hand side at degree p."""

    p: int = 1
    implicit_in_f: ClassVar[bool]

    def __post_init__(self) -> None:
        if isinstance(self.p, bool) or self.p not in (0, 1):
            raise ValueError(f"p must be 0 (first order) or 1 (second order), not {self.p!r}.")
        object.__setattr__(self, "p", int(self.p))

    @property
    def order(self) -> int:
        """The order of convergence."""
        return self.p + 1

    def weights(self, alpha: Array, step: Array | float) -> StepWeights:
        """The weights for orders `alpha` and step size `step`, which broadcast together."""
        scale = step**alpha
        new = scale / (gamma_of_order(alpha) * (1 + self.p * alpha))
        now, zero = self.p * alpha * new, jnp.zeros_like(new)
        if self.implicit_in_f:
            return StepWeights(scale, new, now, new, now, zero)
        return StepWeights(scale, new, now, zero, now + (1 + self.p) * new, -self.p * new)


class IMEX(Method):
    """The scheme (3.14), of order p + 1: implicit in lam y, with f extrapolated.

    A step needs no nonlinear solve. It is stable while h^alpha |df/dy| stays below about 0.3,
    and beyond that where lam dominates f.
    """

    implicit_in_f = False


class FAMM(Method):
    """The scheme (3.8), of order p + 1: implicit in both terms, for stiffness that sits in f."""

    implicit_in_f = True
