"""jfde with default arguments beside its peers: work, precision and break-even."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import jfde
from benchmarks import peers, problems
from benchmarks.harness import RESULTS, against, checked, duration, once, table, target_table, warm

LADDER = [2**n for n in range(10, 19)]
PATIENCE = 8.0  # seconds; a peer that needs more gets no larger size
GOAL = 1e-7


class Run(NamedTuple):
    steps: int
    seconds: float
    error: float
    first_call: float


Curves = dict[str, list[Run]]


def _run(solve: Callable[[int], Any], error_of: Callable[[Any], float], steps: int) -> Run:
    first, answer = once(partial(solve, steps))
    slow_peer = first > 1 and not isinstance(answer, jfde.Solution)
    seconds = first if slow_peer else warm(partial(solve, steps), seconds=0.5)[0]
    return Run(steps, seconds, error_of(answer), first)


def _oscillator_curves() -> Curves:
    reference = problems.oscillator(2**21).ys[-1]
    checked(reference, problems.OSCILLATOR_AT_50, 1e-6)
    solvers = {"jfde": (problems.oscillator, 2)}
    solvers |= {
        k: (p.oscillator, p.order) for k, p in peers.PEERS.items() if peers.installed(p.package)
    }
    for solve, _ in solvers.values():
        solve(512)  # so that no import is timed
    curves: Curves = {name: [] for name in solvers}
    for steps in LADDER:
        for name, (solve, order) in solvers.items():
            if curves[name] and curves[name][-1].seconds > PATIENCE:
                continue
            tolerance = problems.oscillator_tolerance(steps, order)

            def error_of(answer: Any, tolerance: float = tolerance) -> float:
                return checked(np.ravel(getattr(answer, "ys", answer))[-1], reference, tolerance)

            curves[name].append(_run(solve, error_of, steps))
    return curves


def _until_goal(solve: Callable[[int], Any]) -> list[Run]:
    """Runs on the relaxation problem, with steps growing by half octaves until `GOAL` is met."""

    def error_of(answer: Any) -> float:
        ts, ys = answer.T if isinstance(answer, np.ndarray) else (answer.ts, answer.ys)
        checked(ts[-1], 40, 0.5)
        return checked(ys, problems.relaxed(ts), 1e-2)

    runs = [_run(solve, error_of, 256)]
    while runs[-1].error > GOAL and runs[-1].seconds < PATIENCE / 2:
        run = _run(solve, error_of, round(256 * 2 ** (len(runs) / 2)))
        if run.error >= runs[-1].error:  # a steep grading runs into rounding errors
            break
        runs.append(run)
    return runs


def _relaxation_curves() -> Curves:
    curves = {"jfde": _until_goal(problems.relaxation)}
    for grading in (2, 2.5, 3) if peers.installed("pycaputo") else ():
        solve = partial(peers.graded_relaxation, grading=grading)
        curves[f"pycaputo, grading {grading}"] = _until_goal(solve)
    return curves


def _seconds_at_goal(runs: list[Run]) -> float:
    errors, seconds = np.log([(run.error, run.seconds) for run in runs[::-1]]).T
    return np.exp(np.interp(np.log(GOAL), errors, seconds, left=np.inf))


def _speedup(work: str, theirs: float, ours: float, target: float) -> list[str]:
    return against(
        work, theirs / ours, "at least", target, f"{duration(ours)} against {duration(theirs)}"
    )


def _speedups(oscillator: Curves, relaxation: Curves) -> Iterator[list[str]]:
    times = {name: {run.steps: run.seconds for run in runs} for name, runs in oscillator.items()}
    ours = times.pop("jfde")
    if second := [
        t[2**14] for name, t in times.items() if peers.PEERS[name].order == 2 and 2**14 in t
    ]:
        yield _speedup(
            "Oscillator, 2^14 steps, fastest second-order peer", min(second), ours[2**14], 300
        )
    if 2**16 in times.get("fodeint", {}):
        yield _speedup("Oscillator, 2^16 steps, fodeint", times["fodeint"][2**16], ours[2**16], 50)
    own, *graded = map(_seconds_at_goal, relaxation.values())
    if graded:
        yield _speedup("Relaxation to 1e-7, pycaputo on its best mesh", min(graded), own, 300)
    if peers.installed("FDEint"):
        slope = jax.jit(jax.value_and_grad(lambda a: problems.oscillator(2**12, a).ys[-1]))
        theirs = partial(peers.fdeint_value_and_slope, 2**12)
        checked(theirs(), slope(0.5), 0.05)
        yield _speedup(
            "Value and gradient, 2^12 steps, fdeint", *warm(theirs), *warm(partial(slope, 0.5)), 200
        )


def _break_even(curves: Curves) -> Iterator[list[str]]:
    first_calls = {run.steps: run.first_call for run in curves["jfde"]}
    for name, runs in list(curves.items())[1:]:
        wins = [run.steps for run in runs if first_calls[run.steps] < run.seconds]
        yield [name, str(wins[0]) if wins else f"above {runs[-1].steps}"]


def _draw(panels: dict[str, Curves]) -> None:
    figure, axes = plt.subplots(1, len(panels), figsize=(10, 4), layout="constrained")
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for name, runs in curves.items():
            panel.loglog([r.error for r in runs], [r.seconds for r in runs], "o-", label=name)
        panel.set(title=title, xlabel="error", ylabel="run time (s)")
        panel.legend(fontsize="small")
    figure.savefig(RESULTS / "work-precision.png", dpi=100)


def tables() -> Iterator[str]:
    for package in sorted(
        {p.package for p in peers.PEERS.values() if not peers.installed(p.package)}
    ):
        yield f"Skipped {package.lower()}: it is not installed."
    oscillator, relaxation = _oscillator_curves(), _relaxation_curves()
    _draw({"Oscillator, error at t = 50": oscillator, "Relaxation, largest error": relaxation})
    yield target_table(_speedups(oscillator, relaxation))
    rows = [
        [
            name,
            run.steps,
            duration(run.seconds),
            duration(run.first_call - run.seconds) if name == "jfde" else "",
            f"{run.error:.1e}",
        ]
        for name, runs in oscillator.items()
        for run in runs
        if run.steps in (2**12, 2**14, 2**16)
    ]
    yield table(["Oscillator", "Steps", "Run time", "Compile time", "Error"], rows)
    yield table(
        ["Peer", "Steps from which jfde wins, compilation included"], _break_even(oscillator)
    )
