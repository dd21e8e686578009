"""Sparse LU factors from SciPy's SuperLU, kept on the host and known to compiled code by a handle.

Every solve brings its matrix along, so a handle whose factors are gone costs time and nothing else.
That lets the store be small: it holds those of one solve, and grows only while several alternate.
Arguments may have leading axes from `vmap`, as `on_host` describes.
"""

import collections
import functools
import itertools
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jfde.support.progress import check_interrupt
from jfde.tracing.programs import cores

_MOST_THREADS = 4  # a Radau step has no more matrices than this
_WORTH_A_THREAD = 3000  # unknowns
_PATIENCE = 0.2  # seconds between two looks for Ctrl-C
_NARROW_PANELS: dict[str, Any] = {"relax": 1, "panel_size": 4}  # a quarter faster on stencils
_IDLE_SET_UPS = 64  # without a miss, after which the store shrinks again


class _Factors:
    """Those of one matrix. SciPy frees their memory only on the thread that took it, so one
    thread makes and drops them."""

    def __init__(self, thread: ThreadPoolExecutor, *pencil: Any) -> None:
        self._thread, self._held = thread, list[Any]()
        self.ready = thread.submit(_factored, self._held, *pencil)

    def solve(self, trans: str, columns: np.ndarray) -> Callable[[], np.ndarray]:
        """A function that gives the solution. A long solve is under way until then."""
        if columns.size < _WORTH_A_THREAD:
            return functools.partial(_solved, self._held, trans, columns)
        return functools.partial(_awaited, self._thread.submit(_solved, self._held, trans, columns))

    def __del__(self) -> None:
        try:
            self._thread.submit(self._held.clear)
        except RuntimeError:  # Python is shutting down
            return


@np.errstate(all="ignore")  # an iteration that has diverged brings NaN, and is told so by NaN
def _factored(held: list[Any], shift: Any, scale: Any, mass: Any, jacobian: Any) -> None:
    from scipy.sparse.linalg import splu

    if not (shift.imag.any() or scale.imag.any()):
        shift, scale = shift.real, scale.real
    matrix = _rows_times(shift, mass) - _rows_times(scale, jacobian)
    sizes = np.bincount(matrix.indices, abs(matrix.data), matrix.shape[0])
    if np.all(np.isfinite(sizes) & (sizes > 0)):
        weights = (1 / sizes).astype(matrix.real.dtype)
        try:
            held += [splu(_rows_times(weights, matrix), **_options(matrix)), weights, matrix.dtype]
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" not in str(error):  # SuperLU has several ways to say that malloc failed
                raise MemoryError(
                    f"Out of memory while factoring a sparse matrix of {matrix.shape[0]:,} rows. "
                    "Use fewer unknowns, or pass Radau(precondition=...), which needs no factors."
                ) from error


def _rows_times(factors: np.ndarray, matrix: Any) -> Any:
    data = matrix.data * (factors if len(factors) == 1 else factors[matrix.indices])
    return type(matrix)((data, matrix.indices, matrix.indptr), matrix.shape)


def _options(matrix: Any) -> dict[str, Any]:
    """The symmetric ordering fills in far less, if the pattern is about symmetric and the diagonal
    can supply the pivots."""
    by_row = np.bincount(matrix.indices, minlength=matrix.shape[0])
    by_column = np.diff(matrix.indptr)
    if np.mean(by_row == by_column) < 0.8 or np.mean(matrix.diagonal() == 0) > 0.01:
        return _NARROW_PANELS
    symmetric = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    return _NARROW_PANELS | symmetric | {"permc_spec": "MMD_AT_PLUS_A"}


@np.errstate(all="ignore")
def _solved(held: list[Any], trans: str, columns: np.ndarray) -> np.ndarray:
    if not held:
        return np.full_like(columns, np.nan)
    lu, weights, dtype = held
    if np.iscomplexobj(columns) and dtype.kind != "c":
        real = _solved(held, trans, columns.real)
        return real + 1j * _solved(held, trans, columns.imag) if columns.imag.any() else real
    if trans == "N":
        return lu.solve((weights[:, None] * columns).astype(dtype, copy=False))
    return weights[:, None] * lu.solve(columns.astype(dtype, copy=False), trans)


@functools.cache
def _threads() -> list[ThreadPoolExecutor]:
    return [ThreadPoolExecutor(1, "jfde-superlu") for _ in range(min(cores(), _MOST_THREADS))]


class _Store:
    def __init__(self) -> None:
        self._lock, self._handles = threading.Lock(), itertools.count()
        self._held: collections.OrderedDict[int, list[_Factors]] = collections.OrderedDict()
        self._missed: collections.deque[int] = collections.deque(maxlen=256)
        self._solves, self._idle = 1, 0  # that take turns; and set-ups since the last miss

    def issue(self, replaced: int) -> int:
        with self._lock:
            self._held.pop(replaced, None)
            self._idle += 1
            if self._idle > _IDLE_SET_UPS * self._solves:
                self._solves, self._idle = max(self._solves - 1, 1), 0
            return 1 + next(self._handles) % (2**31 - 1)

    def find(self, handle: int) -> list[_Factors] | None:
        with self._lock:
            if handle in self._held:
                self._held.move_to_end(handle)
            elif handle in self._missed:
                self._solves, self._idle = self._solves + 1, 0
            else:
                self._missed.append(handle)
            return self._held.get(handle)

    def fill(self, handle: int, members: int, pencil: list[np.ndarray]) -> list[_Factors]:
        """Room is made first, so that the old factors and the new are not held at once."""
        self.shrink(members * self._solves - 1)
        factors = _all_factors(handle, *pencil)
        with self._lock:
            self._held[handle] = factors
        return factors

    def shrink(self, count: int) -> None:
        with self._lock:
            while len(self._held) > count:
                self._held.popitem(last=False)


_STORE = _Store()


def release() -> None:
    """Free all factors."""
    _STORE.shrink(0)


def _all_factors(handle: int, size: Any, shifts: Any, scales: Any, *entries: Any) -> list[_Factors]:
    from scipy.sparse import csc_matrix

    shape, threads = (int(size), int(size)), _threads()
    matrices = [csc_matrix((e[0], e[1:]), shape) for e in (entries[:3], entries[3:])]
    factors = [
        _Factors(threads[(handle + k) % len(threads)], shift, scale, *matrices)
        for k, (shift, scale) in enumerate(zip(shifts, scales, strict=True))
    ]
    for each in factors:
        _awaited(each.ready)
    return factors


def _awaited(job: Future) -> Any:
    """Ctrl-C need not wait for a long factorisation."""
    while True:
        try:
            return job.result(_PATIENCE)
        except TimeoutError:
            check_interrupt()


def _member(arrays: Any, index: tuple[int, ...]) -> list[np.ndarray]:
    return [x[tuple(min(i, n - 1) for i, n in zip(index, x.shape, strict=False))] for x in arrays]


def factor(replaced: np.ndarray, wanted: np.ndarray, *pencil: np.ndarray) -> np.ndarray:
    """New handles where they are `wanted`."""
    shape = np.broadcast_shapes(*(x.shape[: replaced.ndim] for x in (replaced, wanted, *pencil)))
    handles = np.broadcast_to(replaced, shape).copy()
    for index in np.ndindex(shape):
        if np.broadcast_to(wanted, shape)[index]:
            handles[index] = _STORE.issue(int(handles[index]))
            _STORE.fill(int(handles[index]), math.prod(shape), _member(pencil, index))
    return handles


def solve(trans: str, handles: np.ndarray, right: np.ndarray, *pencil: np.ndarray) -> np.ndarray:
    """Members that share a handle are solved together."""
    batch = np.broadcast_shapes(*(x.shape[: handles.ndim] for x in (handles, right, *pencil)))
    found = np.array(np.broadcast_to(right, batch + right.shape[handles.ndim :]), order="C")
    for index in np.ndindex(handles.shape):
        if not (handle := int(handles[index])):  # a member that has ended before its first step
            continue
        factors = _STORE.find(handle) or _STORE.fill(handle, handles.size, _member(pencil, index))
        pairs = zip(index, handles.shape, strict=True)
        own = found[(*(i if n > 1 else slice(None) for i, n in pairs), ...)]
        rows = own.reshape(-1, len(factors), own.shape[-1])
        jobs = [each.solve(trans, rows[:, k].T) for k, each in enumerate(factors)]
        own[...] = np.stack([job().T for job in jobs], axis=1).reshape(own.shape)
    return found
