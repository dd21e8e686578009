"""Letting Ctrl-C stop a compiled loop, which Python cannot reach until it calls back."""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

import jax

_listeners: list[socket.socket] = []


def heartbeat() -> None:
    """Call from compiled code, now and then."""
    jax.debug.callback(check)


def check() -> None:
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
