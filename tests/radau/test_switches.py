"""Derivatives through the less obvious ways in which f can jump with y, and through rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jfde
from jfde import Problem, Status
from jfde.radau import derivatives

slow = pytest.mark.slow
FROM_A_CALLBACK = (jax.errors.JaxRuntimeError, ValueError)  # as JAX wraps what it raises
SIGNS = {  # each is the sign of y - c
    "copysign": lambda y, c: jnp.copysign(1.0, y - c),
    "maximum": lambda y, c: 1 - 2.0 * (jnp.maximum(y, c) == c),
    "abs": lambda y, c: (y - c) / abs(y - c),
    "signbit": lambda y, c: 1 - 2.0 * jnp.signbit(y - c),
    "argsort": lambda y, c: 2.0 * jnp.argsort(jnp.stack([y, c]))[0] - 1,
    "max": lambda y, c: 1 - 2.0 * (jnp.stack([y, c]).max() == c),
    "top_k": lambda y, c: 1 - 2.0 * lax.top_k(jnp.stack([y, c]), 1)[1][0],
    "arctan2": lambda y, c: (jnp.arctan2(y - c, -1.0) + jnp.arctan(y - c)) / np.pi,
    "log": lambda y, c: (jnp.log(1j * (y - c) - 1).imag + jnp.arctan(y - c)) / np.pi,
}


def slope_in_level(sign):
    def final(c):
        problem = Problem(1.0, 0.0, f=lambda t, y, _: 2 + sign(y, c))
        return jfde.solve(problem, ts=[2.0], method=jfde.Radau()).ys[0]

    return jax.grad(final)(1.0)


@slow
@pytest.mark.parametrize("name", SIGNS)
def test_the_switch_moves_with_its_level(name):
    assert slope_in_level(SIGNS[name]) == pytest.approx(-2, rel=1e-6)


@slow
def test_a_steep_step_is_resolved_as_far_as_the_rounding_of_y_allows():
    steepness = 1e9
    slope = slope_in_level(lambda y, c: jnp.tanh(steepness * (y - c)))
    assert slope == pytest.approx(-2, rel=1e-13 * steepness)


UNLOCATED = {
    "tanh": lambda y, c: jnp.tanh(1e20 * (y - c)),
    "relu": lambda y, c: 1 - 2.0 * (jax.nn.relu(y - c) == 0),
    "bool": lambda y, c: 2.0 * jnp.maximum(y - c, 0).astype(bool) - 1,
}


@slow
@pytest.mark.parametrize("name", UNLOCATED)
def test_a_switch_that_cannot_be_located_loses_the_derivative(name):
    with pytest.raises(jfde.SolveError, match="a derivative of the solution is not finite"):
        slope_in_level(UNLOCATED[name])


def test_an_operation_that_is_not_known_to_be_continuous_is_refused():
    with pytest.raises(TypeError, match="reduce_precision, which is not known to be continuous"):
        slope_in_level(lambda y, c: lax.reduce_precision(y - c, 5, 2))


def by_custom_gradient(factor):
    return jax.custom_gradient(lambda x: (jnp.tanh(x), lambda g: factor * g))


def by_custom_jvp(factor):
    function = jax.custom_jvp(jnp.tanh)
    function.defjvps(lambda dx, *_: factor * dx)
    return function


@pytest.mark.parametrize("ruled", [by_custom_gradient, pytest.param(by_custom_jvp, marks=slow)])
def test_a_changed_rule_round_a_function_of_jax_is_not_taken_from_the_cache(ruled):
    def final(p, function):
        return jfde.solve(Problem(1.0, 0.0, f=lambda t, y, p: function(p), args=p), 1.0, 16).ys[-1]

    assert [jax.grad(final)(0.3, ruled(k)) for k in (1.0, 5.0)] == pytest.approx([1, 5])


def in_two_pieces(problem, **options):
    point = jfde.solve(problem, 2.0, resume=jfde.start(problem, 40.0), **options).checkpoint
    return jfde.solve(problem, 3.8, resume=point, **options)


@slow
def test_a_switch_on_a_checkpoint_fails_a_gradient_in_many_inputs():
    def final(levels):
        relay = Problem(1.0, 0.0, f=lambda t, y, _: jnp.where(y < levels.sum(), 1.2, 3.0))
        sol = in_two_pieces(relay, throw=False)
        return sol.ys[0], sol.result

    slopes, result = jax.grad(final, has_aux=True)(jnp.zeros(17).at[0].set(2.4))
    assert result == Status.DERIVATIVE_LOST and np.isnan(slopes).all()


@slow
def test_a_dose_that_moves_against_its_checkpoint_raises():
    def final(time):
        dose = jfde.Event(time[None], lambda t, y, _: y + 1)
        return in_two_pieces(Problem(1.0, 1.0, -1.0, events=[dose])).ys[0]

    assert jax.grad(final)(jnp.array(1.0)) == pytest.approx(np.exp(-2.8), rel=1e-6)
    with pytest.raises(FROM_A_CALLBACK, match="lies on a checkpoint"):
        jax.block_until_ready(jax.grad(final)(jnp.array(2.0)))


@slow
def test_an_adjoint_that_fails_its_last_check_raises(monkeypatch):
    def final(rates, throw):
        problem = Problem(0.5, 1.0, f=lambda t, y, _: -jnp.sum(rates**3) * y)
        return jfde.solve(problem, ts=[1.0], method=jfde.Radau(), throw=throw).ys[0]

    monkeypatch.setattr(derivatives, "_agrees", lambda *_: jnp.array(False))
    assert np.isnan(jax.grad(final)(jnp.ones(19), False)).all()
    with pytest.raises(FROM_A_CALLBACK, match="a derivative of the solution is not"):
        jax.block_until_ready(jax.grad(final)(jnp.ones(19), True))
