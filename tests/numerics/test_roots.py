"""The shared Newton iteration and root search, against roots that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jfde.numerics.roots import first_rise, newton


def test_damping_tames_an_arctangent_and_the_root_has_its_derivative():
    def root(c):
        return newton(lambda x: jnp.arctan(x - c**2), jnp.full(1, 30.0))[0]

    assert jax.jit(jax.value_and_grad(root))(1.5) == pytest.approx((2.25, 3.0), rel=1e-12)


def test_no_root_is_nan():
    assert np.isnan(newton(lambda x: 1 + x**2, jnp.ones(1))[0])


def test_property_the_first_of_a_close_pair_of_roots_is_found():
    def first(centre, width):
        return first_rise(lambda x: width**2 - (x - centre) ** 2, jnp.array(True), jnp.zeros(()))

    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(0.2, 0.9, 200), 10 ** rng.uniform(-6, -1, 200)
    np.testing.assert_allclose(jax.vmap(first)(centres, widths), centres - widths, atol=1e-14)


def test_a_level_that_is_not_enabled_must_fall_first():
    def level(x):
        return jnp.cos(2 * np.pi * x)

    assert first_rise(level, jnp.array(False), jnp.zeros(())) == pytest.approx(0.75, abs=1e-15)
    assert first_rise(level, jnp.array(True), jnp.zeros(())) == 0
    assert first_rise(level, jnp.array(False), jnp.array(2.0)) == np.inf
