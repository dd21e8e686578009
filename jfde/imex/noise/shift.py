"""The shift Z at the equal steps, and the equation that it leaves for v."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.noise import Diffusion
from jfde.equations.system import System
from jfde.imex.noise.kernel import NoiseKernel
from jfde.imex.noise.mixing import mixing
from jfde.imex.scheme.convolution import Convolution, joined
from jfde.linalg.matrices import Matrix, diagonal_of
from jfde.linalg.vectors import Map


def nearest_step(positions: Array) -> Array:
    """Between steps Z is held and not interpolated, which would lose some of its variance."""
    return jnp.floor(positions + 0.49).astype(np.int32)


class Remainder(eqx.Module):
    """lam + damping, which acts on Z as a forcing of v."""

    lam: Matrix
    damping: Array  # times the mass

    def __call__(self, z: Array) -> Array:
        return self.lam(z) + self.damping * z

    def with_force(self, f: Map, v: Array, shift: Array) -> Array:
        """The whole forcing of v. `shift` holds the parts of Z from the first draws and from the
        latest second one. That part is gone within a step, so f is averaged over both its signs."""
        return (f(v + shift[0] + shift[1]) + f(v + shift[0] - shift[1])) / 2 + self(shift[0])


class Driver(eqx.Module):
    """A system's noise on equal steps."""

    system: System
    noise: Diffusion
    t0: Array
    h: Array
    masses: Array  # M is elementwise
    remainder: Remainder
    kernel: NoiseKernel
    weights: Array  # of a step's further draws in the second one of each component
    draws: Array

    def __init__(self, system: System, t0: Array, t1: Array, steps: int) -> None:
        assert system.noise is not None
        self.system, self.noise, self.t0, self.h = system, system.noise, t0, (t1 - t0) / steps
        size, width = len(system.u0), system.width
        self.masses = jnp.ones(1) if system.mass is None else diagonal_of(system.mass, size)
        rates = -(diagonal_of(system.lam, size) / self.masses).real
        damping = jnp.where(rates >= 0, rates, 0)
        self.remainder = Remainder(system.lam, damping * self.masses)
        is_seen = jnp.asarray(np.arange(size if width > 1 else 1) % width == 0)
        self.kernel = NoiseKernel(system.alpha, damping, self.h, steps, is_seen)
        alpha, z = (
            x[::width] for x in jnp.broadcast_arrays(system.alpha, damping * self.h**system.alpha)
        )
        differ = len(alpha) > 1 and len(system.noise.shape) == 2
        self.weights = mixing(jnp.maximum(alpha, 0.5), z) if differ else jnp.ones((1, 1))
        self.draws = system.noise.draws(steps, 1 + len(self.weights))

    def kicks(self, step: Array, draws: Array, u: Array) -> Array:
        """g times the two draws, for a step that starts from `u`, as Ito's integral has it."""
        own = self.noise.kicks(self.t0 + step * self.h, u[:: self.system.width], draws)
        own = jnp.stack([own[0], jnp.sum(self.weights * own[1:], axis=0)])
        kicks = (self.system.forcing(own) / self.masses).astype(u.dtype)
        return jnp.where(self.is_too_rough & (kicks != 0), jnp.nan, kicks)

    @property
    def is_too_rough(self) -> Array:
        """The components whose variance would be infinite."""
        is_head = np.arange(len(self.system.u0)) % self.system.width == 0
        return is_head & (self.system.alpha <= 0.5)

    def convolved(self) -> Array:
        """Both parts of Z at t0 and after each step, if the noise does not depend on the state."""
        steps, u0, kernel = len(self.draws), self.system.u0, self.kernel
        kicks = jax.vmap(self.kicks, (0, 0, None))(jnp.arange(steps), self.draws, u0)
        is_finite = jnp.isfinite(kicks[:, 0])
        # For a constant order, XLA would spend seconds on folding this table.
        later = kernel.modes.decay(lax.optimization_barrier(kernel.weights), steps)
        spread = Convolution(later, jnp.isrealobj(u0))(jnp.where(is_finite, kicks[:, 0], 0))
        shift = kernel.own * kicks + jnp.pad(spread[:-1, None], ((1, 0), (0, 1), (0, 0)))
        return joined(jnp.zeros_like(shift[:1]), shift)

    def system_for(self, shift: Array) -> System:
        f = _Shifted(self.system.f, self.remainder, shift, self.t0, self.h)
        return dataclasses.replace(self.system, f=f)


class _Shifted(eqx.Module):
    f: Callable[..., Array]
    remainder: Remainder
    shift: Array
    t0: Array
    h: Array

    def __call__(self, t: Array, v: Array) -> Array:
        z = self.shift[nearest_step((t - self.t0) / self.h)]
        return self.remainder.with_force(functools.partial(self.f, t), v, z)
