"""What the solvers need in order to run under `jit`, `vmap`, `grad` and sharding.

The sections say which transformations are under way, take branches for a whole batch, handle arrays
on several devices, call NumPy from compiled code, and define a linear map by its transpose.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import find_top_trace
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, reshard, use_abstract_mesh

from jfde.tracing import internals
from jfde.tracing.internals import ShapedArray, Tracer, ad

_LARGE_BATCH = 24  # elements; from about here, one matrix product beats sums that fuse
_COPIED_AT_ONCE = 2**16  # bytes; XLA's CPU client hands a copy of 100 kB or more to another thread


def is_traced(tree: Any) -> bool:
    """Whether any leaf is known only when the compiled program runs."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no JAX transformation is under way."""
    return type(find_top_trace(())) is _trace_classes()[0]


def eagerly() -> Any:
    """A context in which operations on concrete arrays run at once, also inside `jit`."""
    return internals.eval_context()


def zeros_of(function: Callable[[], Any]) -> Any:
    """Zeros in the form of the function's result, which is not computed."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(function))


def is_staging() -> bool:
    """Whether operations are being collected into a program, as under `jit` or in a `scan`."""
    return not is_eager() and is_traced(lax.iota(np.int32, 1))


def is_outermost() -> bool:
    """Whether a jitted call is sure to run now, and not to become part of another program."""
    trace: Any = find_top_trace(())
    while type(trace) in _trace_classes()[1:]:
        trace = internals.enclosing_trace(trace)
    return type(trace) is _trace_classes()[0]


@functools.cache
def _trace_classes() -> tuple[type, ...]:
    """The classes of JAX's traces for plain evaluation, `vmap` and `jvp`, found by trying them."""
    kinds = []

    def note(x: Any) -> Any:
        kinds.append(type(find_top_trace(())))
        return x

    with internals.eval_context():
        x = note(np.zeros(1, np.float32))
        jax.vmap(note)(x)
        jax.jvp(note, (x,), (x,))
    return tuple(kinds)


@contextlib.contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Trace with NumPy's promotion rules and exact matrix products, whatever the caller has set."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


# Batches.


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """Whether `flag` holds for any element of any enclosing `vmap`.

    On this a `cond` stays a branch, and a loop need not copy its whole state in every iteration.
    """
    return jnp.any(flag)


@any_in_batch.def_vmap
def _over_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), False


def select(flag: Array, new: Any, old: Any) -> Any:
    """`new` where `flag` holds and else `old`, leaf by leaf, in the types of `old`."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b).astype(b.dtype), new, old)


def when(flag: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` where `flag` holds, at no cost to a batch in which it holds nowhere."""
    return lax.cond(
        any_in_batch(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise
    )


def by_batch_size(
    few: Callable[[Array], Array], many: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """One function in two forms, the second of which is the faster in a large batch."""
    function = jax.custom_batching.custom_vmap(few)
    function.def_vmap(
        lambda size, _, xs: (jax.vmap(many if size >= _LARGE_BATCH else few)(xs), True)
    )
    return function


# Arrays on several devices. The solvers leave the layout of their own to the compiler.


def devices_of(leaf: Any) -> int:
    """How many devices share an array. Tracers within `shard_map` are on one."""
    if isinstance(leaf, Tracer):
        mesh = jax.typeof(leaf).sharding.mesh
        return 1 if mesh.empty or mesh.manual_axes else mesh.size
    return len(leaf.sharding.device_set) if isinstance(leaf, jax.Array) else 1


def on_automatic_axes(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, inside `jit`. On a mesh with explicit axes, every result that ends in
    the shape of a sharded argument is sharded like it."""
    kinds = [jax.typeof(x) for x in arrays]
    meshes = [*(kind.sharding.mesh for kind in kinds), jax.sharding.get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    with use_abstract_mesh(
        mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    ):
        results = function(*reshard(arrays, PartitionSpec()))
    specs = {kind.shape: kind.sharding.spec for kind in kinds if any(kind.sharding.spec)}

    def placed(x: Any) -> Any:
        first = next((i for i in range(x.ndim) if x.shape[i:] in specs), None)
        spec = () if first is None else (*[None] * first, *specs[x.shape[first:]])
        return reshard(x, PartitionSpec(*spec))

    with use_abstract_mesh(mesh):
        return jax.tree.map(placed, results)


def without_explicit_axes() -> Any:
    """A context in which to trace a function that is to run `on_automatic_axes`."""
    is_explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return use_abstract_mesh(AbstractMesh((), ())) if is_explicit else contextlib.nullcontext()


def unplaced(leaf: Any) -> Any:
    """An example for tracing, which says nothing of where the array lies."""
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if devices_of(leaf) > 1 else leaf


# Calling NumPy from compiled code.


def on_host(function: Callable[..., np.ndarray], like: Any, *arrays: Any) -> Array:
    """`function(*arrays)`, shaped `like` that. It must be pure, and has no derivative.

    Each `vmap` puts an axis before every argument, of length 1 where the whole batch shares it.

    `jax.pure_callback` is only the fallback. It first copies its arguments to a device, which is
    slow for a matrix that is only passed along. A large copy also waits for the thread pool that
    the caller is blocking, which can deadlock a few cores.
    """
    result = ShapedArray(like.shape, like.dtype)
    return _host_call.bind(*map(jnp.asarray, arrays), function=function, result=result)[0]


def _call_at_once(*arrays: Array, function: Any, result: Any) -> list[Array]:
    return [jnp.asarray(function(*map(np.asarray, arrays)), result.dtype)]


def _call_by_pure_callback(*arrays: Array, function: Any, result: Any) -> Any:
    """The arguments travel in pieces so small that the calling thread copies them itself."""
    shapes = [x.shape for x in arrays]

    def pieces(x: Array) -> list[Array]:
        length = _COPIED_AT_ONCE // x.dtype.itemsize
        return jnp.split(x.ravel(), np.arange(length, x.size, length))

    def call(*parts: list[Array]) -> Any:
        whole = map(np.reshape, map(np.concatenate, parts), shapes)
        return internals.call_numpy(function, result, *whole)

    like = (jax.ShapeDtypeStruct(result.shape, result.dtype),)
    return jax.pure_callback(call, like, *map(pieces, arrays))


def _batch_host_call(
    arrays: Sequence[Array], axes: Sequence[int | None], function: Any, result: Any
) -> tuple[list[Array], list[int]]:
    pairs = zip(arrays, axes, strict=True)
    rows = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    result = ShapedArray((max(map(len, rows)), *result.shape), result.dtype)
    return _host_call.bind(*rows, function=function, result=result), [0]


_host_call = internals.new_primitive(
    "jfde_host_callback",
    _call_at_once,
    lambda *arrays, function, result: [result],
    _batch_host_call,
    internals.host_call_lowering() or internals.lowering_of(_call_by_pure_callback),
)


# A linear map whose transpose is given, for maps with loops that JAX cannot reverse.

_FlatMap = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""From the known arrays and the linear ones to the results."""


class _MapAndTranspose(NamedTuple):
    forward: _FlatMap
    backward: _FlatMap
    known: int  # how many of the operands, which come before the linear ones
    results: tuple[Any, ...]  # the types of the results of `forward`


def linear_map(
    forward: Callable[[Any, Any], Any],
    backward: Callable[[Any, Any], Any],
    known: Any,
    x: Any,
    like: Any,
) -> Any:
    """`forward(known, x)`, shaped `like` that. It is linear in `x`, and `backward(known, y)` is
    its transpose. Neither may close over traced values, and both must allow forward mode."""
    structures: list[Any] = [jax.tree.structure(tree) for tree in (known, x, like)]

    def flat(function: Callable[[Any, Any], Any], structure: Any) -> _FlatMap:
        @standard_arithmetic()
        def call(known: Sequence[Array], xs: Sequence[Array]) -> list[Array]:
            return jax.tree.leaves(
                function(structures[0].unflatten(known), structure.unflatten(xs))
            )

        return call

    forms = (flat(forward, structures[1]), flat(backward, structures[2]))
    pair = _MapAndTranspose(*forms, structures[0].num_leaves, _types(jax.tree.leaves(like)))
    return structures[2].unflatten(_linear.bind(*jax.tree.leaves((known, x)), pair=pair))


def _types(arrays: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(ShapedArray(x.shape, x.dtype) for x in arrays)


def _evaluate(*operands: Array, pair: _MapAndTranspose) -> list[Array]:
    return pair.forward(operands[: pair.known], operands[pair.known :])


def _transpose(weights: Sequence[Any], *operands: Any, pair: _MapAndTranspose) -> list[Any]:
    known, xs = operands[: pair.known], operands[pair.known :]
    types = _types([x.aval if ad.is_undefined_primal(x) else x for x in xs])
    reverse = _MapAndTranspose(pair.backward, pair.forward, pair.known, types)
    results = _linear.bind(*known, *map(ad.instantiate_zeros, weights), pair=reverse)
    own = [r if ad.is_undefined_primal(x) else None for r, x in zip(results, xs, strict=True)]
    return [None] * pair.known + own


def _jvp(
    operands: Sequence[Array], changes: Sequence[Any], pair: _MapAndTranspose
) -> tuple[Any, Any]:
    moving = [i for i, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def evaluate(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        return _evaluate(*(given.get(i, x) for i, x in enumerate(operands)), pair=pair)

    return jax.jvp(evaluate, [operands[i] for i in moving], [changes[i] for i in moving])


def _batch_linear_map(
    operands: Sequence[Array], axes: Sequence[int | None], pair: _MapAndTranspose
) -> tuple[Any, Any]:
    """One element after another, since each has loops and checkpoints of its own."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    shared = {i for i in range(pair.known) if axes[i] is None}

    def by_element(x: Array, axis: int | None) -> Array:
        return (
            jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        )

    def mapped(function: _FlatMap) -> _FlatMap:
        def call(known: Sequence[Array], xs: Sequence[Array]) -> list[Array]:
            def one(row: Any) -> list[Array]:
                return function([row[0].get(i, x) for i, x in enumerate(known)], row[1])

            return lax.map(one, ({i: x for i, x in enumerate(known) if i not in shared}, xs))

        return call

    rows = [x if i in shared else by_element(x, axes[i]) for i, x in enumerate(operands)]
    types = tuple(ShapedArray((size, *t.shape), t.dtype) for t in pair.results)
    batched = _MapAndTranspose(mapped(pair.forward), mapped(pair.backward), pair.known, types)
    return _linear.bind(*rows, pair=batched), [0] * len(types)


_linear = internals.new_primitive(
    "jfde_linear_map", _evaluate, lambda *operands, pair: pair.results, _batch_linear_map
)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
