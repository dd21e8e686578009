"""An oracle for nonlinear equations, in NumPy, that shares no code and no idea with the solvers.

It solves the integral form, y = y0 + J^alpha f, by collocation with product integration over the
whole past (Brunner, Collocation Methods for Volterra Integral and Related Functional Equations,
2004, chapter 6). Its steps resolve every layer, however early, so it never has to choose a root.
An imaginary part of 1e-30 in an order or a parameter gives the derivative in it.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.special import gamma, roots_jacobi, roots_legendre

TINY = 1e-30
UNIT = 1e-250  # of time, so that a layer at 1e-500 is still within the range of a float
NODES = np.r_[(roots_jacobi(5, 1, 0)[0] + 1) / 2, 1]
POWERS = np.arange(len(NODES))
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
TO_START = TO_POWERS[0]
POINTS, WEIGHTS = (np.array(roots_legendre(9)) + [[1], [0]]) / 2
TO_POINTS = WEIGHTS[:, None] * np.vander(POINTS, len(NODES), increasing=True) @ TO_POWERS
FROM_END = np.linalg.inv(np.vander(NODES - 1, increasing=True))
MOST_ATTEMPTS = 6000


class GaveUp(Exception):
    """The oracle has no answer."""


@dataclasses.dataclass
class Equation:
    """D^alpha y = coupling y + f(t, y), where f takes a row for each time."""

    f: Callable
    alpha: np.ndarray  # one for each component, up to 1
    y0: np.ndarray
    bounds: tuple = (-np.inf, np.inf)  # that the solution is known to keep
    coupling: sp.spmatrix | None = None  # if there is one, f acts on each component alone


def _integrals(alpha, x):
    """J^alpha of each power of x, from 0."""
    factors = gamma(POWERS + 1) / gamma(POWERS + 1 + alpha)
    return factors * x[..., None] ** POWERS * x[..., None] ** alpha


class _Past:
    """f on every step so far. Each step knows how long ago it ended, which no rounding blurs."""

    def __init__(self, equation):
        self.orders = {alpha: equation.alpha == alpha for alpha in set(equation.alpha)}
        self.count, self.ago, self.lengths = 0, np.zeros(MOST_ATTEMPTS), np.zeros(MOST_ATTEMPTS)
        self.rates = np.zeros((MOST_ATTEMPTS, len(NODES), len(equation.y0)), equation.y0.dtype)

    def add(self, h, rates):
        self.ago[: self.count] += h
        self.lengths[self.count], self.rates[self.count] = h, rates
        self.count += 1

    def integral(self, h):
        """Its part of J^alpha f, at the nodes of a step of length h."""
        lengths, rates = self.lengths[: self.count], self.rates[: self.count]
        gaps = self.ago[: self.count] + h * NODES[:, None]
        logs = np.log(gaps[..., None] + lengths[:, None] * (1 - POINTS))
        sizes = np.log(lengths)[:, None] - logs
        logs += np.log(UNIT)
        near = np.nonzero(gaps < 0.7 * lengths)
        x, total = gaps[near] / lengths[near[1]], np.zeros(rates.shape[1:], rates.dtype)
        for alpha, own in self.orders.items():
            kernel = np.exp(alpha.real * logs + sizes)
            kernel = kernel * (1 + 1j * alpha.imag * logs) if alpha.imag else kernel
            weights = kernel @ TO_POINTS / gamma(alpha)
            exact = _integrals(alpha, 1 + x) @ TO_POWERS - _integrals(alpha, x) @ FROM_END
            weights[near] = exact * _power(lengths[near[1], None], alpha)
            total[:, own] = np.tensordot(weights, rates[..., own], 2)
        return total


def _power(h, alpha):
    return np.exp(alpha * (np.log(h) + np.log(UNIT)))


def _slopes(equation, times, ys):
    """The Jacobian of f at each node; with a coupling, its diagonal."""
    if equation.coupling is not None:
        return equation.f(times, ys.real + 1j * TINY).imag / TINY - _shift(equation, times, ys)
    moved = ys.real + 1j * TINY * np.eye(ys.shape[1])[:, None]
    slopes = equation.f(times, moved).imag / TINY - _shift(equation, times, ys)
    return slopes.transpose(1, 2, 0)


def _shift(equation, times, ys):
    """What an imaginary part of a parameter adds to those."""
    return np.imag(equation.f(times, ys.real)) / TINY if np.iscomplexobj(equation.y0) else 0


def _newton_matrix(equation, local, slopes):
    """A function that solves with it. `local` is (node, node, component)."""
    count, _, size = local.shape
    if equation.coupling is None:
        blocks = np.einsum("ijk,kl->ikjl", local, np.eye(size))
        blocks[np.arange(count), :, np.arange(count)] -= slopes
        matrix = blocks.reshape(count * size, -1)
        rows = abs(matrix).max(axis=1)
        return lambda right: np.linalg.solve(matrix / rows[:, None], right / rows)
    own = sp.kron(local[..., 0], sp.eye(size)) - sp.kron(sp.eye(count), equation.coupling)
    solve = splu((own - sp.diags(slopes.ravel())).tocsc()).solve
    return lambda right: solve(right.real) + (1j * solve(right.imag) if right.imag.any() else 0)


def _collocate(equation, local, known, times, ys, allowed):
    """The values and the rates at the nodes, and the Jacobian; None unless Newton is brisk."""
    for _ in range(7):
        slopes, rates = _slopes(equation, times, ys), np.einsum("ijk,jk->ik", local, ys - known)
        forces = equation.f(times, ys)
        forces = forces if equation.coupling is None else forces + ys @ equation.coupling.T
        if not (np.isfinite(slopes).all() and np.isfinite(forces).all()):
            return None
        solve = _newton_matrix(equation, local.real, slopes)
        change = solve((forces - rates).ravel()).reshape(ys.shape)
        ys = ys + change
        if np.any((ys.real < equation.bounds[0]) | (ys.real > equation.bounds[1])):
            return None
        # The derivatives feel an error in the values, so those must be as exact.
        most = 0.03 * allowed(ys)
        if np.all(_parts(change) <= most) and (np.isrealobj(ys) or np.all(abs(change) <= most[1])):
            return ys, np.einsum("ijk,jk->ik", local, ys - known), slopes[-1]
    return None


def _parts(ys):
    """The size of the values and of their derivatives, over the nodes."""
    return np.stack([abs(ys.real).max(axis=0), abs(ys.imag).max(axis=0) / TINY])


def _outruns(equation, h, slopes):
    """Whether a mode that grows, or rings on, is too fast for the step."""
    scale, order = _power(h, equation.alpha.real), equation.alpha.real.min()
    if equation.coupling is not None:
        return np.max(scale * slopes) > 1.5**order
    values = np.linalg.eigvals(scale[:, None] * slopes)
    return np.any((abs(np.angle(values)) < 0.51 * np.pi * order) & (abs(values) > 1.5**order))


def _first_step(equation, t, y, longest):
    """One over which f has no time to change."""
    with np.errstate(divide="ignore"):
        slopes = abs(_slopes(equation, np.array([[t]]), y[None])).max()
        slopes += 0 if equation.coupling is None else abs(equation.coupling).max()
        speed = abs(equation.f(np.array([[t]]), y[None])).max() / abs(y).max()
        logs = np.log(1e-3 / max(slopes, speed)) / equation.alpha.real.min() - np.log(UNIT)
    return np.exp(np.clip(logs, -650, np.log(1e-12 * longest)))


@np.errstate(all="ignore")
def solve(equation, ts, tolerance, dose=None):
    """The values at the rising times `ts`, and at the end of every step. A `dose` is a time and a
    jump."""
    past, base, y, t = _Past(equation), equation.y0, equation.y0, 0.0
    inverses = [np.linalg.inv(_integrals(alpha, NODES) @ TO_POWERS) for alpha in past.orders]
    inverse = sum(x[..., None] * own for x, own in zip(inverses, past.orders.values(), strict=True))
    ends, found, path, attempts = sorted({*ts, *(dose or ())[:1]}), {}, [y], 0
    h, since, peak = _first_step(equation, t, y, ends[0] / UNIT), 0.0, _parts(y[None])
    for end in ends:
        left = (end - t) / UNIT
        while left > 0:
            if (attempts := attempts + 1) == MOST_ATTEMPTS or h < 1e-300:
                raise GaveUp
            h = left if left < 1.01 * h else min(h, left / 2)
            # An error fades as the time since it was made, over the time that it lasted.
            share = min(tolerance * (1 + 1e-3 * left / (since + h)), 0.03 * tolerance**0.4)

            def allowed(ys, share=share, peak=peak):
                sizes = np.maximum(_parts(ys), 1e-4 * peak * [[1e-4], [1]])
                return share * sizes + 3e-13 * (peak + _parts(ys))[0] + 1e-40

            times = (t + UNIT * h * NODES)[:, None]
            local, known = inverse / _power(h, equation.alpha), base + past.integral(h)
            step = _collocate(equation, local, known, times, np.tile(y, (len(NODES), 1)), allowed)
            if step is None or _outruns(equation, h, step[2]):
                h *= 0.3 if since else 1e-6
                continue
            ys, rates, _ = step
            error = np.max(_parts((TO_START @ ys - y)[None]) / allowed(ys)) if since else 0.0
            if error <= 1:
                past.add(h, rates)
                y, t, since, left = ys[-1], t + UNIT * h, since + h, left - h
                peak = np.maximum(peak, _parts(ys))
                path.append(y)
            h *= np.clip(0.8 * (error + 1e-12) ** (-1 / len(NODES)), 0.2, 30)
        t = end
        if dose and end == dose[0]:
            base, y, since = base + dose[1], y + dose[1], 0.0
            h = _first_step(equation, t, y, t / UNIT)
        found[end] = y
    return np.array([found[t] for t in ts]), np.array(path)
