"""Whatever runs under `jax.jit` runs as f, and what is not understood costs only time."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import relaxed, run_python

import jfde
from jfde import Problem, Status
from jfde.support.progress import interruptible, poll_interrupt
from jfde.tracing.transforms import when

STARTS = np.array([8.3, 32.3, 70.7])
MINUTE = 1 / 60


def pulse(t, start, length=MINUTE):
    return jnp.where((t >= start) & (t < start + length), 60.0, 0.0)


def by_while(t, starts):
    def add(state):
        return state[0] + 1, state[1] + pulse(t, starts[state[0]])

    return lax.while_loop(lambda state: state[0] < len(starts), add, (0, 0.0))[1]


def on_host(t, starts):
    def total(t, starts):
        return 60.0 * np.sum((t[..., None] >= starts) & (t[..., None] < starts + MINUTE), axis=-1)

    return jax.pure_callback(total, jax.typeof(t), t, starts, vmap_method="expand_dims")


PULSES = {
    "fori_loop": lambda t, c: lax.fori_loop(0, 3, lambda i, u: u + pulse(t, c[i]), 0.0),
    "map": lambda t, c: lax.map(lambda start: pulse(t, start), c).sum(),
    "cond": lambda t, c: lax.cond(t > 1, lambda: pulse(t, c).sum(), lambda: 0.0),
    "checkpoint": jax.checkpoint(lambda t, c: pulse(t, c).sum()),
    "while_loop": by_while,
    "carried": lambda t, c: lax.scan(
        lambda s, gap: (s - gap, pulse(s - gap, 0)), t, jnp.diff(c, prepend=0)
    )[1].sum(),
    "table": lambda t, c: 60.0 * (jnp.searchsorted(jnp.sort(jnp.r_[c, c + MINUTE]), t) % 2),
    "callback": on_host,
}


@pytest.mark.parametrize("name", PULSES)
def test_short_pulses_at_any_depth(name):
    problem = Problem(1.0, 0.0, f=lambda t, y, c: PULSES[name](t, c), args=STARTS)
    assert jfde.solve(problem, ts=[168], method=jfde.Radau()).ys[0] == pytest.approx(3, rel=1e-6)


def test_fixed_steps_see_a_pulse_in_a_loop():
    problem = Problem(1.0, 0.0, f=lambda t, y, c: PULSES["fori_loop"](t, c), args=STARTS)
    solution = jfde.solve(problem, 1680, 256, method=jfde.IMEX(1), throw=False)
    assert solution.result == Status.MISSED_PULSE


@jax.custom_vjp
def reversed_only(y):
    return -y


reversed_only.defvjp(lambda y: (-y, None), lambda _, weight: (-weight,))


def by_root_find(t, y, args):
    optimistix = pytest.importorskip("optimistix")
    solver = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda x, y: jnp.sinh(x + y), solver, 0 * y, args=y).value


def with_a_key(t, y, args):
    def draw(key, _):
        key, own = jax.random.split(key)
        return key, 0 * t * jax.random.normal(own)

    return -y + lax.scan(draw, jax.random.key(0), length=3)[1].sum()


RATE = jax.new_ref(jnp.ones(()))


def with_a_reference(t, y, args):
    total = jax.new_ref(0 * y)
    total[...] -= RATE[...] * y
    return total[...]


def negated_on_host(t, y, args):
    return jax.pure_callback(lambda y: -np.asarray(y), jax.typeof(y), y)


DECAYS = {
    "root_find": by_root_find,
    "key": with_a_key,
    "custom_vjp": lambda t, y, _: reversed_only(y),
    "reference": with_a_reference,
    "callback": negated_on_host,
}


@pytest.mark.parametrize("name", DECAYS)
@pytest.mark.parametrize(
    "options", [{"steps": 256}, {"method": jfde.Radau()}], ids=["imex", "radau"]
)
def test_functions_that_only_jit_was_known_to_run(name, options):
    final = jfde.solve(Problem(0.8, 1.0, f=DECAYS[name]), 1.0, **options).ys[-1]
    assert final == pytest.approx(relaxed(1.0, 0.8, -1.0), abs=2e-5)


def test_a_reverse_rule_serves_a_gradient_and_no_rule_is_refused():
    def final(y0, f):
        return jfde.solve(Problem(0.8, y0, f=f), 1.0).ys[-1]

    slope = jax.grad(final)(1.0, DECAYS["custom_vjp"])
    assert slope == pytest.approx(relaxed(1.0, 0.8, -1.0), rel=1e-6)
    with pytest.raises(TypeError, match="pure_callback.*custom_jvp"):
        jax.grad(final)(1.0, negated_on_host)


def test_an_inline_callback_compiles_once_and_is_never_stale(compilations):
    def final(height):
        def f(t, y, args):
            return jax.pure_callback(
                lambda t: height + 0 * t, jax.typeof(t), t, vmap_method="expand_dims"
            )

        return jfde.solve(Problem(1.0, 0.0, f=f), 1.0, 16).ys[-1]

    assert [final(1.0), final(2.0)] == pytest.approx([1, 2])
    compilations.clear()
    assert [final(1.0), final(2.0)] == pytest.approx([1, 2]) and not compilations


def test_threads_may_be_the_first_to_use_the_package():
    code = """
import concurrent.futures, jfde
with concurrent.futures.ThreadPoolExecutor(8) as pool:
    print(len(list(pool.map(lambda _: jfde.Problem(0.5, 1.0), range(8)))))
"""
    assert run_python(code).stdout.strip() == "8"


LONG_SOLVES = {
    "radau": "jfde.solve(jfde.Problem(1, [1, 0], [[0, 1], [-1, 0]]), end)",
    "wide": "jfde.solve(jfde.Problem(1, np.ones(4096), 1j * np.linspace(0, 1, 4096)), ts=[end], method=jfde.Radau())",  # noqa: E501
    "fixed": "jfde.solve(jfde.Problem(0.5, 1.0, f=slow, args=end), 1.0, 2**20, engine=jfde.March())",  # noqa: E501
}


@pytest.mark.parametrize("name", LONG_SOLVES)
@pytest.mark.slow
def test_ctrl_c_stops_a_long_solve(name):
    """Each would run for many minutes. The interrupt comes once the program has been compiled."""
    code = f"""
import os, signal, threading, jax, numpy as np, jfde
jax.config.update("jax_enable_x64", True)
slow = lambda t, y, end: -jax.lax.fori_loop(0, 1, lambda _, y: jax.numpy.sin(y * np.ones(10**5)).mean(), y)
def interrupt(event, seconds, **_):
    if "backend_compile" in event and seconds > 0.3:
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
jax.monitoring.register_event_duration_secs_listener(interrupt)
end = 1e7
try:
    {LONG_SOLVES[name]}
except KeyboardInterrupt:
    print("stopped")
"""  # noqa: E501
    assert run_python(code).stdout.strip() == "stopped"


def test_export_needs_no_callback_without_throw():
    def final(alpha, throw):
        return jfde.solve(Problem(alpha, 1.0, -1.0), 1.0, throw=throw).ys[-1]

    exported = jax.export.export(jax.jit(lambda alpha: final(alpha, False)))(0.5)
    assert exported.call(0.8) == pytest.approx(relaxed(1.0, 0.8, -1.0), rel=1e-6)


@pytest.mark.slow
def test_a_tolerance_alone_works_under_transformations():
    def final(alpha):
        return jfde.solve(Problem(alpha, 1.0, -1.0), 1.0, rtol=1e-4).ys[-1]

    exact = relaxed(1.0, 0.8, -1.0)
    assert jax.jit(lambda: final(0.8))() == pytest.approx(exact, rel=1e-4)
    assert jax.vmap(final)(np.array([0.8]))[0] == pytest.approx(exact, rel=1e-4)
    slope = (relaxed(1.0, 0.8001, -1.0) - relaxed(1.0, 0.7999, -1.0)) / 2e-4
    assert jax.grad(final)(0.8) == pytest.approx(slope, rel=1e-4)
    assert jfde.solve(Problem(0.8, 1.0, -1.0), 1.0, rtol=1e-3).stats["windows"] > 0


def test_ctrl_c_reaches_a_poll_on_another_thread():
    """XLA calls back from its own threads while the main one waits, as this one does."""
    stopped = []

    def poll():
        try:
            jax.block_until_ready(jax.jit(lambda x: (poll_interrupt(), x)[1])(1.0))
            jax.effects_barrier()
        except (jax.errors.JaxRuntimeError, KeyboardInterrupt) as error:
            stopped.append(repr(error))

    with interruptible():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        thread = threading.Thread(target=poll)
        thread.start()
        thread.join()
    assert "KeyboardInterrupt" in stopped[0]


def test_a_shared_branch_changes_only_the_members_that_take_it():
    taken = jax.vmap(lambda flag: when(flag, lambda: jnp.ones(()), jnp.zeros(())))
    assert taken(np.array([True, False])).tolist() == [1, 0]
