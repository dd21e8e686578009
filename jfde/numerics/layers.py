"""Layers that are thinner than a step: seeing that a step leaps one, and following one to its end.

An implicit step solves M x = h^alpha F(u + x) for the change x. That can have many roots, and at a
small order no step is short enough to leave only one: h = 1e-20 still has h^0.1 = 0.01. The root
that belongs to the solution is the one that it reaches as h grows from zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.matrices import times
from jfde.linalg.solver import LinearSolver
from jfde.linalg.vectors import Map, irregular
from jfde.support.batching import select
from jfde.support.precision import roundoff

# Looking for a leap
_MOST_ZEROS = 8  # in one call; those inside f come first, and a field shows a layer at any point
_SHARPNESS = 8.0  # of the bend of F at a zero over that beside it; a square root has 6.1

# Following a layer
_FIRST_CHANGE = 0.05  # of the state and of Newton's matrix, over the first stage
_LONGEST_STRIDE = math.log(2)  # in the logarithm of h^alpha
_SHORTEST_STRIDE = 1e-30  # a solution that needs less has ceased to exist
_STRIDE_GROWTH = 1.5
_MOST_GAIN = 1.7  # of a mode over a stage; with those strides, none can pass its pole unseen
_MOST_DRIFT = 0.25  # of Newton's matrix over a stage, and of a second correction over the first
_FIRST_TRIES, _MOST_STAGES = 8, 2000


def first_leap(rate: Callable[[Array, Array], Array], levels: Array, us: Array) -> Array:
    """The first i at which the way from us[i] to us[i + 1] leaps a pole or a thin layer, or else
    len(us). `rate(i, u)` is F on that way, and `levels` has a row for each state."""
    ahead = jnp.sign(levels[:-1]) * jnp.sign(levels[1:]) < 0

    def visit(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ahead, _, visited = search
        row = jnp.argmax(jnp.any(ahead, axis=1))
        column = jnp.argmax(ahead[row])
        before, after = levels[row, column], levels[row + 1, column]
        leaps = _hides_layer(
            lambda u: rate(row, u), us[row], us[row + 1], before / (before - after)
        )
        return ahead.at[row, column].set(False), jnp.where(leaps, row, len(us)), visited + 1

    def unfinished(search: tuple[Array, Array, Array]) -> Array:
        return jnp.any(search[0]) & (search[1] == len(us)) & (search[2] < _MOST_ZEROS)

    return lax.while_loop(unfinished, visit, (ahead, jnp.asarray(len(us), int), jnp.int32(0)))[1]


def _hides_layer(rate: Map, start: Array, end: Array, share: Array) -> Array:
    """Whether F, at that share of the way, is unlike F beside it, and either lies outside its
    values at the ends or stops the motion. A plain jump or kink of F does neither."""
    zero = start + share * (end - start)
    # A component is put exactly on its zero. Any other level stays just short of it, where a
    # removable singularity such as that of x / (1 - exp(-x)) is not yet rounding noise.
    zero = jnp.where(abs(zero) < 8 * roundoff() * abs(start), 0, zero)
    zero += roundoff() ** 0.7 * abs(zero) * jnp.sign(start - zero)
    far, near = select(share < 0.5, (end, start), (start, end))
    way = zero + np.linspace(0, 1, 4)[:, None] * (far - zero)
    rounded = far * (1 + 1024 * roundoff() * irregular(far.shape))
    at_zero, *beside, at_far, at_rounded, at_near = jax.vmap(rate)(jnp.vstack([way, rounded, near]))
    noise = abs(at_rounded - at_far) + roundoff() ** 0.2 * abs(at_far)
    bends = abs(jnp.diff(jnp.stack([at_zero, *beside, at_far]), 2, axis=0))
    stands_out = abs(2 * at_zero - at_near - at_far) > 2 * abs(at_far - at_near) + noise
    heading = jnp.sign(end - start)
    stops = (share < 0.5) & (heading * at_zero <= 0) & (heading * at_far > 0)
    is_sharp = bends[0] > _SHARPNESS * bends[1] + noise
    return jnp.any(is_sharp & (stands_out | stops))


def spectral_radius(operator: Map, guess: Array) -> tuple[Array, Array]:
    """An estimate from three turns of the power method, and a better guess. Unlike a norm, it
    does not depend on the units of the components."""

    def turn(vector: Array, _: None) -> tuple[Array, Array]:
        image = operator(vector)
        size = jnp.max(abs(image))
        return image / jnp.where(size > 0, size, 1), size

    vector, sizes = lax.scan(turn, guess, length=3)
    return jnp.sqrt(sizes[1] * sizes[2]), jnp.nan_to_num(vector)


class Layer(NamedTuple):
    """M x = scale (lam (u + x) + force(u + x)), where `scale` is h^alpha."""

    solver: LinearSolver
    force: Map
    levels: Map | None  # of a state, unless `force` is a polynomial
    u: Array
    alpha: Array
    scale: Array

    def rate(self, u: Array) -> Array:
        return self.solver.lam(u) + self.force(u)

    def is_leapt(self, start: Array, end: Array) -> Array:
        """Whether the way between two states leaps a pole or a thin layer."""
        if self.levels is None:
            return jnp.array(False)
        ends = jnp.stack([start, end])
        return first_leap(lambda _, u: self.rate(u), jax.vmap(self.levels)(ends), ends) == 0


class Followed(NamedTuple):
    """How far a layer was followed."""

    change: Array
    position: Array  # the logarithm of h^alpha over its final value, for the largest order
    stride: Array  # in that, to try next
    mode: Array  # the one that grows fastest
    stages: Array  # tried
    has_begun: Array  # it cannot where the state jumps at once, as a constraint may make it

    @property
    def is_complete(self) -> Array:
        return self.has_begun & (self.position == 0)


def follow(layer: Layer, wanted: Array) -> Followed:
    """The root that the solution reaches, roughly.

    With theta = t^alpha, the equation for a constant F has the same solution as

        s M x + (1 - s) M theta dx/dtheta = theta F(u + x),    s = sin(pi alpha) / (pi alpha),

    and the two are one equation at order 1 and towards order 0. Linearly implicit Euler steps on
    it are a continuation in theta, which the second term carries past folds, as the memory carries
    the solution through an ignition. On such continuation see Kelley and Keyes, SIAM J. Numer.
    Anal. 35 (1998), 508.
    """
    layer = layer._replace(alpha=jnp.maximum(layer.alpha, 1e-3))

    def unfinished(state: Followed) -> Array:
        limit = jnp.where(state.has_begun, _MOST_STAGES, _FIRST_TRIES)
        is_hopeful = (state.stages < limit) & (state.stride > _SHORTEST_STRIDE)
        return wanted & ~state.is_complete & is_hopeful

    zeros, no = jnp.zeros_like(layer.u), jnp.array(False)
    first = Followed(zeros, _first_position(layer), jnp.inf + zeros[0], zeros, jnp.int32(0), no)
    return lax.while_loop(unfinished, lambda state: _stage(layer, state), first)


def _first_position(layer: Layer) -> Array:
    rate, slope = jax.jvp(layer.rate, (layer.u,), (irregular(layer.u.shape) + 0 * layer.u,))
    speeds = jnp.stack([abs(slope), abs(rate) / jnp.max(abs(layer.u))])
    speeds = layer.scale * jnp.where(jnp.isfinite(speeds), speeds, 0)
    logs = jnp.log(_FIRST_CHANGE / speeds) * jnp.max(layer.alpha) / layer.alpha
    return jnp.minimum(jnp.min(logs), 0)


def _stage(layer: Layer, old: Followed) -> Followed:
    position = old.position + jnp.where(old.has_begun, old.stride, 0)
    change, mode, is_safe = _euler_step(layer, old, position)
    longer = jnp.minimum(_STRIDE_GROWTH * old.stride, jnp.minimum(_LONGEST_STRIDE, -position))
    taken = Followed(change, position, longer, mode, old.stages + 1, jnp.array(True))
    again = old._replace(
        position=jnp.where(old.has_begun, old.position, 1.5 * old.position - 3),
        stride=old.stride / 3,
        stages=old.stages + 1,
    )
    return select(is_safe, taken, again)


def _euler_step(layer: Layer, old: Followed, position: Array) -> tuple[Array, Array, Array]:
    """The change up to `position`, the mode that grows fastest, and whether the step is safe."""
    solver, shares = layer.solver, layer.alpha / jnp.max(layer.alpha)
    elastic = jnp.sinc(layer.alpha)
    shift = elastic - (1 - elastic) / jnp.expm1(-shares * old.stride)
    scale, start = layer.scale * jnp.exp(shares * position) / shift, layer.u + old.change
    of_start = jax.linearize(layer.force, start)[1]
    solve = solver.inverse(of_start, scale)

    def correct(step: Array, _: None) -> tuple[Array, Array]:
        own = times(solver.mass, elastic / shift * old.change + step)
        correction = solve(scale * layer.rate(start + step) - own)
        return step + correction, jnp.max(abs(correction))

    step, sizes = lax.scan(correct, jnp.zeros_like(start), length=2)
    end = start + step
    of_end = jax.linearize(layer.force, end)[1]

    def measured(is_drift: Array, guess: Array) -> tuple[Array, Array]:
        def source(x: Array) -> Array:
            drift = jnp.nan_to_num(scale * (of_end(x) - of_start(x)), posinf=0, neginf=0)
            return jnp.where(is_drift, drift, times(solver.mass, x))

        return spectral_radius(lambda x: solve(source(x)), guess)

    generic = irregular(start.shape) + 0 * start
    guesses = (np.array([False, True]), jnp.stack([old.mode + generic / 8, generic]))
    (gain, drift), (mode, _) = lax.map(lambda row: measured(*row), guesses)
    rounding = 64 * roundoff() * jnp.max(abs(layer.u) + abs(old.change))
    is_safe = (sizes[1] <= _MOST_DRIFT * sizes[0] + rounding) & jnp.all(
        jnp.isfinite(layer.rate(end))
    )
    is_safe &= (gain <= _MOST_GAIN) & (drift <= _MOST_DRIFT)
    return old.change + step, mode, is_safe & ~layer.is_leapt(start, end)
