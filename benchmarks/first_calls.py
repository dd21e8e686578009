"""What a newcomer waits for: first calls and whole processes, each in a fresh interpreter."""

import os
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import peers, problems
from benchmarks.harness import checked, duration, figure, figures, in_process, once

ROUNDS = 2


def _diffrax(scale: Any) -> Any:
    """The Brusselator at order 1, with a factor on its rates to differentiate by."""
    import diffrax

    term = diffrax.ODETerm(lambda t, y, scale: scale * problems.reactions(y, jnp))
    options = {"stepsize_controller": diffrax.PIDController(1e-8, 1e-8), "max_steps": 2**15}
    return diffrax.diffeqsolve(
        term, diffrax.Kvaerno5(), 0, 50, None, jnp.array([1.2, 2.8]), scale, **options
    ).ys[-1, 0]


FINALS = {  # the function of one parameter, its value there, and the error allowed
    "Diffrax": (_diffrax, 1.0, 3.7355788, 1e-3),
    "`Radau()`": (
        lambda a: problems.brusselator(None, a, rtol=1e-8, method=problems.RADAU).ys[-1, 0],
        0.8,
        problems.BRUSSELATOR_AT_50[0],
        1e-8,
    ),
    "`IMEX(1)`": (
        lambda a: problems.brusselator(2**14, a).ys[-1, 0],
        0.8,
        problems.BRUSSELATOR_AT_50[0],
        1e-3,
    ),
    "ladder": (
        lambda a: problems.brusselator(None, a, rtol=1e-6).ys[-1, 0],
        0.8,
        problems.BRUSSELATOR_AT_50[0],
        1e-6,
    ),
}


def _first_call(name: str, kind: str) -> float:
    final, point, expected, tolerance = FINALS[name]
    if name == "Diffrax":
        import diffrax  # noqa: F401  # so that no import is timed
    jnp.zeros(1)
    seconds, answer = once(
        partial(final if kind == "solve" else jax.jit(jax.value_and_grad(final)), point)
    )
    checked(jax.tree.leaves(answer)[0], expected, tolerance)
    return seconds


def _first_calls() -> Iterator[list[str]]:
    names = [name for name in FINALS if name != "Diffrax" or peers.installed("diffrax")]
    cases = [
        (n, kind)
        for kind in ("solve", "gradient")
        for n in names
        if (n, kind) != ("ladder", "gradient")
    ]
    rounds = [
        [float(in_process("-m", __spec__.name, *case)[1]) for case in cases] for _ in range(ROUNDS)
    ]
    seconds = dict(zip(cases, np.min(rounds, axis=0), strict=True))
    for (name, kind), own in seconds.items():
        if name[0] == "`" and (theirs := seconds.get(("Diffrax", kind))):
            work = f"First {'jitted ' * (kind != 'solve')}{kind}, {name} against Diffrax"
            yield _ratio(work, own, theirs)
    work = "First `IMEX(1)` call with `rtol=1e-6`, against a first solve"
    yield _ratio(work, seconds["ladder", "solve"], seconds["`IMEX(1)`", "solve"])


def _ratio(work: str, ours: float, theirs: float) -> list[str]:
    return figure(work, ours / theirs, f"{duration(ours)} against {duration(theirs)}")


_JFDE = """
import jax, jax.numpy as jnp, jfde
jax.config.update("jax_enable_x64", True)
f = lambda t, y, _: 0.01 * y * (1 - y**2) + 2 * jnp.cos(2 * jnp.pi * t)
print(jfde.solve(jfde.Problem(0.5, 1.0, -1.0, f), 50.0, {}).ys[-1])
"""
_PYCAPUTO = """
import numpy as np
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode.caputo import Trapezoidal
from pycaputo.stepping import evolve
h = 50 / {}
method = Trapezoidal(
    ds=(CaputoDerivative(0.5),), control=make_fixed_controller(h, tfinal=50.0), y0=(np.ones(1),),
    source=lambda t, y: -y + 0.01 * y * (1 - y**2) + 2 * np.cos(2 * np.pi * t),
    source_jac=lambda t, y: -0.99 - 0.03 * y**2,
)
print(list(evolve(method, dtinit=h))[-1].y[0])
"""


def _whole_processes() -> Iterator[list[str]]:
    """Each with about the fewest steps that reach the error."""
    for goal, steps, theirs in ((1e-5, 57000, 19000), (1e-4, 18000, 6000)):
        programs = [
            _JFDE.format(f"rtol={goal}, method=jfde.Radau()"),
            _JFDE.format(steps),
            _PYCAPUTO.format(theirs),
        ]
        rounds = [[in_process("-c", program) for program in programs] for _ in range(ROUNDS)]
        checked([float(out) for _, out in rounds[0]], problems.OSCILLATOR_AT_50, goal)
        *ours, peer = np.min([[seconds for seconds, _ in each] for each in rounds], axis=0)
        for name, own in zip(("`Radau()`", "`IMEX(1)`"), ours, strict=True):
            yield _ratio(
                f"Whole process, oscillator to {goal:.0e}, {name} against pycaputo", own, peer
            )


def _command_line() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        paths = [str(Path(folder, f"{rows}.csv")) for rows in (76, 90)]
        for path, rows in zip(paths, (76, 90), strict=True):
            np.savetxt(
                path,
                np.column_stack(problems.relaxation_record(rows)),
                delimiter=",",
                header="time,modulus",
            )
        works = {
            "`jfde fit` on 76 rows, first run": ["-m", "jfde", "fit", paths[0]],
            "`jfde fit` on 90 rows, second run": ["-m", "jfde", "fit", paths[1]],
            "`jfde fit --model best`": ["-m", "jfde", "fit", paths[0], "--model", "best"],
            "`jfde --help`": ["-m", "jfde", "--help"],
        }
        for work, arguments in works.items():
            base, (seconds, out) = (
                in_process("-c", "import jax, scipy.optimize")[0],
                in_process(*arguments),
            )
            if "fit" in arguments:
                checked(float(out.split("alpha = ")[1].split()[0]), 0.377, 0.02)
            yield _ratio(f"{work}, against importing JAX and SciPy", seconds, base)


def tables() -> Iterator[str]:
    whole = _whole_processes() if peers.installed("pycaputo") else ()
    yield figures([*_first_calls(), *whole, *_command_line()])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(_first_call(*sys.argv[1:]))
