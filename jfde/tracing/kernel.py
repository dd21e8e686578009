"""Having XLA compile a small loop as one kernel, where it would launch one for each operation.

On a few unknowns the launches take four fifths of the time. Newer JAX does this by itself, and 0.10
does it for a call that bears XLA's own mark. Such a call cannot reach a library or the host, and
would fail to compile if it tried. So the mark is set at lowering, when every transformation has had
its turn, and only on operations that are known to need neither.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
from jax import Array, lax
from jax.interpreters import mlir

from jfde.tracing.jaxprs import jaxprs_in

_Result = TypeVar("_Result")

_IS_NEEDED = jax.__version_info__ < (0, 11)
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}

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
# XLA hands a reduction of 4,096 terms to a library. Other work is worth a launch from 2^16 on.
_MOST_TERMS = (
    dict.fromkeys(_MOVING.split(), math.inf)
    | dict.fromkeys([*_ELEMENTWISE.split(), "dot_general"], 2**16)
    | dict.fromkeys(_REDUCING.split(), 4095)
)


def with_kernels(compute: Callable[[], _Result]) -> _Result:
    """`compute()`, with each small loop in it as one kernel. It returns a pytree of arrays."""
    if not _IS_NEEDED:
        return compute()
    from jax._src import api_util, linear_util

    info = api_util.debug_info("kernel", compute, (), {})
    flat, structure = api_util.flatten_fun_nokwargs(
        linear_util.wrap_init(compute, debug_info=info), jax.tree.structure(())
    )
    leaves = _kernel.bind(subfuns=(flat,))
    return structure().unflatten(leaves)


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
    terms = max(*sizes, *(operand.size for operand in operands), 1)
    if name == "dot_general":
        if not (_IS_NEEDED or _is_with_vector(equation.outvars[0].aval, equation.params)):
            return False  # only our own lowering takes it apart
        (contracted, _), _ = equation.params["dimension_numbers"]
        terms = sizes[0] * math.prod(operands[0].shape[axis] for axis in contracted)
    return terms <= _MOST_TERMS.get(name, 0) and _fits(equation.params)


def _is_with_vector(result: Any, params: dict[str, Any]) -> bool:
    return sum(length > 1 for length in result.shape) <= 1 and not params["dimension_numbers"][1][0]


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

    if _is_with_vector(context.avals_out[0], params):
        return _dot_general_lower(context, *operands, platform="cpu", **params)
    return mlir.lower_fun(_by_vectors, multiple_results=False)(context, *operands, **params)


def _overriding(module: Any, primitive: Any, rule: Any) -> Any:
    """Its caches are its own, since they would hold what was lowered as usual."""
    rules = ((primitive, rule),)
    parameters = dataclasses.replace(module.lowering_parameters, override_lowering_rules=rules)
    return module.replace(
        lowering_parameters=parameters, lowering_cache={}, cached_primitive_lowerings={}
    )


def _lower_loop(inside: Any, context: Any, *operands: Any, **params: Any) -> Any:
    from jax._src.lax.control_flow.loops import _while_lowering
    from jax._src.lib.mlir import ir
    from jax._src.lib.mlir.dialects import func, hlo

    if not _fits(params):
        return _while_lowering(context, *operands, **params)
    # XLA aborts on a parameter that its own passes leave unused, so all go in one tuple.
    packed, dialect = hlo.tuple(operands), cast(Any, func)  # its stubs lack these forms
    types = [mlir.aval_to_ir_type(inside, result) for result in context.avals_out]
    function = dialect.FuncOp("kernel", ([packed.type], types), visibility="private", ip=inside.ip)
    inside.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        parts = [hlo.get_tuple_element(block.arguments[0], i) for i in range(len(operands))]
        func.ReturnOp(_while_lowering(context.replace(module_context=inside), *parts, **params))
    call = dialect.CallOp(function, [packed])
    mark: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in _MARK.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(mark)
    return call.results


def _lower(context: Any, *operands: Any, call_jaxpr: Any, **_: Any) -> Any:
    from jax._src.interpreters.mlir import core_call_lowering

    module = context.module_context
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    is_plain = module.lowering_parameters.override_lowering_rules is None
    stays = not module.lowering_parameters.for_export
    if tuple(module.platforms) == ("cpu",) and is_alone and is_plain and stays:
        inside = _overriding(module, lax.dot_general_p, _lower_product)
        module = _overriding(module, lax.while_p, functools.partial(_lower_loop, inside))
    context = context.replace(module_context=module)
    return core_call_lowering(context, *operands, name="loops", call_jaxpr=call_jaxpr)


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


_kernel: Any = _like_closed_call() if _IS_NEEDED else None
