"""What is known of JAX's operations as functions of real numbers.

An operation that is in none of these sets, and has no rule in `branching`, may jump.

What each value of a listing depends on: the time, the state, or neither.
"""

import enum
import functools
import operator
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp

from jfde.tracing.listing import Body, Operation

_AFFINE = (
    *("add", "sub", "mul", "div", "neg", "rem", "convert_element_type", "copy", "copy_p"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "dynamic_slice"),
)


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


LINEAR = _names("""
    add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    device_put dynamic_slice dynamic_update_slice fft gather imag name neg optimization_barrier pad
    real reduce_sum reduce_window_sum reshape reshard rev scatter scatter-add scatter-sub select_n
    sharding_constraint slice split squeeze stack stop_gradient sub tile transpose unstack
    bcoo_extract bcoo_fromdense bcoo_sort_indices bcoo_sum_duplicates bcoo_todense bcoo_transpose
    bcsr_extract bcsr_fromdense bcsr_todense
    all_gather all_to_all ppermute psum psum_invariant pvary reduce_scatter
""")


BILINEAR = _names("""
    conv_general_dilated dot_general mul ragged_dot_general
    bcoo_dot_general bcoo_dot_general_sampled bcoo_spdot_general bcsr_dot_general
    coo_matmat coo_matvec csr_matmat csr_matvec
""")


# These are continuous, but can stay at one value, so that a test for equality may hold for a while.
HOLDABLE = _names("abs max min reduce_max reduce_min")


KINKED = HOLDABLE | _names("""
    clamp cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min sort
""")


_SMOOTH = _names("""
    acos acosh asin asinh atan atanh cbrt cos cosh div exp exp2 expm1 integer_pow log log1p log2
    logistic one_minus_square pow rsqrt sin sinh sqrt square tan tanh
    bessel_i0e bessel_i1e digamma erf erf_inv erfc igamma igamma_grad_a igammac lgamma polygamma
    regularized_incomplete_beta zeta cumlogsumexp cumprod reduce_prod scatter-mul
    cholesky cholesky_update eig eigh geqrf hessenberg householder_product lu ormqr qr schur
    spsolve svd symmetric_product triangular_solve tridiagonal tridiagonal_solve
""")


# On smooth values these change only at single points, or where f ceases to be finite.
_GUARDS = _names("eq ne is_finite debug_callback debug_print")


CONTINUOUS = LINEAR | BILINEAR | KINKED | _SMOOTH | _GUARDS


class Source(enum.Flag):
    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()
    CURVED = enum.auto()  # not affine in the time
    ITERATED = enum.auto()  # carried round a loop, where it may well converge to rounding noise
    FLAT = enum.auto()  # past a kink on the state, so that it may keep one value for a while
    HIDDEN = enum.auto()  # likewise, but that kink cannot be located


Sources = defaultdict[int, Source]


def is_real(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.floating)


def sources_of(body: Body, inputs: Sequence[Source]) -> Sources:
    """For every slot at any depth, given those of the inputs."""
    sources: Sources = defaultdict(lambda: Source.NONE)
    _follow(body, inputs, sources)
    return sources


def joint(sources: Iterable[Source]) -> Source:
    return functools.reduce(operator.or_, sources, Source.NONE)


def _follow(body: Body, inputs: Sequence[Source], sources: Sources) -> list[Source]:
    sources.update(zip(body.inputs, inputs, strict=True))
    for operation in body.operations:
        given = [sources[slot] for slot in operation.inputs]
        rule = _CONTROL[operation.name] if operation.bodies else _plain
        sources.update(zip(operation.outputs, rule(operation, given, sources), strict=True))
    return [sources[slot] for slot in body.outputs]


def _plain(operation: Operation, given: list[Source], sources: Sources) -> list[Source]:
    result, varying = joint(given), sum(Source.TIME in source for source in given)
    if operation.name == "select_n" and Source.TIME in given[1:]:  # as in jnp.mod
        result &= ~Source.CURVED
    elif varying > (operation.name in _AFFINE):
        result |= Source.CURVED
    if Source.STATE in result and (operation.name in KINKED or operation.is_opaque):
        result |= Source.FLAT if operation.name in HOLDABLE else Source.FLAT | Source.HIDDEN
    return [result] * len(operation.outputs)


def _cond(operation: Operation, given: list[Source], sources: Sources) -> list[Source]:
    branches = [_follow(body, given[1:], sources) for body in operation.bodies]
    return [joint([given[0], *each]) for each in zip(*branches, strict=True)]


def _scan(operation: Operation, given: list[Source], sources: Sources) -> list[Source]:
    first, count = operation.params["fixed"], operation.params["carried"]
    inputs = _settled(operation.bodies[0], given, first, operation.types[:count], sources)
    results = [
        *inputs[first : first + count],
        *_follow(operation.bodies[0], inputs, sources)[count:],
    ]
    return _outside(results, given)


def _while(operation: Operation, given: list[Source], sources: Sources) -> list[Source]:
    (test, advance), tested = operation.bodies, operation.params["cond_nconsts"]
    first = operation.params["body_nconsts"]
    carried = _settled(advance, given[tested:], first, operation.types, sources)[first:]
    (turns,) = _follow(test, [*given[:tested], *carried], sources)
    return _outside([source | turns for source in carried], given)


def _settled(
    body: Body, given: list[Source], first: int, carried: Sequence[Any], sources: Sources
) -> list[Source]:
    """The inputs of a loop's body after any number of turns; those from `first` on are carried."""
    inputs, before = list(given), None
    while inputs != before:
        before = list(inputs)
        for i, (result, kind) in enumerate(
            zip(_follow(body, before, sources), carried, strict=False)
        ):
            is_changed = body.outputs[i] != body.inputs[first + i]
            is_iterated = is_changed and Source.CURVED in result and is_real(kind)
            inputs[first + i] |= result | (Source.ITERATED if is_iterated else Source.NONE)
    return inputs


def _outside(results: list[Source], given: list[Source]) -> list[Source]:
    kept = ~Source.ITERATED | joint(given)
    return [source & kept for source in results]


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
