"""Choosing a method for a problem, and preparing the problem for it.

If the user names no method, the arguments decide. One that cannot solve the problem is refused by
name. An implicit method on a large system also needs the pattern of f's Jacobian, which is searched
for once, or else the user's preconditioner.
"""

import collections
import dataclasses
import functools
import threading
import zlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.functions import Field, UserFunction, read, shaped
from jfde.equations.method import Method
from jfde.equations.result import Status
from jfde.equations.solution import Solution
from jfde.equations.state import is_plainly_singular
from jfde.equations.system import TracedProblem
from jfde.imex.solver import FAMM, IMEX
from jfde.linalg.jacobians import Sparsity, detected
from jfde.linalg.matrices import irregular
from jfde.linalg.solver import LARGE, wants_pattern
from jfde.radau.solver import Radau
from jfde.support import inputs
from jfde.support.machine import complex_dtype, real_dtype
from jfde.tracing.programs import compiled
from jfde.tracing.transforms import eagerly, is_traced

_REMEMBERED = 8  # patterns
_patterns: collections.OrderedDict[Hashable, Sparsity | None] = collections.OrderedDict()
_lock = threading.Lock()


def chosen_method(method: Any, problem: TracedProblem, has_resolution: bool) -> Method:
    feature = problem.adaptive_feature
    if is_plainly_singular(problem.terms.mass, problem.field.layout):
        feature = "a singular mass matrix"
    if method is None:
        return IMEX(1) if has_resolution and not feature else Radau()
    if not isinstance(method, IMEX | FAMM | Radau):
        raise TypeError(
            f"method must be jfde.Radau(), jfde.IMEX(p) or jfde.FAMM(p), not {method!r}."
        )
    if feature and not isinstance(method, Radau):
        raise ValueError(
            f"method={method!r} takes fixed steps, and cannot solve a problem with {feature}. "
            "Use method=jfde.Radau(), or leave method out."
        )
    return method


def prefers_adaptive(problem: TracedProblem) -> bool:
    """Whether it has the marks of a large, stiff system, on which few steps are all that counts."""
    is_declared = problem.terms.mass is not None or problem.sparsity is not None
    return is_declared or problem.has_large_sparse_matrix


def needs_adaptive(solution: Solution) -> bool:
    """Whether fixed steps are known to have failed, which they cannot be under jit or vmap."""
    code = solution.result.code
    is_fixed = not isinstance(solution.method, Radau)
    return is_fixed and not is_traced(code) and int(code) not in (0, Status.INVALID_INPUT)


def better_of(fixed: Solution, adaptive: Solution) -> Solution:
    """The second, since it also knows better why it fails; unless only the first has values."""
    has_values = fixed.result.status == Status.TOLERANCE_NOT_REACHED
    return fixed if has_values and int(adaptive.result.code) else adaptive


def check_noisy(
    problem: TracedProblem, method: Any, steps: int | None, engine: Any, **given: Any
) -> None:
    """`given` holds the arguments that noise rules out."""
    assert problem.noise is not None
    layout, mass = problem.field.layout, problem.terms.mass
    is_matrix = (
        getattr(mass, "shape", None) == (layout.size, layout.size)
        and mass.shape not in layout.shapes
    )
    conflicts: dict[Any, Any] = {
        problem.adaptive_feature: problem.adaptive_feature,
        "method=Radau()": isinstance(method, Radau),
        **{name: value is not None for name, value in given.items()},
        "a mass that is not elementwise": is_matrix,
        "engine=Picard(), if it depends on y": not engine.accepts_march
        and not problem.noise.is_additive,
    }
    if name := next((name for name, is_given in conflicts.items() if is_given), None):
        raise ValueError(
            f"noise cannot be solved with {name}. It takes equal steps of IMEX or FAMM: leave that "
            "out, and pass steps and key."
        )
    if steps is None:
        raise ValueError("noise needs steps, the number of equal steps, and takes no default.")


def check_noiseless(problem: TracedProblem, name: str) -> None:
    if problem.noise is not None:
        raise ValueError(
            f"{name} takes no equation with noise. Leave noise out, or simulate paths with "
            "jfde.solve(..., steps, key=...)."
        )


def prepared(
    problem: TracedProblem, args: Any, method: Method, span: tuple[Any, Any]
) -> TracedProblem:
    """`span` holds two times at which f can be read, or tracers."""
    if isinstance(method, Radau) and method.precondition is not None:
        return dataclasses.replace(
            problem, precondition=_read_preconditioner(problem, args, method)
        )
    layout, is_open = problem.field.layout, problem.sparsity is None and problem.field.f is not None
    is_wanted = (
        is_open
        and method.implicit_in_f
        and wants_pattern(layout.parts * problem.unknowns, layout.size)
    )
    if not is_wanted or inputs.is_sharded(problem):
        return problem
    return dataclasses.replace(problem, sparsity=_pattern(problem, span))


def _read_preconditioner(problem: TracedProblem, args: Any, method: Radau) -> UserFunction:
    assert method.precondition is not None
    if problem.terms.width > 1:
        raise ValueError(
            "precondition serves orders up to 1, and not dy0 or multiterm. Write the equation as "
            "a system of such orders, or declare sparsity in its place."
        )
    layout = problem.field.layout
    state = dataclasses.replace(layout, real_leaves=(False,) * len(layout.shapes)).example()
    shift = jax.ShapeDtypeStruct((), complex_dtype())
    function = shaped("precondition", method.precondition, layout)
    reading = read("precondition", function, args, shift, state)[0]
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, reading)


def _pattern(problem: TracedProblem, span: tuple[Any, Any]) -> Sparsity | None:
    """Floats matter only where they are zero, so a loop over parameters searches once."""
    field = jax.tree.map(_stand_in, problem.field)
    delays = 0 if problem.lag is None else len(problem.lag.delays)
    times = np.array((0.0, 1.0) if is_traced(span) else span, real_dtype())
    leaves, structure = jax.tree.flatten(field)
    marks = [x if x.dtype.kind in "biu" else x != 0 for x in leaves if isinstance(x, np.ndarray)]
    key = (
        structure,
        *(zlib.crc32(x.tobytes()) for x in marks),
    )
    with _lock:
        if key not in _patterns:
            responses = functools.partial(_responses, field, delays, times)
            size = field.layout.size  # up to LARGE, a dense Jacobian beats a rough pattern
            with eagerly():
                _patterns[key] = detected(
                    lambda *xs: np.asarray(responses(*xs)), size, size <= LARGE
                )
        _patterns.move_to_end(key)
        while len(_patterns) > _REMEMBERED:
            _patterns.popitem(last=False)
        return _patterns[key]


def _stand_in(leaf: Any) -> Any:
    """A traced number is taken to be nothing special."""
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        with eagerly():
            return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
    if is_traced(leaf):
        return np.random.default_rng(0).uniform(0.5, 1, leaf.shape).astype(leaf.dtype)
    return np.asarray(leaf)


@compiled
def _responses(field: Field, delays: int, times: Any, groups: Array, count: int) -> Array:
    """At three times and states, as a branch or a zero may hide entries at one."""
    size, dtype = field.layout.size, field.layout.dtype
    signed, weights = irregular((size,), 1), irregular((size,), 2)
    states = jnp.stack([abs(signed), signed, -1e3 * signed]).astype(dtype)
    ts = times[0] + (times[1] - times[0]) * np.array([0.53, 0.03, 0.97], times.dtype)

    def rate(t: Array, y: Array) -> Array:
        return field(t, y, *([jnp.tile(y, (delays, 1))] if delays else []))

    def response(group: Array) -> Array:
        change = jnp.where(groups == group, weights, 0).astype(dtype)
        slopes = jax.vmap(lambda t, y: jax.jvp(lambda y: rate(t, y), (y,), (change,))[1])(
            ts, states
        )
        return jnp.max(jnp.where(jnp.isfinite(slopes), abs(slopes), 0), axis=0)

    return lax.map(response, jnp.arange(count))
