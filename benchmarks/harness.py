"""Timing, checking and tabulating."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

RESULTS = Path(__file__).with_name("results")


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its answer."""
    start = time.perf_counter()
    answer = jax.block_until_ready(work())
    return time.perf_counter() - start, answer


def warm(*works: Callable[[], Any], seconds: float = 2.0) -> list[float]:
    """The best time of each after a first call. They take turns, so that drift hits all alike."""
    for work in works:
        once(work)
    rounds: list[list[float]] = []
    while len(rounds) < 3 or sum(map(sum, rounds)) < seconds:
        rounds.append([once(work)[0] for work in works])
    return np.min(rounds, axis=0).tolist()


def in_process(*arguments: str) -> tuple[float, str]:
    """The seconds that a fresh interpreter takes, and what it prints."""
    command = [sys.executable, *arguments]
    seconds, out = once(lambda: subprocess.check_output(command, cwd=RESULTS.parents[1], text=True))
    return seconds, out


def checked(answer: Any, expected: Any, tolerance: float) -> float:
    """The error of an answer. A wrong one ends the run, as its time would mean nothing."""
    error = float(np.max(np.abs(np.asarray(answer) - np.asarray(expected))))
    if not error <= tolerance:
        raise AssertionError(f"An answer is off by {error:.2g}, more than {tolerance:.2g}.")
    return error


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def figure(work: str, value: float, detail: str = "") -> list[str]:
    """A row of `figures`."""
    shown = "no bound" if value == np.inf else f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return [work, shown, detail]


def ratio(work: str, first: Callable[[], Any], second: Callable[[], Any]) -> list[str]:
    """A row for the warm time of `first` over that of `second`."""
    a, b = warm(first, second)
    return figure(work, a / b, f"{duration(a)} against {duration(b)}")


def figures(rows: Iterable[Sequence[Any]]) -> str:
    return table(["Work", "Measured", "Detail"], rows)
