"""The one form of equation that the methods know, and a problem with its functions traced.

    M D^alpha u = lam u + f(t, u),    u(t0) = u0

Here u is a flat vector, and every order lies in [0, 1].
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.events import Schedule
from jfde.equations.functions import Field, UserFunction
from jfde.equations.noise import Diffusion
from jfde.equations.state import Layout
from jfde.linalg.jacobians import Sparsity
from jfde.linalg.matrices import Matrix, Sparse, common_block
from jfde.linalg.solver import LinearSolver, Preconditioner, choose_solver
from jfde.support.inputs import LARGEST_SPARSE

SMALLEST_FITTED_ORDER = 1e-3


class System(eqx.Module):
    """M D^alpha u = lam u + f(t, u) for a flat vector u, with every order in [0, 1].

    Higher orders and further terms add helper unknowns. Each component of the user's state then
    leads a group of `width` neighbouring entries of u.
    """

    alpha: Array  # (1,) or (d,)
    u0: Array  # (d,)
    lam: Matrix
    mass: Matrix | None
    f: Callable[..., Array]
    valid: Array  # whether the traced inputs are in range
    layout: Layout = eqx.field(static=True)
    sparsity: Sparsity | None = None  # of f, on the user's components
    noise: Diffusion | None = None  # likewise

    @property
    def width(self) -> int:
        return len(self.u0) // self.layout.size

    def forcing(self, values: Array) -> Array:
        """A term of each of the user's equations, in the shares that the unknowns have of it."""
        if not isinstance(self.f, GroupedField):
            return values
        return (values[..., None] * self.f.shares).reshape(*values.shape[:-1], -1)

    def linear_solver(
        self, precondition: Preconditioner | None = None, has_f: bool = True
    ) -> LinearSolver:
        """For u in real numbers."""
        lam, mass, parts = self.lam, self.mass, self.layout.parts
        if parts == 2:
            lam, mass = lam.on_pairs(), mass and mass.on_pairs()
        sparsity = self.sparsity and self.sparsity.widened(self.width, parts)
        return choose_solver(lam, mass, sparsity, precondition, parts * len(self.u0), has_f)

    def dense(self) -> "System":
        """The same without sparse matrices."""
        size = len(self.u0)
        if common_block(size, self.lam, self.mass):
            return self
        lam, mass = self.lam.in_blocks(size, size), self.mass and self.mass.in_blocks(size, size)
        return dataclasses.replace(self, lam=lam, mass=mass)

    @property
    def is_finite(self) -> Array:
        numbers = (self.u0, *(matrix.data for matrix in (self.lam, self.mass) if matrix))
        return functools.reduce(operator.and_, (jnp.all(jnp.isfinite(x)) for x in numbers))


class Terms(Protocol):
    """The numbers of an equation."""

    @property
    def width(self) -> int:
        """The unknowns for each component of the state."""

    @property
    def mass(self) -> Any:
        """As the user gave it."""

    def system(self, field: Field) -> System:
        """The equivalent system."""

    def orders_and_range(self) -> tuple[Array, Array, Array]:
        """The orders as a vector, and the lowest and highest value that a fit may give each."""


class Lag(NamedTuple):
    delays: Array
    history: UserFunction | None  # None if it is constant


class TracedProblem(eqx.Module):
    """An equation with its functions read, so that it is nothing but arrays and their structure."""

    terms: Terms
    field: Field
    schedule: Schedule
    order: UserFunction | None = None  # alpha as a function of t, in place of that in `terms`
    lag: Lag | None = None
    sparsity: Sparsity | None = None
    precondition: UserFunction | None = None  # of a shift and a state
    noise: Diffusion | None = None

    @property
    def adaptive_feature(self) -> str | None:
        """The name of something in it that only the adaptive method can do."""
        reads_signal = self.field.f is not None and self.field.f.traced.program.calls("read_signal")
        features = {
            "a Signal": reads_signal,
            "jumps": self.schedule.jumps,
            "events": self.schedule.time_events or self.schedule.state_events,
            "delays": self.lag,
            "a varying order": self.order is not None,
        }
        return next((name for name, present in features.items() if present), None)

    @property
    def has_large_sparse_matrix(self) -> bool:
        leaves = jax.tree.leaves(self.terms, is_leaf=lambda node: isinstance(node, Sparse))
        return any(isinstance(x, Sparse) and x.size > LARGEST_SPARSE for x in leaves)

    @property
    def unknowns(self) -> int:
        return self.field.layout.size * self.terms.width

    @property
    def work(self) -> int:
        """Of one reading of lam y + f, in rough nanoseconds, as a power of two."""
        contents = () if self.field.f is None else self.field.f.traced.program.contents()
        sizes = (getattr(kind, "size", 0) + 8 for _, kinds in contents for kind in kinds)
        numbers = sum(np.size(leaf) for leaf in jax.tree.leaves((self.terms, self.field)))
        return 1 << (100 + 30 * self.unknowns + numbers + sum(sizes)).bit_length()

    def system(self) -> System:
        return dataclasses.replace(
            self.terms.system(self.field), sparsity=self.sparsity, noise=self.noise
        )


class Equation(eqx.Module):
    """Whatever `solve` accepts."""

    if TYPE_CHECKING:

        @property
        def args(self) -> Any:
            """What its functions receive."""

    @abc.abstractmethod
    def snapshot(self) -> TracedProblem:
        """The equation, with whatever its functions read at this moment."""


def check_differentiable(tree: Any) -> None:
    """Refuse a derivative through any of the user's functions in `tree` that has none."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserFunction)):
        if isinstance(leaf, UserFunction):
            leaf.check_differentiable()


class GroupedField(eqx.Module):
    """The user's f, read from the head of each group and added to its entries in given shares."""

    field: Callable[..., Array]
    shares: Array  # (groups or 1, width)

    def __call__(self, t: Array, u: Array) -> Array:
        return jnp.ravel(self.field(t, u[:: self.shares.shape[1]])[:, None] * self.shares)


def check_equation(problem: Any, name: str = "problem") -> None:
    if not isinstance(problem, Equation):
        raise TypeError(
            f"{name} must come from jfde.Problem, jfde.multiterm or jfde.delayed, not {problem!r}."
        )
