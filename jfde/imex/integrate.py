"""The algorithm from end to end, on flat vectors."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.equations.system import System, check_differentiable
from jfde.imex.engines.options import Engine, Picard
from jfde.imex.engines.root import Effort
from jfde.imex.engines.start import corrected_start, graded_start, starting_steps
from jfde.imex.engines.streaming import streamed
from jfde.imex.engines.uniform import plan_windows, uniform_steps
from jfde.imex.noise.driven import driven_march
from jfde.imex.noise.law import first_flaw
from jfde.imex.noise.shift import Driver
from jfde.imex.safeguards.diagnosis import diagnose, failure_among, or_invalid
from jfde.imex.safeguards.resolution import coarseness
from jfde.imex.safeguards.runaway import Finding
from jfde.imex.scheme.convolution import joined
from jfde.imex.scheme.corrections import Corrections
from jfde.imex.scheme.grid import Grid
from jfde.imex.scheme.mesh import BLOCK, Mesh
from jfde.imex.scheme.methods import Method
from jfde.numerics.directions import Directions
from jfde.numerics.perturbation import contained, sealed, split_perturbed, unchanged
from jfde.support.batching import select
from jfde.support.progress import Monitor
from jfde.tracing.context import standard_arithmetic
from jfde.tracing.programs import traced_once

_FEW_INPUTS = 2  # whose Jacobian, found forwards, spares reverse mode the transposed engines


@dataclasses.dataclass(frozen=True)
class Setup:
    """The static choices of a solve."""

    mesh: Mesh
    method: Method
    engine: Engine
    monitor: Monitor
    streams: bool = False  # whether only the nodes around the outputs are kept


class Task(NamedTuple):
    """Its traced inputs. `corrections` is None on a graded mesh."""

    system: System
    t0: Array
    t1: Array
    corrections: Corrections | None
    nodes: Array | None = None  # that are wanted, if the solve streams


class Verdict(NamedTuple):
    finding: Finding
    efforts: Effort
    profile: Any = None  # of a solve that streams: the coarseness and the size at every node


def _steps(setup: Setup, task: Task) -> tuple[Array, Verdict]:
    """The values at the nodes, and how far they can be trusted."""
    if task.system.noise is not None:
        return _noisy_steps(setup, task)
    if not setup.streams:
        return _all_steps(setup, task)
    grid = Grid(task.system, setup.mesh, setup.method, task.t0, task.t1, BLOCK)
    assert task.nodes is not None
    us, finding, profile = streamed(grid, task.nodes, setup.monitor)
    return us, Verdict(finding, Effort(jnp.zeros(1), jnp.ones(1)), profile)


def _for_reverse_mode(setup: Setup, task: Task) -> tuple[Array, Verdict]:
    """It needs the values at all nodes, and those take less room than the modes of every block."""
    if not setup.streams:
        return _steps(setup, task)
    us, verdict = _all_steps(setup, task)
    values, one = lax.stop_gradient(us), Effort(jnp.zeros(1), jnp.ones(1))
    profile = coarseness(setup.mesh, values[:, :: task.system.width], 0), abs(values).max(axis=1)
    return us[task.nodes], Verdict(verdict.finding, one, profile)


def _noisy_steps(setup: Setup, task: Task) -> tuple[Array, Verdict]:
    """The rows of v at the nodes are followed by those of Z at the equal steps."""
    mesh, driver = setup.mesh, Driver(task.system, task.t0, task.t1, setup.mesh.steps)
    if driver.noise.is_additive:
        shift = driver.convolved()
        vs, verdict = _all_steps(setup, task._replace(system=driver.system_for(shift)))
    else:
        grid = Grid(task.system, mesh, setup.method, task.t0, task.t1, BLOCK)
        vs, shift = driven_march(grid, driver, setup.monitor)
        grid = lax.stop_gradient(eqx.tree_at(lambda g: g.system, grid, driver.system_for(shift)))
        finding = or_invalid(grid, failure_among(grid, lax.stop_gradient(vs)))
        verdict = Verdict(finding, Effort(jnp.zeros(1), jnp.ones(1)))
    shift = shift.sum(axis=1)
    flaw = first_flaw(setup.method, mesh, *lax.stop_gradient((driver, mesh.on_steps(vs) + shift)))
    is_flawed = (flaw.code != 0) & (verdict.finding.node > 0)
    return joined(vs, shift), verdict._replace(finding=select(is_flawed, flaw, verdict.finding))


def _all_steps(setup: Setup, task: Task) -> tuple[Array, Verdict]:
    mesh, corrections = setup.mesh, task.corrections
    done = mesh.handover if corrections is None else starting_steps(corrections, setup.method.p)
    plan = plan_windows(setup.engine, task.system, mesh.steps - done)
    system = task.system.dense() if isinstance(plan.engine, Picard) else task.system
    grid = Grid(system, mesh, setup.method, task.t0, task.t1, plan.length)
    start = (
        graded_start(grid, setup.monitor)
        if corrections is None
        else corrected_start(grid, corrections)
    )
    uniform = uniform_steps(grid, start, plan, setup.monitor)
    us = joined(task.system.u0[None], start.ys, uniform.ys)
    finding = diagnose(lax.stop_gradient(grid), lax.stop_gradient(us), plan, uniform)
    return us, Verdict(finding, uniform.efforts)


def integrate(setup: Setup, task: Task) -> tuple[Array, Verdict]:
    steps, _ = traced_once(functools.partial(_steps, setup), task)  # for the rule too
    ruled = jax.custom_jvp(steps)
    ruled.defjvp(functools.partial(_integrate_jvp, setup, steps), symbolic_zeros=True)
    return ruled(task)


@standard_arithmetic()
def _integrate_jvp(
    setup: Setup, steps: Any, primals: tuple[Task], tangents: tuple[Task]
) -> tuple[Any, Any]:
    task, directions = primals[0], Directions(primals[0], tangents[0])
    check_differentiable(task)
    inputs, changes, complete = split_perturbed(task, tangents[0])
    if directions.count <= _FEW_INPUTS:
        (us, verdict), columns = sealed(functools.partial(directions.push, steps, axis=None))(task)
        linear: Any = functools.partial(directions.combine, task, columns)
    else:
        us, linear, verdict = jax.linearize(
            lambda x: _for_reverse_mode(setup, complete(x)), inputs, has_aux=True
        )
    tangent = contained(verdict.finding.code != 0, linear, changes)
    return (us, verdict), (tangent, unchanged(verdict))
