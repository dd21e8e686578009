"""The growth guard, which keeps steps short enough for the modes that the equation does not damp.

Radau IIA damps whatever it steps over. That is right for a stiff decay, but it would hide growth
from a tiny amplitude, or a fast oscillation, from the error estimate and from a second solve too.

An eigenvalue lambda of the Jacobian gives the mode exp(s t) with s^alpha = lambda, if
|arg lambda| < alpha pi, and the mode grows if |arg lambda| < alpha pi / 2 (Matignon, 1996).
`GrowthGuard` bounds h |s| for those. Eigenvalues do not tell growth with several orders, delays
or coefficients that vary, and a large system has none to hand. There `PerturbationGuard` also
solves the linearised equation from a start of size one, and has the steps resolve that too.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.linalg.direct import eigenvalues
from jfde.linalg.matrices import Blocks, irregular, times
from jfde.linalg.solver import LARGE
from jfde.radau.dynamics import Dynamics
from jfde.radau.errors import SAFETY, SolvedStep, sizes_over_step, top_coefficient
from jfde.radau.events import Cut
from jfde.radau.memory import advance_auxiliary
from jfde.radau.newton import solve_linearised
from jfde.tracing.transforms import when

_LOOSEST = 1e-5  # the tolerance beyond which growing modes are resolved no more coarsely
_FORGOTTEN = 40.0  # e-folds, after which a mode is below rounding
_NEUTRAL = 1e-7  # the cosine of arg s up to which a mode is an undamped oscillation, and no growth
_ROUGHEST = 0.03  # the perturbation's error estimate, however little a step counts
_FLOOR, _LARGE_FLOOR = 1e-3, 0.1  # of its largest entry; a rough field is near zero somewhere
_FADED = 1e-6  # of its peak, below which it is no longer followed in relative terms
_PATIENCE = 24  # steps that it may hold back without growing, before it must let them double
_GROWN = 1.05  # its peak over that of the run of steps before
_RESEEDINGS = 8  # at most, where the equation may have changed


class GrowthFound(NamedTuple):
    """What the guard makes of a trial step."""

    longest: Array  # the step that would resolve every growing mode
    error: Array  # of the perturbation, in units of what is allowed
    increments: Array | None  # of the perturbation


class GrowthGuard(eqx.Module):
    """The interface, as it acts where the eigenvalues are all that there is to know."""

    def init(self, dynamics: Dynamics) -> Any:
        """This part of the loop's state."""
        return None

    def inspect(self, own: Any, solved: SolvedStep, fails_unweighted: Array) -> GrowthFound:
        return GrowthFound(_longest_step(solved, fails_unweighted), jnp.zeros(()), None)

    def after(
        self, own: Any, dynamics: Dynamics, found: GrowthFound, cut: Cut, kept: Array, error: Array
    ) -> Any:
        """The state after a step, which counts if it is `kept`. `error` is its largest."""
        return own

    def at_restart(self, own: Any, dynamics: Dynamics, t: Array, restarts: Array) -> Any:
        return own


class Perturbation(NamedTuple):
    """A solution of the linearised equation."""

    u: Array
    auxiliary: Array
    past: Any
    seeded: Array  # the time at which it was last renewed
    peak: Array  # since then
    least_step: Array  # that it may ask for
    first_h: Array  # the length of the first step after the restart
    held_back: Array  # steps, in the present run of them
    peaks: Array  # over the run before, and over this one


class PerturbationGuard(GrowthGuard):
    """An oscillation that does not grow is let go after a while, since stepping over it is what an
    implicit method is for."""

    def init(self, dynamics: Dynamics) -> Perturbation:
        size, settings, zero = len(dynamics.u0), dynamics.settings, jnp.zeros(())
        u = irregular((size,)) + 0 * dynamics.u0  # so that it is sharded alike
        auxiliary = jnp.zeros((size, len(settings.scheme.exponentials.rates)))
        past = dynamics.delays.init(settings.steps_for_delays, dynamics.tableau, size)
        t0 = dynamics.interval.t0
        return Perturbation(
            u, auxiliary, past, t0, zero + 1, zero, zero, jnp.int32(0), jnp.zeros(2)
        )

    def inspect(
        self, own: Perturbation, solved: SolvedStep, fails_unweighted: Array
    ) -> GrowthFound:
        stages, resolution = solved.stages, _resolution(solved)
        weighted = resolution / solved.tolerance.weight
        allowed = jnp.minimum(weighted, _ROUGHEST)
        accuracy = resolution if stages.dynamics.solver.is_dense else allowed / 2
        increments = _perturbed(own, solved, accuracy)
        error = _error_of(
            own, solved, increments, jnp.where(stages.span.is_first, weighted, allowed)
        )
        return GrowthFound(_longest_step(solved, fails_unweighted), error, increments)

    def after(
        self,
        own: Perturbation,
        dynamics: Dynamics,
        found: GrowthFound,
        cut: Cut,
        kept: Array,
        error: Array,
    ) -> Perturbation:
        assert found.increments is not None
        step = cut.polynomial._replace(start=own.u, increments=cut.shortened(found.increments))
        u = jnp.where(kept, own.u + step.increments[-1], own.u)
        auxiliary = advance_auxiliary(cut.table, own.auxiliary, step.increments)
        is_limiting = (found.error >= error) & (error > 0.01)
        size, count = jnp.max(abs(u)), own.held_back + (kept & is_limiting)
        peaks, is_over = own.peaks.at[1].max(size), count >= _PATIENCE
        gives_way = is_over & (peaks[1] < _GROWN * peaks[0])
        return own._replace(
            u=u,
            auxiliary=jnp.where(kept, auxiliary, own.auxiliary),
            past=dynamics.delays.record_step(own.past, step, kept),
            peak=jnp.maximum(own.peak, size),
            least_step=jnp.where(
                gives_way, 2 * jnp.maximum(own.least_step, step.length), own.least_step
            ),
            first_h=jnp.where(kept & (step.t_local == 0), step.length, own.first_h),
            held_back=jnp.where(is_over, 0, count),
            peaks=jnp.where(is_over, jnp.stack([peaks[1], size]), peaks),
        )

    def at_restart(
        self, own: Perturbation, dynamics: Dynamics, t: Array, restarts: Array
    ) -> Perturbation:
        """A new seed puts back the modes that have died out, in case they now grow."""
        seeds = restarts & (t - own.seeded >= dynamics.interval.length / _RESEEDINGS)
        size = jnp.maximum(jnp.max(abs(own.u)), _FLOOR * own.peak)
        return own._replace(
            u=own.u + jnp.where(seeds, size, 0) * irregular(own.u.shape, 1),
            seeded=jnp.where(seeds, t, own.seeded),
            least_step=jnp.where(seeds, 0, own.least_step),
        )


def guard_for(dynamics: Dynamics) -> GrowthGuard:
    is_enough = not dynamics.settings.check or _eigenvalues_tell_all(dynamics)
    return GrowthGuard() if is_enough else PerturbationGuard()


def _eigenvalues_tell_all(dynamics: Dynamics) -> bool:
    size, is_plain = len(dynamics.u0), dynamics.delays.lags is None and dynamics.mass is None
    if not (is_plain and dynamics.solver.is_dense):
        return False
    is_frozen = dynamics.memory.is_one_power and not dynamics.f.depends_on_time
    return size == 1 or (is_frozen and _has_eigenvalues(size, size))


def _has_eigenvalues(rows: int, size: int) -> bool:
    """Blocks of two rows have a closed form. On an accelerator, larger ones would stall a step."""
    return rows <= 2 or (size <= LARGE and jax.default_backend() == "cpu")


def _resolution(solved: SolvedStep) -> Array:
    """The relative error estimate that a growing mode may have. It falls with the tolerance factor,
    so that the global check sees what is left."""
    rtol, atol = solved.stages.dynamics.tolerance
    tolerance = jnp.minimum(jnp.where(rtol > 0, rtol, atol), _LOOSEST)
    return tolerance**0.5 * solved.tolerance.factor**0.75


def _longest_step(solved: SolvedStep, fails_unweighted: Array) -> Array:
    """The step at which each lasting mode has the estimate `_resolution`."""
    stages, solver, count = solved.stages, solved.inverse.solver, len(solved.increments)
    jacobian = solver.jacobian(solved.inverse.factored)
    is_known = isinstance(jacobian, Blocks) and _has_eigenvalues(jacobian.n, solver.size)
    if not is_known or solver.mass is not None:
        return jnp.array(jnp.inf)
    assert isinstance(jacobian, Blocks)
    # An oscillation that the first step after a restart misses never shows again.
    is_missed, h = fails_unweighted & stages.span.is_first, stages.span.h
    slowest = jnp.where(
        is_missed, -_FORGOTTEN / solved.tolerance.lookahead, 1 / stages.dynamics.interval.length
    )
    x, y = _eigenvalues(
        jacobian.scaled(stages.memory.scale[-1] * stages.is_present(solved.increments))
    )
    order = jnp.maximum(jnp.min(stages.memory.order[-1]), 1e-3)
    angles = jnp.arctan2(abs(y), x) / order  # of h s
    log_sizes = jnp.log(x * x + y * y) / (2 * order)  # of h s
    rates = jnp.exp(jnp.minimum(log_sizes, 80)) * (jnp.cos(angles) - _NEUTRAL * (slowest > 0))
    lasts = (angles < np.pi) & (rates > slowest * h)
    time_scale = h * jnp.exp(-jnp.max(jnp.where(lasts, log_sizes, -jnp.inf)))
    # The top Legendre coefficient of exp(s t) over a step is (h s)^n n! / (2 n)!.
    most = (_resolution(solved) * math.perm(2 * count, count)) ** (1 / count)
    return jnp.where(jnp.any(solved.increments != 0), time_scale * most, jnp.inf)


def _eigenvalues(matrices: Array) -> tuple[Array, Array]:
    """Their real and imaginary parts, which compile to a fraction of what complex numbers do."""
    if matrices.shape[-1] == 1:
        return matrices.ravel(), jnp.zeros(())
    if matrices.shape[-1] == 2:
        (a, b), (c, d) = jnp.moveaxis(matrices, 0, -1)
        discriminant = ((a - d) / 2) ** 2 + b * c
        roots, is_pair = np.array([[1], [-1]]) * jnp.sqrt(abs(discriminant)), discriminant < 0
        return (a + d) / 2 + jnp.where(is_pair, 0, roots), jnp.where(is_pair, roots, 0)
    # Gershgorin's discs clear most dissipative systems at no cost, and zeros stand for those.
    diagonal = jnp.diagonal(matrices, axis1=1, axis2=2)
    rightmost = jnp.max(diagonal - abs(diagonal) + jnp.sum(abs(matrices), axis=2))
    zeros = jnp.zeros(diagonal.size, jnp.result_type(matrices, 1j))
    values = when(
        rightmost > 1, lambda: lax.map(eigenvalues, jnp.nan_to_num(matrices)).ravel(), zeros
    )
    return values.real, values.imag


def _perturbed(own: Perturbation, solved: SolvedStep, accuracy: Array) -> Array:
    """The perturbation's increments. It stands still where f has an infinite slope, and once any
    seed would have grown into view."""
    stages, dynamics, inverse = solved.stages, solved.stages.dynamics, solved.inverse
    rates = jax.linearize(stages.rhs_at_stages, *stages.arguments(solved.increments))[1]
    nodes, delays = stages.times(dynamics.tableau.nodes), dynamics.delays.of_perturbation()
    lagged = delays.over_stages(own.past, nodes, stages.span.h, own.u, dynamics.tableau)
    known = (jnp.broadcast_to(own.u, solved.increments.shape), *(each.known for each in lagged))
    history_term = times(dynamics.mass, stages.memory.history_term(stages.table, own.auxiliary))

    def matvec(x: Array) -> Array:
        return stages.imbalance(x, rates(x, *(each.weights @ x for each in stages.lagged)))

    floor = _FLOOR if inverse.solver.is_dense else _LARGE_FLOOR
    if (
        not inverse.solver.is_whole
    ):  # solves are dear, so there is no last one to confirm the answer
        accuracy /= jnp.clip(2 * inverse.contraction.rate, accuracy / 2, 1)
    right = stages.memory.scale * rates(*known) - history_term
    present = stages.is_present(solved.increments)
    found = present * solve_linearised(inverse, accuracy, matvec, present * right, floor=floor)
    is_usable = jnp.all(jnp.isfinite(found)) & (own.peak < jnp.finfo(found.dtype).max ** 0.3)
    return jnp.where(is_usable, found, 0)


def _error_of(own: Perturbation, solved: SolvedStep, increments: Array, allowed: Array) -> Array:
    dynamics, span, least = solved.stages.dynamics, solved.stages.span, own.least_step
    sizes = sizes_over_step(dynamics.state_map, own.u, increments)
    share = _FLOOR if len(sizes) <= LARGE else _LARGE_FLOOR
    floor = jnp.maximum(share * jnp.max(sizes), _FADED * own.peak)
    error = jnp.max(top_coefficient(increments) / jnp.maximum(sizes, floor)) / allowed
    if not dynamics.solver.is_dense:
        # The first step passes over the stiffest modes, which leaves a kink for the next two.
        least = jnp.maximum(least, jnp.where(span.t_local < 5 * own.first_h, 3 * span.t_local, 0))
    # This is the error at which the controller would choose the least step.
    return jnp.minimum(error, (SAFETY * span.h / least) ** len(increments))
