"""jfde against itself and against the FFT."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import jfde
from benchmarks import problems
from benchmarks.harness import against, checked, duration, target_table, warm


def _oscillator(steps: int, **options: Any) -> Callable[[], Any]:
    solve = partial(problems.oscillator, steps, **options)
    checked(solve().ys[-1], problems.OSCILLATOR_AT_50, problems.oscillator_tolerance(steps))
    return solve


def _ratio(
    work: str, target: float, first: Callable[[], Any], second: Callable[[], Any]
) -> list[str]:
    a, b = warm(first, second)
    return against(work, a / b, "at most", target, f"{duration(a)} against {duration(b)}")


def _final(steps: int, alpha: Any) -> Any:
    return problems.oscillator(steps, alpha).ys[-1]


def _rows() -> Iterator[list[str]]:
    pair = partial(jax.jit(lambda x: jnp.fft.irfft(jnp.fft.rfft(x))), jnp.ones(2**20))
    yield _ratio("2^20 steps, in FFT pairs of that length", 20, _oscillator(2**20), pair)
    yield _ratio("10^6 steps against 10^5", 15, _oscillator(10**6), _oscillator(10**5))
    default = _oscillator(2**16)
    yield _ratio("65,537 steps against 65,536", 2, _oscillator(2**16 + 1), default)
    brusselator = partial(problems.brusselator, 2**16)
    checked(brusselator().ys[-1], problems.BRUSSELATOR_AT_50, 2e-4)
    yield _ratio("Brusselator against oscillator, 2^16 steps", 4, brusselator, default)
    paper = {"engine": jfde.Picard(), "corrections": None}
    for power in (12, 16, 20):
        work = f"Defaults against `Picard()` with no start, 2^{power} steps"
        yield _ratio(work, 1.25, _oscillator(2**power), _oscillator(2**power, **paper))

    slope = partial(jax.jit(jax.value_and_grad(partial(_final, 2**16))), 0.5)
    checked(slope()[1], (_final(2**16, 0.50001) - _final(2**16, 0.49999)) / 2e-5, 1e-5)
    yield _ratio("Value and gradient against the solve, 2^16 steps", 4, slope, default)

    alphas, single = jnp.linspace(0.2, 0.9, 256), jax.jit(partial(_final, 4096))
    batch = partial(jax.jit(jax.vmap(single)), alphas)
    checked(batch()[::50], [single(alpha) for alpha in alphas[::50]], 1e-10)
    singles = list(alphas)
    work = "A batch of 256 orders against 256 solves, 4,096 steps"
    yield _ratio(work, 1, batch, lambda: [single(alpha) for alpha in singles])


def tables() -> Iterator[str]:
    yield target_table(_rows())
