"""The functions that users write: storing them, and tracing them together with their `args`.

An equation stores a function as it was given. Every solve traces it anew, into a `UserFunction`, so
that it sees the values which the function's globals and closures have at that moment. A `Field` is
the right-hand side f, traced in this way, as a map between flat vectors.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.state import Layout
from jfde.linalg.solver import DENSE_SIZE
from jfde.support import inputs
from jfde.support.inputs import for_jax, is_foreign, to_numpy
from jfde.support.machine import real_dtype
from jfde.tracing.traced import Traced, trace_pure
from jfde.tracing.transforms import unplaced, without_explicit_axes

Function = Callable[..., Any]
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def stored(name: str, function: Any, signature: str = "t, y, args") -> Function | None:
    """`function` as a pytree, so that a problem can be an argument of `jax.jit` or `jax.vmap`."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{name} must be a function {name}({signature}) or None, not {function!r}.")
    _check_signature(name, function, signature)
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def _check_signature(name: str, function: Function, expected: str) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # some built-in callables have none
    try:
        signature.bind(*expected.split())
    except TypeError:
        note = " It receives args even if that is None." if "args" in expected else ""
        raise TypeError(
            f"{name} must be callable as {name}({expected}), but it takes {signature}.{note}"
        ) from None


def with_traced_floats(args: Any) -> Any:
    """`args` with its Python floats as arrays, which is how `jax.jit` would pass them."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float | complex) else x, args)


class UserFunction(eqx.Module):
    """A user's function, with its `args`, as it acted at one moment."""

    traced: Traced
    arrays: list[Any]  # those in `args`, which `traced` takes before its other arguments

    @property
    def uses_time(self) -> bool:
        """Whether it uses its first argument."""
        return self.traced.program.uses(len(self.arrays))

    @property
    def uses_state(self) -> bool:
        """Whether it uses any argument after the first."""
        program = self.traced.program
        return any(map(program.uses, range(len(self.arrays) + 1, len(program.body.inputs))))

    def __call__(self, *arguments: Any) -> Any:
        return self._with_rules()[0](self.arrays, *arguments)

    def check_differentiable(self) -> None:
        if approximated := self._with_rules()[1]:
            raise TypeError(
                f"The equation passes y to {approximated[0]}, which has no derivative, so the "
                "solve has none either. Give that call a rule with jax.custom_jvp."
            )

    def _with_rules(self) -> tuple[Traced, tuple[str, ...]]:
        """The function with rules for a Jacobian in all its arguments after the time."""
        count = self.traced.program.structures[0].num_leaves
        return self.traced.with_missing_rules(count - len(self.arrays) - 1)


def read(name: str, function: Function, args: Any, *examples: Any) -> tuple[UserFunction, Any]:
    """Trace `function(*examples, args)` as it acts now. Also returns the shapes of its result.

    If that fails, any SciPy or pandas objects in `args` are converted, and it is tried again.
    """
    args = with_traced_floats(args)
    with traceable(name):
        try:
            return _traced(name, function, args, examples)
        except Exception as error:
            if not any(map(is_foreign, jax.tree.leaves(args))):
                raise
            for convert in (_as_operand, _as_array):
                with contextlib.suppress(TypeError, IndexError, AttributeError):
                    return _traced(name, function, jax.tree.map(convert, args), examples)
            raise error from None


def _as_array(leaf: Any) -> Any:
    """A function may be using a Series or a frame as an array, and not by its labels."""
    return inputs.array("args", leaf, False) if is_foreign(leaf) else leaf


def _as_operand(leaf: Any) -> Any:
    """As `_as_array`, but a large sparse matrix stays sparse."""
    is_large = hasattr(leaf, "tocoo") and max(leaf.shape) > DENSE_SIZE
    return for_jax(leaf) if is_large else _as_array(leaf)


def _traced(
    name: str, function: Function, args: Any, examples: tuple[Any, ...]
) -> tuple[UserFunction, Any]:
    structure: Any
    leaves, structure = jax.tree.flatten(args)

    def call(arrays: list[Any], *arguments: Any) -> Any:
        given = iter(arrays)
        args = structure.unflatten(next(given) if _is_numeric(x) else x for x in leaves)
        return function(*arguments, args)

    arrays = [_own_copy(leaf) for leaf in leaves if _is_numeric(leaf)]
    with without_explicit_axes():
        traced, shapes = trace_pure(name, call, list(map(unplaced, arrays)), *examples)
    return UserFunction(traced, arrays), shapes


def _is_numeric(leaf: Any) -> bool:
    is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufcmM"
    return is_numpy or isinstance(leaf, jax.Array)


def _own_copy(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else to_numpy("args", leaf).copy()


@contextlib.contextmanager
def traceable(name: str) -> Iterator[None]:
    """Explain JAX's errors for a function that is written with NumPy or with `if`."""
    try:
        yield
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
            "and with jnp.where in place of `if`. Build arrays with jnp.stack, and do not fill "
            "np.zeros. Pass a SciPy sparse matrix as lam or in args."
        ) from error
    except (ValueError, TypeError) as error:
        causes = (error.__cause__, error.__context__)
        is_filling = "setting an array element" in str(error) or "are immutable" in str(error)
        if not (is_filling or any(isinstance(cause, _NOT_TRACEABLE) for cause in causes)):
            raise
        raise TypeError(
            f"{name} assigns to the entries of an array, such as one from np.zeros, which JAX "
            "cannot trace. Build the result with jax.numpy: jnp.stack([a, b]), or x.at[i].set(a)."
        ) from error


class Field(eqx.Module):
    """f as a map from a time and a flat vector to a flat vector of the same type."""

    f: UserFunction | None
    layout: Layout = eqx.field(static=True)

    @property
    def uses_time(self) -> bool:
        return self.f is not None and self.f.uses_time

    def __call__(self, t: Array, y: Array, *lagged: Array) -> Array:
        """With delays, `lagged` is one array that has a flat vector for each."""
        if self.f is None:
            return jnp.zeros_like(y)
        states = [[self.layout.unravel(row) for row in rows] for rows in lagged]
        return self.layout.ravel(self.f(t, self.layout.unravel(y), *states)).astype(y.dtype)


def trace_field(
    f: Function | None, args: Any, state: Any, complex_data: bool, delays: int = 0
) -> Field:
    """The field for `state`, as f acts now.

    A leaf is complex if its initial value is, if f makes it so, or if `complex_data` says that
    the linear part does.
    """
    real = [not (complex_data or np.iscomplexobj(leaf)) for leaf in jax.tree.leaves(state)]
    while True:
        layout = dataclasses.replace(Layout.of(state), real_leaves=tuple(real))
        if f is None:
            return Field(None, layout)
        lagged = [[layout.example()] * delays] if delays else []
        checked = shaped("f", _stacking(f) if delays else f, layout)
        traced, values = read("f", checked, args, example_time(), layout.example(), *lagged)
        if not layout.would_turn_complex(values):
            return Field(traced, layout)
        real = [was and v.dtype.kind != "c" for was, v in zip(real, values, strict=True)]


def _stacking(f: Function) -> Function:
    """`lagged` is an array with the delays first if the state is one, and else a list."""

    def with_array(t: Array, y: Any, lagged: list[Any], args: Any) -> Any:
        return f(t, y, jnp.stack(lagged) if isinstance(y, Array) else lagged, args)

    return with_array


def example_time() -> jax.ShapeDtypeStruct:
    """The shape and type of a time, to trace functions with."""
    return jax.ShapeDtypeStruct((), real_dtype())


def shaped(name: str, function: Function, layout: Layout) -> Function:
    """`function` with its value checked against the state, and returned as a list of leaves."""

    def checked(*arguments: Any) -> list[Array]:
        parts = layout.split(f"The value of {name}", function(*arguments))
        if any(part is None for part in parts):
            raise TypeError(f"{name} returned None. It must return an array shaped like y0.")
        leaves = [jnp.asarray(part) for part in parts]
        for leaf, shape in zip(leaves, layout.shapes, strict=True):
            if leaf.shape != shape:
                raise ValueError(
                    f"{name} returned shape {leaf.shape}, but y0 has shape {shape}. "
                    "Return one value per component."
                )
        return leaves

    return checked
