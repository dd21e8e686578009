"""Peak memory, measured in a fresh process."""

import json
import resource
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfde
from benchmarks import problems
from benchmarks.harness import checked, duration, figure, figures, in_process, once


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


def _allen_cahn(size: int) -> None:
    def reaction(t: Any, modes: Any, _: None) -> Any:
        u = jnp.fft.irfft(modes)
        return jnp.fft.rfft(u - u**3)

    def problem(count: int) -> jfde.Problem:
        x = np.linspace(0, 2 * np.pi, 2 * count - 2, endpoint=False)
        return jfde.Problem(
            0.7, np.fft.rfft(0.3 * np.sin(x)), -0.01 * np.arange(count) ** 2, reaction
        )

    final = jfde.solve(problem(size), 5.0).ys[-1, :65] / (size - 1)
    checked(final, jfde.solve(problem(257), 5.0, 8192).ys[-1, :65] / 256, 1e-6)


def _adjoint(size: int) -> None:
    def total(y0: Any) -> Any:
        return jfde.solve(
            jfde.Problem(0.6, y0, -np.arange(size)), ts=[1.0], method=problems.RADAU
        ).ys.sum()

    checked(
        jax.jit(jax.grad(total))(np.ones(size)), problems.relaxed(1.0, 0.6, -np.arange(size)), 1e-5
    )


WORK = {
    "A solve of 2^20 steps": (_solve, 2**20),
    "Its gradient": (_gradient, 2**20),
    "4,096 modes by 4,096 steps": (_spectral, 4096),
    "Dense 500 x 500 by 4,096 steps": (_dense, 500),
    "`Radau()` on Allen-Cahn with 4,096 modes, to 1e-6": (_allen_cahn, 4096),
    "`Radau()`, a gradient in 1,000 initial values": (_adjoint, 1000),
}


def _program_bytes(steps: int) -> int:
    program = jax.jit(lambda alpha: problems.oscillator(steps, alpha)).lower(0.5).compile()
    usage = program.memory_analysis()
    return usage.temp_size_in_bytes + usage.output_size_in_bytes


def _rows() -> Iterator[list[str]]:
    for work in WORK:
        seconds, peak = json.loads(in_process("-m", __spec__.name, work)[1])
        yield figure(f"{work}, GB", peak, f"first call {duration(seconds)}")
    ratio = _program_bytes(10**6) / _program_bytes(10**5)
    yield figure("Memory at 10^6 steps against 10^5", ratio, "XLA's buffers")


def tables() -> Iterator[str]:
    yield figures(_rows())


def _peak_gigabytes() -> float:
    status = Path("/proc/self/status")  # on Linux, rusage would include the parent's peak
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps([once(partial(*WORK[sys.argv[1]]))[0], _peak_gigabytes()]))
