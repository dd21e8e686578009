"""Batches under vmap and sweep, on several devices and processes, and export for a GPU."""

import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest

import jfde

STARTS = jnp.array([0.1, 5.0, 0.3])  # the second blows up


def member(y0, alpha):
    problem = jfde.Problem(alpha, y0, -1.0, lambda t, y, _: y**2)
    sol = jfde.solve(problem, 2.0, 256, throw=False)
    return sol.ys[-1], sol.success


@pytest.mark.slow
def test_a_failed_member_spoils_no_other():
    single = jax.jit(jax.value_and_grad(member, (0, 1), has_aux=True))
    (values, success), slopes = jax.jit(jax.vmap(single, (0, None)))(STARTS, 0.7)
    assert success.tolist() == [True, False, True]
    assert np.isnan([values[1], slopes[0][1], slopes[1][1]]).all()
    for i in (0, 2):
        (value, _), expected = single(float(STARTS[i]), 0.7)
        np.testing.assert_allclose(
            [values[i], slopes[0][i], slopes[1][i]], [value, *expected], 1e-10
        )

    def total(starts, alpha):
        values, success = jax.vmap(member, (0, None))(starts, alpha)
        return jnp.sum(jnp.where(success, values, 0))

    by_start, by_shared = jax.jit(jax.grad(total, (0, 1)))(STARTS, 0.7)
    np.testing.assert_allclose(by_start, np.nan_to_num(slopes[0]), 1e-10)
    np.testing.assert_allclose(by_shared, np.nansum(slopes[1]), 1e-10)


@pytest.mark.parametrize("batch_size", [None, 1, 4, 100])
def test_sweep_is_vmap(batch_size, capfd):
    def fn(p):
        return {"sum": p["a"] + p["b"].sum(), "pair": (p["b"] ** 2, p["a"] > 3)}

    params = {"a": np.arange(11.0), "b": jnp.arange(22.0).reshape(11, 2)}
    swept = jfde.sweep(fn, params, batch_size=batch_size, progress=True)
    jax.tree.map(np.testing.assert_array_equal, swept, jax.vmap(fn)(params))
    jax.effects_barrier()
    assert "100%" in capfd.readouterr().err
    slope = jax.grad(lambda x: jfde.sweep(jnp.sin, x, batch_size=batch_size).sum())(params["a"])
    np.testing.assert_allclose(slope, np.cos(params["a"]))


def test_sweep_names_bad_input():
    with pytest.raises(ValueError, match="params must hold arrays that share"):
        jfde.sweep(lambda p: p, (np.ones(3), np.ones(4)))
    with pytest.raises(ValueError, match="batch_size must be"):
        jfde.sweep(jnp.sin, [1, 2], batch_size=0)
    with pytest.raises(ValueError, match="devices must be"):
        jfde.sweep(jnp.sin, [1, 2], devices=2)


SWEEP = """
import jax, numpy as np, jfde, pymittagleffler
jax.config.update("jax_enable_x64", True)
{launch}
alphas = np.linspace(0.2, 1, {count})
fn = lambda alpha: jfde.solve(jfde.Problem(alpha, 1.0, -1.0), 1.0, 256)
exact = [pymittagleffler.mittag_leffler(-1.0, alpha, 1.0).real for alpha in alphas]
"""


@pytest.mark.slow
def test_sweep_on_four_devices():
    code = """
program = jax.jit(lambda alphas: jfde.sweep(fn, alphas, batch_size=2)).lower(alphas).compile()
sol = program(alphas)
assert len(sol.ys.sharding.device_set) == 4 and "all-gather" not in program.as_text()
assert abs(sol.ys[:, -1] - np.array(exact)).max() < 1e-5 and sol.success.all()
assert abs(sol.evaluate(1.0) - np.array(exact)).max() < 1e-5
assert np.allclose(jfde.sweep(lambda x: 2 * x, alphas[:7]), 2 * alphas[:7])
"""
    flags = "--xla_force_host_platform_device_count=4"
    problems.run_python(SWEEP.format(launch="", count=12) + code, XLA_FLAGS=flags)


@pytest.mark.slow
def test_sweep_across_two_processes(tmp_path):
    # Gloo picks its own interface, so the test gives it a namespace with nothing but loopback.
    isolate = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-c"]
    prepare = "ip link set lo up && hostname localhost"
    if not shutil.which("unshare") or subprocess.run([*isolate, prepare]).returncode:
        pytest.skip("no network namespace can be made here")
    launch = "import sys; jax.distributed.initialize('127.0.0.1:7733', 2, int(sys.argv[1]))"
    check = """
assert jax.process_count() == 2
assert abs(jfde.sweep(fn, alphas).ys[:, -1] - np.array(exact)).max() < 1e-5
print("agreed")
"""
    script = tmp_path / "sweep.py"
    script.write_text(SWEEP.format(launch=launch, count=5) + check)
    both = f'{prepare} && for i in 0 1; do timeout 150 "$0" "$1" $i & done; wait'
    done = subprocess.run([*isolate, both, sys.executable, script], capture_output=True, text=True)
    assert done.stdout.count("agreed") == 2, done.stderr


@pytest.mark.parametrize("method", [jfde.IMEX(1), jfde.FAMM(1)])
def test_lowers_for_cuda_without_callbacks(method):
    def loss(alpha):
        problem = problems.system(alpha, problems.STIFF)
        return jfde.solve(problem, 1.0, 256, method=method, throw=False).ys[-1].sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(0.5)
    text = exported.mlir_module()
    assert "stablehlo.fft" in text and not re.search(r"custom_call @\w*callback", text)
