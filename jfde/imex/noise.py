"""Noise, as a shift of the solution: u = v + Z.

Z is the stochastic convolution, which solves D^alpha Z = -damping Z + g dW/dt, where the damping is
that on the diagonal of `lam`. Its distribution is all but exact on any steps. What is left for v
has no white noise in it, and is an equation for the usual scheme:

    D^alpha v = lam v + f(t, v + Z) + (lam + damping) Z

If g does not depend on the state, Z comes from one FFT. Otherwise each step gives Z at the next.

All feedback other than the damping acts on Z only from step to step, and so misses what Z does
within one. Its gain is the spectral radius of that feedback over a step, and must be small.

With time counted in steps, the kernel of Z is t^(alpha - 1) E_(alpha, alpha)(-z t^alpha).

A step's first draw is its increment of W, which acts through the kernel's mean over each step.
Its second stands for what those means miss, nearly all of which is in the step itself. That is the
hybrid scheme of Bennedsen, Lunde and Pakkanen, with the damping inside the kernel.

For two components with different kernels on one Brownian motion, what the means miss is only partly
the same. So the second draw of each is mixed from a few, to give the right correlations.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jfde.equations.noise import Diffusion
from jfde.equations.result import Status
from jfde.equations.system import System
from jfde.imex.history import StepExponentials, exponentials_for
from jfde.imex.instability import Failure
from jfde.imex.march import Marching, after_block, block_at, block_rows, stepping
from jfde.imex.mesh import Mesh
from jfde.imex.window import AdamsMoulton, Force, Grid
from jfde.linalg.matrices import Map, Matrix, diagonal_of, irregular
from jfde.numerics.convolution import Convolution, joined
from jfde.numerics.quadrature import gamma, hyperbola, legendre
from jfde.support.machine import real_dtype, roundoff
from jfde.support.progress import Monitor

_MOST_GAIN = 0.2  # on average; the variance is then off by up to a tenth
_UNSTABLE_GAIN = 2.0  # at any time
_SAMPLES = 256  # times at which the gain is measured
_NEAR = 16  # lags whose variance the second draw makes up for
_POINTS = 4  # Gauss's, for each of those lags
_TERMS = 28  # of the kernel's power series, which reach rounding level up to z = 1
_MOST_DRAWS = 8  # what the means miss is so alike that so many span it for any orders
_PANELS = 96  # of the first step, in log t


class _Tables(NamedTuple):
    """Each turns the kernel's Laplace transform at the `nodes` into values, as their real part."""

    nodes: np.ndarray
    means: np.ndarray  # over the first lags
    samples: np.ndarray  # at Gauss's points within those, from lag 1 on
    weights: np.ndarray  # of the exponentials that give the means from lag 1 on


@functools.cache
def _tables(steps: int, roundoff: float) -> _Tables:
    nodes, weights = (x / (2 * steps) for x in hyperbola(math.log10(2 * steps)))

    def means(lags: np.ndarray) -> np.ndarray:
        starts = np.where(lags[:, None] > 0, np.exp(np.outer(lags, nodes)), 0)
        return weights / nodes * (np.exp(np.outer(lags + 1, nodes)) - starts)

    inside = (np.arange(1, _NEAR)[:, None] + legendre(_POINTS)[0])[..., None]
    lags = np.unique(np.geomspace(1, steps, 12 * steps.bit_length()).round())
    decay = np.exp(-np.outer(lags - 1, exponentials_for(steps - 1).rates))
    fitted = np.linalg.pinv(decay, rcond=max(1e-9, 100 * roundoff)) @ means(lags)
    return _Tables(nodes, means(np.arange(_NEAR)), weights * np.exp(inside * nodes), fitted)


class NoiseKernel(eqx.Module):
    """What the two draws of a step add to Z, for g = 1. The last axis has one entry or d."""

    terms: StepExponentials = eqx.field(static=True)
    own: Array  # (2, ...): at the end of their own step
    weights: Array  # (exponentials, ...): of the first draw, from the end of the next step on

    def __init__(self, alpha: Array, damping: Array, h: Array, steps: int, is_seen: Array) -> None:
        """Only an unknown that `is_seen` needs the second draw. A helper is integrated again."""
        self.terms = exponentials_for(steps)
        tables = _tables(2 ** max(steps, 256).bit_length(), roundoff())
        alpha, z = jnp.broadcast_arrays(alpha, damping * h**alpha)
        transform = 1 / (jnp.exp(np.log(tables.nodes)[:, None] * alpha) + z)
        means, scale = (tables.means @ transform).real, h ** (alpha - 0.5)
        is_seen &= alpha > 0.5
        missed = _missed_variance(tables, jnp.where(alpha > 0.5, alpha, 1), z, means)
        second = jnp.where(
            is_seen & (missed > roundoff() ** 1.5),
            jnp.sqrt(jnp.maximum(missed, roundoff() ** 2)),
            0,
        )
        self.own = scale * jnp.stack(jnp.broadcast_arrays(means[0], second))
        self.weights = scale * (tables.weights @ transform).real


def _missed_variance(tables: _Tables, alpha: Array, z: Array, means: Array) -> Array:
    """The integral of the kernel's square, less that of its means. Up to z = 1, a power series
    gives the first step's; beyond that, the whole integral scales as a power of z."""
    mild, powers = jnp.where(z < 1, z, 1), alpha * np.arange(1, _TERMS + 1)[:, None]
    factors = jnp.cumprod(jnp.where(np.arange(_TERMS)[:, None], -mild, 1), axis=0)
    terms = factors / gamma(powers + 1)
    slopes = terms * (powers - 1)
    first = jnp.sum(slopes[:, None] * slopes / (powers[:, None] + powers - 1), axis=(0, 1))
    samples = (tables.samples @ (1 / (jnp.exp(np.log(tables.nodes)[:, None] * alpha) + mild))).real
    weights = legendre(_POINTS)[1]
    later = weights @ samples
    missed = first + jnp.sum(weights @ (samples - later[:, None]) ** 2, axis=0)
    whole = missed + jnp.sum(terms, axis=0) ** 2 + jnp.sum(later**2, axis=0)
    stiff = whole * jnp.where(z < 1, 1, z) ** (1 / alpha - 2) - jnp.sum(means**2, axis=0)
    return jnp.where(z < 1, missed, stiff)


def mixing(alpha: Array, z: Array) -> Array:
    """The weights of the draws, as (draws, components), with columns of length one."""
    left = _unit(_remainders(alpha, z))
    count, rows = min(len(alpha), _MOST_DRAWS), []
    for k in range(count):  # Gram-Schmidt, with pivots only if it cannot take every column
        pivot = k if count == len(alpha) else jnp.argmax(jnp.sum(left**2, axis=0))
        direction = _unit(left[:, pivot])
        rows.append(direction @ left)
        left -= direction[:, None] * rows[-1]
    weights = jnp.stack(rows)
    return _unit(weights.at[0].add(jnp.all(weights == 0, axis=0)))


def _unit(columns: Array) -> Array:
    """Zero where they are too short to have a direction."""
    squares = jnp.sum(columns**2, axis=0)
    is_long = squares > 100 * roundoff()
    return jnp.where(is_long, columns * lax.rsqrt(jnp.where(is_long, squares, 1)), 0)


def _remainders(alpha: Array, z: Array) -> Array:
    """Each kernel less its mean over the first step, at the points of a quadrature and times the
    roots of its weights. The points crowd towards 0, where a stiff or rough kernel lies."""
    deepest = -np.log(np.finfo(real_dtype()).tiny) / 2
    edges = np.sinh(np.linspace(0, np.arcsinh(2 * deepest), _PANELS + 1)) / 2
    logs, widths = -(edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None]
    nodes, weights = hyperbola(0)
    weights = weights * np.exp(nodes)
    powers = jnp.exp(np.log(nodes)[:, None] * alpha)
    mittag_leffler = lax.map(
        lambda x: (weights @ (1 / (powers + x))).real, z * jnp.exp(alpha * logs)
    )
    values = np.sqrt(widths) * jnp.exp((alpha - 0.5) * logs) * mittag_leffler
    values /= lax.stop_gradient(jnp.max(abs(values), axis=0))
    constant = np.sqrt(widths * np.exp(logs))
    return values - constant * jnp.sum(constant * values, axis=0) / np.sum(constant**2)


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
        later = kernel.terms.decay(lax.optimization_barrier(kernel.weights), steps)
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


class _NoiseState(NamedTuple):
    auxiliary: Array
    now: Array  # at the start of the present equal step, which the graded start may cut up
    ahead: Array  # at its end


def driven_march(grid: Grid, driver: Driver, monitor: Monitor) -> tuple[Array, Array]:
    """v at all nodes, and both parts of Z at the equal steps."""
    mesh, u0 = grid.mesh, grid.system.u0
    count = math.ceil((mesh.nodes - 1) / mesh.block)

    def advance(carry: tuple[Marching, _NoiseState], row: tuple[Any, ...]) -> tuple[Any, Any]:
        monitor.poll_and_report(row[0], count, mesh.block)
        return _next_block(grid, driver, *carry, row[1:])

    zeros = jnp.zeros((2, len(u0)), u0.dtype)
    rest = _NoiseState(jnp.zeros((len(driver.kernel.weights), len(u0)), u0.dtype), zeros, zeros)
    rows = (np.arange(count), *block_rows(mesh, count))
    found = lax.scan(advance, (Marching.start(grid), rest), rows)[1]
    vs, zs = (x.reshape(-1, *x.shape[2:])[: mesh.nodes - 1] for x in found)
    return joined(u0[None], vs), mesh.on_steps(joined(zeros[None], zs))


def _force(force: Force, remainder: Remainder, context: tuple[Any, Array], v: Array) -> Array:
    return remainder.with_force(lambda u: force(context[0], u), v, context[1])


def _next_block(
    grid: Grid, driver: Driver, marching: Marching, shift: _NoiseState, row: tuple[Any, ...]
) -> tuple[Any, tuple[Array, Array]]:
    block, ends = block_at(grid, marching, row)
    contexts, held = block.contexts, jnp.tile(shift.ahead, (len(ends), 1, 1))
    force = Partial(_force, block.force, driver.remainder)
    block = dataclasses.replace(block, force=force, contexts=(contexts, held))
    first, take_step = stepping(block)

    def step(carry: tuple[Any, _NoiseState], own: tuple[Any, ...]) -> tuple[Any, Array]:
        (state, shift), (context, start, end) = carry, own
        index = jnp.floor(start).astype(np.int32)
        shift = lax.cond(
            start == index, lambda: _after_increment(driver, shift, index, state.y), lambda: shift
        )
        z = jnp.where(nearest_step(end) > index, shift.ahead, shift.now)
        return (take_step(state, (context, z)), shift), z

    (last, shift), zs = lax.scan(
        step, (first, shift), (contexts, jnp.append(row[1], ends[:-1]), ends)
    )
    block = dataclasses.replace(block, contexts=(contexts, zs))
    return (after_block(grid, marching, row, block, last.queue), shift), (last.queue, zs)


def _after_increment(driver: Driver, old: _NoiseState, step: Array, v: Array) -> _NoiseState:
    kernel, kicks = driver.kernel, driver.kicks(step, driver.draws[step], v + old.ahead.sum(axis=0))
    ahead = (kernel.own * kicks).at[0].add(jnp.sum(kernel.weights * old.auxiliary, axis=0))
    auxiliary = np.exp(-kernel.terms.rates)[:, None] * old.auxiliary + kicks[0]
    return _NoiseState(auxiliary, old.ahead, ahead)


def too_stiff_or_rough(method: AdamsMoulton, mesh: Mesh, driver: Driver, us: Array) -> Failure:
    """`us` are the values at the equal steps."""
    steps = np.unique(np.linspace(1, mesh.steps, _SAMPLES).round().astype(int))
    scale = _response(method, driver)
    gains = jax.vmap(lambda k, u: _gain(driver, scale, driver.t0 + k * driver.h, u))(
        steps, us[steps]
    )
    gains = jnp.where(jnp.isfinite(gains), gains, 0)
    is_stiff = (jnp.mean(gains) > _MOST_GAIN) | (jnp.max(gains) > _UNSTABLE_GAIN)
    lost = jnp.argmin(jnp.append(jnp.all(jnp.isfinite(us), axis=1), False))
    g = driver.noise(driver.t0 + (lost - 1) * driver.h, us[lost - 1, :: driver.system.width])
    g = driver.system.forcing(abs(g).reshape(len(g), -1).max(axis=1))
    causes = {
        Status.INFINITE_VARIANCE: (lost < len(us)) & jnp.any(driver.is_too_rough & (g > 0)),
        Status.STIFF_NOISE: is_stiff,
        Status.F_NOT_FINITE: (lost < len(us)) & ~jnp.all(jnp.isfinite(g)),
    }
    code = jnp.select(list(causes.values()), list(causes), 0)
    step = jnp.where(
        code == Status.STIFF_NOISE, jnp.asarray(steps)[jnp.argmax(gains > _MOST_GAIN)], lost
    )
    return Failure(code, mesh.node_before(step - 1.0) + 1)


def _response(method: AdamsMoulton, driver: Driver) -> Array:
    """Of each unknown to f over a step: to a slow one, or to one that flips at every step if that
    is more. Strong damping tames the first. Extrapolation enlarges the second."""
    alpha, damping = driver.system.alpha, driver.remainder.damping / driver.masses
    weights = method.weights(alpha, driver.h)
    slow = weights.scale / (1 + weights.scale * damping / 2)
    flips = abs(weights.f_new - weights.f_now + weights.f_old)
    flips /= 1 + alpha + (weights.lam_new - weights.lam_now) * damping
    return jnp.maximum(slow, flips) / abs(driver.masses)


def _gain(driver: Driver, scale: Array, t: Array, u: Array) -> Array:
    of_f, x = jax.linearize(lambda u: driver.system.f(t, u), u)[1], irregular(u.shape) + 0 * u
    sizes, turns = [], 1 if len(u) == 1 else 2 * driver.system.width + 2
    for _ in range(turns):
        sizes.append(jnp.max(abs(x)))
        x = scale * (of_f(x) + driver.remainder(x))
    # The first two turns are left out, as they show the units of the components.
    skipped = min(2, turns - 1)
    return (jnp.max(abs(x)) / sizes[skipped]) ** (1 / (turns - skipped))
