"""The discrete equations of a run of equal steps. Every engine solves these and nothing else."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jfde.equations.system import System
from jfde.imex.scheme.branch import Branch
from jfde.imex.scheme.convolution import Convolution, joined
from jfde.imex.scheme.history import History, Kernel, Past
from jfde.imex.scheme.methods import Method, StepWeights
from jfde.linalg.jacobians import Sparsity
from jfde.linalg.matrices import Matrix, times
from jfde.linalg.pencil import Pencil

Force = Callable[[Any, Array], Array]
"""f at one node, from that node's context (what f needs of its time) and its value."""


class Stepper(eqx.Module):
    """The part of the equations that depends on the step size."""

    weights: StepWeights
    pencil: Pencil  # M - lam_new lam
    factors: Array

    def __init__(
        self, weights: StepWeights, lam: Matrix, scheme: "Scheme", factors: Array | None = None
    ) -> None:
        self.weights = weights
        self.pencil = Pencil(jnp.ones(1), weights.lam_new, lam, scheme.mass, scheme.size)
        self.factors = self.pencil.factor() if factors is None else factors

    def solve(self, right: Array) -> Array:
        return self.pencil.solve(self.factors, right)


class Scheme(eqx.Module):
    """The part of the equations that every step shares."""

    method: Method = eqx.field(static=True)
    size: int = eqx.field(static=True)
    lam: Matrix
    mass: Matrix | None
    sparsity: Sparsity | None
    history: History
    kernel: Kernel
    memory: Convolution  # with `kernel.within`
    branch: Branch | None  # if a step may have several roots

    def __init__(
        self, method: Method, system: System, history: History, longest: int, branch: Branch | None
    ) -> None:
        self.branch = branch
        self.method, self.size, self.history = method, len(system.u0), history
        self.lam, self.mass = system.lam, system.mass
        self.sparsity = system.sparsity and system.sparsity.widened(system.width, 1)
        self.kernel = history.kernel(longest)
        self.memory = Convolution(self.kernel.within, jnp.isrealobj(system.u0))

    def weighed(self, vectors: Array) -> Array:
        """The product with the mass matrix."""
        return times(self.mass, vectors)

    def kernel_for(self, steps: int) -> Kernel:
        """The kernel of a shorter run."""
        return jax.tree.map(lambda table: table[:steps], self.kernel)


class Window(eqx.Module):
    """The equations for the values at the ends of the next steps, given the past.

    M (increment + history load) = weights . (lam y, f) + source
    """

    scheme: Scheme
    stepper: Stepper
    past: Past
    force: Force
    contexts: Any  # a pytree with one row per step
    source: Array  # (steps, d)

    def residual(self, ys: Array) -> Array:
        """Left side minus right side, for each step and component."""
        return self.balance(ys, self.forcing(ys), self.known())[0]

    def known(self) -> Array:
        """The source less the load of the past, which an iteration need compute only once."""
        kernel = self.scheme.kernel_for(len(self.source))
        return self.source - self.scheme.weighed(self.scheme.history.load(self.past, kernel))

    def forcing(self, ys: Array) -> Array:
        """The terms in f."""
        weights = self.stepper.weights
        fs = joined(self.past.fs, self.forces(ys))
        explicit = weights.f_now * fs[1:-1] + weights.f_old * fs[:-2]
        return explicit + weights.f_new * fs[2:] if self.scheme.method.implicit_in_f else explicit

    def balance(self, ys: Array, forcing: Array, known: Array) -> tuple[Array, Array]:
        """The residual, and the size of the terms that cancel in it."""
        weights = self.stepper.weights
        values = jnp.concatenate([self.past.ys[-1:], ys])
        memory = self.scheme.weighed(self.scheme.memory(jnp.diff(values, axis=0)))
        rates = self.scheme.lam(values)
        new, now = weights.lam_new * rates[1:], weights.lam_now * rates[:-1]
        size = abs(memory) + abs(known) + abs(new) + abs(forcing)
        return memory - known - new - now - forcing, size

    def linear_terms(self, values: Array) -> Array:
        """The terms in lam y, from the values at the start and at the end of every step."""
        weights, rates = self.stepper.weights, self.scheme.lam(values)
        return weights.lam_new * rates[1:] + weights.lam_now * rates[:-1]

    def standstill(self, y: Array) -> Array:
        """The terms in lam y of a step over which y stays as it is."""
        weights = self.stepper.weights
        return (weights.lam_new + weights.lam_now) * self.scheme.lam(y)

    def forces(self, ys: Array) -> Array:
        """f at the last `len(ys)` nodes."""
        contexts = jax.tree.map(lambda rows: rows[-len(ys) :], self.contexts)
        return jax.vmap(self.force)(contexts, ys)

    def past_after(self, ys: Array) -> Past:
        """The past that the solution `ys` leaves to the next window."""
        return self.scheme.history.extend(self.past, ys, self.forces(ys[-2:]))

    def linearised(self, ys: Array, source: Array) -> "Window":
        """The equations for a small change of the solution `ys` under a change of the source."""
        quiet = jax.tree.map(jnp.zeros_like, self.past)
        force = _Tangent(self.force)
        scheme = eqx.tree_at(lambda s: s.branch, self.scheme, None, is_leaf=lambda x: x is None)
        return Window(scheme, self.stepper, quiet, force, (self.contexts, ys), source)


class _Tangent(eqx.Module):
    force: Force

    def __call__(self, context: tuple[Any, Array], change: Array) -> Array:
        inner, y = context
        return jax.jvp(lambda y: self.force(inner, y), (y,), (change,))[1]
