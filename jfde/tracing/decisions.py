"""Finding, forcing and locating the discrete decisions of a function, at any depth of its IR.

A decision is an operation with a discrete outcome, such as a comparison, a rounding or a sort. The
function may jump where an outcome changes. Sampling f would step over a pulse such as
(t >= a) & (t < b). But each of those comparisons flips only once, which two samples reveal.

The natural outcome is the one that the operands give. Forcing another continues one smooth piece of
the function beyond its end. Each decision also has a switching function, which is positive while
the outcome in force is the natural one, so that a root search can locate the change.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jfde.tracing.dependence import (
    CONTINUOUS,
    LOCATABLE,
    Source,
    Sources,
    is_real,
    joint,
    operand_source,
    sources_of,
)
from jfde.tracing.ir import Body, Evaluator, Interpreter, LoopBody, Operation, Values
from jfde.tracing.jaxprs import Inliner, inline_all_calls, inline_plain_calls
from jfde.tracing.traced import Traced, trace

_MOST_CENTRES = 128  # more differences t - c than this at once are a grid in space, and not pulses
_WHILE_ROWS = 256  # a vector needs a fixed length, so later iterations of a while loop share a row


class Decided(NamedTuple):
    """What an operation or a body has computed, and the decisions that it took on the way."""

    results: list[Any]
    outcomes: Array  # as real numbers
    switching: Array  # the value of the switching function of each


DecisionRule = Callable[..., Decided]
"""Runs an operation, given that operation, the outcomes to force, and the operands."""


class Decisions(eqx.Module):
    """A function of t and further arrays, with some of its decisions laid out as a vector.

    The vector `forced` holds an outcome for each, or NaN for the natural one.
    """

    constants: Values
    body: Body = eqx.field(static=True)

    @classmethod
    def none(cls) -> "Decisions":
        return cls({}, Body((), (), ()))

    @classmethod
    def of(
        cls, traced: Traced, sources: Sources, choose: Callable[[Operation], DecisionRule | None]
    ) -> "Decisions":
        """The decisions of those operations for which `choose` has a rule."""

        def annotated(operation: Operation) -> Operation:
            if operation.bodies:
                rule, size = None, sum(map(_size, operation.bodies)) * _rows(operation, sources)
            else:
                rule = choose(operation)
                size = operation.output_types[0].size if rule else 0
            return _Deciding(**vars(operation), rule=rule, size=size) if size else operation

        body = traced.program.body.rewritten(annotated)
        return cls(traced.constants(), body) if _size(body) else cls.none()

    @property
    def size(self) -> int:
        return _size(self.body)

    def results(self, forced: Array, *arguments: Any) -> list[Array]:
        """The leaves of the function's result."""
        return _decide(self.body, self.constants, forced, *arguments).results

    def outcomes(self, *arguments: Any) -> Array:
        """The natural outcomes."""
        natural = jnp.full(self.size, jnp.nan)
        return jnp.nan_to_num(self._decided(natural, *lax.stop_gradient(arguments)).outcomes)

    def switching(self, forced: Array, *arguments: Any) -> Array:
        """The values of the switching functions."""
        return self._decided(forced, *arguments).switching

    def _decided(self, forced: Array, *arguments: Any) -> Decided:
        """Run only the operations that lead to a decision."""
        if not self.size:
            return Decided([], forced, forced)
        wanted, needed = set[int](), []
        for operation in reversed(self.body.operations):
            if isinstance(operation, _Deciding) or not wanted.isdisjoint(operation.outputs):
                wanted.update(operation.inputs)
                needed.append(operation)
        body = Body(self.body.inputs, tuple(reversed(needed)), ())
        return _decide(body, self.constants, forced, *arguments)


class Unanalysed(NamedTuple):
    """What a function may also jump on, apart from the decisions on time that were found."""

    time: bool
    state: bool


def decisions_on_time(function: Callable[..., Any], *examples: Any) -> tuple[Decisions, Unanalysed]:
    """The decisions that depend on the first argument and on no other."""
    traced, sources = _analysed(function, examples, inline_all_calls)
    choose = functools.partial(_rule_on_time, sources)
    others = (each for each in traced.program.body.everywhere() if not choose(each))
    reached = joint(operand_source(each, sources) for each in others if _may_jump(each, sources))
    unanalysed = Unanalysed(Source.TIME in reached, Source.STATE in reached)
    return Decisions.of(traced, sources, choose), unanalysed


def decisions_on_state(function: Callable[..., Any], *examples: Any) -> Decisions:
    """The decisions that depend on a later argument, and at which the result may jump."""
    traced, sources = _analysed(function, examples, inline_plain_calls)
    everywhere = traced.program.body.everywhere()
    operations = [each for each in everywhere if Source.STATE in operand_source(each, sources)]
    if unknown := next(filter(_is_unknown, operations), None):
        raise TypeError(
            f"f passes y to {unknown.label}, which is not known to be continuous, so a derivative "
            "of the solve could miss a jump. Write that part with comparisons and jnp.where, or "
            "if it is continuous, give it a rule with jax.custom_jvp."
        )
    # An equality such as maximum(y, c) == c ends at a kink, so then the kinks are decisions too.
    with_kinks = any(_tests_flat(each, sources) for each in operations)
    # Likewise x / |x| jumps at a kink.
    sizes = {
        each.outputs[0]
        for each in operations
        if each.name == "abs" and is_real(each.input_types[0])
    }
    with_kinks |= any(each.name == "div" and each.inputs[1] in sizes for each in operations)
    return Decisions.of(traced, sources, functools.partial(_rule_on_state, sources, with_kinks))


# Which operations count as decisions.


def _analysed(
    function: Callable[..., Any], examples: Sequence[Any], inliner: Inliner
) -> tuple[Traced, Sources]:
    traced = trace(function, *examples, inliner=inliner)[0]
    body = traced.program.body
    return traced, sources_of(body, [Source.TIME, *[Source.STATE] * (len(body.inputs) - 1)])


def _rule_on_time(sources: Sources, operation: Operation) -> DecisionRule | None:
    if operand_source(operation, sources) & ~Source.CURVED != Source.TIME:
        return None
    # A smooth pulse or step has no branch, but it lies where a difference t - c is zero.
    if operation.name in ("add", "sub") and sources[operation.outputs[0]] == Source.TIME:
        kind = operation.output_types[0]
        return _kink if is_real(kind) and kind.size <= _MOST_CENTRES else None
    return _rule_for(operation, kinks=True)


def _rule_on_state(sources: Sources, with_kinks: bool, operation: Operation) -> DecisionRule | None:
    source = operand_source(operation, sources)
    if Source.STATE not in source:
        return None
    if with_kinks and operation.name in LOCATABLE and is_real(operation.input_types[0]):
        return _continued_kink
    if Source.HIDDEN in source and _tests_flat(operation, sources):
        return _unlocated
    return _rule_for(operation, kinks=False)


def _tests_flat(operation: Operation, sources: Sources) -> bool:
    """Whether it tests for an equality that may hold over a whole range of states."""
    if operation.name not in ("eq", "ne") or len(set(operation.inputs)) < 2:  # x != x finds NaN
        return False
    return is_real(operation.input_types[0]) and Source.FLAT in operand_source(operation, sources)


def _is_unknown(operation: Operation) -> bool:
    """Whether it may jump, and neither jfde nor the user has a rule for it."""
    if operation.bodies or operation.is_opaque or _rule_for(operation, kinks=False):
        return False
    if operation.name == "sort":
        return len(operation.inputs) > 1 and any(map(is_real, operation.input_types))
    kinds = operation.input_types + operation.output_types
    return operation.name not in CONTINUOUS and any(map(is_real, kinds))


def _may_jump(operation: Operation, sources: Sources) -> bool:
    is_hidden = operation.is_opaque and operation.name != "custom_linear_solve"
    has_rule = _rule_for(operation, kinks=False) is not None
    return is_hidden or has_rule or _is_unknown(operation) or _tests_flat(operation, sources)


# Running a body with forced outcomes.


@dataclasses.dataclass(frozen=True)
class _Deciding(Operation):
    """An operation that takes `size` decisions, by its rule or else inside its bodies."""

    rule: DecisionRule | None
    size: int


def _size(body: Body) -> int:
    return sum(each.size for each in body.operations if isinstance(each, _Deciding))


def _rows(operation: Operation, sources: Sources) -> int:
    """How many runs of its bodies have their decisions recorded, as one row each.

    An iteration to convergence has none, and nor has a choice of platform.
    """
    if operation.name == "while":
        test = sources[operation.bodies[0].outputs[0]]
        return 0 if test & (Source.STATE | Source.ITERATED) else _WHILE_ROWS
    if operation.name == "cond":
        return int(not operation.params.get("branches_platforms"))
    return operation.params["options"]["length"]


def _decide(body: Body, constants: Values, forced: Array, *inputs: Any) -> Decided:
    interpreter = _Forcing(constants, forced)
    return _joined(interpreter.run(body, *inputs), interpreter.taken)


def _joined(results: list[Any], parts: Sequence[Decided]) -> Decided:
    outcomes = jnp.concatenate([part.outcomes.ravel() for part in parts])
    switching = jnp.concatenate([part.switching.ravel().astype(outcomes.dtype) for part in parts])
    return Decided(results, outcomes, switching)


class _Forcing(Interpreter):
    """Runs one body once. Each decision uses the next entries of `forced`, and joins `taken`."""

    def __init__(self, constants: Values, forced: Array) -> None:
        super().__init__(constants)
        self.taken = [Decided([], forced[:0], forced[:0])]
        self._forced, self._used = forced, 0

    def apply(self, operation: Operation, operands: list[Any]) -> list[Any]:
        if isinstance(operation, _Deciding):
            return super().apply(operation, operands)
        return Evaluator(self.constants).apply(operation, operands)

    def primitive(self, operation: Any, operands: list[Any]) -> list[Any]:
        return self._record(operation.rule(operation, self._next_entries(operation), *operands))

    def cond(self, operation: Operation, index: Any, operands: list[Any]) -> list[Any]:
        """All branches run, as under `vmap`, so that a change of branch hides no other decision."""

        def for_branch(i: int, x: Any) -> Any:
            return jnp.where(index == i, x, lax.stop_gradient(x)) if is_real(x) else x

        rows = self._next_rows(operation)
        parts = [
            self._inside(operation, i, rows[0], *(for_branch(i, x) for x in operands))
            for i in range(len(operation.bodies))
        ]
        each = zip(*(part.results for part in parts), strict=True)
        return self._record(_joined([lax.select_n(index, *results) for results in each], parts))

    def while_loop(
        self, operation: Operation, test: LoopBody, step: LoopBody, carry: list[Any]
    ) -> list[Any]:
        """The shared last row holds a checksum of its outcomes, and NaN as switching functions."""
        rows, last = self._next_rows(operation), _WHILE_ROWS - 1

        def advance(loop: tuple[Array, Array, Decided]) -> tuple[Array, Array, Decided]:
            _, count, (carry, outcomes, switching) = loop
            is_own, row = count < last, jnp.minimum(count, last)
            forced = jnp.where(is_own, rows[row], jnp.nan)
            tested = self._inside(operation, 0, forced, *test.fixed, *carry)
            stepped = self._inside(operation, 1, forced, *step.fixed, *carry)
            goes_on = tested.results[0]
            carry = jax.tree.map(functools.partial(jnp.where, goes_on), stepped.results, carry)
            both = _joined(carry, [tested, stepped])
            outcomes = outcomes.at[row].add(both.outcomes * jnp.where(is_own, 1, jnp.sin(count)))
            switching = switching.at[row].set(jnp.where(is_own, both.switching, jnp.nan))
            return goes_on, count + 1, Decided(carry, outcomes, switching)

        blank = Decided(carry, jnp.zeros_like(rows), jnp.full_like(rows, jnp.inf))
        start = (jnp.array(True), jnp.int32(0), blank)
        return self._record(lax.while_loop(lambda loop: loop[0], advance, start)[2])

    def scan(
        self, operation: Operation, step: LoopBody, carry: list[Any], xs: list[Any]
    ) -> list[Any]:
        def advance(carry: list[Any], row: tuple[Array, list[Any]]) -> tuple[list[Any], Decided]:
            found = self._inside(operation, 0, row[0], *step.fixed, *carry, *row[1])
            return found.results[: len(carry)], found._replace(results=found.results[len(carry) :])

        rows = (self._next_rows(operation), xs)
        end, stacked = lax.scan(advance, carry, rows, **operation.params["options"])
        return self._record(stacked._replace(results=[*end, *stacked.results]))

    def _next_entries(self, operation: Any) -> Array:
        self._used += operation.size
        return self._forced[self._used - operation.size : self._used]

    def _next_rows(self, operation: Operation) -> Array:
        return self._next_entries(operation).reshape(-1, sum(map(_size, operation.bodies)))

    def _inside(self, operation: Operation, index: int, row: Array, *inputs: Any) -> Decided:
        """Run one of the operation's bodies, with its part of a row."""
        body, start = operation.bodies[index], sum(map(_size, operation.bodies[:index]))
        return _decide(body, self.constants, row[start : start + _size(body)], *inputs)

    def _record(self, decided: Decided) -> list[Any]:
        self.taken.append(decided)
        return decided.results


# The rule for each kind of decision.


def _chosen(forced: Array, natural: Array) -> Array:
    """The forced outcomes, and the natural ones where those are NaN."""
    forced = forced.reshape(natural.shape)
    return lax.stop_gradient(jnp.where(jnp.isnan(forced), natural.astype(forced.dtype), forced))


def _comparison(operation: Operation, forced: Array, a: Array, b: Array) -> Decided:
    holds = _chosen(forced, operation.bind(*lax.stop_gradient((a, b)))[0])
    excess = a - b if operation.name.startswith("g") else b - a
    return Decided([holds > 0], holds, (2 * holds - 1) * excess)


def _sign(operation: Operation, forced: Array, x: Array) -> Decided:
    sign = _chosen(forced, jnp.sign(x))
    return Decided([sign.astype(x.dtype)], sign, jnp.where(sign == 0, -abs(x), sign * x))


def _rounding(operation: Operation, forced: Array, x: Array) -> Decided:
    (natural,) = operation.bind(x)
    whole = _chosen(forced, natural)
    # The middle of the interval that rounds to `whole`, relative to it. A cast truncates.
    centre = {"floor": 0.5, "ceil": -0.5, "round": 0.0}.get(operation.name)
    switching = _in_truncation(x, whole) if centre is None else 0.5 - abs(x - whole - centre)
    return Decided([whole.astype(natural.dtype)], whole, switching)


def _in_truncation(x: Array, whole: Array) -> Array:
    """How far x lies inside the interval that rounds towards zero to `whole`."""
    return jnp.where(whole == 0, 1, 0.5) - abs(x - whole - jnp.sign(whole) / 2)


def _remainder(operation: Operation, forced: Array, a: Array, b: Array) -> Decided:
    (rest,) = operation.bind(a, b)
    natural = lax.stop_gradient(jnp.round((a - rest) / b))
    whole = _chosen(forced, natural)
    result = (rest + (natural - whole) * b).astype(rest.dtype)
    return Decided([result], whole, _in_truncation(a / b, whole))


def _extreme(operation: Operation, forced: Array, x: Array) -> Decided:
    (natural,), (axis,) = operation.bind(x), operation.params["axes"]
    index = _chosen(forced, natural)
    scores = jnp.moveaxis(x if operation.name == "argmax" else -x, axis, -1)
    return Decided([index.astype(natural.dtype)], index, _lead(scores, index))


def _lead(scores: Array, index: Array) -> Array:
    """How far the score at `index` lies above the best of the others."""
    is_own = jnp.arange(scores.shape[-1]) == index[..., None]
    rival = jnp.max(jnp.where(is_own, -jnp.inf, scores), axis=-1)
    return jnp.sum(jnp.where(is_own, scores, 0), axis=-1) - rival


def _search(operation: Operation, forced: Array, table: Array, x: Array) -> Decided:
    (natural,) = operation.bind(*lax.stop_gradient((table, x)))
    chosen = _chosen(forced, natural)
    index = chosen.astype(natural.dtype)
    above = jnp.where(index > 0, x - table[jnp.maximum(index, 1) - 1], jnp.inf)
    below = jnp.where(index < len(table), table[jnp.minimum(index, len(table) - 1)] - x, jnp.inf)
    return Decided([index], chosen, jnp.where(above < below, above, below))


def _kink(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """The result is continuous, so the outcome is only noted."""
    results = operation.bind(*operands)
    if operation.name == "clamp":
        excess = jnp.minimum(operands[1] - operands[0], operands[2] - operands[1])
    elif operation.name in ("max", "min"):
        excess = operands[0] - operands[1]
    else:
        excess = operands[0] if operation.name == "abs" else results[0]
    side = _chosen(forced, excess > 0)
    return Decided(results, side, (2 * side - 1) * excess)


def _sign_bit(operation: Operation, forced: Array, x: Array) -> Decided:
    """The bits of a number, from which `signbit` and `copysign` read the first."""
    sign = _chosen(forced, jnp.where(jnp.signbit(lax.stop_gradient(x)), -1, 1))
    bits = operation.bind(lax.stop_gradient(jnp.copysign(x, sign).astype(x.dtype)))
    return Decided(bits, sign, sign * x)


def _sorting(operation: Operation, forced: Array, keys: Array, *others: Array) -> Decided:
    axis = operation.params["dimension"]
    chosen = _chosen(forced, jnp.argsort(lax.stop_gradient(keys), axis))
    results = [jnp.take_along_axis(x, chosen.astype(int), axis) for x in (keys, *others)]
    switching = _of_ranks(-jnp.moveaxis(results[0], axis, -1), -jnp.inf)
    return Decided(results, chosen, jnp.moveaxis(switching, -1, axis))


def _largest(operation: Operation, forced: Array, x: Array) -> Decided:
    (_, natural), axis = operation.bind(lax.stop_gradient(x)), operation.params.get("axis", -1)
    chosen = _chosen(forced, natural)
    index = chosen.astype(natural.dtype)
    values = jnp.take_along_axis(x, index, axis)
    rest = jnp.put_along_axis(x, index, -jnp.inf, axis, inplace=False)
    switching = _of_ranks(jnp.moveaxis(values, axis, -1), jnp.max(rest, axis))
    return Decided([values, index], chosen, jnp.moveaxis(switching, -1, axis))


def _of_ranks(falling: Array, next_best: Any) -> Array:
    """How far each score is from changing places with a neighbour."""
    last = jnp.broadcast_to(next_best, falling.shape[:-1])[..., None]
    gaps = -jnp.diff(falling, prepend=jnp.inf, append=last)
    return jnp.where(gaps[..., :-1] < gaps[..., 1:], gaps[..., :-1], gaps[..., 1:])


def _branch_cut(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """An angle goes on across the negative axis, in place of falling back by 2 pi."""
    (result,), name, z = operation.bind(*operands), operation.name, operands[0]
    y, x = operands if name == "atan2" else (z.imag + 0 * result.real, z.real)
    natural = jnp.where(jnp.signbit(lax.stop_gradient(y)), -1, 1) * jnp.ones(result.shape)
    side = _chosen(forced, natural)
    winding = jnp.where((side != natural) & (x < 0), 2 * jnp.pi * side, 0)
    if name in ("atan2", "log"):
        result += winding if name == "atan2" else 1j * winding
    else:
        result *= jnp.exp(1j * winding * (operands[1] if name == "pow" else 0.5))
    return Decided([result.astype(operation.output_types[0].dtype)], side, side * y)


def _continued_kink(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """The smooth piece on one side of a kink, carried on beyond it."""
    name, x = operation.name, operands[0]
    if name.startswith("reduce"):
        axes = operation.params["axes"]
        rows = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(
            *operation.output_types[0].shape, -1
        )
    else:
        rows = jnp.stack(jnp.broadcast_arrays(*((x, -x) if name == "abs" else operands)), axis=-1)
    scores = -rows if name.endswith("min") else rows
    index = _chosen(forced, jnp.argmax(lax.stop_gradient(scores), axis=-1))
    result = jnp.take_along_axis(rows, index.astype(int)[..., None], -1)[..., 0]
    return Decided([result], index, _lead(scores, index))


def _unlocated(operation: Operation, forced: Array, a: Array, b: Array) -> Decided:
    """A comparison without a switching function. Where it changes, there is no derivative."""
    results = operation.bind(a, b)
    return Decided(results, _chosen(forced, results[0]), a - b + jnp.nan)


_JUMPS: dict[str, DecisionRule] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), _comparison),
    **dict.fromkeys(("floor", "ceil", "round"), _rounding),
    **dict.fromkeys(("argmin", "argmax"), _extreme),
    "sign": _sign,
    "rem": _remainder,
    "bitcast_convert_type": _sign_bit,
    "top_k": _largest,
    "atan2": _branch_cut,
}
_KINKS = dict.fromkeys(("abs", "max", "min", "clamp"), _kink)


def _rule_for(operation: Operation, kinks: bool) -> DecisionRule | None:
    """None unless the operation decides on real numbers, or has a branch cut."""
    name, kinds = operation.name, operation.input_types
    if name in ("log", "sqrt", "rsqrt", "pow") and not is_real(kinds[0]):
        return _branch_cut
    if not any(map(is_real, kinds)):
        return None
    if operation.label == "searchsorted" and len(kinds) == 2:
        return _search
    if name == "convert_element_type":
        return _rounding if jnp.issubdtype(operation.output_types[0].dtype, jnp.integer) else None
    if name == "sort":  # the keys alone stay continuous
        return _sorting if len(kinds) > 1 and operation.params["num_keys"] == 1 else None
    return (_JUMPS | _KINKS if kinks else _JUMPS).get(name)
