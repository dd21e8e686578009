"""The discrete equations of a window of equal steps. Every engine solves these and nothing else.

The derivative is split at the start of each step into a local part and a history, and the local
part is inverted. With g = lam y + f, step k of the fractional Adams-Moulton scheme (3.8) reads

    M (y[k+1] - y[k] + history term) = h^alpha (b0 g[k+1] + b1 g[k]) + source

The weights b0 and b1 integrate an interpolant of g of degree p. The IMEX scheme (3.14) replaces
f[k+1] by f[k] or by 2 f[k] - f[k-1]. The source holds the paper's correction terms, if any.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.equations.system import System
from jfde.imex.history import Coefficients, History, Past
from jfde.imex.mesh import Mesh
from jfde.linalg.direct import Pencil
from jfde.linalg.jacobians import Sparsity
from jfde.linalg.matrices import Map, Matrix, as_real, from_real, times
from jfde.linalg.solver import LinearSolver
from jfde.numerics import layers
from jfde.numerics.convolution import Convolution, joined
from jfde.numerics.quadrature import gamma_of_order
from jfde.tracing.layer_indicators import LayerIndicators, layer_indicators
from jfde.tracing.traced import PartiallyEvaluated
from jfde.tracing.transforms import when

_LARGE_CHANGE = 0.1  # of the largest unknown; Newton's method is trusted with a smaller one
Force = Callable[[Any, Array], Array]
"""f at one node, from that node's context (what f needs of its time) and its value."""


class StepWeights(NamedTuple):
    """The factors on the right-hand side of step k, each with one entry per order."""

    scale: Array  # h^alpha, of the correction terms
    lam_new: Array  # of lam y[k + 1]
    lam_now: Array  # of lam y[k]
    f_new: Array  # of f[k + 1]; zero in an IMEX method
    f_now: Array  # of f[k]
    f_old: Array  # of f[k - 1]


@dataclasses.dataclass(frozen=True)
class AdamsMoulton:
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


class ImplicitStep(NamedTuple):
    """M (u - y) = scale (lam u + force(u))."""

    force: Partial
    y: Array
    scale: Array


class Branch(eqx.Module):
    """Keeps the implicit steps of FAMM on the root that belongs to the solution."""

    solver: LinearSolver
    layer_indicators: LayerIndicators
    alpha: Array
    t: Array  # at which those are read

    def corrected(self, step: ImplicitStep, is_first: Array, iterate: Map, root: Array) -> Array:
        """`root`, or where that is in doubt, the one that the solution reaches. The first step
        always is, since it may hold the whole initial layer. Both are in real numbers."""
        layer = self._layer(step)
        change = jnp.max(abs(root - layer.u))
        is_doubtful = ~(change <= _LARGE_CHANGE * jnp.max(abs(layer.u)) * ~is_first)
        is_doubtful = (is_doubtful | layer.is_leapt(layer.u, root)) & jnp.all(jnp.isfinite(layer.u))

        def followed() -> Array:
            found = layers.follow(layer, is_doubtful)
            guess = jnp.where(found.is_complete, layer.u + found.change, jnp.nan)
            return jnp.where(found.has_begun, iterate(guess), root)

        return when(is_doubtful, followed, root)

    def _layer(self, step: ImplicitStep) -> layers.Layer:
        is_complex, u = jnp.iscomplexobj(step.y), as_real(step.y)
        alpha, scale = (
            jnp.repeat(x, 1 + (is_complex and len(x) > 1)) for x in (self.alpha, step.scale)
        )
        return layers.Layer(
            self.solver,
            lambda x: as_real(step.force(from_real(x, is_complex))),
            None
            if self.layer_indicators.is_polynomial
            else lambda x: self.layer_indicators(self.t, x),
            u,
            alpha,
            scale,
        )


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

    method: AdamsMoulton = eqx.field(static=True)
    size: int = eqx.field(static=True)
    lam: Matrix
    mass: Matrix | None
    sparsity: Sparsity | None
    history: History
    kernel: Coefficients
    convolve: Convolution  # with `kernel.within`
    branch: Branch | None  # if a step may have several roots

    def __init__(
        self,
        method: AdamsMoulton,
        system: System,
        history: History,
        longest: int,
        branch: Branch | None,
    ) -> None:
        self.branch = branch
        self.method, self.size, self.history = method, len(system.u0), history
        self.lam, self.mass = system.lam, system.mass
        self.sparsity = system.sparsity and system.sparsity.widened(system.width, 1)
        self.kernel = history.coefficients(longest)
        self.convolve = Convolution(self.kernel.within, jnp.isrealobj(system.u0))

    def weighed(self, vectors: Array) -> Array:
        """The product with the mass matrix."""
        return times(self.mass, vectors)

    def kernel_for(self, steps: int) -> Coefficients:
        """The kernel of a shorter run."""
        return jax.tree.map(lambda table: table[:steps], self.kernel)


class Window(eqx.Module):
    """The equations for the values at the ends of the next steps, given the past.

    M (increment + history term) = weights . (lam y, f) + source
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
        """The source less the history term, which an iteration need compute only once."""
        kernel = self.scheme.kernel_for(len(self.source))
        return self.source - self.scheme.weighed(self.scheme.history.term(self.past, kernel))

    def forcing(self, ys: Array) -> Array:
        """The terms in f."""
        weights = self.stepper.weights
        fs = joined(self.past.fs, self.f_values(ys))
        explicit = weights.f_now * fs[1:-1] + weights.f_old * fs[:-2]
        return explicit + weights.f_new * fs[2:] if self.scheme.method.implicit_in_f else explicit

    def balance(self, ys: Array, forcing: Array, known: Array) -> tuple[Array, Array]:
        """The residual, and the size of the terms that cancel in it."""
        weights = self.stepper.weights
        values = jnp.concatenate([self.past.ys[-1:], ys])
        memory = self.scheme.weighed(self.scheme.convolve(jnp.diff(values, axis=0)))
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

    def f_values(self, ys: Array) -> Array:
        """f at the last `len(ys)` nodes."""
        contexts = jax.tree.map(lambda rows: rows[-len(ys) :], self.contexts)
        return jax.vmap(self.force)(contexts, ys)

    def past_after(self, ys: Array) -> Past:
        """The past that the solution `ys` leaves to the next window."""
        return self.scheme.history.extend(self.past, ys, self.f_values(ys[-2:]))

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


class Grid(eqx.Module):
    """Everything about a solve that is known before its first step."""

    system: System
    mesh: Mesh = eqx.field(static=True)
    t0: Array
    span: Array
    force: PartiallyEvaluated
    layer_indicators: (
        LayerIndicators | None
    )  # of u in real numbers; None if f is linear, or noise makes all rough
    scheme: Scheme
    weights: StepWeights  # with a leading axis over the levels

    def __init__(
        self, system: System, mesh: Mesh, method: AdamsMoulton, t0: Array, t1: Array, longest: int
    ) -> None:
        self.system, self.mesh, self.t0, self.span = system, mesh, t0, t1 - t0
        self.force = PartiallyEvaluated(system.f, t0, system.u0)
        history = History(system.alpha, method.p, mesh.steps + longest)
        self.layer_indicators = _layer_indicators(system, t0) if system.noise is None else None
        branch = None
        if method.implicit_in_f and self.layer_indicators is not None:
            own = (system.linear_solver(), self.layer_indicators, system.alpha, (t0 + t1) / 2)
            branch = Branch(*lax.stop_gradient(own))
        self.scheme = Scheme(method, system, history, longest, branch)
        steps = self.step_size(np.arange(len(mesh.sizes)))[:, None]
        weights = method.weights(system.alpha, steps)
        if mesh.levels:
            # The first-order rule damps any layer that is thinner still than the finest level.
            finest = (np.arange(len(steps)) == 0)[:, None]
            damped = dataclasses.replace(method, p=0).weights(system.alpha, steps[0])
            weights = jax.tree.map(lambda a, b: jnp.where(finest, a, b), damped, weights)
        self.weights = weights

    def stepper(self, level: Array | int, factors: Array | None = None) -> Stepper:
        weights = jax.tree.map(lambda table: table[level], self.weights)
        return Stepper(weights, self.system.lam, self.scheme, factors)

    def step_size(self, level: Array | np.ndarray | int) -> Array:
        return self.span / self.mesh.steps * jnp.asarray(self.mesh.sizes)[level]

    def time(self, position: Array | np.ndarray | float) -> Array:
        return self.t0 + self.span * (position / self.mesh.steps)

    def initial_past(self) -> Past:
        """The past at t0. A graded mesh reads f just after t0, where f may be singular."""
        t = self.time(self.mesh.sizes[0]) if self.mesh.levels else self.t0
        u0 = self.system.u0
        return self.scheme.history.at_rest(u0, self.force(t, u0))

    def contexts(self, times: Array) -> tuple[Array, ...]:
        """What f needs to know of each of these times."""
        return jax.vmap(self.force.context)(times)

    def window(self, stepper: Stepper, past: Past, contexts: Any, steps: int) -> Window:
        """The equations of so many steps, without a source."""
        source = jnp.zeros((steps, len(self.system.u0)), self.system.u0.dtype)
        return Window(
            self.scheme,
            stepper,
            past,
            Partial(PartiallyEvaluated.given, self.force),
            contexts,
            source,
        )


def _layer_indicators(system: System, t: Array) -> LayerIndicators | None:
    def f(t: Array, x: Array) -> Array:
        return system.f(t, from_real(x, jnp.iscomplexobj(system.u0)))

    return lax.stop_gradient(layer_indicators(f, t, as_real(system.u0)))
