"""Several orders, several terms, pytrees and PDEs."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import caputo_of_power, error, mittag_leffler, relaxed

import jfde


def test_one_order_per_component():
    alphas = np.linspace(0.3, 1, 8)
    sol = jfde.solve(jfde.Problem(alphas, np.ones(8), -1.0), 5.0, 4096)
    assert error(sol.ys.T, [relaxed(sol.ts, alpha, -1.0) for alpha in alphas]) < 1e-5


POWERS = np.array([0.7, 1.0, 2.2])
COUPLING = np.array([[-50.0, 1, 0], [2, -1, 1], [0, -1, -2]])


def manufactured(t, y, alphas):
    exact = 1 + t**POWERS
    forcing = caputo_of_power(t, POWERS, alphas) - COUPLING @ exact
    return forcing + 0.3 * (y * y[::-1] - exact * exact[::-1])


def test_coupled_orders_on_both_sides_of_one():
    alphas = np.array([0.4, 1.0, 1.6])
    problem = jfde.Problem(alphas, np.ones(3), COUPLING, manufactured, alphas, dy0=0.0)
    sol = jfde.solve(problem, 1.0, 2048)
    assert error(sol.ys, 1 + np.power.outer(np.asarray(sol.ts), POWERS)) < 1e-5


def wave(alpha, t, lam):
    z = lam * np.asarray(t) ** alpha
    return mittag_leffler(z, alpha) + 0.5 * t * mittag_leffler(z, alpha, 2)


def test_orders_above_one_and_their_derivative():
    lams = np.array([-1.0, -4.0])

    def final(alpha):
        return jfde.solve(jfde.Problem(alpha, [1, 1], lams, dy0=0.5), 3.0, 4096).ys[-1]

    evaluate = jax.jit(lambda alpha: jax.jvp(final, (alpha,), (1.0,)))
    for alpha in (1.0001, 1.3, 1.8, 1.9999):
        value, slope = evaluate(alpha)
        assert error(value, wave(alpha, 3.0, lams)) < 1e-5
        expected = (wave(alpha + 1e-5, 3.0, lams) - wave(alpha - 1e-5, 3.0, lams)) / 2e-5
        assert error(slope, expected) < 1e-3
    assert error(evaluate(2.0)[0], wave(2, 3.0, lams)) < 1e-5


def test_two_orders():
    problem = jfde.Problem([1.3, 0.8], [1.2, 2.8], f=problems.brusselator_rates, dy0=[1, 0])
    assert error(jfde.solve(problem, 220, 2**18).ys[-1], [1.0097684, 2.1581264]) < 1e-4


def test_six_terms():
    sol = jfde.solve(problems.six_terms(), 100, 2**16)
    assert error(sol.ys, np.sqrt(2) * np.sin(sol.ts + np.pi / 4)) < 1e-4


@pytest.mark.slow
def test_multiterm_with_traced_orders():
    """The forcing is that of y = 1 + t^2.5 at any orders, so y must not depend on them."""
    coefficients = np.array([0.5, 2.0, 1.0, -0.3])

    def f(t, y, orders):
        return coefficients @ caputo_of_power(t, 2.5, orders) + (1 + t**2.5) ** 2 - y**2

    def final(on_left, on_right):
        return jfde.solve(jfde.multiterm(on_left, coefficients, (1, 0), f, on_right), 1, 1024).ys[
            -1
        ]

    orders = jnp.array([[0.3, 1.7, 1.2, 1.0], [2.0, 0.6, 0.6, 1.5]])
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(final, (0, 1))))
    values, (left, right) = evaluate(orders, orders)
    assert error(values, 2.0) < 1e-5
    assert error(left, -right) < 1e-4 and np.min(abs(left)) > 1e-2


def test_pytree_state():
    def f(t, y, args):
        assert y["pair"][0].dtype == jnp.float64
        return {"field": -y["field"], "pair": (-y["pair"][0], 1j * y["pair"][1])}

    y0 = {"field": np.ones((2, 3)), "pair": (2.0, 1.0)}
    alpha = {"field": 0.5, "pair": (0.8, 1.0)}
    sol = jfde.solve(jfde.Problem(alpha, y0, f=f), 1.0, 1024)
    assert sol.ys["field"].shape == (1025, 2, 3)
    assert error(sol.ys["field"][:, 1, 2], relaxed(sol.ts, 0.5, -1.0)) < 1e-5
    assert error(sol.ys["pair"][0], 2 * relaxed(sol.ts, 0.8, -1.0)) < 1e-5
    assert error(sol.evaluate(0.3)["pair"][1], np.exp(0.3j)) < 1e-5


def laplacian(points):
    dx = np.pi / (points + 1)
    second = np.eye(points, k=1) - 2 * np.eye(points) + np.eye(points, k=-1)
    return dx * np.arange(1, points + 1), second / dx**2


@pytest.mark.parametrize(("points", "engine"), [(500, "auto"), (40, jfde.Picard())])
def test_subdiffusion_with_a_dense_matrix(points, engine):
    x, matrix = laplacian(points)
    sol = jfde.solve(jfde.Problem(0.6, np.sin(x), matrix), 1.0, 512, engine=engine)
    mu = (2 / x[0] * np.sin(x[0] / 2)) ** 2
    assert error(sol.ys, np.outer(relaxed(sol.ts, 0.6, -mu), np.sin(x))) < 1e-4


def test_spectral_modes_up_to_a_stiffness_of_a_million():
    lams = -(np.arange(1.0, 1025) ** 2)
    sol = jfde.solve(jfde.Problem(0.6, np.ones(1024), lams), 1.0, 1024)
    for row in (1, 30, 1024):
        assert problems.relative_error(sol.ys[row], relaxed(sol.ts[row], 0.6, lams)) < 1e-4


def test_defective_matrix():
    sol = jfde.solve(jfde.Problem(0.6, [0, 1], [[-2, 1], [0, -2]]), 1.0, 1024)
    scale = np.asarray(sol.ts) ** 0.6
    assert error(sol.ys[:, 0], scale * mittag_leffler(-2 * scale, 0.6, 0.6) / 0.6) < 1e-5


@pytest.mark.slow
def test_allen_cahn_converges_at_second_order():
    problem = problems.allen_cahn(256)
    study = jfde.convergence_study(problem, 1.0, (64, 128))
    assert study.orders[0] == pytest.approx(2, abs=0.2)
    implicit = jfde.solve(problem, 1.0, 128, method=jfde.FAMM(1))  # by GMRES, at this size
    assert error(implicit.ys, jfde.solve(problem, 1.0, 128).ys) < 1e-4 * abs(problem.y0).max()


def test_convergence_study_against_an_exact_solution(tmp_path):
    problem = jfde.Problem(0.5, 1.0, -1.0)
    study = jfde.convergence_study(problem, 1, (64, 4096), exact=lambda t: relaxed(t, 0.5, -1.0))
    assert study.errors[-1] < 1e-7 and study.orders[0] == pytest.approx(2, abs=0.2)
    assert len(str(study).splitlines()) == 3
    measured = study.plot(tmp_path / "study.png").axes[0].lines[0]
    np.testing.assert_array_equal(measured.get_data(), (study.steps, study.errors))
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_recipes_for_other_derivatives():
    text = (Path(__file__).parents[2] / "docs" / "other-derivatives.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert sum("assert_allclose" in block for block in blocks) == 4
    exec("\n".join(blocks), {})
