"""The fixed-step methods against themselves and against the FFT."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfde
from benchmarks import problems
from benchmarks.harness import checked, duration, figure, figures, in_process, ratio, warm


def _oscillator(steps: int, **options: Any) -> Callable[[], Any]:
    solve = partial(problems.oscillator, steps, **options)
    checked(solve().ys[-1], problems.OSCILLATOR_AT_50, problems.oscillator_tolerance(steps))
    return solve


def _final(steps: int, alpha: Any) -> Any:
    return problems.oscillator(steps, alpha).ys[-1]


def _rows() -> Iterator[list[str]]:
    pair = partial(jax.jit(lambda x: jnp.fft.irfft(jnp.fft.rfft(x))), jnp.ones(2**20))
    yield ratio("2^20 steps, in FFT pairs of that length", _oscillator(2**20), pair)
    yield ratio("10^6 steps against 10^5", _oscillator(10**6), _oscillator(10**5))
    default = _oscillator(2**16)
    yield ratio("65,537 steps against 65,536", _oscillator(2**16 + 1), default)
    brusselator = partial(problems.brusselator, 2**16)
    checked(brusselator().ys[-1], problems.BRUSSELATOR_AT_50, 2e-4)
    yield ratio("Brusselator against oscillator, 2^16 steps", brusselator, default)
    paper = {"engine": jfde.Picard(), "corrections": None}
    for power in (12, 16, 20):
        work = f"Defaults against `Picard()` with no start, 2^{power} steps"
        yield ratio(work, _oscillator(2**power), _oscillator(2**power, **paper))

    solve = partial(jax.jit(partial(_final, 2**16)), 0.5)
    slope = partial(jax.jit(jax.value_and_grad(partial(_final, 2**16))), 0.5)
    checked(slope()[1], (_final(2**16, 0.50001) - _final(2**16, 0.49999)) / 2e-5, 1e-5)
    yield ratio("Value and gradient against the solve, 2^16 steps", slope, solve)

    alphas, single = jnp.linspace(0.2, 0.9, 256), jax.jit(partial(_final, 4096))
    batch = partial(jax.jit(jax.vmap(single)), alphas)
    checked(batch()[::50], [single(alpha) for alpha in alphas[::50]], 1e-10)
    singles = list(alphas)
    work = "A batch of 256 orders against 256 solves, 4,096 steps"
    yield ratio(work, batch, lambda: [single(alpha) for alpha in singles])

    checked(single(0.5), problems.oscillator(4096).ys[-1], 1e-12)
    a, b = warm(partial(problems.oscillator, 4096), partial(single, 0.5))
    yield figure("A warm call outside jit, less the same under jit, ms", 1e3 * (a - b))
    if hasattr(os, "sched_setaffinity"):
        both, one = (json.loads(in_process("-m", __spec__.name, cores)[1]) for cores in "21")
        for name in both:
            detail = f"{duration(both[name])} against {duration(one[name])}"
            yield figure(
                f"`sweep` of {name}, times faster on two cores",
                one[name] / both[name],
                detail,
            )


def tables() -> Iterator[str]:
    yield figures(_rows())


def _sweep_seconds(**options: Any) -> float:
    alphas = np.r_[0.5, np.linspace(0.3, 0.9, 255)]
    work = partial(jfde.sweep, lambda a: problems.oscillator(alpha=a, **options).ys[-1], alphas)
    checked(work()[0], problems.OSCILLATOR_AT_50, 2e-3)
    return warm(work)[0]


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
    jax.config.update("jax_enable_x64", True)
    print(
        json.dumps(
            {
                "`IMEX(1)`": _sweep_seconds(steps=4096),
                "`Radau()`": _sweep_seconds(rtol=1e-3, method=problems.RADAU),
            }
        )
    )
