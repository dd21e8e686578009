"""Mass matrices, and the constraints of singular ones."""

import jax
import jax.numpy as jnp
import large
import numpy as np
import pytest
import scipy.sparse as sp
from problems import relaxed

import jfde
from jfde import Problem, Status

MASS = np.array([[2.0, 0.5], [-0.3, 1]])
LAM, START = np.array([[-30.0, 1], [2, -1]]), np.array([1.0, -0.5])


def forcing(t, y, _):
    return jnp.cos(t) - 0.1 * y**3


@pytest.mark.parametrize(
    ("alpha", "options"),
    [
        (0.6, {"steps": 64, "engine": jfde.Picard()}),
        (1.4, {"steps": 64, "method": jfde.FAMM(1)}),
        pytest.param(
            0.6, {"steps": 64, "corrections": jfde.Corrections([0.6])}, marks=pytest.mark.slow
        ),
        pytest.param(
            1.4, {"ts": [1.0], "rtol": 1e-10, "method": jfde.Radau()}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_a_regular_mass_is_its_inverse_on_the_other_side(alpha, options):
    inverse, dy0 = np.linalg.inv(MASS), 0.3 if alpha > 1 else None
    divided = Problem(alpha, START, inverse @ LAM, lambda *x: inverse @ forcing(*x), dy0=dy0)
    problem = Problem(alpha, START, LAM, forcing, dy0=dy0, mass=MASS)
    np.testing.assert_allclose(
        *(jfde.solve(p, 1.0, **options).ys for p in (problem, divided)), 1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "rtol"), [(None, 1e-6), (256, 1e-5)])
def test_finite_elements(steps, rtol):
    sol = jfde.solve(large.finite_elements(64), 0.1, steps, ts=[0.1])
    assert sol.ys[0, 63**2 // 2] == pytest.approx(0.129590530264, rel=rtol)


@pytest.mark.slow
def test_robertson():
    sol = jfde.solve(large.robertson(), ts=[40.0], rtol=1e-8)
    np.testing.assert_allclose(sol.ys[0], [0.802941348442, 1.35176655742e-5, 0.197045133892], 1e-8)


def test_a_circuit_and_a_start_that_breaks_its_constraint():
    def current(start, **options):
        return jfde.solve(large.circuit(start), ts=[1.0, 10], **options)

    np.testing.assert_allclose(current(2.0).ys[:, 2], [0.796557829906, 0.484014715754], 1e-6)
    for start in (0.0, 2.0001):
        with pytest.raises(ValueError, match=r"consistent values are y0\[2\] = 2\."):
            current(start)
    sol = current(0.0, throw=False)
    assert sol.result == Status.INCONSISTENT_START and np.isnan(sol.ys).all()


@pytest.mark.slow
def test_the_values_are_named_in_a_batch_too():
    def f(t, y, _):  # a diode
        return {"u": -y["i"], "i": y["u"] - jnp.expm1(20 * y["i"])}

    def solved(i):
        return jfde.solve(Problem(0.5, {"u": 1e3, "i": i}, f=f, mass={"u": 1, "i": 0}), 1.0).ys

    with pytest.raises(jax.errors.JaxRuntimeError, match=r"Member 1: .*\['i'\] = 0.3454377389"):
        jax.block_until_ready(jax.jit(jax.vmap(solved))(np.array([np.log(1001) / 20, 0])))


def test_a_constraint_that_is_no_row_of_the_mass():
    """A capacitor between two nodes, each with a resistor to ground. Their sum is zero."""
    mass = 1e-6 * np.array([[1.0, -1], [-1, 1]])
    sol = jfde.solve(Problem(0.7, [1.0, -1], -1e-3, mass=mass), ts=[1.0])
    np.testing.assert_allclose(sol.ys[0], relaxed(1.0, 0.7, -500.0) * np.array([1, -1]), 1e-6)
    with pytest.raises(jfde.SolveError, match=r"y0\[0\] = (0\.5|0\.49999999)"):
        jfde.solve(Problem(0.7, [1.0, 0], -1e-3, mass=mass), ts=[1.0])


def test_a_higher_index_is_refused():
    problem = Problem(0.7, [0.0, 0], [[0, 1], [1, 0]], mass=[1.0, 0])
    with pytest.raises(jfde.SolveError, match="index is above 1"):
        jfde.solve(problem, ts=[1.0])


@pytest.mark.slow
def test_boundary_values_as_constraints_of_a_sparse_system():
    mode, rate = large.sine(400)
    inner, start = np.r_[0, np.ones(399), 0], np.r_[0, mode, 0] + 1
    lam = sp.diags(inner * 400**2) @ sp.diags([1.0, -2, 1], [-1, 0, 1], (401, 401))

    def solved(start):
        problem = Problem(0.6, start, lam, lambda t, u, _: (1 - inner) * (1 - u), mass=inner)
        return jfde.solve(problem, ts=[1.0]).ys[0]

    np.testing.assert_allclose(solved(start), 1 + relaxed(1.0, 0.6, rate) * (start - 1), 1e-6)
    with pytest.raises(ValueError, match=r"y0\[0\] = 1, y0\[400\] = 1\."):
        solved(start * inner)


@pytest.mark.slow
def test_derivatives_in_the_mass_and_in_the_time_of_a_switch():
    def current(x):
        def f(t, y, _):
            return jnp.stack([y[1], jnp.where(t > x[1], 1.0, 0) - y[0] - y[1]])

        return jfde.solve(Problem(0.7, [0, 0], f=f, mass=[x[0], 0]), ts=[2.0]).ys[0, 1]

    def exact(x):
        return relaxed(2 - x[1], 0.7, -1 / x[0])

    x = np.array([1.5, 0.6])
    slopes = [(exact(x + h) - exact(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(current)(x), slopes, 1e-6)


def test_fixed_steps_refuse_a_singular_mass():
    with pytest.raises(ValueError, match="singular mass matrix"):
        jfde.solve(large.circuit(), 1.0, 64, method=jfde.IMEX(1))
    traced = jax.jit(lambda m: jfde.solve(Problem(0.5, [1, 0], -1, mass=m), 1, 16, throw=False))
    assert traced(np.ones((2, 2))).result == Status.SINGULAR_MASS


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Problem([0.5, 0.6], START, mass=MASS), "alpha differs"),
        (lambda: Problem(0.5, START, mass=np.eye(3)), "mass has shape"),
        (lambda: Problem(0.5, START, mass=lambda t: 1), "mass must be constant"),
        (lambda: jfde.multiterm([1, 0.5], [1, 1], [START], mass=[1, 0]), "mass is singular"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
