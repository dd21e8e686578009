"""The algorithm from end to end, on flat vectors."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.system import System
from jfde.imex.engines.options import Engine
from jfde.imex.engines.root import Effort
from jfde.imex.engines.start import corrected_start, graded_start, starting_steps
from jfde.imex.engines.uniform import Report, plan_windows, uniform_steps
from jfde.imex.safeguards.diagnosis import diagnose
from jfde.imex.safeguards.runaway import Finding
from jfde.imex.scheme.corrections import Corrections
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.mesh import Mesh
from jfde.imex.scheme.methods import Method
from jfde.numerics.perturbation import split_perturbed, unchanged
from jfde.support.precision import standard_arithmetic


@dataclasses.dataclass(frozen=True)
class Setup:
    """The static choices of a solve."""

    mesh: Mesh
    method: Method
    engine: Engine
    report: Report | None


class Task(NamedTuple):
    """Its traced inputs. `corrections` is None on a graded mesh."""

    system: System
    t0: Array
    t1: Array
    corrections: Corrections | None


class Verdict(NamedTuple):
    finding: Finding
    efforts: Effort


def _steps(setup: Setup, task: Task) -> tuple[Array, Verdict]:
    """The values at all nodes, and how far they can be trusted."""
    mesh, corrections = setup.mesh, task.corrections
    done = mesh.handover if corrections is None else starting_steps(corrections, setup.method.p)
    plan = plan_windows(setup.engine, task.system, mesh.steps - done)
    grid = Grid(task.system, mesh, setup.method, task.t0, task.t1, plan.length)
    start = graded_start(grid) if corrections is None else corrected_start(grid, corrections)
    uniform = uniform_steps(grid, start, plan, setup.report)
    us = jnp.concatenate([task.system.u0[None], start.ys, uniform.ys])
    finding = diagnose(lax.stop_gradient(grid), lax.stop_gradient(us), plan, uniform)
    return us, Verdict(finding, uniform.efforts)


integrate = jax.custom_jvp(_steps, nondiff_argnums=(0,))


@functools.partial(integrate.defjvp, symbolic_zeros=True)
@standard_arithmetic()
def _contain_failure(setup: Setup, primals: tuple[Task], tangents: tuple[Task]) -> tuple[Any, Any]:
    """The derivative of a failed solve is NaN where it is used, and zero where it is masked.

    Left alone, its NaNs would leak into parameters that it shares with the rest of a batch.
    """
    inputs, changes, complete = split_perturbed(primals[0], tangents[0])
    us, linear, verdict = jax.linearize(
        lambda inputs: _steps(setup, complete(inputs)), inputs, has_aux=True
    )
    failed = verdict.finding.code != 0
    # Transposed, this `where` is what keeps the NaNs of the backward pass from the inputs.
    tangent = linear(jax.tree.map(lambda dx: jnp.where(failed, 0, dx), changes))
    total = sum(jnp.sum(dx.real) for dx in jax.tree.leaves(changes))
    poison = _nan_unless_zero(
        jnp.broadcast_to(jnp.where(failed, total, 0).astype(us.dtype), us.shape)
    )
    return (us, verdict), (jnp.where(failed, poison, tangent), unchanged(verdict))


def _nan_unless_zero(change: Array) -> Array:
    """A map that JAX takes for linear, and that acts on cotangents as it does on tangents."""

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(x != 0, jnp.nan, jnp.zeros_like(x))

    return lax.custom_linear_solve(lambda x: x, change, spoil, spoil)
