"""jfde beside its peers at equal error, from curves of work against precision."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import jfde
from benchmarks import peers, problems
from benchmarks.harness import RESULTS, checked, duration, figure, figures, once, table, warm

TOLERANCES = [10.0**-digits for digits in range(3, 13)]
PATIENCE = 8.0  # seconds; a peer that needs more gets no larger size
GOAL = 1e-5


class Case(NamedTuple):
    solve: Callable[..., jfde.Solution]
    alpha: float
    ts: np.ndarray
    fewest_steps: int


CASES = {
    "oscillator": Case(problems.oscillator, 0.5, np.array([50.0]), 1024),
    "brusselator": Case(problems.brusselator, 0.8, np.array([50.0]), 2048),
    "layer": Case(problems.layer, problems.LAYER[0], np.geomspace(1e-6, 1, 25), 64),
    "layer at t = 1 only": Case(problems.layer, problems.LAYER[0], np.array([1.0]), 16),
}


class Run(NamedTuple):
    seconds: float
    error: float


Curves = dict[str, list[Run]]


def _error(problem: str, ts: Any, ys: Any) -> float:
    """At the end, or for the layer the largest relative one from t = 1e-6 on."""
    ts, ys = np.asarray(ts), np.asarray(ys)
    checked(ts[-1], CASES[problem].ts[-1], 1e-6)
    if problem in problems.AT_50:
        return checked(ys[-1], problems.AT_50[problem], 0.5)
    judged = ts >= CASES[problem].ts[0] * (1 - 1e-9)
    return checked(ys[judged].ravel() / problems.relaxed(ts[judged], *problems.LAYER), 1, np.inf)


def _own_run(problem: str, steps: int | None, rtol: float | None) -> Run:
    case = CASES[problem]
    work = partial(_jitted, problem, steps, case.alpha, rtol)
    error = _error(problem, case.ts, work())
    checked(error, 0, 0.5 if rtol is None else 10 * rtol)
    return Run(warm(work, seconds=0.4)[0], error)


@partial(jax.jit, static_argnums=(0, 1, 3))
def _jitted(problem: str, steps: int | None, alpha: Any, rtol: Any) -> Any:
    case, method = CASES[problem], jfde.IMEX(1) if rtol is None else problems.RADAU
    return case.solve(steps, alpha, ts=case.ts, rtol=rtol, method=method).ys


def _peer_curve(problem: str, peer: peers.Solver) -> list[Run]:
    """Twice the steps each time, until the goal is passed, the error rises or the time runs out."""
    runs: list[Run] = []
    for power in itertools.count():
        work = partial(peer, CASES[problem].fewest_steps * 2**power)
        seconds, answer = once(work)
        if seconds < 0.3 or not runs:
            seconds = warm(work, seconds=0.4)[0]
        runs.append(Run(seconds, _error(problem, *answer)))
        has_risen = power > 1 and runs[-1].error > max(run.error for run in runs[-3:-1])
        if seconds > PATIENCE or runs[-1].error < GOAL or has_risen:
            break
    return runs


def _curves(problem: str) -> Curves:
    steps = CASES[problem].fewest_steps * 4 ** np.arange(6)
    ours = {
        "jfde Radau()": [_own_run(problem, None, rtol) for rtol in TOLERANCES],
        "jfde IMEX(1)": [_own_run(problem, count, None) for count in steps.tolist()],
    }
    solvers = peers.solvers(CASES[problem].solve.__name__)
    return ours | {name: _peer_curve(problem, peer) for name, peer in solvers.items()}


def _seconds_at(goal: float, runs: list[Run]) -> tuple[float, bool]:
    """The time to reach an error, and whether that is extrapolated from the last two runs."""
    reached = [i for i, run in enumerate(runs) if run.error <= goal]
    if reached and reached[0] == 0:
        return runs[0].seconds, False
    last = reached[0] if reached else len(runs) - 1
    (t0, e0), (t1, e1) = np.log(runs[last - 1 : last + 1])
    if e1 >= e0:
        return np.inf, False
    return float(np.exp(t0 + (t1 - t0) * (np.log(goal) - e0) / (e1 - e0))), not reached


def _best(goal: float, curves: Curves, prefix: str) -> tuple[float, str]:
    own = [runs for name, runs in curves.items() if name.startswith(prefix)]
    if not own:
        return np.nan, "skipped"
    seconds, beyond = min(_seconds_at(goal, runs) for runs in own)
    if seconds == np.inf:
        return seconds, f"never (at best {min(run.error for runs in own for run in runs):.0e})"
    return seconds, duration(seconds) + (" (extrapolated)" if beyond else "")


def _speedup(work: str, goal: float, curves: Curves, ours: str, theirs: str) -> list[str]:
    (a, shown_a), (b, shown_b) = _best(goal, curves, ours), _best(goal, curves, theirs)
    return figure(work, b / a, f"{shown_a} against {shown_b}")


def _speedups(panels: dict[str, Curves]) -> Iterator[list[str]]:
    work = "`Radau()` against `IMEX(1)`, brusselator to 1e-7"
    yield _speedup(work, 1e-7, panels["brusselator"], "jfde R", "jfde I")
    for name in list(CASES)[1:] if peers.installed("pycaputo") else ():
        work = f"`Radau()` against pycaputo, {name} to 1e-5"
        yield _speedup(work, GOAL, panels[name], "jfde R", "pycaputo")
    if peers.installed("FDEint"):
        slope = jax.jit(jax.value_and_grad(lambda a: problems.oscillator(2**14, a).ys[-1]))
        theirs = partial(peers.fdeint_value_and_slope, 2**12)  # whose error is the larger
        checked(theirs(), slope(0.5), 0.05)
        a, b = warm(partial(slope, 0.5))[0], once(theirs)[0]
        work = "`IMEX(1)` against fdeint, value and gradient to 3e-4"
        yield figure(work, b / a, f"{duration(a)} against {duration(b)}")


def _draw(panels: dict[str, Curves]) -> None:
    figure, axes = plt.subplots(
        1, len(panels), figsize=(11, 3.6), sharey=True, layout="constrained"
    )
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for name, runs in curves.items():
            style = "o-" if name.startswith("jfde") else ".--"
            panel.loglog(
                [max(r.error, 1e-13) for r in runs], [r.seconds for r in runs], style, label=name
            )
        panel.set(title=title.title(), xlabel="error")
        panel.legend(fontsize="x-small", loc="upper left", frameon=False)
    axes[0].set(ylabel="warm run time (s)")
    figure.savefig(RESULTS / "work-precision.png", dpi=100)


def tables() -> Iterator[str]:
    for package in ("pycaputo", "fodeint", "FDEint"):
        if not peers.installed(package):
            yield f"Skipped {package.lower()}: it is not installed."
    panels = {problem: _curves(problem) for problem in CASES}
    _draw(dict(list(panels.items())[:3]))
    columns = ["jfde Radau()", "jfde IMEX(1)", "pycaputo"]
    rows = [
        [name, *(_best(GOAL, curves, own)[1] for own in columns)] for name, curves in panels.items()
    ]
    yield table(["Time to 1e-5", *columns], rows)
    yield figures(_speedups(panels))
