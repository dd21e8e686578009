"""Having XLA compile many small operations as one kernel, where it would launch one for each.

On a few unknowns the launches take four fifths of the time. Newer JAX does this by itself for a
small loop, and 0.10 does it for any call that bears XLA's own mark. The mark is set at lowering,
when every transformation has had its turn.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jfde.tracing.segments import MARKS_BY_HAND, is_with_vector, segmented

_Result = TypeVar("_Result")

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}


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
_marked = Primitive("jfde_marked")
_marked.multiple_results = True
_marked.def_abstract_eval(lambda *_, call_jaxpr, inside: call_jaxpr.out_avals)
mlir.register_lowering(_marked, _lower_marked)
