"""Which operations XLA's CPU backend can compile into one kernel, and the segments they form.

A kernel cannot reach a library or the host, and would fail to compile if it tried. So only
operations that are known to need neither are let in.

Having XLA compile many small operations as one kernel, where it would launch one for each.

On a few unknowns the launches take four fifths of the time. Newer JAX does this by itself for a
small loop, and 0.10 does it for any call that bears XLA's own mark. The mark is set at lowering,
when every transformation has had its turn.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, Var
from jax.interpreters import mlir

from jfde.tracing.listing import jaxprs_in

MARKS_BY_HAND = jax.__version_info__ < (0, 11)  # newer JAX finds its small loops by itself
_LOOPS = ("while", "scan")
_FEWEST = 12  # operations that are worth a kernel of their own
_LARGEST = 4096  # numbers; outside a loop, work on more is better spread over the cores
_LONGEST_SUM = 4095  # XLA hands a longer one to a library, also in a product
_MOST_WORK = 2**16  # terms; an operation on more is worth its launch
_MOVING = """
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice empty gather iota pad
    reshape rev slice split squeeze stack stop_gradient tile transpose unstack
    closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call jit
    call_hi_primitive eval_jaxpr jfde_member platform_index remat2 scan while
"""
_ELEMENTWISE = """
    abs add add_any and atan2 ceil clamp complex conj convert_element_type cos digamma div eq erf
    erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le le_to lgamma log log1p logistic lt
    lt_to max min mul ne neg nextafter not or pow real rem round rsqrt select_n sign sin sqrt square
    shift_left shift_right_arithmetic shift_right_logical sub tan tanh xor
"""
_REDUCING = "argmax argmin cumsum pmax reduce_and reduce_max reduce_min reduce_or reduce_sum"
_MOST_TERMS = (
    dict.fromkeys(_MOVING.split(), math.inf)
    | dict.fromkeys(_ELEMENTWISE.split(), _MOST_WORK)
    | dict.fromkeys(_REDUCING.split(), _LONGEST_SUM)
)
Wrapper = Callable[[Any, Any], Any]
"""Gives the equation to put in place of a segment, from its outline and its jaxpr."""
_Result = TypeVar("_Result")
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_marked = Primitive("jfde_marked")
_marked.multiple_results = True


def segmented(value: Any, wrap: Wrapper) -> Any:
    """With each segment as one equation, in a jaxpr or in any that are part of a parameter."""
    if isinstance(value, tuple):
        parts = [segmented(part, wrap) for part in value]
        return getattr(value, "_make", tuple)(parts)
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=segmented(value.jaxpr, wrap))
    return value.replace(eqns=list(_equations(value, wrap))) if isinstance(value, Jaxpr) else value


def _equations(jaxpr: Any, wrap: Wrapper) -> Iterator[Any]:
    readers = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last_read = {v: i for i, read in enumerate(readers) for v in read if isinstance(v, Var)}
    end = 0
    for joins, group in itertools.groupby(jaxpr.eqns, _joins):
        run = list(group)
        end += len(run)
        outputs = [v for equation in run for v in equation.outvars if last_read.get(v, -1) >= end]
        if not joins:
            yield from (_with_segments_inside(equation, wrap) for equation in run)
        elif outputs and _work(run) >= _FEWEST:
            inputs, info = _inputs(run), jaxpr.debug_info.with_unknown_names()
            inner = ClosedJaxpr(Jaxpr([], inputs, outputs, run, debug_info=info), ())
            yield wrap(run[-1].replace(invars=inputs, outvars=outputs), inner)
        else:
            yield from run


def _with_segments_inside(equation: Any, wrap: Wrapper) -> Any:
    if not any(jaxprs_in(tuple(equation.params.values()))):
        return equation
    return equation.replace(params={k: segmented(v, wrap) for k, v in equation.params.items()})


def _inputs(run: Sequence[Any]) -> list[Any]:
    made = {v for equation in run for v in equation.outvars}
    read = (v for equation in run for v in equation.invars if isinstance(v, Var))
    return [v for v in dict.fromkeys(read) if v not in made]


def _joins(equation: Any) -> bool:
    is_small = all(v.aval.size <= _LARGEST for v in (*equation.invars, *equation.outvars))
    return _is_emitted(equation) and (is_small or equation.primitive.name in _LOOPS)


def _work(run: Sequence[Any]) -> float:
    if any(equation.primitive.name in _LOOPS for equation in run):
        return math.inf
    inner = (jaxpr for equation in run for jaxpr in jaxprs_in(tuple(equation.params.values())))
    return len(run) + sum(_work(jaxpr.eqns) for jaxpr in inner)


def share_in_kernels(jaxpr: Any) -> float:
    """Of the operations in its loops."""
    in_kernels = list(_are_in_kernels(jaxpr, None))
    return sum(in_kernels) / max(len(in_kernels), 1)


def _are_in_kernels(jaxpr: Any, fits: bool | None) -> Iterator[bool]:
    """`fits` is for the loop round it, if there is one."""
    for equation in jaxpr.eqns:
        if fits is not None:
            yield fits
        is_open = equation.primitive.name == "while" and not fits
        own = _fits(equation.params) if is_open else fits
        for inner in jaxprs_in(tuple(equation.params.values())):
            yield from _are_in_kernels(inner, own)


def _fits(params: dict[str, Any]) -> bool:
    """Whether one kernel can hold all the jaxprs among them."""
    jaxprs = jaxprs_in(tuple(params.values()))
    return all(_is_emitted(equation) for jaxpr in jaxprs for equation in jaxpr.eqns)


def _is_emitted(equation: Any) -> bool:
    if equation.effects:
        return False
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    sizes = [variable.aval.size for variable in equation.outvars]
    if not any(sizes):
        return True  # XLA drops it
    if name.startswith("scatter"):  # at one place, XLA makes a slice of it
        return math.prod(operands[1].shape[:-1]) == 1
    if name == "while" and sum(map(bool, sizes)) == 1:
        return False  # XLA may split a lone result over threads, which a kernel cannot do
    if name == "dot_general":
        if not (MARKS_BY_HAND or is_with_vector(equation.outvars[0].aval, equation.params)):
            return False  # only our own lowering takes it apart
        (contracted, _), _ = equation.params["dimension_numbers"]
        summed = math.prod(operands[0].shape[axis] for axis in contracted)
        return summed <= _LONGEST_SUM and sizes[0] * summed <= _MOST_WORK
    terms = max(*sizes, *(operand.size for operand in operands), 1)
    return terms <= _MOST_TERMS.get(name, 0) and _fits(equation.params)


def is_with_vector(result: Any, params: dict[str, Any]) -> bool:
    return sum(length > 1 for length in result.shape) <= 1 and not params["dimension_numbers"][1][0]


def with_kernels(compute: Callable[[], _Result]) -> _Result:
    """`compute()`, with each of its segments as one kernel. It returns a pytree of arrays."""
    if not MARKS_BY_HAND:
        return compute()
    from jax._src import api_util, linear_util

    info = api_util.debug_info("kernel", compute, (), {})
    flat, structure = api_util.flatten_fun_nokwargs(
        linear_util.wrap_init(compute, debug_info=info), jax.tree.structure(())
    )
    leaves = _kernel.bind(subfuns=(flat,))
    return structure().unflatten(leaves)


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


def _lower_product(context: Any, *operands: Any, **params: Any) -> Any:
    from jax._src.lax.lax import _dot_general_lower

    if is_with_vector(context.avals_out[0], params):
        return _dot_general_lower(context, *operands, platform="cpu", **params)
    return mlir.lower_fun(_by_vectors, multiple_results=False)(context, *operands, **params)


def _without_libraries(module: Any) -> Any:
    """Its caches are its own, since they would hold products that were lowered as usual."""
    rules = ((lax.dot_general_p, _lower_product),)
    parameters = dataclasses.replace(module.lowering_parameters, override_lowering_rules=rules)
    return module.replace(
        lowering_parameters=parameters, lowering_cache={}, cached_primitive_lowerings={}
    )


def _lower_marked(context: Any, *operands: Any, call_jaxpr: Any, inside: Callable[[], Any]) -> Any:
    from jax._src.lib.mlir import ir
    from jax._src.lib.mlir.dialects import func, hlo

    # XLA aborts on a parameter that its own passes leave unused, and may split a lone result over
    # threads. So all go in one tuple, with a spare entry that is handed back.
    operands = (*operands, mlir.ir_constant(np.True_))
    packed, dialect = hlo.tuple(operands), cast(Any, func)  # its stubs lack these forms
    module = inside()
    types = [*(mlir.aval_to_ir_type(module, x) for x in context.avals_out), operands[-1].type]
    function = dialect.FuncOp("kernel", ([packed.type], types), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        *parts, spare = (hlo.get_tuple_element(block.arguments[0], i) for i in range(len(operands)))
        own = context.replace(module_context=module)
        results = mlir.core_call_lowering(own, *parts, name="kernel", call_jaxpr=call_jaxpr)
        func.ReturnOp([*results, spare])
    call = dialect.CallOp(function, [packed])
    mark: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in _MARK.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(mark)
    return list(call.results)[:-1]


def _with_marks(jaxpr: Any, module: Any) -> Any:
    def marked(outline: Any, segment: Any) -> Any:
        # Parameters must be hashable, which a function is and the module's context is not.
        params = {"call_jaxpr": segment, "inside": lambda: inside}
        return outline.replace(primitive=_marked, params=params)

    inside = _without_libraries(module)
    return segmented(jaxpr, marked)


def _lower(context: Any, *operands: Any, call_jaxpr: Any, **_: Any) -> Any:
    module = context.module_context
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    is_plain = module.lowering_parameters.override_lowering_rules is None
    stays = not module.lowering_parameters.for_export
    if tuple(module.platforms) == ("cpu",) and is_alone and is_plain and stays:
        call_jaxpr = _with_marks(call_jaxpr, module)
    return mlir.core_call_lowering(context, *operands, name="segments", call_jaxpr=call_jaxpr)


def _like_closed_call() -> Any:
    """A primitive that every transformation treats as it does JAX's plain call."""
    from jax._src import core
    from jax._src.interpreters import ad, partial_eval

    plain, own = core.closed_call_p, core.ClosedCallPrimitive("jfde_kernel")
    own.def_impl(plain.impl)
    own.def_effectful_abstract_eval(plain.abstract_eval)
    tables: Any = (
        ad.fancy_transposes,
        core.custom_typechecks,
        partial_eval.dce_rules,
        partial_eval.partial_eval_jaxpr_custom_rules,
    )
    for rules in tables:
        rules[own] = rules[plain]
    mlir.register_lowering(own, _lower, cacheable=False)
    return own


_kernel: Any = _like_closed_call() if MARKS_BY_HAND else None


_marked.def_abstract_eval(lambda *_, call_jaxpr, inside: call_jaxpr.out_avals)


mlir.register_lowering(_marked, _lower_marked)
