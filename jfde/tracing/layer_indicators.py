"""How f(t, u, ...) depends on u: linearly, as a polynomial, or in a way that can hide a thin layer.

A term such as u / (K + u) is 1 on both sides of a layer of width K, so no sample outside shows it.
Such layers lie where an indicator passes zero. The indicators are the components of u, the
denominators of f, and the sums from which its denominators, powers and exponents are made.
"""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jfde.tracing.decisions import Decided, DecisionRule, Decisions
from jfde.tracing.dependence import BILINEAR, LINEAR, Source, Sources, is_real, sources_of
from jfde.tracing.ir import Body, Operation
from jfde.tracing.jaxprs import inline_all_calls
from jfde.tracing.traced import trace


class _Degree(enum.IntEnum):
    LINEAR = 0
    POLYNOMIAL = 1
    OTHER = 2


class LayerIndicators(eqx.Module):
    """The quantities at whose zeros a nonlinear f may have a thin layer or a pole."""

    inner: Decisions  # each indicator inside f, as the switching function of a decision
    is_polynomial: bool = eqx.field(static=True)  # then it has neither

    def __call__(self, t: Array, u: Array, *others: Array) -> Array:
        return jnp.append(self.inner.switching(jnp.zeros(self.inner.size), t, u, *others), u)


def layer_indicators(f: Callable[..., Any], t: Any, u: Any, *others: Any) -> LayerIndicators | None:
    """The indicators of f, or None if it is linear in u. The other arguments are examples."""
    traced = trace(f, t, u, *others, inliner=inline_all_calls)[0]
    body = traced.program.body
    sources = sources_of(body, [Source.NONE, Source.STATE, *[Source.NONE] * len(others)])
    degree = max((_degree(each, sources) for each in body.everywhere()), default=_Degree.LINEAR)
    if degree == _Degree.LINEAR:
        return None
    indicators = _indicator_variables(body, sources)

    def choose(operation: Operation) -> DecisionRule | None:
        return _noted if indicators.intersection(operation.outputs[:1]) else None

    return LayerIndicators(Decisions.of(traced, sources, choose), degree == _Degree.POLYNOMIAL)


def _degree(operation: Operation, sources: Sources) -> _Degree:
    """How the operation depends on those of its operands that vary with u."""
    varies = [Source.STATE in sources[variable] for variable in operation.inputs]
    name = operation.name
    if not any(varies) or operation.bodies or name in LINEAR or (name == "div" and not varies[1]):
        return _Degree.LINEAR
    if name in BILINEAR:
        return _Degree(sum(varies) > 1)
    is_power = name == "square" or (name == "integer_pow" and operation.params["y"] >= 0)
    return _Degree.POLYNOMIAL if is_power else _Degree.OTHER


def _indicator_variables(body: Body, sources: Sources) -> set[int]:
    """Going backwards, `feeding` gathers all that leads to a denominator, a base or an exponent."""
    feeding, denominators, indicators = set[int](), set[int](), set[int]()
    for operation in reversed(list(body.everywhere())):
        name, first = operation.name, operation.outputs[:1]
        if not feeding.isdisjoint(operation.outputs):
            feeding.update(operation.inputs)
            is_indicator = name in ("add", "sub") or first[0] in denominators
            if (
                is_indicator
                and Source.STATE in sources[first[0]]
                and is_real(operation.output_types[0])
            ):
                indicators.update(first)
        if name == "div" or (name == "integer_pow" and operation.params["y"] < 0):
            denominators.add(operation.inputs[-1])
            feeding.add(operation.inputs[-1])
        elif name in ("pow", "rsqrt", "exp"):
            feeding.add(operation.inputs[0])
    return indicators


def _noted(operation: Operation, forced: Array, *operands: Array) -> Decided:
    """Run the operation as it is, and report its result as a switching function."""
    results = operation.bind(*operands)
    return Decided(results, forced, results[0])
