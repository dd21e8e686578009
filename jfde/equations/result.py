"""How a solve ended, in words that name the cause and the remedy, and raising that as an exception.

Compiled code cannot raise, so a method only returns a `Result`. Outside jit it is raised at once.
Inside, a callback raises it when the program runs.
"""

import contextlib
import enum
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfde.equations.state import Layout
from jfde.tracing.transforms import is_traced, on_host, when

_SHOWN = 12  # consistent values
_ADVICE = " (throw=False returns this as a status.)"


class Status(enum.IntEnum):
    """The ways in which a solve can end. Compare them with `Solution.result`."""

    SUCCESS = 0
    INVALID_INPUT = 1
    F_NOT_FINITE = 2
    BLOW_UP = 3
    UNSTABLE = 4
    NEWTON_FAILED = 5
    PICARD_FAILED = 6
    WRAP_AROUND = 7
    UNRESOLVED = 8
    OUTPUT_TOO_EARLY = 9
    TOLERANCE_NOT_REACHED = 10
    ACCURACY_LOST = 11
    TOLERANCE_TOO_TIGHT = 12
    TOO_SINGULAR = 13
    TOO_MANY_STEPS = 14
    MISSED_PULSE = 15
    EVENTS_PILE_UP = 16
    DELAY_TOO_LONG = 17
    TOO_STIFF = 18
    DERIVATIVE_LOST = 19
    INCONSISTENT_START = 20
    HIGHER_INDEX = 21
    SINGULAR_MASS = 22
    BACK_IN_TIME = 23
    PAST_HORIZON = 24
    STIFF_NOISE = 25
    INFINITE_VARIANCE = 26


_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.INVALID_INPUT: (
        "A traced input is out of range. Check that alpha lies in (0, 1], or in (0, 2] with dy0; "
        "that t1 > t0; that ts lies between them; that y0, lam and jumps are finite; that "
        "delays and the tolerance are positive; that components which mass couples share an order; "
        "and that the orders of a multiterm equation match "
        "its initial values."
    ),
    Status.F_NOT_FINITE: (
        "f returned NaN or infinity at t = {t}. Check f there for a root or logarithm of a "
        "negative number or a division by zero, and guard it with jnp.where or jnp.maximum. "
        "A Signal gives NaN if it is read outside its samples. The same goes for a noise function."
    ),
    Status.BLOW_UP: (
        "The solution blows up near t = {t}, or grows faster than these steps can follow. "
        "End the solve earlier with a smaller t1, or if the growth is expected, use more steps or "
        "method=jfde.Radau()."
    ),
    Status.UNSTABLE: (
        "The scheme is unstable at this step size from t = {t}: f is too stiff to be treated "
        "explicitly. Move its linear part into lam, use method=jfde.Radau() or jfde.FAMM(1), or "
        "use more steps."
    ),
    Status.NEWTON_FAILED: (
        "Newton's method did not converge in the implicit step to t = {t}. The solution may cease "
        "to exist there. Use method=jfde.Radau(), more steps or a smaller t1, and check that f is "
        "smooth."
    ),
    Status.PICARD_FAILED: (
        "The Picard iteration did not converge on the steps from t = {t}. "
        'Use engine="auto" or jfde.March(), raise max_iterations, or use method=jfde.Radau().'
    ),
    Status.WRAP_AROUND: (
        "The solution grows so fast that it wraps around in Picard's circulant solve, on the steps "
        'from t = {t}. Use engine="auto" or engine=jfde.March(), a smaller epsilon or window, or '
        "method=jfde.Radau()."
    ),
    Status.UNRESOLVED: (
        "From t = {t} the solution varies too fast for the default resolution. "
        "Use method=jfde.Radau(), or pass a large enough steps, or rtol, together with ts."
    ),
    Status.OUTPUT_TOO_EARLY: (
        "The output time t = {t} is closer to t0 than the mesh for a traced ts resolves. Let ts, "
        "t0 and t1 be concrete values rather than arguments of jit, or solve for early times "
        "apart. method=jfde.Radau() reaches earlier times. With noise, use more steps."
    ),
    Status.TOLERANCE_NOT_REACHED: (
        "The tolerance was not reached; the error is furthest above it at t = {t}. "
        "See stats['error_estimate'], and use method=jfde.Radau(), loosen rtol or atol, or raise "
        "max_steps."
    ),
    Status.ACCURACY_LOST: (
        "Accuracy is lost at t = {t}: from there, solves at the tightest settings disagree by more "
        "than the tolerance. The problem is chaotic or ill-conditioned. Use a smaller t1 or a "
        "looser rtol or atol, or jfde.Radau(check=False) to control each step's error only. "
        "For a run in pieces, pass those to jfde.start."
    ),
    Status.TOLERANCE_TOO_TIGHT: (
        "At t = {t} the tolerance is below the rounding error of the solution. Loosen rtol or "
        "atol, to 1e-13 of the solution at least in float64, and to 1e-5 in float32."
    ),
    Status.TOO_SINGULAR: (
        "f is too singular at t = {t} for this tolerance: too much of it acts before the shortest "
        "possible step. Loosen rtol, or subtract the singular term's known solution from y. "
        "method=jfde.Radau() takes far shorter first steps."
    ),
    Status.TOO_MANY_STEPS: (
        "The solve stopped at t = {t}, as it needs more than max_steps steps. Raise max_steps, "
        "loosen rtol or atol, or use a smaller t1. If f switches on y, the solution may be sliding "
        "along that switch: make it smooth, or use an Event."
    ),
    Status.MISSED_PULSE: (
        "f has a pulse at t = {t} that falls between two steps. Declare its start and end with "
        "Problem(..., jumps=[...]), which selects method=jfde.Radau(), or use more steps."
    ),
    Status.EVENTS_PILE_UP: (
        "Events pile up at t = {t}: they fire ever faster, or more often than max_steps / 256. Let "
        "the reset move the state clear of the threshold, use a smaller t1, or raise max_steps."
    ),
    Status.DELAY_TOO_LONG: (
        "At t = {t} a delay reaches back over more steps than are kept. Raise max_bytes, or loosen "
        "rtol or atol."
    ),
    Status.TOO_STIFF: (
        "From t = {t}, f is too stiff for what is known of its Jacobian. Declare a sparsity that "
        "covers all of df/dy, move the stiff linear part of f into lam, or pass a precondition "
        "that inverts that part."
    ),
    Status.DERIVATIVE_LOST: (
        "From t = {t} a derivative of the solution is not finite, or cannot be held to the "
        "tolerance. Check f for an infinite slope there, as a root has at zero, or for a switch "
        "that is only grazed or lies on a checkpoint, or for a very sudden ignition. Else loosen "
        "rtol, or fix that input with jax.lax.stop_gradient."
    ),
    Status.INCONSISTENT_START: (
        "y0 breaks a constraint of the singular mass matrix at t = {t}. {remedy}"
    ),
    Status.HIGHER_INDEX: (
        "At t = {t} the constraints of the singular mass matrix do not determine their unknowns: "
        "the index is above 1, or their Jacobian is singular at y0. Differentiate or eliminate "
        "such constraints. In a large system, check also that sparsity covers them."
    ),
    Status.BACK_IN_TIME: (
        "t1 is not later than the checkpoint at t = {t}. A run cannot go back in time: resume an "
        "earlier checkpoint."
    ),
    Status.PAST_HORIZON: (
        "The piece from t = {t} ends past the horizon, beyond which the memory does not reach. "
        "Begin the run with a later horizon in jfde.start."
    ),
    Status.STIFF_NOISE: (
        "From t = {t} the equation is too stiff for these steps to give the law of its noise. Use "
        "more steps, or move the stiff part of f to the diagonal of lam, where it is exact."
    ),
    Status.INFINITE_VARIANCE: (
        "At t = {t} noise acts on a component of order 1/2 or less, whose variance is infinite. "
        "Raise alpha, or give that component no noise."
    ),
    Status.SINGULAR_MASS: (
        "The mass matrix is singular, which fixed steps cannot solve. Use method=jfde.Radau()."
    ),
}


# Where the adaptive method has itself failed, more steps are no remedy, and nor is that method.
_ADAPTIVE_MESSAGES = _MESSAGES | {
    Status.BLOW_UP: (
        "The solution blows up near t = {t}, in value or in slope, or outgrows the floating-point "
        "range. "
        "End the solve earlier with a smaller t1."
    ),
    Status.NEWTON_FAILED: (
        "No step from t = {t} converges, however short. The solution may cease to exist there, as "
        "at a pole of f, or slide along a discontinuity of f in y. Use a smaller t1, or make f "
        "smooth."
    ),
    Status.UNRESOLVED: (
        "From t = {t} the solution keeps changing faster than the shortest step can follow. That "
        "step is a fixed share of the interval, so use a far smaller t1."
    ),
    **{
        status: _MESSAGES[status].partition(" method=jfde.Radau()")[0]
        for status in (Status.OUTPUT_TOO_EARLY, Status.TOO_SINGULAR)
    },
}


class Remedy(eqx.Module):
    """The first few entries of y0 that must change, with their consistent values."""

    layout: Layout = eqx.field(static=True)
    indices: Array  # among the real numbers of the state; -1 where there are fewer
    values: Array
    count: Array

    @classmethod
    def of(cls, layout: Layout, given: Array, consistent: Array) -> "Remedy":
        differs = given != consistent
        indices = jnp.flatnonzero(differs, size=min(len(given), _SHOWN), fill_value=-1)
        return cls(layout, indices, consistent[indices], jnp.sum(differs))

    def __str__(self) -> str:
        if not np.isfinite(self.values).all():
            return "No consistent values were found near it. Start closer to the constraints."
        pairs = zip(np.asarray(self.indices), np.asarray(self.values), strict=True)
        shown = [f"{self._name(i)} = {value:.13g}" for i, value in pairs if i >= 0]
        rest = f", and {self.count - len(shown)} more" if self.count > len(shown) else ""
        return f"The consistent values are {', '.join(shown)}{rest}."

    def _name(self, index: int) -> str:
        parts = self.layout.parts
        index, suffix = index // parts, ["", ".real", ".imag"][parts - 1 + index % parts]
        for path, leaf in jax.tree.leaves_with_path(self.layout.example()):
            if index < leaf.size:
                place = [int(i) for i in np.unravel_index(index, leaf.shape)]
                return f"y0{jax.tree_util.keystr(path)}{place or ''}{suffix}"
            index -= leaf.size
        raise IndexError(index)


class Result(eqx.Module):
    """A `Status` that can be traced and batched, with the time at which a failure happened."""

    code: Array
    time: Array  # on success, t1 or the time of the event that ended the solve
    adaptive: bool = eqx.field(static=True, default=False)
    remedy: Remedy | None = None

    __array_ufunc__ = None  # so that NumPy leaves `number == result` to `__eq__`

    @property
    def status(self) -> Status:
        """The status of a single, finished solve."""
        if self.code.size != 1:
            raise TypeError("A batch has a status for each member. Index it, or use result.code.")
        return Status(self.code.item())

    @property
    def message(self) -> str:
        """The cause and the remedy; for a batch, those of its first failure."""
        time = lax.stop_gradient(self.time) if is_traced(self.time) else self.time
        codes, times = (np.ravel(x) for x in np.broadcast_arrays(self.code, time))
        first = int(np.argmax(codes != Status.SUCCESS))
        messages = _ADAPTIVE_MESSAGES if self.adaptive else _MESSAGES
        member = np.unravel_index(first, np.shape(self.code))
        remedy = jax.tree.map(lambda x: np.asarray(x)[member], self.remedy)
        text = messages[Status(codes[first])].format(t=f"{times[first]:.6g}", remedy=remedy)
        if codes.size == 1 or not codes.any():
            return text
        return f"{np.count_nonzero(codes)} of {codes.size} solves failed. Member {first}: {text}"

    def __len__(self) -> int:
        if not self.code.ndim:
            raise TypeError("This is the result of a single solve, which has no members.")
        return len(self.code)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Result"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> "Result":
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"There is no member {index} in a batch of {len(self)}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __eq__(self, other: object) -> Any:
        return self.code == (other.code if isinstance(other, Result) else _as_codes(other))

    def __ne__(self, other: object) -> Any:
        return jnp.logical_not(self == other)

    def __hash__(self) -> int:
        return hash(self.status)

    def __repr__(self) -> str:
        known = isinstance(self.code, Array | np.ndarray)
        if not known or is_traced(self.code):
            return f"Result({self.code})"
        return self.message


def _as_codes(status: object) -> Any:
    """A status, a number or an array of them as codes; anything else as one that matches none."""
    codes: Any = np.asarray(status) if isinstance(status, int | list | tuple) else status
    return codes if getattr(getattr(codes, "dtype", None), "kind", "O") in "iuf" else -1


class SolveError(jax.errors.JaxRuntimeError):
    """A solve failed with `throw=True`.

    Under jit or vmap, JAX raises the base class `jax.errors.JaxRuntimeError` with the same text.
    """


class ConstraintError(SolveError, ValueError):
    """A solve was refused for its constraints, which is bad input as well."""


def raise_on_failure(result: Result) -> None:
    """Raise now, or if `result` is traced, when the compiled program runs."""
    if is_traced(result):
        result = lax.stop_gradient(result)  # outside jit, that leaves plain arrays
    if is_traced(result):
        _check_traced(result, sweep_member())
    elif np.any(result.code):
        is_refusal = np.isin(result.code, (Status.INCONSISTENT_START, Status.HIGHER_INDEX)).any()
        raise (ConstraintError if is_refusal else SolveError)(result.message + _ADVICE)


def lost_derivative(is_lost: Array, throws: Array | None, t: Array) -> Array:
    """NaN if a derivative `is_lost`, and else zero; or an exception, if the solve `throws`.

    It is for a loss that shows only in the tangents, when the status has long been returned.
    """
    nan = jnp.where(is_lost, jnp.nan, jnp.zeros(()))
    if throws is None:
        return nan
    is_due, t = is_lost & throws, lax.stop_gradient(t)
    return when(is_due, lambda: on_host(_raise_lost, nan, is_due, t), nan)


def _raise_lost(is_due: np.ndarray, t: np.ndarray) -> np.ndarray:
    time = np.broadcast_to(t, np.broadcast_shapes(t.shape, is_due.shape)).flat[np.argmax(is_due)]
    result = Result(np.asarray(Status.DERIVATIVE_LOST), time, adaptive=True)  # type: ignore[arg-type]
    raise SolveError(result.message + " (throw=False returns NaN.)")


@jax.jit
def sweep_member() -> Array:
    """-1, unless a sweep puts the index of its member in place of this call."""
    return jnp.int32(-1)


@contextlib.contextmanager
def unwrapped() -> Iterator[None]:
    """Raise as a `SolveError` again what JAX has wrapped on its way out of compiled code."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        _, found, message = str(error).rpartition("SolveError: ")
        if not found:
            raise
        raise SolveError(message.strip()) from None


@jax.jit
def _check_traced(result: Result, member: Array) -> None:
    """Raising is a side effect, so the callback must be one that JAX knows to have effects."""
    first, *counts = _first_failure(jax.tree.map(lambda leaf: leaf[None], (result, member)))
    lax.cond(first[0].code != 0, lambda: jax.debug.callback(_raise, *first, *counts), lambda: None)


@jax.custom_batching.custom_vmap
def _first_failure(rows: tuple[Result, Array]) -> tuple[Any, ...]:
    """Over all enclosing `vmap`s: its result and member of a sweep; its index; the number of
    failures; and that of solves."""
    codes = rows[0].code
    index, count = jnp.argmax(codes.ravel() != 0), jnp.count_nonzero(codes)
    first = jax.tree.map(lambda x: x.reshape(-1, *x.shape[codes.ndim :])[index], rows)
    return first, index, count, jnp.int32(codes.size)


@_first_failure.def_vmap
def _over_members(size: int, batched: Any, rows: Any) -> tuple[Any, Any]:
    def for_all(x: Array, own: bool) -> Array:
        return x if own else jnp.broadcast_to(x, (size, *x.shape))

    found = _first_failure(jax.tree.map(for_all, rows, batched[0]))
    return found, jax.tree.map(lambda _: False, found)


def _raise(first: Result, member: Array, index: Array, failures: Array, solves: Array) -> None:
    if member >= 0:
        raise SolveError(f"A sweep failed. Member {member}: {first.message}{_ADVICE}")
    batch = f"{failures} of {solves} solves failed. Member {index}: " if solves > 1 else ""
    raise SolveError(batch + first.message + _ADVICE)
