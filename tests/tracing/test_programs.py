"""A call uses what its functions read now, and compiles only what is new."""

import gc
import importlib
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import relaxed

import jfde
from jfde.tracing import programs
from jfde.tracing.traced import trace

RATE = 1.0
TABLE = np.ones(2)


class Material:
    k = 1.0

    def rates(self, t, y, args):
        return -self.k * y


def final(f, args=None):
    return jfde.solve(jfde.Problem(0.8, 1.0, f=f, args=args), 1.0, 256).ys[-1]


def reads_a_global(t, y, args):
    return -RATE * y


def test_whatever_f_reads_is_read_now(monkeypatch, compilations):
    material, table = Material(), np.ones(())
    problems = [
        jfde.Problem(0.8, 1.0, f=reads_a_global),
        jfde.Problem(0.8, 1.0, f=material.rates),
        jfde.Problem(0.8, 1.0, f=lambda t, y, own: -own.k * y, args=material),
        jfde.Problem(0.8, 1.0, f=lambda t, y, _: -table * y),
    ]
    for k, expected in {1: 0.38695, 2: 0.18980, 3: 0.11292}.items():
        monkeypatch.setitem(globals(), "RATE", k)
        material.k = table[...] = k
        for problem in problems:
            assert jfde.solve(problem, 1.0, 256).ys[-1] == pytest.approx(expected, abs=2e-5)
            assert k == 1 or not compilations
        compilations.clear()


def test_new_functions_and_numbers_compile_nothing(compilations):
    def final(alpha, t1=1.0, t0=0.0):
        problem = jfde.Problem(alpha, 1, -1, lambda t, y, a: (a - alpha) * y, args=0.5)
        return jfde.solve(problem, t1, 256, t0=t0).ys[-1]

    final(0.3), jnp.array(0.5), jnp.array(2)
    compilations.clear()
    for alpha in np.linspace(0.3, 1, 15):
        assert final(alpha) == pytest.approx(relaxed(1.0, alpha, -0.5 - alpha), abs=1e-4)
    assert final(0.5, jnp.array(2), 1) == pytest.approx(relaxed(1.0, 0.5, -1.0), abs=1e-4)
    assert not compilations


def ruled(k):
    function = jax.custom_jvp(lambda y: y)
    function.defjvp(lambda primals, tangents: (primals[0], k * tangents[0]))
    return function


FORMS = {
    "cond": lambda k: lambda y: lax.cond(y[0] > 0, lambda: k * y, lambda: y),
    "scan": lambda k: lambda y: lax.scan(lambda c, x: (k * c + x, c), 1.0, y, reverse=True)[1],
    "while": lambda k: lambda y: lax.while_loop(lambda y: y[0] < 9 * k, lambda y: y + k, y),
    "jit": lambda k: jax.jit(lambda y: jax.nn.relu(y * np.array([k, 1.0]))),
    "power": lambda k: lambda y: jnp.where(y > k, y**k, jnp.linalg.solve(k * np.eye(2), y)),
}


@pytest.mark.parametrize("name", FORMS)
def test_constants_are_lifted_from_any_depth(name):
    y = jnp.array([1.0, 4.0])
    first, second = (trace(FORMS[name](k), y)[0] for k in (2.0, 3.0))
    assert first.program == second.program
    np.testing.assert_allclose(second(y), FORMS[name](3.0)(y))
    assert first.program != trace(lambda y: -FORMS[name](2.0)(y), y)[0].program


def test_custom_derivatives_are_told_apart():
    first, same, other = (trace(ruled(k), 1.0)[0] for k in (2.0, 2.0, 3.0))
    assert first.program == same.program != other.program
    assert jax.grad(lambda y: other(y))(1.0) == 3


def test_sweep_reads_now(monkeypatch, compilations):
    def scaled(x):
        return RATE * x * TABLE

    assert jfde.sweep(scaled, [1.0, 2.0]).tolist() == [[1, 1], [2, 2]]
    monkeypatch.setitem(globals(), "RATE", 5.0)
    monkeypatch.setitem(globals(), "TABLE", np.array([1.0, 2.0]))
    compilations.clear()
    assert jfde.sweep(scaled, [1.0, 2.0]).tolist() == [[5, 10], [10, 20]] and not compilations


@pytest.mark.parametrize("kind", ["equation", "formula"])
@pytest.mark.slow
def test_fit_reads_now_and_a_result_keeps_its_own(kind):
    now = types.SimpleNamespace(alpha=0.6, gain=1.0)

    def model(p):
        if kind == "formula":
            return lambda ts: jfde.mittag_leffler(p * ts**now.alpha, now.alpha)
        return jfde.Problem(now.alpha, 1.0, p)

    def observe(y):
        return now.gain * y

    ts, later = np.geomspace(0.01, 20, 40), np.linspace(1, 30, 50)
    first = jfde.fit(model, -1.0, ts, relaxed(ts, 0.6, -1.5), observe=observe)
    now.alpha, now.gain = 0.8, 2.0
    second = jfde.fit(model, -1.0, ts, 2 * relaxed(ts, 0.8, -1.5), observe=observe)
    assert [first.params, second.params] == pytest.approx([-1.5, -1.5], abs=1e-4)
    np.testing.assert_allclose(first.predict(later), relaxed(later, 0.6, -1.5), rtol=1e-4)


def test_random_draws_are_refused():
    for f in (lambda t, y, _: np.random.normal(), lambda t, y, _: np.random.rand(3) @ jnp.ones(3)):
        for _ in range(2):
            with pytest.raises(ValueError, match=r"another answer each time.*np\.random"):
                final(f)


def test_the_cache_is_bounded(monkeypatch):
    maps = Path("/proc/self/maps")
    if not maps.exists():
        pytest.skip("no memory maps to count")
    monkeypatch.setattr(programs, "CAPACITY", 3)

    def count_after(powers):
        for power in powers:
            assert jfde.sweep(lambda x, power=power: x**power, [1.0, 2.0])[1] == 2**power
        gc.collect()
        return len(maps.read_text().splitlines())

    assert -count_after(range(2, 7)) + count_after(range(7, 47)) < 40


@pytest.mark.slow
def test_the_work_for_an_accelerator_has_no_callback(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    for function, x in importlib.import_module("benchmarks.device").works().values():
        text = jax.jit(function).trace(x).lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text
