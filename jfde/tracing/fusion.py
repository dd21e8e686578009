"""Having XLA's CPU backend compile many small operations as one unit, with a single launch.

On a few unknowns, launching each operation by itself takes four fifths of the time. Newer JAX fuses
a small loop unasked. JAX 0.10 fuses any call that bears XLA's own mark, which `internals` sets.

Fused code cannot reach a library or the host, and would fail to compile if it tried. An operation
is fusible if it is known to need neither. A segment is a run of fusible operations.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jfde.tracing import internals
from jfde.tracing.ir import jaxprs_in

_LOOPS = ("while", "scan")
_SHORTEST_SEGMENT = 12  # operations; fewer do not repay the call round them
_LARGEST_ARRAY = 4096  # numbers; outside a loop, work on more is better spread over the cores
_LONGEST_SUM = 4095  # XLA hands a longer one to a library, also in a product
_MOST_WORK = 2**16  # terms; an operation on more is worth its launch
_MOVING = """
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice empty gather iota pad
    reshape rev slice split squeeze stack stop_gradient tile transpose unstack
    closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call jit
    call_hi_primitive eval_jaxpr jfde_sequential platform_index remat2 scan while
"""
_ELEMENTWISE = """
    abs add add_any and atan2 ceil clamp complex conj convert_element_type cos digamma div eq erf
    erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le le_to lgamma log log1p logistic lt
    lt_to max min mul ne neg nextafter not or pow real rem round rsqrt select_n sign sin sqrt square
    shift_left shift_right_arithmetic shift_right_logical sub tan tanh xor
"""
_REDUCING = "argmax argmin cumsum pmax reduce_and reduce_max reduce_min reduce_or reduce_sum"
# The fusible primitives, each with the size of the largest array that it may work on.
_MOST_TERMS = (
    dict.fromkeys(_MOVING.split(), math.inf)
    | dict.fromkeys(_ELEMENTWISE.split(), _MOST_WORK)
    | dict.fromkeys(_REDUCING.split(), _LONGEST_SUM)
)

_Result = TypeVar("_Result")
_Wrapper = Callable[[Any, Any], Any]
"""Gives the equation to put in place of a segment, from its outline and its jaxpr."""


def fused(compute: Callable[[], _Result]) -> _Result:
    """`compute()`, with each of its segments fused. It must return a pytree of arrays."""
    return compute() if _fusing_call is None else _fusing_call(compute)


def fused_share(jaxpr: Any) -> float:
    """Of the operations inside its while loops, the share that lies in a loop which is fused."""
    flags = list(_are_fused(jaxpr, None))
    return sum(flags) / max(len(flags), 1)


def _are_fused(jaxpr: Any, is_fused: bool | None) -> Iterator[bool]:
    """`is_fused` is about the loop round the jaxpr, and None if there is none."""
    for equation in jaxpr.eqns:
        if is_fused is not None:
            yield is_fused
        is_undecided = equation.primitive.name == "while" and not is_fused
        inside = _is_fusible_inside(equation) if is_undecided else is_fused
        for inner in jaxprs_in(equation.params):
            yield from _are_fused(inner, inside)


def _is_fusible(equation: Any) -> bool:
    if equation.effects:
        return False
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    sizes = [variable.aval.size for variable in equation.outvars]
    if not any(sizes):
        return True  # XLA drops it
    if name.startswith("scatter"):  # at one place, XLA makes a slice of it
        return math.prod(operands[1].shape[:-1]) == 1
    if name == "while" and sum(map(bool, sizes)) == 1:
        return False  # XLA may split a lone result over threads, which fused code cannot do
    if name == "dot_general":
        if _fusing_call is None and not _has_vector(equation.outvars[0].aval, equation.params):
            return False  # only `_by_vectors` keeps it from a library
        (contracted, _), _ = equation.params["dimension_numbers"]
        summed = math.prod(operands[0].shape[axis] for axis in contracted)
        return summed <= _LONGEST_SUM and sizes[0] * summed <= _MOST_WORK
    terms = max(*sizes, *(operand.size for operand in operands), 1)
    return terms <= _MOST_TERMS.get(name, 0) and _is_fusible_inside(equation)


def _is_fusible_inside(equation: Any) -> bool:
    return all(_is_fusible(each) for jaxpr in jaxprs_in(equation.params) for each in jaxpr.eqns)


# Cutting a jaxpr into segments.


def _segmented(value: Any, wrap: _Wrapper) -> Any:
    """A jaxpr, or a parameter that may hold some, with each segment made one equation."""
    if isinstance(value, tuple):
        parts = [_segmented(part, wrap) for part in value]
        return getattr(value, "_make", tuple)(parts)
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_segmented(value.jaxpr, wrap))
    return value.replace(eqns=list(_equations(value, wrap))) if isinstance(value, Jaxpr) else value


def _equations(jaxpr: Any, wrap: _Wrapper) -> Iterator[Any]:
    readers = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last_read = {v: i for i, read in enumerate(readers) for v in read if isinstance(v, Var)}
    end = 0
    for joins, group in itertools.groupby(jaxpr.eqns, _joins_segment):
        run = list(group)
        end += len(run)
        outputs = [v for equation in run for v in equation.outvars if last_read.get(v, -1) >= end]
        if not joins:
            yield from (_with_segments_inside(equation, wrap) for equation in run)
        elif outputs and _work(run) >= _SHORTEST_SEGMENT:
            inputs, info = _inputs(run), jaxpr.debug_info.with_unknown_names()
            inner = ClosedJaxpr(Jaxpr([], inputs, outputs, run, debug_info=info), ())
            yield wrap(run[-1].replace(invars=inputs, outvars=outputs), inner)
        else:
            yield from run


def _with_segments_inside(equation: Any, wrap: _Wrapper) -> Any:
    if not any(jaxprs_in(equation.params)):
        return equation
    return equation.replace(params={k: _segmented(v, wrap) for k, v in equation.params.items()})


def _inputs(run: Sequence[Any]) -> list[Any]:
    made = {v for equation in run for v in equation.outvars}
    read = (v for equation in run for v in equation.invars if isinstance(v, Var))
    return [v for v in dict.fromkeys(read) if v not in made]


def _joins_segment(equation: Any) -> bool:
    is_small = all(v.aval.size <= _LARGEST_ARRAY for v in (*equation.invars, *equation.outvars))
    return _is_fusible(equation) and (is_small or equation.primitive.name in _LOOPS)


def _work(run: Sequence[Any]) -> float:
    """How many operations a run of equations launches. A loop launches any number."""
    if any(equation.primitive.name in _LOOPS for equation in run):
        return math.inf
    inner = (jaxpr for equation in run for jaxpr in jaxprs_in(equation.params))
    return len(run) + sum(_work(jaxpr.eqns) for jaxpr in inner)


# Matrix products inside a segment.


def _product_form(result: Any, params: dict[str, Any]) -> Callable[..., Array] | None:
    """What to compile in place of a `dot_general`, or None if it is fusible as it stands."""
    return None if _has_vector(result, params) else _by_vectors


def _has_vector(result: Any, params: dict[str, Any]) -> bool:
    """Whether a `dot_general` is one product of a vector with a matrix or a vector."""
    _, (batched, _) = params["dimension_numbers"]
    return sum(length > 1 for length in result.shape) <= 1 and not batched


def _by_vectors(left: Array, right: Array, *, dimension_numbers: Any, **options: Any) -> Array:
    """`dot_general`, from products of a matrix and a vector, for which XLA calls no library."""
    dtype = options["preferred_element_type"] or left.dtype
    (a, rows), (b, columns) = map(_as_matrices, (left, right), *dimension_numbers)

    def product(pair: tuple[Array, Array]) -> Array:
        if len(pair[0]) < len(pair[1]):
            return product(pair[::-1]).T
        return lax.map(lambda vector: pair[0] @ vector, pair[1]).T

    batch = [left.shape[axis] for axis in dimension_numbers[1][0]]
    return lax.map(product, (a.astype(dtype), b.astype(dtype))).reshape(*batch, *rows, *columns)


def _as_matrices(x: Array, contracted: Any, batched: Any) -> tuple[Array, list[int]]:
    """As (batch, free, contracted), and the lengths of the free axes."""
    free = [axis for axis in range(x.ndim) if axis not in (*contracted, *batched)]
    shapes = [[x.shape[axis] for axis in axes] for axes in (batched, free, contracted)]
    return x.transpose([*batched, *free, *contracted]).reshape([*map(math.prod, shapes)]), shapes[1]


_fusing_call = internals.fusing_call(_segmented, _product_form)
