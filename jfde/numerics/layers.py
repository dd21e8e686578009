"""Layers that are thinner than a step: seeing that a step leaps one, and following one to its end.

An implicit step solves M x = h^alpha F(u + x) for the change x. That can have many roots, and at a
small order no step is short enough to leave only one: h = 1e-20 still has h^0.1 = 0.01. The root
that belongs to the solution is the one that it reaches as h grows from zero.

A forcing that is singular at t0 makes such a layer too. Up to a time h, one like t^(q - 1)
delivers a share (h / t)^q of what it does up to t. For small q no step is short enough, and solves
on different steps agree on the same wrong answer. `measure_singularity` estimates q and that share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.matrices import Map, irregular, times
from jfde.linalg.solver import LinearSolver
from jfde.support.machine import roundoff
from jfde.tracing.transforms import select

# Looking for a leap
_MOST_ZEROS = 8  # in one call; those inside f come first, and a field shows a layer at any point
_CLEAR = 64.0  # times the gap to a zero, the least distance at which F counts as beside it
_SHARPNESS = 8.0  # of the bend of F at a zero over that beside it; a square root has 6.1
_DEEP_SHARPNESS = 2.0  # where F itself is far from its value at the end; a parabola has 1
# Following a layer
_FIRST_CHANGE = 0.05  # of the state and of Newton's matrix, over the first stride
_FIRST_STRIDE = 1e6  # from theta = 0, in effect
_SHORTEST_STRIDE = 1e-30  # a solution that needs less has ceased to exist
_MOST_GROWTH = 3.5  # of h^alpha over the shift of Newton's matrix, from one stride to the next
_MOST_DRIFT = 0.25  # of Newton's matrix over a stride, and of a second correction over the first
_FIRST_TRIES, _MOST_STRIDES = 8, 4000
_RATE_RATIO = 8.0  # between the terms of the rough memory; ten of them span nine decades
_RATES = np.r_[1.5 * _RATE_RATIO ** np.arange(10), np.inf][:, None]  # per unit of log t
_LEAST_ORDER = 0.2  # of the memory; a smaller one would need a far wider range of rates
_RATIO = 256.0  # of the two times from which the power is measured


def find_leap(rhs: Callable[[Array, Array], Array], indicators: Array, us: Array) -> Array:
    """An i at which the way from us[i] to us[i + 1] leaps a pole or a thin layer, or else
    len(us). `rhs(i, u)` is F on that way, and `indicators` has a row for each state."""
    ahead = jnp.sign(indicators[:-1]) * jnp.sign(indicators[1:]) < 0

    def visit(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ahead, _, visited = search
        column = jnp.argmax(jnp.any(ahead, axis=0))  # so that a ringing component hides no pole
        row = jnp.argmax(ahead[:, column])
        before, after = indicators[row, column], indicators[row + 1, column]
        leaps = _hides_layer(lambda u: rhs(row, u), us[row], us[row + 1], before / (before - after))
        return ahead.at[row, column].set(False), jnp.where(leaps, row, len(us)), visited + 1

    def unfinished(search: tuple[Array, Array, Array]) -> Array:
        return jnp.any(search[0]) & (search[1] == len(us)) & (search[2] < _MOST_ZEROS)

    return lax.while_loop(unfinished, visit, (ahead, jnp.asarray(len(us), int), jnp.int32(0)))[1]


def _hides_layer(rhs: Map, start: Array, end: Array, share: Array) -> Array:
    """Whether F, at that share of the way, is unlike F beside it, and either lies outside its
    values at the ends or stops the motion; a plain jump or kink of F does neither. Or whether F
    has the other sign there than at both ends, so that the way passes two equilibria."""
    zero = start + share * (end - start)
    # A component is put exactly on its zero. Any other indicator stays just short of it, where a
    # removable singularity such as that of x / (1 - exp(-x)) is not yet rounding noise.
    zero = jnp.where(abs(zero) < 8 * roundoff() * abs(start), 0, zero)
    gap = roundoff() ** 0.7 * abs(zero)
    zero += gap * jnp.sign(start - zero)
    # Ends that lie inside the layer are moved out of it, which matters in float32.
    stretch = jnp.maximum(_CLEAR * jnp.nanmin(gap / abs(end - start)), 1)
    start, end = (
        jnp.where(stretch > 1, zero + side * stretch * (end - start), x)
        for side, x in ((-1, start), (1, end))
    )
    far, near = select(share < 0.5, (end, start), (start, end))
    way = zero + np.linspace(0, 1, 4)[:, None] * (far - zero)
    rounded = far * (1 + 1024 * roundoff() * irregular(far.shape))
    passes = (zero == 0) | (len(zero) == 1)
    alone = jnp.where(passes, jnp.stack([start, end]), zero)  # with the other components held
    values = jax.vmap(rhs)(jnp.vstack([way, rounded, near, alone]))
    (at_zero, *beside, at_far, at_rounded, at_near), at_alone = values[:-2], values[-2:]
    noise = abs(at_rounded - at_far) + roundoff() ** 0.2 * abs(at_far)
    bends = abs(jnp.diff(jnp.stack([at_zero, *beside, at_far]), 2, axis=0))
    stands_out = abs(2 * at_zero - at_near - at_far) > 2 * abs(at_far - at_near) + noise
    heading = jnp.sign(end - start)
    stops = (share < 0.5) & (heading * at_zero <= 0) & (heading * at_far > 0)
    is_deep = abs(at_zero - at_far) > abs(at_far) / 4
    is_sharp = bends[0] > jnp.where(is_deep, _DEEP_SHARPNESS, _SHARPNESS) * bends[1] + noise
    turns_twice = passes & jnp.all(jnp.sign(at_alone) * at_zero < -noise, axis=0)
    return jnp.any(is_sharp & (stands_out | stops) | turns_twice)


def without_seeds(correction: Array, is_absent: Array) -> Array:
    """Pivoting mixes the rows of a solve, and its rounding must not seed an absent species."""
    is_rounding = abs(correction) < 1024 * roundoff() * jnp.max(abs(correction))
    return jnp.where(is_absent & is_rounding, 0, correction)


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
    indicators: Map | None  # of a state, unless `force` is a polynomial
    u: Array
    alpha: Array
    scale: Array
    bias: Array | float = 1.0  # on the order of the rough memory

    def rhs(self, u: Array) -> Array:
        return self.solver.lam(u) + self.force(u)

    def is_leapt(self, start: Array, end: Array) -> Array:
        """Whether the way between two states leaps a pole or a thin layer."""
        if self.indicators is None:
            return jnp.array(False)
        ends = jnp.stack([start, end])
        return find_leap(lambda _, u: self.rhs(u), jax.vmap(self.indicators)(ends), ends) == 0


class Followed(NamedTuple):
    """How far a layer was followed."""

    change: Array
    speeds: Array  # those of the change, each smoothed at one of the rates of the memory
    position: Array  # the logarithm of h^alpha over its final value, for the largest order
    stride: Array  # in that, to try next
    mode: Array  # the one that grows fastest
    tries: Array  # tried
    has_begun: Array  # it cannot where the state jumps at once, as a constraint may make it

    @property
    def is_complete(self) -> Array:
        return self.has_begun & (self.position == 0)

    @property
    def goes_on(self) -> Array:
        """Whether the solution still exists, as far as it was followed."""
        return self.stride > _SHORTEST_STRIDE


def follow(layer: Layer, wanted: Array) -> Followed:
    """The root that the solution reaches, roughly, by continuation in theta = t^alpha.

    On a logarithmic clock, t^alpha D^alpha x is x itself plus a fading memory of its speed
    v = dx / d(log theta). So the equation is close to

        s M x + (1 - s) M (sum of p_j v_j) = theta F(u + x),    s = sin(pi alpha) / (pi alpha),

    where each v_j is v smoothed at a rate of its own, and the p_j sum to one. That is exact at
    order 1 and towards order 0. The memory carries its linearly implicit Euler steps past a fold,
    as it carries the solution through an ignition.
    """
    layer = layer._replace(alpha=jnp.maximum(layer.alpha, 1e-3))

    def unfinished(state: Followed) -> Array:
        limit = jnp.where(state.has_begun, _MOST_STRIDES, _FIRST_TRIES)
        return wanted & ~state.is_complete & (state.tries < limit) & state.goes_on

    zeros, stride = jnp.zeros_like(layer.u), jnp.full((), _FIRST_STRIDE, layer.u.dtype)
    speeds, position = jnp.zeros((len(_RATES), len(zeros))), _first_position(layer)
    first = Followed(zeros, speeds, position, stride, zeros, jnp.int32(0), jnp.array(False))
    return lax.while_loop(unfinished, lambda state: _next_stride(layer, state), first)


def _first_position(layer: Layer) -> Array:
    rate, slope = jax.jvp(layer.rhs, (layer.u,), (irregular(layer.u.shape) + 0 * layer.u,))
    speeds = jnp.stack([abs(slope), abs(rate) / jnp.max(abs(layer.u))])
    speeds = layer.scale * jnp.where(jnp.isfinite(speeds), speeds, 0)
    logs = jnp.log(_FIRST_CHANGE / speeds) * jnp.max(layer.alpha) / layer.alpha
    return jnp.minimum(jnp.min(logs), 0)


def _next_stride(layer: Layer, old: Followed) -> Followed:
    """The state after one more try at a stride."""
    position = old.position + jnp.where(old.has_begun, old.stride, 0)
    paces = layer.alpha / jnp.max(layer.alpha)  # at which each theta moves with the position
    order = jnp.minimum(layer.bias * layer.alpha, 1)
    elastic, shares = jnp.sinc(order), _shares(order)
    per_step = -1 / jnp.expm1(-paces * old.stride)  # from a change to a speed
    uptake = 1 / (1 + order / (_RATES * paces * old.stride))
    kept = (1 - uptake) * old.speeds
    shift = elastic + (1 - elastic) * per_step * jnp.sum(shares * uptake, axis=0)
    load = elastic * old.change + (1 - elastic) * jnp.sum(shares * kept, axis=0)
    step, (gain, mode), is_safe = _euler_step(
        layer, old, layer.scale * jnp.exp(paces * position) / shift, load / shift
    )
    # A mode with the gain 1 / (1 - z) may go only half the way to its pole at z = 1. Both a later
    # position and a longer stride raise z, so each gets the root of that allowance.
    growth = jnp.sqrt(1 + 1 / jnp.maximum(2 * (gain - 1), 1 / (_MOST_GROWTH - 1)))
    stride = jnp.minimum(growth * old.stride, jnp.minimum(jnp.log(growth), -position))
    speeds = kept + uptake * per_step * step
    taken = Followed(old.change + step, speeds, position, stride, mode, old.tries, jnp.array(True))
    again = old._replace(
        position=jnp.where(old.has_begun, old.position, 1.5 * old.position - 3),
        stride=old.stride / jnp.where(old.has_begun, 3, 1),
    )
    return select(is_safe, taken, again)._replace(tries=old.tries + 1)


def _shares(alpha: Array) -> Array:
    """The p_j. They fall as the power alpha - 1 of the rate, and the last takes what is left."""
    left = _RATE_RATIO ** (np.arange(len(_RATES))[:, None] * (jnp.maximum(alpha, _LEAST_ORDER) - 1))
    return -jnp.diff(left, axis=0, append=0)


def _euler_step(layer: Layer, old: Followed, scale: Array, load: Array) -> tuple[Array, Any, Array]:
    """The root of M (step + load) = scale F; the gain of the mode that grows fastest, with that
    mode; and whether the step is safe."""
    mass, start = layer.solver.mass, layer.u + old.change
    of_start = jax.linearize(layer.force, start)[1]
    solve = layer.solver.inverse(of_start, scale)

    def correct(step: Array, _: None) -> tuple[Array, Array]:
        residual = scale * layer.rhs(start + step) - times(mass, step + load)
        correction = without_seeds(solve(residual), (residual == 0) & (start + step == 0))
        return step + correction, abs(correction)

    step, sizes = lax.scan(correct, jnp.zeros_like(start), length=2)
    end = start + step
    of_end = jax.linearize(layer.force, end)[1]

    present = (start != 0) | (end != 0)  # an absent species has no seed to grow from

    def measured(is_drift: Array, guess: Array) -> tuple[Array, Array]:
        def source(x: Array) -> Array:
            drift = jnp.nan_to_num(scale * (of_end(x) - of_start(x)), posinf=0, neginf=0)
            return jnp.where(is_drift, drift, times(mass, x))

        return spectral_radius(lambda x: present * solve(source(x)), present * guess)

    generic = irregular(start.shape) + 0 * start
    guesses = (np.array([False, True]), jnp.stack([old.mode + generic / 8, generic]))
    (gain, drift), (mode, _) = lax.map(lambda row: measured(*row), guesses)
    negligible = 1e-4 * abs(end) + 64 * roundoff() * jnp.max(abs(layer.u) + abs(old.change))
    is_safe = jnp.all(sizes[1] <= _MOST_DRIFT * jnp.max(sizes[0]) + negligible)
    is_safe &= (drift <= _MOST_DRIFT) & jnp.isfinite(gain + jnp.sum(layer.rhs(end)))
    return step, (gain, mode), is_safe & ~layer.is_leapt(start, end)


class Singularity(NamedTuple):
    """Each entry is for one component."""

    offset: Array  # the earliest time after t0 at which f was read
    power: Array  # q, which is 1 where f is bounded
    share: Array  # of the solution at the first output that comes from before `offset`
    size: Array  # of that solution, roughly

    def offset_for(self, share: Array) -> Array:
        """The time up to which no component gains more than `share`."""
        return self.offset * jnp.min((share / self.share) ** (1 / self.power))

    def exceeds(self, rtol: Array | float, atol: Array | float) -> Array:
        return (self.share * self.size > rtol * self.size + atol).any()


def measure_singularity(
    f: Callable[[Array], Array], t0: Array, u0: Array, alpha: Array, finest: Array, first: Array
) -> Singularity:
    """`f` is a function of t alone; `finest` is the shortest step, `first` the first output."""
    offset = jnp.maximum(finest, 16 * roundoff() * abs(t0))
    offsets = jnp.append(offset * np.array([1, _RATIO]), first)
    loads = offsets[:, None] * abs(jax.vmap(f)(t0 + offsets))
    power = jnp.log(loads[1] / loads[0]) / np.log(_RATIO)
    singular = (power < 0.99) & (loads[1] > 0) & jnp.isfinite(loads[0]) & (offsets[1] < first)
    whole = jnp.fmax(jnp.fmax(loads[2], loads[0]), abs(u0) * first ** (1 - alpha))
    power = jnp.where(singular, jnp.maximum(power, 1e-3), 1)
    share = jnp.where(singular, (1 - power) * loads[0] / whole, 0)
    return Singularity(offset, power, share, whole * first ** (alpha - 1) / power)
