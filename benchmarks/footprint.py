"""First calls and peak memory, each measured in a fresh process."""

import json
import resource
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jfde
from benchmarks import problems
from benchmarks.harness import against, checked, duration, once, target_table


def _solve(steps: int) -> None:
    final = problems.oscillator(steps).ys[-1]
    checked(final, problems.OSCILLATOR_AT_50, problems.oscillator_tolerance(steps))


def _gradient(steps: int) -> None:
    slope = jax.jit(jax.grad(lambda alpha: problems.oscillator(steps, alpha).ys[-1]))(0.5)
    checked(slope, -1.4753, problems.oscillator_tolerance(steps) + 1e-3)


def _spectral(size: int) -> None:
    lams = -np.geomspace(1, 1e6, size)
    ys = jfde.solve(jfde.Problem(0.6, np.ones(size), lams, lambda t, y, _: -y / 2), 1, 4096).ys
    checked(ys[-1], problems.relaxed(1.0, 0.6, lams - 0.5), 1e-6)


def _dense(size: int) -> None:
    dx = 1 / (size + 1)
    matrix = (np.eye(size, k=1) - 2 * np.eye(size) + np.eye(size, k=-1)) / dx**2
    mode, rate = np.sin(np.pi * dx * np.arange(1, size + 1)), (2 / dx * np.sin(np.pi * dx / 2)) ** 2
    ys = jfde.solve(jfde.Problem(0.6, mode, matrix), 1, 4096).ys
    checked(ys[-1], problems.relaxed(1.0, 0.6, -rate) * mode, 1e-6)


WORK = {"solve": _solve, "gradient": _gradient, "spectral": _spectral, "dense": _dense}


def _measure(work: str, size: int) -> tuple[float, float]:
    """The seconds of the first call, and the peak memory of its process in GB."""
    command = [sys.executable, "-m", "benchmarks.footprint", work, str(size)]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    )
    return tuple(json.loads(done.stdout))


def _program_bytes(steps: int) -> int:
    program = jax.jit(lambda alpha: problems.oscillator(steps, alpha)).lower(0.5).compile()
    usage = program.memory_analysis()
    return usage.temp_size_in_bytes + usage.output_size_in_bytes


def _rows() -> Iterator[list[str]]:
    for work, seconds, gigabytes in (("solve", 5, 1), ("gradient", 12, 2)):
        times, peaks = zip(*(_measure(work, 2**power) for power in (10, 15, 20)), strict=True)
        detail = "slowest of 2^10, 2^15 and 2^20 steps"
        yield against(f"First {work}, s", max(times), "at most", seconds, detail)
        yield against(f"Peak memory of a {work} at 2^20 steps, GB", peaks[-1], "at most", gigabytes)
    for work, size, name in (("spectral", 4096, "4,096 modes"), ("dense", 500, "Dense 500 x 500")):
        seconds, peak = _measure(work, size)
        detail = f"first call {duration(seconds)}"
        yield against(f"{name} by 4,096 steps, GB", peak, "at most", 2, detail)
    ratio = _program_bytes(10**6) / _program_bytes(10**5)
    yield against("Memory at 10^6 steps against 10^5", ratio, "at most", 11, "XLA's buffers")


def tables() -> Iterator[str]:
    yield target_table(_rows())


def _peak_gigabytes() -> float:
    status = Path("/proc/self/status")  # on Linux, rusage would include the parent's peak
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps([once(partial(WORK[sys.argv[1]], int(sys.argv[2])))[0], _peak_gigabytes()]))
