"""The tables of Zhou, Suzuki, Zhang and Zayernouri, and agreement with their formulas."""

import json
from pathlib import Path

import direct
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from jax.scipy.special import gamma

import jfde

# `recomputed` is from a direct evaluation of the scheme. `printed` is the paper's own figure, or
# null for the six that the direct evaluation does not reproduce either.
ROWS = json.loads(Path(__file__).with_name("paper_tables.json").read_text())


def power(t, y, args):
    alpha, p = args
    return gamma(alpha + p + 1) * t**p


def quartic(t, y, alpha):
    exact = sum(t**n for n in range(5))
    derivative = sum(problems.caputo_of_power(t, n, alpha) for n in range(1, 5))
    return derivative + exact + 0.1 * (exact**2 - y**2)


def example(row):
    """The problem of a row, and its exact solution as a function of the times."""
    alpha, p = row["alpha"], row["p"]
    match row["problem"]:
        case "power":
            return jfde.Problem(alpha, 0, f=power, args=(alpha, p)), lambda t: t ** (p + alpha)
        case "system":
            exact = jax.vmap(lambda t: problems.system_exact(t, alpha))
            return problems.system(alpha, problems.MILD), exact
        case "relaxation":
            return jfde.Problem(alpha, 1, -0.2), lambda t: problems.relaxed(t, alpha, -0.2)
        case "quartic":
            return jfde.Problem(alpha, 1, -1, quartic, alpha), lambda t: sum(t**n for n in range(5))
    powers = jfde.Corrections((alpha, 2 * alpha, 1 + alpha))
    fine = jfde.solve(problems.oscillator(alpha), 50, 50 * 2**11, corrections=powers)
    return problems.oscillator(alpha), lambda t: fine.ys[:: 50 * 2**11 // (len(t) - 1)]


@pytest.mark.parametrize("row", ROWS, ids=lambda r: f"{r['problem']}-p{r['p']}-{r['alpha']}")
@pytest.mark.slow
def test_table_row(row):
    problem, exact = example(row)
    options = {
        "method": getattr(jfde, row["method"])(row["p"]),
        "corrections": jfde.Corrections(row["sigma"], row["delta"], row["sigma_history"]),
    }
    most = max(row["steps"])
    for steps, expected, printed in zip(
        row["steps"], row["recomputed"], row["printed"], strict=True
    ):
        # The scheme is causal, so a longer solve with the same step serves and compiles once.
        sol = jfde.solve(problem, row["t1"] * most / steps, most, throw=False, **options)
        ts, ys = np.asarray(sol.ts)[: steps + 1], np.asarray(sol.ys)[: steps + 1]
        truth = np.reshape(exact(ts), (steps + 1, -1))
        errors = np.abs(ys.reshape(truth.shape) - truth).sum(axis=1)
        error = errors[-1] if row["problem"] == "power" else errors.max()
        error /= np.abs(truth).sum(axis=1).max()
        assert error == pytest.approx(expected, rel=0.02)
        assert printed is None or error == pytest.approx(printed, rel=0.02)


def coupled(t, y, args):
    return 0.3 * jnp.sin(t) - 0.1 * y[::-1] * abs(y) ** 2


def coupled_numpy(t, y, args):
    return 0.3 * np.sin(t) - 0.1 * y[::-1] * abs(y) ** 2


NONE = ((), (), (), ())
MIXED = ((0.4, 0.8), (0.4,), (0.4, 0.8, 1.2), (0.7, 1.0))
MATRIX = np.array([[-20, 1], [0.5, -1]])


@pytest.mark.parametrize(
    ("method", "alpha", "lam", "powers", "engine"),
    [
        (jfde.IMEX(1), 0.4, MATRIX, MIXED, jfde.Picard(window=32)),
        (jfde.IMEX(1), 0.1, np.array([-1 + 2j, -3]), NONE, jfde.March()),
        (jfde.IMEX(0), 0.4, -2.0, MIXED, jfde.March()),
        (jfde.IMEX(0), 0.9, MATRIX * (1 + 0.3j), NONE, jfde.Picard()),
        (jfde.FAMM(1), 0.4, MATRIX * (1 + 0.3j), MIXED, jfde.March()),
        (jfde.FAMM(0), 0.7, np.array([-1.0, -300]), NONE, "auto"),
    ],
)
def test_agrees_with_direct_evaluation(method, alpha, lam, powers, engine):
    y0, steps = np.array([1.0, -0.5]), 83
    problem = jfde.Problem(alpha, y0, lam, coupled)
    options = {"method": method, "corrections": jfde.Corrections(*powers), "engine": engine}
    sol = jfde.solve(problem, 3.5, steps, t0=1.5, **options)
    matrix = lam if np.ndim(lam) == 2 else lam * np.eye(2)
    imex = isinstance(method, jfde.IMEX)
    expected = direct.solve(
        alpha, y0, matrix, coupled_numpy, 1.5, 3.5, steps, method.p, imex, powers
    )
    assert problems.error(sol.ys, expected) < 1e-10


@pytest.mark.parametrize(
    ("method", "factor"),
    [
        (jfde.IMEX(0), lambda z, w: (1 + w) / (1 - z)),
        (jfde.FAMM(1), lambda z, w: (2 + z + w) / (2 - z - w)),
    ],
)
def test_order_one_is_the_classical_scheme(method, factor):
    problem = jfde.Problem(1, 1, -3, problems.linear, 0.5)
    sol = jfde.solve(problem, 2, 50, method=method, corrections=None)
    assert problems.error(sol.ys, factor(-3 * 0.04, 0.5 * 0.04) ** np.arange(51)) < 1e-12
