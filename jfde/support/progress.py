"""The calls that a compiled solve makes to the host: a progress bar, and polls for Ctrl-C.

Python cannot interrupt a compiled loop until that loop calls back. So a long loop polls the host
now and then, at intervals that follow from a guess at the cost of evaluating f.
"""

import contextlib
import dataclasses
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array, lax

_BAR_WIDTH = 30  # characters, so that the line fits a narrow terminal
_POLL_INTERVAL = 2**25  # nanoseconds; well under a second, since the work is only a guess
_FEW_EVALUATIONS = 8  # of f; about as many as one iteration of Newton's method makes
_SIGNAL_BYTES = 256  # read at once from the socket, which has one byte for each signal

_listeners: list[socket.socket] = []
Report = Callable[[Array], None]
"""Receives the fraction of the work that is done."""


def poll_interrupt() -> None:
    """`check_interrupt`, from inside compiled code."""
    jax.debug.callback(check_interrupt)


def check_interrupt() -> None:
    """Raise if Ctrl-C was pressed. Python does so itself on the main thread, but not on XLA's."""
    for listener in _listeners:
        with contextlib.suppress(OSError):
            if signal.SIGINT in listener.recv(_SIGNAL_BYTES, socket.MSG_PEEK):
                raise KeyboardInterrupt


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """While it lasts, Ctrl-C ends compiled code at its next poll, as a `KeyboardInterrupt`.
    That and a `MemoryError` on the host come out as themselves, where JAX would wrap them."""
    is_main = threading.current_thread() is threading.main_thread()
    raises = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        with _listening() if is_main and raises and not _listeners else contextlib.nullcontext():
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        _, is_full, message = str(error).rpartition("MemoryError: ")
        if not (is_full or "KeyboardInterrupt" in str(error)):
            raise
        _forget_failed_effects()
        raise MemoryError(message.strip()) if is_full else KeyboardInterrupt from None


def _forget_failed_effects() -> None:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.effects_barrier()


@contextlib.contextmanager
def _listening() -> Iterator[None]:
    """Python writes each signal to a socket at once, also while its main thread waits on XLA."""
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        _listeners.append(reader)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            _listeners.clear()
            if previous >= 0:  # an event loop was listening, and must miss nothing
                with contextlib.suppress(OSError):
                    os.write(previous, reader.recv(_SIGNAL_BYTES))


class Bar:
    """A bar that redraws only when its percentage changes, and can be used again once full."""

    def __init__(self, label: str, quiet_until: float = -math.inf) -> None:
        """`quiet_until` is a value of `time.monotonic`."""
        self._label, self._quiet_until = label, quiet_until
        self._shown = -1

    def show(self, fraction: float | np.ndarray) -> None:
        """Draw the bar, and end the line if the work is done."""
        percent = int(100 * float(fraction))
        if percent == self._shown or time.monotonic() < self._quiet_until:
            return
        self._shown = percent if percent < 100 else -1
        filled = "#" * (_BAR_WIDTH * percent // 100)
        line = f"\r{self._label} [{filled:<{_BAR_WIDTH}}] {percent:3d}%"
        print(line, end="" if percent < 100 else "\n", file=sys.stderr, flush=True)

    def report(self, fraction: Array) -> None:
        """`show` from inside compiled code."""
        jax.debug.callback(self.show, fraction)


@dataclasses.dataclass(frozen=True)
class Monitor:
    """The calls that a solve makes to the host."""

    report: Report | None = None
    work: int = 0  # of one evaluation of f, in rough nanoseconds; 0 if there are to be no polls

    @property
    def is_heavy(self) -> bool:
        """Whether a few evaluations of f are worth a poll."""
        return _FEW_EVALUATIONS * self.work >= _POLL_INTERVAL

    def period(self, evaluations: int) -> int:
        """How many iterations pass between two polls, if each evaluates f so often."""
        return max(1, _POLL_INTERVAL // (self.work * evaluations))

    def poll(self, index: Array, iterations: int, evaluations: int) -> None:
        """Poll if it is due. Call this in every iteration of a loop. A short loop never polls."""
        if self.work and iterations > (period := self.period(evaluations)):
            lax.cond(index % period == period - 1, poll_interrupt, lambda: None)

    def poll_and_report(self, index: Array, iterations: int, evaluations: int) -> None:
        """Poll if it is due, and move the bar, in a loop that does all the work of a solve."""
        self.poll(index, iterations, evaluations)
        if report := self.report:
            moves = 100 * (index + 1) // iterations > 100 * index // iterations
            lax.cond(moves, report, lambda _: None, (index + 1) / iterations)
