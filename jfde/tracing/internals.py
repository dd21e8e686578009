"""The parts of JAX that are not public. No other module imports them.

Some are exported, from `jax.core` and `jax.interpreters`, and are the only way to define a
primitive or to recognise a tracer. Equinox needs them too, so they are imported without a guard.

The rest may change in any release. Each is set up by a function marked `_guarded`, which returns
None if an import fails or if this JAX is newer than any that was tried. The caller then falls back:

    host_call_lowering   `jax.pure_callback`, which copies the arguments, in small pieces
    discharger           `jax.export`, which hides f from analysis, so a derivative is refused
    call_primitive       an ordinary `vmap`, in place of one solve after another
    fusing_call          XLA launches each operation by itself, unless it fuses the loop unasked
    xla_options          XLA's defaults, which take longer to compile
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.core import ShapedArray as ShapedArray
from jax.core import Tracer as Tracer
from jax.core import eval_context as eval_context
from jax.core import eval_jaxpr as eval_jaxpr
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad as ad
from jax.interpreters import batching, mlir

JAX_SOURCES = str(Path(jax.__file__).parent / "_src")
FIRST_UNTRIED = (0, 13)  # raise it once tests/tracing passes on that version with the guard lifted
FUSES_UNASKED = (0, 11)  # from this version on, XLA finds small loops by itself
_FUSION_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}  # as XLA marks such a loop

available: dict[str, bool] = {}
"""For each guarded part that has been asked for, whether it is in use."""

_Arguments = ParamSpec("_Arguments")
_Part = TypeVar("_Part")
_Function = Callable[..., Any]


def _guarded(
    until: tuple[int, int] = FIRST_UNTRIED,
) -> Callable[[Callable[_Arguments, _Part]], Callable[_Arguments, _Part | None]]:
    """Make a function return None from JAX version `until` on, or if what it needs is missing."""

    def guard(set_up: Callable[_Arguments, _Part]) -> Callable[_Arguments, _Part | None]:
        @functools.wraps(set_up)
        def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Part | None:
            try:
                part = set_up(*args, **kwargs) if jax.__version_info__ < until else None
            except (ImportError, AttributeError, KeyError):
                part = None
            available[set_up.__name__] = part is not None
            return part

        return guarded

    return guard


def new_primitive(
    name: str,
    evaluate: _Function,
    result_types: _Function,
    batch: _Function,
    lower: _Function | None = None,
) -> Primitive:
    """A primitive with a list of results. Without `lower`, it is compiled by tracing `evaluate`."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(result_types)
    batching.primitive_batchers[primitive] = batch
    # The lowering of a callback holds a Python object, so JAX must not reuse it.
    mlir.register_lowering(primitive, lower or lowering_of(evaluate), cacheable=lower is None)
    return primitive


def lowering_of(function: _Function) -> _Function:
    """The rule that compiles a primitive by tracing `function`, which returns a list."""
    return mlir.lower_fun(function, multiple_results=True)


def enclosing_trace(trace: Any) -> Any:
    """The trace of the transformation round this one, or None if it does not say."""
    return getattr(trace, "parent_trace", None)


@_guarded()
def xla_options() -> set[str]:
    """The options that jfde sets and this XLA knows. It is an error to pass any other."""
    names = {
        "xla_backend_optimization_level",
        "xla_cpu_parallel_codegen_split_count",
        "xla_disable_hlo_passes",
    }
    has_older_emitters = jax.__version_info__ < (0, 11)
    return names | {"xla_cpu_use_fusion_emitters"} if has_older_emitters else names


@_guarded()
def host_call_lowering() -> _Function:
    """The rule for a primitive whose `function` receives XLA's buffers as they are."""
    from jax._src.callback import _callback_op_sharding, emit_python_callback

    def lower(context: Any, *operands: Any, function: _Function, result: Any) -> Any:
        types = (context.avals_in, context.avals_out)
        sharding = _callback_op_sharding(context.module_context.axis_context, None, types[1])
        options: Any = {"has_side_effect": False, "returns_token": False, "sharding": sharding}
        call = functools.partial(call_numpy, function, result)
        return emit_python_callback(context, call, None, operands, *types, **options)[0]

    return lower


def call_numpy(function: _Function, result: Any, *arrays: Any) -> tuple[np.ndarray]:
    """`function(*arrays)` in the form that XLA asks of a callback whose type is `result`."""
    value = np.broadcast_to(function(*map(np.asarray, arrays)), result.shape)
    return (np.asarray(value, result.dtype, order="C"),)


@_guarded()
def discharger() -> _Function:
    """The function that rewrites a closed jaxpr so that it uses no mutable arrays."""
    from jax._src.state.discharge import discharge_state

    return discharge_state


@_guarded()
def call_primitive(name: str, batch: _Function) -> Primitive:
    """A primitive that runs its `call_jaxpr`, and has `batch` as its rule for `vmap`."""
    from jax.interpreters.partial_eval import dce_jaxpr_closed_call_rule, dce_rules

    def evaluate(*operands: Any, call_jaxpr: Any) -> list[Any]:
        return jaxpr_as_fun(call_jaxpr)(*operands)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_effectful_abstract_eval(
        lambda *_, call_jaxpr: (call_jaxpr.out_avals, call_jaxpr.effects)
    )
    # JAX spells some operations out only just before lowering, and must know to look inside.
    vars(primitive).update(is_high=lambda *_, call_jaxpr: call_jaxpr.is_high, to_lojax=evaluate)
    dce_rules[primitive] = dce_jaxpr_closed_call_rule
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, functools.partial(mlir.core_call_lowering, name=name))
    return primitive


@_guarded(until=FUSES_UNASKED)
def fusing_call(
    segmented: _Function, product_form: _Function
) -> Callable[[Callable[[], Any]], Any]:
    """A function that runs `compute()` so that XLA compiles each segment of it as one unit.

    The segments are marked at lowering, after every transformation. `segmented(jaxpr, wrap)` must
    put `wrap(outline, segment)` in place of each. Inside one, a matrix product is compiled as the
    function `product_form(result_type, params)`, or as usual if that is None.
    """
    from jax._src.api_util import debug_info, flatten_fun_nokwargs
    from jax._src.linear_util import wrap_init

    marked, products = _marked_call(), _product_lowering(product_form)

    def lower(context: Any, *operands: Any, call_jaxpr: Any, **_: Any) -> Any:
        if _is_for_one_cpu(context.module_context):
            inside = _with_products(context.module_context, products)

            def wrap(outline: Any, segment: Any) -> Any:
                # Parameters must be hashable, which a function is and a module's context is not.
                params = {"call_jaxpr": segment, "inside": lambda: inside}
                return outline.replace(primitive=marked, params=params)

            call_jaxpr = segmented(call_jaxpr, wrap)
        return mlir.core_call_lowering(context, *operands, name="segments", call_jaxpr=call_jaxpr)

    def call(compute: Callable[[], Any]) -> Any:
        wrapped = wrap_init(compute, debug_info=debug_info("fused", compute, (), {}))
        flat, structure = flatten_fun_nokwargs(wrapped, jax.tree.structure(()))
        leaves = primitive.bind(subfuns=(flat,))
        return structure().unflatten(leaves)

    primitive = _like_closed_call("jfde_fused", lower)
    return call


def _like_closed_call(name: str, lower: _Function) -> Any:
    """A primitive that every transformation treats as it does JAX's plain call."""
    from jax._src import core
    from jax._src.interpreters.ad import fancy_transposes
    from jax._src.interpreters.partial_eval import dce_rules, partial_eval_jaxpr_custom_rules

    plain, own = core.closed_call_p, core.ClosedCallPrimitive(name)
    own.def_impl(plain.impl)
    own.def_effectful_abstract_eval(plain.abstract_eval)
    tables = (fancy_transposes, core.custom_typechecks, dce_rules, partial_eval_jaxpr_custom_rules)
    for rules in cast(Any, tables):
        rules[own] = rules[plain]
    mlir.register_lowering(own, lower, cacheable=False)
    return own


def _is_for_one_cpu(module: Any) -> bool:
    """Whether the module will run here on one CPU device, and is not already inside a segment."""
    settings = module.lowering_parameters
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    is_plain = settings.override_lowering_rules is None and not settings.for_export
    return tuple(module.platforms) == ("cpu",) and is_alone and is_plain


def _product_lowering(product_form: _Function) -> _Function:
    from jax._src.lax.lax import _dot_general_lower

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        if (form := product_form(context.avals_out[0], params)) is None:
            return _dot_general_lower(context, *operands, platform="cpu", **params)
        return mlir.lower_fun(form, multiple_results=False)(context, *operands, **params)

    return lower


def _with_products(module: Any, lower: _Function) -> Any:
    """The copy has caches of its own, since the module's hold products lowered as usual."""
    rules = ((jax.lax.dot_general_p, lower),)
    parameters = dataclasses.replace(module.lowering_parameters, override_lowering_rules=rules)
    return module.replace(
        lowering_parameters=parameters, lowering_cache={}, cached_primitive_lowerings={}
    )


def _marked_call() -> Primitive:
    """A primitive that is lowered to a call with `_FUSION_MARK`, in the module `inside()`."""
    from jax._src.lib.mlir import ir
    from jax._src.lib.mlir.dialects import func, hlo

    dialect = cast(Any, func)  # its stubs lack these forms

    def lower(context: Any, *operands: Any, call_jaxpr: Any, inside: Callable[[], Any]) -> Any:
        # XLA aborts on a parameter that its own passes leave unused, and may split a lone result
        # over threads. So all go in one tuple, with a spare entry that is handed back.
        operands = (*operands, mlir.ir_constant(np.True_))
        packed, module = hlo.tuple(operands), inside()
        types = [*(mlir.aval_to_ir_type(module, x) for x in context.avals_out), operands[-1].type]
        signature = ([packed.type], types)
        function = dialect.FuncOp("fused", signature, visibility="private", ip=module.ip)
        module.symbol_table.insert(function)
        with ir.InsertionPoint(block := function.add_entry_block()):
            entries = range(len(operands))
            *parts, spare = (hlo.get_tuple_element(block.arguments[0], i) for i in entries)
            own = context.replace(module_context=module)
            results = mlir.core_call_lowering(own, *parts, name="fused", call_jaxpr=call_jaxpr)
            func.ReturnOp([*results, spare])
        call = dialect.CallOp(function, [packed])
        mark: Any = {name: ir.StringAttr.get(value) for name, value in _FUSION_MARK.items()}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(mark)
        return list(call.results)[:-1]

    primitive = Primitive("jfde_marked")
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *_, call_jaxpr, inside: call_jaxpr.out_avals)
    mlir.register_lowering(primitive, lower)
    return primitive
