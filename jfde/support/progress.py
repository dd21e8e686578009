"""Letting Ctrl-C stop a compiled loop, which Python cannot reach until it calls back.

A progress bar on standard error, and the other signs of life from a compiled solve.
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

_listeners: list[socket.socket] = []
_WIDTH = 30
_BEAT = 2**25  # nanoseconds; well under a second, since the work is only a guess
Report = Callable[[Array], None]
"""Receives the fraction of the work that is done."""


def poll_interrupt() -> None:
    """Call from compiled code, now and then."""
    jax.debug.callback(check_interrupt)


def check_interrupt() -> None:
    """On the main thread, getting here is enough for Python to raise. XLA may use another."""
    for listener in _listeners:
        with contextlib.suppress(OSError):
            if signal.SIGINT in listener.recv(256, socket.MSG_PEEK):
                raise KeyboardInterrupt


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """While it lasts, Ctrl-C ends compiled code at its next heartbeat, as a `KeyboardInterrupt`.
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
                    os.write(previous, reader.recv(256))


class Bar:
    """A bar that redraws only when its percentage changes, and can be used again once full."""

    def __init__(self, label: str, quiet_until: float = -math.inf) -> None:
        """`quiet_until` is a reading of `time.monotonic`."""
        self._label, self._quiet_until = label, quiet_until
        self._shown = -1

    def show(self, fraction: float | np.ndarray) -> None:
        """Draw the bar, and end the line if the work is done."""
        percent = int(100 * float(fraction))
        if percent == self._shown or time.monotonic() < self._quiet_until:
            return
        self._shown = percent if percent < 100 else -1
        filled = "#" * (_WIDTH * percent // 100)
        line = f"\r{self._label} [{filled:<{_WIDTH}}] {percent:3d}%"
        print(line, end="" if percent < 100 else "\n", file=sys.stderr, flush=True)

    def report(self, fraction: Array) -> None:
        """`show` from inside compiled code."""
        jax.debug.callback(self.show, fraction)


@dataclasses.dataclass(frozen=True)
class Monitor:
    """The calls that a solve makes to the host."""

    report: Report | None = None
    work: int = 0  # of one reading of f, in rough nanoseconds; 0 if there is to be no heartbeat

    @property
    def is_heavy(self) -> bool:
        """Whether a few readings of f are worth a heartbeat."""
        return 8 * self.work >= _BEAT

    def period(self, readings: int) -> int:
        """How many turns of a loop pass between two heartbeats, if each reads f so often."""
        return max(1, _BEAT // (self.work * readings))

    def beat(self, turn: Array, turns: int, readings: int) -> None:
        """Call at each `turn` of a loop. A short loop has no heartbeat."""
        if self.work and turns > (period := self.period(readings)):
            lax.cond(turn % period == period - 1, poll_interrupt, lambda: None)

    def passing(self, turn: Array, turns: int, readings: int) -> None:
        """`beat`, in a loop that does all the work, and so moves the bar too."""
        self.beat(turn, turns, readings)
        if report := self.report:
            moves = 100 * (turn + 1) // turns > 100 * turn // turns
            lax.cond(moves, report, lambda _: None, (turn + 1) / turns)
