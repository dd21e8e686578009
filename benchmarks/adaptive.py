"""How the cost of the adaptive method, and of the calculus of samples, grows with the work."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import gamma

import jfde
from benchmarks import peers, problems
from benchmarks.harness import checked, duration, figure, figures, ratio, warm

Work = Callable[[], Any]


def _final(alpha: Any, **options: Any) -> Any:
    return problems.oscillator(None, alpha, method=problems.RADAU, rtol=1e-8, **options).ys[-1]


def _gradient(**options: Any) -> Work:
    work = partial(jax.jit(jax.value_and_grad(partial(_final, **options))), 0.5)
    checked(work(), (problems.OSCILLATOR_AT_50, -1.4753), 1e-3)
    return work


def _doses(count: int) -> Work:
    times = np.arange(count) + 0.5
    problem = jfde.Problem(0.8, 0.0, -0.1, events=[jfde.Event(times, lambda t, y, _: y + 1)])
    work = partial(jfde.solve, problem, count)
    checked(work().ys[-1], problems.relaxed(count - times, 0.8, -0.1).sum(), 1e-4)
    return work


def _spikes(count: int) -> Work:
    spike = jfde.Event(lambda t, y, _: y - 1, lambda t, y, _: 0 * y)
    work = partial(
        jfde.solve,
        jfde.Problem(1.0, 0.0, -1.0, lambda t, y, _: 2.0, events=[spike]),
        count * np.log(2) + 0.1,
    )
    checked(work().event_times[count - 1] / count, np.log(2), 1e-6)
    return work


def _samples(count: int, hold: bool = False, check: bool = True) -> Work:
    ts = np.linspace(0, count / 100, count + 1)
    signal = jfde.Signal(ts, np.random.default_rng(0).normal(size=count + 1), hold)
    problem = jfde.Problem(0.8, 0.0, -1.0, lambda t, y, u: u(t), signal)
    work = partial(jfde.solve, problem, ts[-1], method=jfde.Radau(check))
    checked(work().ys[-1], (1 / (jfde.s**0.8 + 1)).response(signal, ts[-1]), 1e-6)
    return work


def _derivative(count: int) -> Work:
    ts = np.linspace(0, 1, count)
    work = partial(jfde.derivative, ts, ts, 0.5)
    checked(work(), np.sqrt(ts) / gamma(1.5), 1e-9)
    return work


def _rows() -> Iterator[list[str]]:
    solve = partial(jax.jit(_final), 0.5)
    checked(solve(), problems.OSCILLATOR_AT_50, 1e-8)
    longer = partial(jax.jit(partial(_final, t1=500.0)), 0.5)
    checked(longer(), problems.oscillator(2**21, t1=500.0).ys[-1], 1e-5)
    yield ratio("Ten times the interval of the oscillator", longer, solve)
    gradient = _gradient()
    yield ratio("Value and gradient against the solve", gradient, solve)
    yield ratio(
        "That gradient with `max_steps` at 2^22 against 2^12",
        gradient,
        _gradient(max_steps=2**12),
    )
    yield ratio("1,000 doses against 100", _doses(1000), _doses(100))
    yield ratio("1,000 spikes against 100", _spikes(1000), _spikes(100))
    for work, samples in {
        "10,000 jumps of a held `Signal` against 1,000": partial(_samples, hold=True),
        "10,000 samples of a `Signal` against 1,000": _samples,
        "The same in one pass, with `check=False`": partial(_samples, check=False),
    }.items():
        yield ratio(work, samples(10**4), samples(1000))
    yield ratio("`derivative` of 10^6 samples against 10^5", _derivative(10**6), _derivative(10**5))
    if peers.installed("pycaputo"):
        ours, theirs = (
            _derivative(10**4),
            partial(peers.pycaputo_derivative, np.linspace(0, 1, 10**4), 0.5),
        )
        checked(theirs()[1:], ours()[1:], 1e-9)
        a, b = warm(ours, theirs)
        yield figure(
            "`derivative` of 10^4 samples, times faster than pycaputo",
            b / a,
            f"{duration(a)} against {duration(b)}",
        )


def tables() -> Iterator[str]:
    yield figures(_rows())
