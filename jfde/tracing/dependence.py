"""What each variable of a traced function depends on: the time, the state, or neither.

This is a dataflow analysis. An interpreter passes flags, not numbers, through the IR, and runs the
body of a loop until its flags stop changing. It needs to know JAX's primitives as functions of real
numbers, so the sets of linear, kinked and continuous ones are here too.
"""

import enum
import functools
import operator
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp

from jfde.tracing.ir import Body, Interpreter, LoopBody, Operation, Values


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These keep a value affine in the time, if only one of their operands depends on it.
_AFFINE = _names("""
    add broadcast_in_dim convert_element_type copy copy_p div dynamic_slice mul neg rem reshape
    slice squeeze sub
""")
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
# These have a kink whose position `decisions` can follow.
LOCATABLE = _names("abs max min reduce_max reduce_min")
# These are continuous, but can stay at one value, so that a test for equality may hold for a while.
KINKED = LOCATABLE | _names("""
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
# An operation that is not among these, and has no rule in `decisions`, may jump.
CONTINUOUS = LINEAR | BILINEAR | KINKED | _SMOOTH | _GUARDS


class Source(enum.Flag):
    """What a variable depends on, and in what way."""

    NONE = 0
    TIME = enum.auto()
    STATE = enum.auto()
    CURVED = enum.auto()  # not affine in the time
    ITERATED = enum.auto()  # carried round a loop, where it may well converge to rounding noise
    FLAT = enum.auto()  # past a kink on the state, so that it may keep one value for a while
    HIDDEN = enum.auto()  # likewise, but that kink cannot be located


Sources = defaultdict[int, Source]


def sources_of(body: Body, inputs: Sequence[Source]) -> Sources:
    """The source of every variable at any depth, given those of the inputs."""
    sources: Sources = defaultdict(lambda: Source.NONE)
    _Dataflow(sources).run(body, *inputs)
    return sources


def operand_source(operation: Operation, sources: Sources) -> Source:
    """All that any operand of the operation depends on."""
    return joint(sources[variable] for variable in operation.inputs)


def joint(sources: Iterable[Source]) -> Source:
    return functools.reduce(operator.or_, sources, Source.NONE)


def is_real(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.floating)


class _Dataflow(Interpreter):
    """Interprets the IR with a `Source` as the value of each variable."""

    def __init__(self, sources: Sources) -> None:
        super().__init__({})
        self._sources = sources

    def scope(self) -> Values:
        """All bodies share one, which is the result of the analysis."""
        return self._sources

    def primitive(self, operation: Operation, operands: list[Source]) -> list[Source]:
        name, result = operation.name, joint(operands)
        varying = sum(Source.TIME in source for source in operands)
        if name == "select_n" and Source.TIME in operands[1:]:  # as in jnp.mod
            result &= ~Source.CURVED
        elif varying > (name in _AFFINE):
            result |= Source.CURVED
        if Source.STATE in result and (name in KINKED or operation.is_opaque):
            result |= Source.FLAT if name in LOCATABLE else Source.FLAT | Source.HIDDEN
        return [result] * len(operation.outputs)

    def cond(self, operation: Operation, index: Source, operands: list[Source]) -> list[Source]:
        branches = [self.run(body, *operands) for body in operation.bodies]
        return [joint([index, *each]) for each in zip(*branches, strict=True)]

    def while_loop(
        self, operation: Operation, test: LoopBody, step: LoopBody, carry: list[Source]
    ) -> list[Source]:
        carry, _ = self._fixed_point(operation, step, carry, [])
        (length,) = self.run(test.body, *test.fixed, *carry)
        return self._after_loop(operation, [source | length for source in carry])

    def scan(
        self, operation: Operation, step: LoopBody, carry: list[Source], xs: list[Source]
    ) -> list[Source]:
        carry, stacked = self._fixed_point(operation, step, carry, xs)
        return self._after_loop(operation, carry + stacked)

    def _fixed_point(
        self, operation: Operation, step: LoopBody, carry: list[Source], xs: list[Source]
    ) -> tuple[list[Source], list[Source]]:
        """The sources of the carry after any number of iterations, and of the other results."""
        inputs, outputs = step.body.inputs[len(step.fixed) :], step.body.outputs
        while True:
            results, grown = self.run(step.body, *step.fixed, *carry, *xs), []
            for i, (before, after) in enumerate(zip(carry, results, strict=False)):
                is_updated = outputs[i] != inputs[i] and is_real(operation.output_types[i])
                is_iterated = is_updated and Source.CURVED in after
                grown.append(before | after | (Source.ITERATED if is_iterated else Source.NONE))
            if grown == carry:
                return carry, results[len(carry) :]
            carry = grown

    def _after_loop(self, operation: Operation, results: list[Source]) -> list[Source]:
        """A result stays `ITERATED` only if a loop further out makes it so."""
        kept = ~Source.ITERATED | operand_source(operation, self._sources)
        return [source & kept for source in results]
