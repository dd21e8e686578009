"""The operations by which a function takes a decision, each run with an outcome of our choice.

A rule takes the operation, the outcome to force (NaN for the natural one) and the operands. It
gives the results, the outcome as a real number, and its margin: a smooth quantity that is positive
while that outcome is the natural one.

Reading and forcing the decisions that a function takes, at any depth of branches and loops.

Sampling f would step over a pulse such as (t >= a) & (t < b). But each of those comparisons flips
only once, which two samples of the comparison itself reveal.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.tracing.dependence import (
    CONTINUOUS,
    HOLDABLE,
    Source,
    Sources,
    is_real,
    joint,
    sources_of,
)
from jfde.tracing.listing import (
    Body,
    Opener,
    Operation,
    Slots,
    opens_all_calls,
    opens_plain_calls,
    run_operations,
)
from jfde.tracing.traced import Traced, trace

_MOST_CENTRES = 128  # more differences t - c than this at once are a grid in space, and not pulses
_UNREAD = Source.STATE | Source.ITERATED  # in the test of a while loop
_TURNS = 256  # of a while loop that have rows of their own; all later ones share the last


class Decided(NamedTuple):
    results: list[Any]
    outcomes: Array
    margins: Array


Rule = Callable[..., Decided]


def _chosen(forced: Array, natural: Array) -> Array:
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
    shift = {"floor": 0.5, "ceil": -0.5, "round": 0.0}.get(operation.name)
    margin = _in_truncation(x, whole) if shift is None else 0.5 - abs(x - whole - shift)
    return Decided([whole.astype(natural.dtype)], whole, margin)


def _in_truncation(x: Array, whole: Array) -> Array:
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
    """Of the score at `index` over the best of the others."""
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


def kink(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """The result is continuous, so the outcome is only noted."""
    results = operation.bind(*operands)
    if operation.name == "clamp":
        level = jnp.minimum(operands[1] - operands[0], operands[2] - operands[1])
    elif operation.name in ("max", "min"):
        level = operands[0] - operands[1]
    else:
        level = operands[0] if operation.name == "abs" else results[0]
    side = _chosen(forced, level > 0)
    return Decided(results, side, (2 * side - 1) * level)


def _sign_bit(operation: Operation, forced: Array, x: Array) -> Decided:
    """The bits of a number, from which `signbit` and `copysign` read the first."""
    sign = _chosen(forced, jnp.where(jnp.signbit(lax.stop_gradient(x)), -1, 1))
    bits = operation.bind(lax.stop_gradient(jnp.copysign(x, sign).astype(x.dtype)))
    return Decided(bits, sign, sign * x)


def _sorting(operation: Operation, forced: Array, keys: Array, *others: Array) -> Decided:
    axis = operation.params["dimension"]
    chosen = _chosen(forced, jnp.argsort(lax.stop_gradient(keys), axis))
    results = [jnp.take_along_axis(x, chosen.astype(int), axis) for x in (keys, *others)]
    margins = _of_ranks(-jnp.moveaxis(results[0], axis, -1), -jnp.inf)
    return Decided(results, chosen, jnp.moveaxis(margins, -1, axis))


def _largest(operation: Operation, forced: Array, x: Array) -> Decided:
    (_, natural), axis = operation.bind(lax.stop_gradient(x)), operation.params.get("axis", -1)
    chosen = _chosen(forced, natural)
    index = chosen.astype(natural.dtype)
    values = jnp.take_along_axis(x, index, axis)
    rest = jnp.put_along_axis(x, index, -jnp.inf, axis, inplace=False)
    margins = _of_ranks(jnp.moveaxis(values, axis, -1), jnp.max(rest, axis))
    return Decided([values, index], chosen, jnp.moveaxis(margins, -1, axis))


def _of_ranks(falling: Array, next_best: Any) -> Array:
    """How far each score is from changing places with a neighbour."""
    last = jnp.broadcast_to(next_best, falling.shape[:-1])[..., None]
    gaps = -jnp.diff(falling, prepend=jnp.inf, append=last)
    return jnp.where(gaps[..., :-1] < gaps[..., 1:], gaps[..., :-1], gaps[..., 1:])


def _branch_cut(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """An angle goes on across the negative axis, in place of falling back by a turn."""
    (result,), name, z = operation.bind(*operands), operation.name, operands[0]
    y, x = operands if name == "atan2" else (z.imag + 0 * result.real, z.real)
    natural = jnp.where(jnp.signbit(lax.stop_gradient(y)), -1, 1) * jnp.ones(result.shape)
    side = _chosen(forced, natural)
    turn = jnp.where((side != natural) & (x < 0), 2 * jnp.pi * side, 0)
    if name in ("atan2", "log"):
        result += turn if name == "atan2" else 1j * turn
    else:
        result *= jnp.exp(1j * turn * (operands[1] if name == "pow" else 0.5))
    return Decided([result.astype(operation.types[0].dtype)], side, side * y)


def held_kink(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """The smooth piece on one side of a kink, carried on beyond it."""
    name, x = operation.name, operands[0]
    if name.startswith("reduce"):
        axes = operation.params["axes"]
        rows = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*operation.types[0].shape, -1)
    else:
        rows = jnp.stack(jnp.broadcast_arrays(*((x, -x) if name == "abs" else operands)), axis=-1)
    scores = -rows if name.endswith("min") else rows
    index = _chosen(forced, jnp.argmax(lax.stop_gradient(scores), axis=-1))
    result = jnp.take_along_axis(rows, index.astype(int)[..., None], -1)[..., 0]
    return Decided([result], index, _lead(scores, index))


def unlocated(operation: Operation, forced: Array, a: Array, b: Array) -> Decided:
    """A comparison without a margin. Where it changes, there is no derivative."""
    results = operation.bind(a, b)
    return Decided(results, _chosen(forced, results[0]), a - b + jnp.nan)


_JUMPS: dict[str, Rule] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), _comparison),
    **dict.fromkeys(("floor", "ceil", "round"), _rounding),
    **dict.fromkeys(("argmin", "argmax"), _extreme),
    "sign": _sign,
    "rem": _remainder,
    "bitcast_convert_type": _sign_bit,
    "top_k": _largest,
    "atan2": _branch_cut,
}


_KINKS = dict.fromkeys(("abs", "max", "min", "clamp"), kink)


def rule_for(operation: Operation, kinks: bool) -> Rule | None:
    """None unless the operation decides on real numbers, or has a branch cut."""
    name, given = operation.name, operation.given
    if name in ("log", "sqrt", "rsqrt", "pow") and not is_real(given[0]):
        return _branch_cut
    if not any(map(is_real, given)):
        return None
    if operation.label == "searchsorted" and len(given) == 2:
        return _search
    if name == "convert_element_type":
        return _rounding if jnp.issubdtype(operation.types[0].dtype, jnp.integer) else None
    if name == "sort":  # the keys alone stay continuous
        return _sorting if len(given) > 1 and operation.params["num_keys"] == 1 else None
    return (_JUMPS | _KINKS if kinks else _JUMPS).get(name)


Chooser = Callable[[Operation, Sources], Rule | None]


class _Step(NamedTuple):
    operation: Operation
    rule: Rule | None  # if it takes a decision itself
    scripts: tuple["_Script", ...]  # of its bodies
    size: int  # the number of decisions in either


class _Script(NamedTuple):
    """A body, with the rules that run it."""

    inputs: tuple[int, ...]
    steps: tuple[_Step, ...]
    outputs: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(step.size for step in self.steps)


class Decisions(eqx.Module):
    """A function of t and further arrays, with some of its decisions laid out as a vector.

    `forced` holds an outcome for each, or NaN for the natural one.
    """

    constants: Slots
    script: _Script = eqx.field(static=True)

    @classmethod
    def none(cls) -> "Decisions":
        return cls({}, _Script((), (), ()))

    @classmethod
    def of(cls, traced: Traced, sources: Sources, choose: Chooser) -> "Decisions":
        """Those for which `choose` has a rule."""
        script = _script(traced.program.body, sources, choose)
        return cls(traced.constants(), script) if script.size else cls.none()

    @property
    def size(self) -> int:
        return self.script.size

    def results(self, forced: Array, *arguments: Any) -> list[Array]:
        return _run(self.script, self.constants, forced, *arguments).results

    def outcomes(self, *arguments: Any) -> Array:
        natural = jnp.full(self.size, jnp.nan)
        return jnp.nan_to_num(self._decided(natural, *lax.stop_gradient(arguments)).outcomes)

    def margins(self, forced: Array, *arguments: Any) -> Array:
        """Smooth quantities, each of which is positive while its outcome is the natural one."""
        return self._decided(forced, *arguments).margins

    def _decided(self, forced: Array, *arguments: Any) -> Decided:
        if not self.size:
            return Decided([], forced, forced)
        wanted: set[int] = set()
        needed = []
        for step in reversed(self.script.steps):
            if step.size or not wanted.isdisjoint(step.operation.outputs):
                wanted.update(step.operation.inputs)
                needed.append(step)
        script = _Script(self.script.inputs, tuple(reversed(needed)), ())
        return _run(script, self.constants, forced, *arguments)


class Unread(NamedTuple):
    """What else a function may branch on."""

    time: bool
    state: bool


def decisions_on_time(function: Callable[..., Any], *examples: Any) -> tuple[Decisions, Unread]:
    """Those that depend on the first argument and on no other."""
    traced, sources = _followed(function, examples, opens_all_calls)
    others = (each for each in traced.program.body.everywhere() if not _on_time(each, sources))
    reached = joint(_source(each, sources) for each in others if _may_jump(each, sources))
    unread = Unread(Source.TIME in reached, Source.STATE in reached)
    return Decisions.of(traced, sources, _on_time), unread


def decisions_on_state(function: Callable[..., Any], *examples: Any) -> Decisions:
    """Those that depend on a later argument, and at which the result may jump."""
    traced, sources = _followed(function, examples, opens_plain_calls)
    everywhere = traced.program.body.everywhere()
    operations = [each for each in everywhere if Source.STATE in _source(each, sources)]
    if unknown := next(filter(_is_unknown, operations), None):
        raise TypeError(
            f"f passes y to {unknown.label}, which is not known to be continuous, so a derivative "
            "of the solve could miss a jump. Write that part with comparisons and jnp.where, or "
            "if it is continuous, give it a rule with jax.custom_jvp."
        )
    # An equality such as maximum(y, c) == c ends at a kink, so then the kinks are switches too.
    holds_kinks = any(_tests_flat(each, sources) for each in operations)
    return Decisions.of(traced, sources, functools.partial(_on_state, holds_kinks))


def _followed(
    function: Callable[..., Any], examples: Sequence[Any], opens: Opener
) -> tuple[Traced, Sources]:
    traced = trace(function, *examples, opens=opens)[0]
    body = traced.program.body
    return traced, sources_of(body, [Source.TIME, *[Source.STATE] * (len(body.inputs) - 1)])


def _source(operation: Operation, sources: Sources) -> Source:
    return joint(sources[slot] for slot in operation.inputs)


def _on_time(operation: Operation, sources: Sources) -> Rule | None:
    source = _source(operation, sources)
    if source & ~Source.CURVED != Source.TIME:
        return None
    # A smooth pulse or step has no branch, but it lies where a difference t - c is zero.
    if operation.name in ("add", "sub") and sources[operation.outputs[0]] == Source.TIME:
        kind = operation.types[0]
        return kink if is_real(kind) and kind.size <= _MOST_CENTRES else None
    return rule_for(operation, kinks=True)


def _on_state(holds_kinks: bool, operation: Operation, sources: Sources) -> Rule | None:
    source = _source(operation, sources)
    if Source.STATE not in source:
        return None
    if holds_kinks and operation.name in HOLDABLE and is_real(operation.given[0]):
        return held_kink
    if Source.HIDDEN in source and _tests_flat(operation, sources):
        return unlocated
    return rule_for(operation, kinks=False)


def _tests_flat(operation: Operation, sources: Sources) -> bool:
    """Whether it tests for an equality that may hold over a whole range of states."""
    is_test = operation.name in ("eq", "ne") and len(set(operation.inputs)) == 2  # not for NaN
    return is_test and is_real(operation.given[0]) and Source.FLAT in _source(operation, sources)


def _is_unknown(operation: Operation) -> bool:
    """Whether it may jump, and neither we nor the user have a rule for it."""
    if operation.bodies or operation.is_opaque or rule_for(operation, kinks=False):
        return False
    if operation.name == "sort":
        return len(operation.inputs) > 1 and any(map(is_real, operation.given))
    return operation.name not in CONTINUOUS and any(map(is_real, operation.given + operation.types))


def _may_jump(operation: Operation, sources: Sources) -> bool:
    is_hidden = operation.is_opaque and operation.name != "custom_linear_solve"
    has_rule = rule_for(operation, kinks=False) is not None
    return is_hidden or has_rule or _is_unknown(operation) or _tests_flat(operation, sources)


def _script(body: Body, sources: Sources, choose: Chooser) -> _Script:
    def step(operation: Operation) -> _Step:
        if not operation.bodies:
            rule = choose(operation, sources)
            return _Step(operation, rule, (), operation.types[0].size if rule else 0)
        inner = tuple(_script(each, sources, choose) for each in operation.bodies)
        size = sum(script.size for script in inner) * _repeats(operation, sources)
        return _Step(operation, None, inner, size)

    return _Script(body.inputs, tuple(map(step, body.operations)), body.outputs)


def _repeats(operation: Operation, sources: Sources) -> int:
    """How often the bodies run; 0 for an iteration to convergence or a choice of platform."""
    if operation.name == "while":
        return 0 if sources[operation.bodies[0].outputs[0]] & _UNREAD else _TURNS
    if operation.name == "cond":
        return int(not operation.params.get("branches_platforms"))
    return operation.params["options"]["length"]


def _run(script: _Script, constants: Slots, forced: Array, *values: Any) -> Decided:
    slots = constants | dict(zip(script.inputs, values, strict=True))
    found, start = [Decided([], forced[:0], forced[:0])], 0
    for operation, rule, scripts, size in script.steps:
        if not size:
            run_operations([operation], slots, {})
            continue
        rule = rule or functools.partial(_nested, scripts, constants)
        found.append(
            rule(operation, forced[start : start + size], *map(slots.get, operation.inputs))
        )
        slots.update(zip(operation.outputs, found[-1].results, strict=True))
        start += size
    return _joined([slots[slot] for slot in script.outputs], found)


def _joined(results: list[Any], parts: Sequence[Decided]) -> Decided:
    outcomes = jnp.concatenate([part.outcomes.ravel() for part in parts])
    margins = jnp.concatenate([part.margins.ravel().astype(outcomes.dtype) for part in parts])
    return Decided(results, outcomes, margins)


def _nested(
    scripts: tuple[_Script, ...],
    constants: Slots,
    operation: Operation,
    forced: Array,
    *values: Any,
) -> Decided:
    """The rule for a branch or a loop."""
    ends = np.cumsum([script.size for script in scripts])

    def body(script: _Script, end: int) -> Callable[..., Decided]:
        return lambda row, *xs: _run(script, constants, row[end - script.size : end], *xs)

    bodies, rows = list(map(body, scripts, ends)), forced.reshape(-1, ends[-1])
    return _CONTROL[operation.name](bodies, rows, list(values), operation.params)


def _cond(branches: Sequence[Any], rows: Array, values: list[Any], params: Any) -> Decided:
    """All branches run, as under `vmap`, so that a change of branch hides no other decision."""
    index, *operands = values

    def guarded(i: int) -> list[Any]:
        return [
            jnp.where(index == i, x, lax.stop_gradient(x)) if is_real(x) else x for x in operands
        ]

    parts = [branch(rows[0], *guarded(i)) for i, branch in enumerate(branches)]
    each = zip(*(part.results for part in parts), strict=True)
    return _joined([lax.select_n(index, *results) for results in each], parts)


def _scan(bodies: Sequence[Any], rows: Array, values: list[Any], params: Any) -> Decided:
    fixed, carried = params["fixed"], params["carried"]

    def advance(state: list[Any], row: tuple[Array, list[Any]]) -> tuple[list[Any], Decided]:
        found = bodies[0](row[0], *values[:fixed], *state, *row[1])
        return found.results[:carried], found._replace(results=found.results[carried:])

    start, given = values[fixed : fixed + carried], (rows, values[fixed + carried :])
    end, stacked = lax.scan(advance, start, given, **params["options"])
    return stacked._replace(results=[*end, *stacked.results])


def _while(bodies: Sequence[Any], rows: Array, values: list[Any], params: Any) -> Decided:
    """The shared last row has a checksum of its outcomes, and no margins."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def advance(loop: tuple[Array, Array, Decided]) -> tuple[Array, Array, Decided]:
        _, turn, (state, outcomes, margins) = loop
        is_own, row = turn < _TURNS - 1, jnp.minimum(turn, _TURNS - 1)
        forced = jnp.where(is_own, rows[row], jnp.nan)
        test = bodies[0](forced, *values[:first], *state)
        goes_on, moved = test.results[0], bodies[1](forced, *values[first:second], *state)
        state = jax.tree.map(functools.partial(jnp.where, goes_on), moved.results, state)
        found = _joined(state, [test, moved])
        outcomes = outcomes.at[row].add(found.outcomes * jnp.where(is_own, 1, jnp.sin(turn)))
        margins = margins.at[row].set(jnp.where(is_own, found.margins, jnp.nan))
        return goes_on, turn + 1, Decided(state, outcomes, margins)

    blank = Decided(values[second:], jnp.zeros_like(rows), jnp.full_like(rows, jnp.inf))
    return lax.while_loop(lambda loop: loop[0], advance, (jnp.array(True), jnp.int32(0), blank))[2]


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}
