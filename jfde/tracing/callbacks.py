"""Telling when two callbacks act alike, so that a `lambda` written inside f is compiled once."""

import dataclasses
import dis
import functools
import types
from collections.abc import Hashable
from typing import Any

_PLAIN = (bool, int, float, complex, str, bytes, type(None))


def with_shared_callback(params: dict[str, Any]) -> dict[str, Any]:
    """A copy of an operation's parameters, in which a callback is the first one of its kind."""
    try:
        callback = params["callback"]
        shared = _first(_Callback(callback.callback_func))
        return params | {"callback": dataclasses.replace(callback, callback_func=shared)}
    except Exception:  # none, or in a form that is not known here
        return dict(params)


class _Callback:
    """A function that compares by its code and by what its variables hold now."""

    def __init__(self, function: Any) -> None:
        self.function, self._key = function, _key(function)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and other._key == self._key


@functools.lru_cache(maxsize=64)
def _first(callback: _Callback) -> Any:
    return _frozen(callback.function)


def _is_simple(value: Any) -> bool:
    """Whether it is a function that assigns to no variable of an enclosing one."""
    if not isinstance(value, types.FunctionType) or value.__kwdefaults__:
        return False
    return all(step.opname != "STORE_DEREF" for step in dis.get_instructions(value))


def _key(value: Any) -> Hashable:
    """Mutable objects and globals are read when the callback runs, so their identity is enough."""
    if isinstance(value, _PLAIN):
        return type(value).__name__, repr(value)
    if not _is_simple(value):
        return id(value)
    held = [*(value.__defaults__ or ()), *(cell.cell_contents for cell in value.__closure__ or ())]
    return value.__code__, id(value.__globals__), *map(_key, held)


def _frozen(value: Any) -> Any:
    """A copy that keeps to its key, also when the enclosing function's variables move on."""
    if not _is_simple(value):
        return value
    cells = tuple(types.CellType(_frozen(cell.cell_contents)) for cell in value.__closure__ or ())
    defaults = tuple(map(_frozen, value.__defaults__ or ()))
    return types.FunctionType(value.__code__, value.__globals__, value.__name__, defaults, cells)
