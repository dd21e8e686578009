"""A batch of small adaptive solves runs one after another, and gives what each gives alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx

import jfde
from jfde.tracing.ir import jaxprs_in

pytestmark = pytest.mark.skipif(jax.device_count() > 1, reason="a batch may be spread out")


def decay(lam, y0):
    problem = jfde.Problem(0.5, y0, f=lambda t, y, rate: rate * y, args=lam)
    return jfde.solve(problem, ts=[1.0], rtol=1e-7, method=jfde.Radau(), throw=False).ys[0]


def loop_carries(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            yield from (variable.aval.shape for variable in equation.outvars)
        for inner in jaxprs_in(tuple(equation.params.values())):
            yield from loop_carries(inner)


def test_no_loop_of_a_small_solve_carries_the_batch():
    jaxpr = jax.make_jaxpr(jax.vmap(decay, (0, None)))(-jnp.arange(1.0, 38.0), 1.0)
    shapes = list(loop_carries(jaxpr))
    assert shapes
    assert not [shape for shape in shapes if 37 in shape]


def test_nested_batches_and_their_gradients_match_the_closed_form():
    rates, starts = np.array([0.5, 3.0, 200.0]), np.array([1.0, -2.0])
    over_rates = jax.vmap(jax.value_and_grad(decay), (0, None))
    values, slopes = jax.jit(jax.vmap(over_rates, (None, 0)))(-rates, starts)
    np.testing.assert_allclose(values, np.outer(starts, erfcx(rates)), rtol=1e-7)
    exact = 2 / np.sqrt(np.pi) - 2 * rates * erfcx(rates)
    np.testing.assert_allclose(slopes, np.outer(starts, exact), rtol=1e-7)
