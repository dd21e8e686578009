"""Telling, in a derivative rule, the inputs that change from those that do not."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero, zero_from_primal


def split_perturbed(primal: Any, tangent: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
    """The leaves that change, their changes, and a function that puts the rest back.

    A zero change must not be multiplied out: f often has an infinite slope in t at t0.
    """
    changes = jax.tree.map(lambda leaf: not isinstance(leaf, SymbolicZero), tangent)
    moving, fixed = eqx.partition(primal, changes)
    return moving, eqx.filter(tangent, changes), lambda moved: eqx.combine(moved, fixed)


def unchanged(tree: Any) -> Any:
    """The tangent of outputs that have no derivative."""
    return jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), tree)
