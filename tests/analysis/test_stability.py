"""Stability regions against published limits and direct simulation."""

import direct
import matplotlib.pyplot as plt
import numpy as np
import problems
import pytest
from scipy.linalg import solve_triangular, toeplitz

import jfde
from jfde.analysis.stability import boundary, contraction_factor, is_stable, plot

LIMITS = [
    (1, 0.5, {0.2: -1.37392, 0.5: -1.18903, 0.8: -1.50081}),
    (0, 2.0, {0.2: -0.95000, 0.5: -1.07814, 0.8: -1.50403}),
]


@pytest.mark.parametrize(("p", "kappa", "limits"), LIMITS)
def test_where_the_region_leaves_the_real_axis(p, kappa, limits):
    for alpha, limit in limits.items():
        curve = boundary(alpha, kappa, jfde.IMEX(p))
        assert np.min(abs(curve - limit)) < 1e-5
        z = [0, -1e-3, limit + 1e-4, limit - 1e-4, 1e-3]
        stable = is_stable(z, alpha, kappa, jfde.IMEX(p))
        assert stable.tolist() == [True, True, True, False, False]


def matrices(alpha, p, steps):
    """The Toeplitz matrices of IMEX(p) on y, lam y and f, from the paper's formulas."""
    a, b = np.array([direct.history_coefficients(alpha, lag) for lag in range(steps - 1)], float).T
    memory = np.diff([0, 1, *(a + p * np.diff(b, prepend=0))])
    new, now = map(float, direct.adams(alpha, p))
    columns = (memory, [new, now], [0, (1 + p) * new + now, -p * new])
    return [np.tril(toeplitz(np.pad(c, (0, steps - len(c))))) for c in columns]


@pytest.mark.parametrize(("p", "alpha"), [(0, 0.3), (1, 0.7)])
def test_property_agrees_with_simulation(p, alpha):
    memory, on_lam, on_f = matrices(alpha, p, 300)
    rng, verdicts = np.random.default_rng(p), []
    for _ in range(150):
        z, kappa = complex(*rng.uniform(-3, 3, 2)), rng.uniform(-0.5, 2)
        response = abs(
            solve_triangular(memory - z * (on_lam + kappa * on_f), np.eye(300)[0], lower=True)
        )
        growth = response[-20:].max() / response[130:150].max()
        if not 0.9 < growth < 2:  # too near the boundary for 300 steps to tell
            verdicts.append(bool(is_stable(z, alpha, kappa, jfde.IMEX(p))))
            assert verdicts[-1] == (growth < 1), (z, kappa)
    assert min(verdicts.count(True), verdicts.count(False)) > 20


def test_contraction_factor():
    memory, on_lam, on_f = matrices(0.5, 1, 50)
    scale = (2 / 50) ** 0.5
    expected = np.linalg.norm(np.linalg.solve(memory + 3 * scale * on_lam, scale * on_f), np.inf)
    factor = contraction_factor(0.5, -3, 1.5, 2, 50)
    assert factor == pytest.approx(1.5 * expected, rel=1e-9) and factor < 1
    problem = jfde.Problem(0.5, 1, -3, problems.linear, 1.5)
    assert jfde.solve(problem, 2, 50, engine=jfde.Picard(), corrections=None).success


def test_plot(tmp_path):
    figure = plot([0.5], 0.5, path=tmp_path / "regions.png")
    (axes,) = figure.axes
    locus, (shaded,) = boundary(0.5, 0.5), axes.collections[0].get_paths()
    np.testing.assert_array_equal(axes.lines[0].get_data(), [locus.real, locus.imag])
    # On the negative axis the region ends at the published limit of -1.189.
    assert shaded.contains_point((-1.1, 0)) and not shaded.contains_point((-1.3, 0))
    assert "0.5" in axes.get_title() and plt.imread(tmp_path / "regions.png").std() > 0
