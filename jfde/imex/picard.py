"""The paper's engine: Picard iteration over a window, with an epsilon-circulant inverse.

The equations of a window are T y - forcing(y) = constant, where T is a block lower-triangular
Toeplitz matrix. With epsilon times its entries wrapped round above the diagonal, T is circulant up
to a scaling, so an FFT inverts it: (5.3) and (5.4). A sweep is

    y <- y - (circulant inverse) residual

which leaves only the change in the forcing to correct next. After a round of sweeps the true
residual is taken afresh. The error of the circulant therefore only slows the iteration, and
convergence means that the equations hold.

On fine steps the first guess is the previous window, carried on as a polynomial. That saves half
the sweeps. Its residual needs no FFT, since the history term of each basis polynomial is known.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jfde.imex.window import Scheme, Stepper
from jfde.linalg.direct import Pencil
from jfde.linalg.matrices import Blocks
from jfde.numerics.convolution import Transform, fft_length
from jfde.support import inputs
from jfde.support.machine import roundoff

Map = Callable[[Array], Array]
_SWEEPS_PER_ROUND = 8  # at most; rounding errors add up in a residual that is only updated
PREDICTOR_DEGREE = 8  # more would magnify rounding over the next window
FEWEST_PREDICTED_STEPS = (
    2**15
)  # on fewer, a window is too long a share of the interval to be foreseen
_TRUSTED = 1e-3  # the size of the last terms, over that of the whole change


@dataclasses.dataclass(frozen=True)
class Picard:
    """The paper's engine: Picard iteration with FFT solves, parallel in time within a window.

    Args:
        tol: the residual allowed at each step, relative to the terms of its equation. The default
            follows the precision: 2e-12 in float64.
        max_iterations: the most sweeps over one window.
        epsilon: the weight of the wrapped-around entries of the circulant. It sets the gain of a
            sweep, not the accuracy. The default is the square root of the machine epsilon.
        window: the most steps that are solved at once. The default suits a CPU's cache.
    """

    tol: float | None = None
    max_iterations: int = 100
    epsilon: float | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "epsilon"):
            if getattr(self, name) is not None:
                value = inputs.positive(name, getattr(self, name))
                if value >= 1:
                    raise ValueError(f"{name} must be below 1, not {value}.")
                object.__setattr__(self, name, value)
        iterations = inputs.count("max_iterations", self.max_iterations)
        object.__setattr__(self, "max_iterations", iterations)
        if self.window is not None:
            object.__setattr__(self, "window", inputs.count("window", self.window))

    @property
    def circulant_epsilon(self) -> float:
        """`epsilon`, or its default for the working precision."""
        return self.epsilon or roundoff() ** 0.5


@dataclasses.dataclass(frozen=True)
class March:
    """Step by step, with the far history as a sum of exponentials. It needs no contraction."""


@dataclasses.dataclass(frozen=True)
class Engine:
    """What `engine=` asks for."""

    picard: Picard
    iterates: bool  # False for a march alone
    accepts_march: bool  # wherever Picard does not converge briskly, which is otherwise a failure


# More sweeps than these would cost more than a march.
AUTO = Engine(Picard(max_iterations=24), iterates=True, accepts_march=True)
MARCH = Engine(Picard(), iterates=False, accepts_march=True)


class Circulant(eqx.Module):
    """An inverse of the Toeplitz matrix that is good to `epsilon` times the window's growth."""

    transform: Transform
    damping: Array  # (steps, 1): epsilon^(k / length)
    inverse_symbol: Array  # (frequencies, groups, n, n)

    def __init__(self, scheme: Scheme, stepper: Stepper, epsilon: float) -> None:
        within, weights = scheme.kernel.within, stepper.weights
        self.transform = Transform(fft_length(len(within)), scheme.convolve.transform.real)
        length = self.transform.length
        self.damping = jnp.asarray(epsilon ** (np.arange(len(within))[:, None] / length))
        memory = self.transform.forward(self.damping * jnp.diff(within, axis=0, prepend=0))
        delay = np.exp((np.log(epsilon) - 2j * np.pi * np.arange(len(memory))[:, None]) / length)
        scale = weights.lam_new + weights.lam_now * delay
        self.inverse_symbol = Pencil(memory, scale, scheme.lam, scheme.mass, scheme.size).factor()

    def __call__(self, right_side: Array) -> Array:
        spectrum = self.transform.forward(self.damping * right_side)
        solution = self.transform.backward(Blocks(self.inverse_symbol)(spectrum))
        return solution[: len(right_side)] / self.damping

    def wraps_around(self, stepper: Stepper, like: Array) -> Array:
        """Whether the end of the window leaks into its first step, which has a known solution."""
        impulse = jnp.zeros_like(like).at[0].set(1)
        exact = stepper.solve(impulse[0])
        return ~(jnp.max(abs(self(impulse)[0] - exact)) <= 0.1 * jnp.max(abs(exact)))


class Equations(NamedTuple):
    """linear(y) - forcing(y) = constant."""

    residual: Callable[[Array, Array], tuple[Array, Array]]  # as `Window.balance`
    forcing: Map
    inverse: Map  # of `linear`, approximately


class Iterate(NamedTuple):
    ys: Array
    forcing: Array
    residual: Array
    largest: Array  # of the residual
    stalled: Array
    sweeps: Array


class _Round(NamedTuple):
    state: Iterate  # with the true residual
    enough: Array  # a largest residual that would pass at every step
    converged: Array


class Guess(NamedTuple):
    ys: Array
    forcing: Array
    residual: Array
    size: Array | None = None  # of the terms in each residual, if they are known to be about right


def picard(equations: Equations, guess: Guess, engine: Engine) -> tuple[Array, Array, Array]:
    """Iterate until every step's residual is small beside that step's own terms. Returns the
    values, whether it converged, and the sweeps."""
    no, zero = jnp.array(False), jnp.zeros(())
    first = Iterate(guess.ys, guess.forcing, guess.residual, jnp.max(abs(guess.residual)), no, zero)
    enough = zero if guess.size is None else jnp.min(_allowed(guess.size, guess.ys, engine)) / 2
    last = lax.while_loop(
        lambda done: ~done.converged & _is_hopeful(done.state, engine),
        lambda done: _next_round(equations, done, engine),
        _Round(first, enough, no),
    )
    return last.state.ys, last.converged, last.state.sweeps


def _allowed(size: Array, ys: Array, engine: Engine) -> Array:
    return (engine.picard.tol or roundoff() ** 0.75) * size + 4 * roundoff() * abs(ys)


def _next_round(equations: Equations, done: _Round, engine: Engine) -> _Round:
    start = done.state
    goal = jnp.maximum(done.enough, engine.picard.circulant_epsilon * start.largest)
    end = _sweep_until(equations, start, goal, engine)
    residual, size = equations.residual(end.ys, end.forcing)
    state = _after(start, end.ys, end.forcing, residual, end.sweeps)
    allowed = _allowed(size, end.ys, engine)
    converged = jnp.all(abs(residual) <= allowed)
    if not engine.accepts_march:
        # An FFT cannot resolve what has decayed below the rounding error of earlier values.
        floor = lax.cummax(jnp.max(allowed, axis=1))[:, None]
        converged |= state.stalled & jnp.all(abs(residual) <= floor)
    state = state._replace(stalled=state.stalled | (end.stalled & (end.largest > goal)))
    return _Round(state, jnp.min(allowed) / 4, converged & jnp.isfinite(state.largest))


def _sweep_until(equations: Equations, start: Iterate, goal: Array, engine: Engine) -> Iterate:
    def sweep(state: Iterate) -> Iterate:
        ys = state.ys - equations.inverse(state.residual)
        forcing = equations.forcing(ys)
        return _after(state, ys, forcing, state.forcing - forcing, state.sweeps + 1)

    def unfinished(state: Iterate) -> Array:
        taken = state.sweeps - start.sweeps
        short = (state.largest > goal) & (taken < _SWEEPS_PER_ROUND)
        return (taken == 0) | (short & _is_hopeful(state, engine))

    return lax.while_loop(unfinished, sweep, start)


def _is_hopeful(state: Iterate, engine: Engine) -> Array:
    """Picard often worsens before it converges, which only a march makes not worth waiting for."""
    gives_up = state.stalled & engine.accepts_march
    return jnp.isfinite(state.largest) & ~gives_up & (state.sweeps < engine.picard.max_iterations)


def _after(before: Iterate, ys: Array, forcing: Array, residual: Array, sweeps: Array) -> Iterate:
    largest = jnp.max(abs(residual))
    stalled = (sweeps > 1) & ~(largest < before.largest / 2)
    return Iterate(ys, forcing, residual, largest, stalled, sweeps)


@functools.cache
def _tables(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of a window to sample, the matrix from them to Chebyshev coefficients, and the change
    of each polynomial over the steps of the next window."""
    rows = np.round((length - 1) * (1 + chebyshev.chebpts2(PREDICTOR_DEGREE + 1)) / 2).astype(int)
    vandermonde = chebyshev.chebvander(2 * rows / (length - 1) - 1, PREDICTOR_DEGREE)
    ahead = (
        chebyshev.chebvander(1 + 2 * np.arange(1, length + 1) / (length - 1), PREDICTOR_DEGREE) - 1
    )
    return rows, np.linalg.inv(vandermonde)[1:], ahead[:, 1:]


class Forecast(eqx.Module):
    change: Array  # since the end of the last window, at each step
    memory: Array  # the terms of the equations in those increments


class Predictor(eqx.Module):
    memories: Array  # (steps, degree, orders)

    def __init__(self, scheme: Scheme) -> None:
        within = scheme.kernel.within
        increments = np.diff(_tables(len(within))[2], axis=0, prepend=0)
        columns = scheme.convolve.each(jnp.asarray(increments, within.dtype))
        self.memories = columns.real

    def coefficients(self, ys: Array) -> Array:
        """Those of a solved window, or zeros where its series would diverge over the next."""
        rows, fit, ahead = _tables(len(ys))
        coefficients = jnp.sum(fit[:, :, None] * (ys[rows] - ys[-1]), axis=1)
        terms = abs(coefficients) * ahead[-1][:, None]
        return jnp.where(terms[-1] + terms[-2] < _TRUSTED * (terms[0] + terms[1]), coefficients, 0)

    def forecast(self, coefficients: Array) -> Forecast:
        ahead = _tables(len(self.memories))[2]
        change = sum(ahead[:, k, None] * row for k, row in enumerate(coefficients))
        memory = sum(self.memories[:, k] * row for k, row in enumerate(coefficients))
        return Forecast(jnp.asarray(change), jnp.asarray(memory))
