"""A linear map whose transpose is given, for maps with loops that JAX cannot reverse."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jfde.tracing.context import standard_arithmetic

Flat = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""From the known arrays and the linear ones to the results."""


class _Pair(NamedTuple):
    forward: Flat
    backward: Flat
    known: int  # how many of the operands
    results: tuple[Any, ...]  # their types


_linear = Primitive("jfde_linear_map")
_linear.multiple_results = True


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

    def flat(function: Callable[[Any, Any], Any], structure: Any) -> Flat:
        @standard_arithmetic()
        def call(known: Sequence[Array], xs: Sequence[Array]) -> list[Array]:
            return jax.tree.leaves(
                function(structures[0].unflatten(known), structure.unflatten(xs))
            )

        return call

    forms = (flat(forward, structures[1]), flat(backward, structures[2]))
    pair = _Pair(*forms, structures[0].num_leaves, _types(jax.tree.leaves(like)))
    return structures[2].unflatten(_linear.bind(*jax.tree.leaves((known, x)), pair=pair))


def _types(arrays: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in arrays)


def _evaluate(*operands: Array, pair: _Pair) -> list[Array]:
    return pair.forward(operands[: pair.known], operands[pair.known :])


def _transpose(weights: Sequence[Any], *operands: Any, pair: _Pair) -> list[Any]:
    known, xs = operands[: pair.known], operands[pair.known :]
    types = _types([x.aval if ad.is_undefined_primal(x) else x for x in xs])
    reverse = _Pair(pair.backward, pair.forward, pair.known, types)
    results = _linear.bind(*known, *map(ad.instantiate_zeros, weights), pair=reverse)
    own = [r if ad.is_undefined_primal(x) else None for r, x in zip(results, xs, strict=True)]
    return [None] * pair.known + own


def _jvp(operands: Sequence[Array], changes: Sequence[Any], pair: _Pair) -> tuple[Any, Any]:
    moving = [i for i, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def evaluate(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        return _evaluate(*(given.get(i, x) for i, x in enumerate(operands)), pair=pair)

    return jax.jvp(evaluate, [operands[i] for i in moving], [changes[i] for i in moving])


def _batch(operands: Sequence[Array], axes: Sequence[int | None], pair: _Pair) -> tuple[Any, Any]:
    """Member by member, since each has loops and checkpoints of its own."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    shared = {i for i in range(pair.known) if axes[i] is None}

    def by_member(x: Array, axis: int | None) -> Array:
        return (
            jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        )

    def mapped(function: Flat) -> Flat:
        def call(known: Sequence[Array], xs: Sequence[Array]) -> list[Array]:
            def one(row: Any) -> list[Array]:
                return function([row[0].get(i, x) for i, x in enumerate(known)], row[1])

            return lax.map(one, ({i: x for i, x in enumerate(known) if i not in shared}, xs))

        return call

    rows = [x if i in shared else by_member(x, axes[i]) for i, x in enumerate(operands)]
    types = tuple(jax.core.ShapedArray((size, *t.shape), t.dtype) for t in pair.results)
    batched = _Pair(mapped(pair.forward), mapped(pair.backward), pair.known, types)
    return _linear.bind(*rows, pair=batched), [0] * len(types)


_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *operands, pair: pair.results)
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
