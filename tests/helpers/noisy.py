"""The exact law of the scheme on linear problems, and random problems to try it on."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from problems import mittag_leffler
from scipy.special import rgamma

import jfde
from jfde.equations.noise import Diffusion


def solve_with(draws, problem, t1=1.0, **options):
    """The path of these normal numbers, which are (steps, draws, Brownian motions)."""
    with (
        mock.patch.object(Diffusion, "draws", lambda self, steps, count: self.key[:, :count]),
        mock.patch("jfde.equations.noise._checked_key", lambda key: key),
    ):
        return jfde.solve(problem, t1, len(draws), key=draws, throw=False, **options)


def covariance(problem, steps=256, motions=1, **options):
    """That of the last value, from its Jacobian in the draws; and the status."""

    def final(draws):
        sol = solve_with(draws, problem, **options)
        return jnp.hstack([leaf[-1] for leaf in jax.tree.leaves(sol.ys)]), sol.result.code

    rows, code = jax.jacrev(final, has_aux=True)(jnp.zeros((steps, 3, motions)))
    return jnp.tensordot(rows, rows, [(1, 2, 3)] * 2), code


def exact_covariance(first, second):
    """At t = 1, of two equations (alpha, lam) that one Brownian motion drives. In the logarithm of
    the time, the product of their kernels is smooth."""
    points, weights = np.polynomial.legendre.leggauss(16)
    logs = -(
        np.r_[0:10:0.1, 10:600:2][:, None]
        + np.repeat([0.05, 1], [100, 295])[:, None] * (points + 1)
    )
    widths = np.repeat([0.05, 1], [100, 295])[:, None] * weights
    product = np.exp((first[0] + second[0] - 1) * logs) * widths
    for alpha, lam in (first, second):
        z = lam * np.exp(alpha * logs) + 0j
        near = sum(z**k * rgamma(alpha * (k + 1)) for k in range(4))
        far = mittag_leffler(np.where(abs(z) < 1e-3, 1, z).ravel(), alpha, alpha).reshape(z.shape)
        product = product * np.where(abs(z) < 1e-3, near, far).real
    return product.sum()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _of_a_pair(method, reads_state, alpha, lam, in_f, mass, g):
    noise = (lambda t, y, _: g + 0 * y[:, None]) if reads_state else g
    f = lambda t, y, _: mass * in_f * lam * y + jnp.cos(t)  # noqa: E731
    own = mass * (1 - in_f) * lam
    problem = jfde.Problem(alpha, [1.0, 0], own, f, dy0=0.0, mass=mass, noise=noise)
    return covariance(problem, motions=2, method=method)


def verdict(rng, method, reads_state):
    """Two components of any order and stiffness, on two Brownian motions: "right" to the tenth that
    the manual promises, and to 1% where their stiffness is all in lam; "wrong"; or a failure."""
    alpha = rng.choice([*rng.uniform(0.55, 1, 3), 1.0, rng.uniform(1, 2)], 2)
    lam = np.where(rng.random(2) < 0.2, rng.uniform(0, 1, 2), -(10 ** rng.uniform(-1, 4, 2)))
    in_f, mass, g = (
        rng.choice([0, 0, 0.02, 1.0], 2),
        rng.uniform(0.5, 2, 2),
        rng.normal(size=(2, 2)),
    )
    found, code = _of_a_pair(method, reads_state, alpha, lam, in_f, mass, g)
    if code:
        return jfde.Status(int(code)).name, {}
    pairs = list(zip(alpha, lam, strict=True))
    exact = np.array([[exact_covariance(a, b) for a in pairs] for b in pairs]) * (g @ g.T)
    exact /= np.outer(mass, mass)
    errors = abs(found - exact) / np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    is_exact = (in_f == 0) & (alpha <= 1) & (lam <= 0)
    is_right = np.all(errors <= np.where(np.outer(is_exact, is_exact), 0.01, 0.1))
    return "right" if is_right else "wrong", {
        "errors": errors,
        "alpha": alpha,
        "lam": lam,
        "in_f": in_f,
    }
