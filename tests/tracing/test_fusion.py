"""Small operations that JAX 0.10 fuses give what they give without.

That newer JAX fuses a solve unasked is checked in test_compiler_settings.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jfde
from jfde.tracing.fusion import fused

MARK = "xla_cpu_small_call"
pytestmark = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="XLA does it by itself")

ANALYTIC = [jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log1p, jnp.sin, jnp.cos, jnp.tan, jnp.tanh]
ANALYTIC += [jnp.sqrt, lax.rsqrt, lax.logistic, jnp.square, jnp.sign, jnp.abs, jnp.conj, jnp.cumsum]
ANALYTIC += [lambda x: x**x / x**-3, lambda x: x.at[1].add(x[0]).at[2:].mul(2), lambda x: x[::-1]]
ANALYTIC += [lambda x: x[np.arange(len(x)) // 2], lambda x: jnp.tile(x[:2], len(x) // 2)]
REAL = [special.erf, special.erfc, special.gammaln, special.digamma, jnp.floor, jnp.ceil, jnp.round]
REAL += [lambda x: jnp.arctan2(x, 2) % 0.3, lambda x: jnp.nextafter(x, 9) + x.argmax() - x.argmin()]
REAL += [
    lambda x: lax.clamp(x[0], x, x.max()),
    lambda x: jnp.interp(x, jnp.arange(3) * x[0], x[:3]),
]


def compared(function, x):
    """A loop over `function` as it is lowered, once it has given the right answer."""

    def loop(x):
        return lax.fori_loop(1, 4, lambda k, total: total + function(x * k.astype(x.dtype)), x * 0)

    lowered = jax.jit(lambda x: fused(lambda: loop(x))).lower(x)
    rtol = 1e3 * np.finfo(x.dtype).eps
    np.testing.assert_allclose(lowered.compile()(x), jax.jit(loop)(x), rtol=rtol)
    return lowered.as_text()


def is_fused_whole(text):
    """Whether the outermost loop lies in the function that bears the mark."""
    functions = [part for part in text.split("func.func") if "stablehlo.while" in part]
    return MARK in text and functions[0].startswith(" private @fused")


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_every_operation_that_is_let_in_compiles(dtype):
    is_real = np.issubdtype(dtype, np.floating)
    x = (np.linspace(0.11, 0.47, 40) + (0 if is_real else 0.1j)).astype(dtype)
    functions = ANALYTIC + REAL * is_real
    assert is_fused_whole(compared(lambda x: sum(f(x).astype(dtype) for f in functions), x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_products_of_any_shape_call_no_library(dtype):
    rng = np.random.default_rng(0)
    forms = ["ij,jk->ik", "bij,bjk->bik", "ibj,kjb->bik", "ijk,jk->i", "bi,bi->b", "i,j->ij"]
    forms += ["ij,j->i", "j,jk->k", "bij,jk->bik"]
    lengths = [dict(zip("bijk", rng.integers(1, 17, 4), strict=True)) for _ in forms]
    lengths[0] = {"i": 32, "j": 64, "k": 32}

    def products(x):
        total = x
        for form, length in zip(forms, lengths, strict=True):
            shapes = [[length[c] for c in part] for part in form.split("->")[0].split(",")]
            a, b = ((np.arange(np.prod(s)) % 7).reshape(s).astype(dtype) + x[0] for s in shapes)
            product = jnp.einsum(form, a, b).ravel()
            total += product[:4000] @ np.linspace(0, 1, len(product[:4000]), dtype=dtype)
        return total

    assert is_fused_whole(compared(products, np.array([0.3, 0.5], dtype)))


@pytest.mark.parametrize(
    ("function", "size", "is_marked"),
    [
        (lambda x: x + x.sum() + x.reshape(-1, 5).max(axis=0)[0], 4095, True),
        (lambda x: x + x.sum(), 4096, False),
        (lambda x: x.reshape(64, 64) @ x.reshape(64, 64) @ x[:64] @ x[:64] + x, 4096, False),
        (lambda x: x + x @ x, 4095, True),
        (lambda x: x + x @ x, 4096, False),
        (jnp.sort, 4, False),
        (lambda x: jnp.fft.fft(x).real, 4, False),
        (lambda x: jnp.convolve(x, x, "same"), 4, False),
        (lambda x: x.at[np.array([0, 0, 2])].add(x[1:]), 4, False),
        (lambda x: jnp.linalg.cholesky(jnp.diag(x))[0], 4, False),
        (lambda x: jax.pure_callback(np.sin, x, x), 4, False),
    ],
)
def test_what_needs_a_library_stays_outside(function, size, is_marked):
    assert is_fused_whole(compared(function, np.linspace(0.1, 0.2, size))) == is_marked


def costly(x):
    for _ in range(12):
        x = 0.9 * jnp.sin(x) + jnp.exp(-x * x)
    return x


def loop_on_one_array(x):
    start = (x, x[:0])  # XLA drops what is empty
    return lax.while_loop(lambda c: c[0][0] < 0.5, lambda c: (costly(c[0]), 2 * c[1]), start)[0]


@pytest.mark.parametrize("function", [costly, loop_on_one_array])
def test_a_lone_result_that_xla_would_split_over_threads(function):
    x = np.linspace(0.1, 0.4, 4000)
    marked = jax.jit(lambda x: fused(lambda: function(x)))
    np.testing.assert_allclose(marked(x), jax.jit(function)(x), rtol=1e-13)


PARTS = [
    costly,
    jax.jit(costly),
    jnp.ones_like,
    jnp.sort,
    lambda x: x - x.mean(),
    lambda x: x[::-1],
]
PARTS += [
    lambda x: x + x @ x / len(x),
    lambda x: x.at[::2].set(0.2),
    lambda x: abs((x + 1j) ** 0.3),
]
NESTINGS = [
    lambda a, b, x: a(b(x)) + b(x),
    lambda a, b, x: lax.cond(x[0] > 0.0512, a, b, x),
    lambda a, b, x: lax.fori_loop(0, 2, lambda _, y: a(y), b(x)),
    lambda a, b, x: lax.while_loop(lambda y: y[0] < 2.5, lambda y: y + 1 + a(y) ** 2, b(x)),
    lambda a, b, x: lax.scan(lambda y, k: (a(y), k * b(y)), x, jnp.arange(2.0))[1][1],
    lambda a, b, x: jax.vmap(a)(jnp.stack([x, b(x)])).mean(axis=0),
    lambda a, b, x: jax.jvp(a, (x,), (b(x),))[1],
]


def random_program(rng, depth):
    if not depth:
        return rng.choice(PARTS)
    nesting = rng.choice(NESTINGS)
    a, b = random_program(rng, depth - 1), random_program(rng, rng.integers(depth))
    return lambda x: jnp.tanh(nesting(a, b, x))


@pytest.mark.parametrize("seed", range(16))
def test_property_any_program_compiles_to_the_same_answer(seed):
    rng = np.random.default_rng(seed)
    function, x = random_program(rng, 2), rng.uniform(0.1, 0.5, [3, 2000, 4096, 9000][seed % 4])
    marked = jax.jit(lambda x: fused(lambda: function(x)))
    np.testing.assert_allclose(marked(x), jax.jit(function)(x), atol=1e-10)


def test_the_work_between_library_calls_forms_segments():
    def chain(x):
        for k in range(2, 9):
            x = jnp.sin(k * x) + x.sum()
        return x

    def function(x):
        early = chain(x)  # read again after the segment that follows
        return chain(jnp.sort(chain(jnp.sort(early)))) + early

    text = compared(function, np.linspace(0.01, 0.02, 3))
    assert not is_fused_whole(text)
    assert text.count(MARK) == 3


def test_a_solve_is_marked_for_this_machine_alone():
    def final(alpha):
        problem = jfde.Problem(alpha, 1.0, -1.0, lambda t, y, _: -(y**3))
        return jfde.solve(problem, 1.0, method=jfde.Radau(), rtol=1e-4, throw=False).ys[-1]

    traced = jax.jit(final).trace(0.5)
    assert MARK in traced.lower().as_text()
    assert MARK not in traced.lower(lowering_platforms=("cuda",)).as_text()
