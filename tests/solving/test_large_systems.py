"""Sparse matrices, stiffness in f, preconditioners and sharding, against closed forms."""

import gc
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import large
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse
from problems import mittag_leffler, relaxed

import jfde
from jfde import Problem, Radau, Status
from jfde.linalg import superlu

CELLS = 500
MATRIX, (MODE, RATE) = large.second_difference(CELLS), large.sine(CELLS)
EXACT = relaxed(1.0, 0.6, RATE) * MODE


def final(problem, **options):
    ys = jfde.solve(problem, ts=[1.0], **{"method": Radau()} | options).ys
    return jax.tree.map(lambda rows: rows[0], ys)


def heat(speed=1.0, alpha=0.6):
    lam = sparse.BCOO.from_scipy_sparse(MATRIX)
    return Problem(alpha, MODE, sparse.BCOO((speed * lam.data, lam.indices), shape=lam.shape))


def in_f(**options):
    return Problem(0.6, MODE, f=lambda t, u, _: large.stencil(u), **options)


def slope(function, x, h=1e-5):
    return (function(x + h) - function(x - h)) / (2 * h)


def test_a_sparse_lam_stays_sparse_in_every_form():
    bcoo = sparse.BCOO.from_scipy_sparse(MATRIX)
    padded = sparse.BCOO.fromdense(MATRIX.toarray(), nse=2000)
    older = (sparse.CSR.fromdense(MATRIX.toarray()), sparse.COO.fromdense(MATRIX.toarray()))
    for lam in (MATRIX.tolil(), sp.dia_array(MATRIX), padded, sparse.BCSR.from_bcoo(bcoo), *older):
        stored = Problem(0.6, MODE, lam).lam
        assert stored.data.size <= 2000
        np.testing.assert_array_equal(stored, MATRIX.toarray())
    np.testing.assert_allclose(final(Problem(0.6, MODE, MATRIX)), EXACT, 1e-6)


@pytest.mark.slow
def test_a_stencil_needs_no_declaration():
    found = jfde.solve(large.quasilinear(16), ts=[0.1], rtol=1e-9, method=Radau()).ys[0, 7, 7]
    assert found == pytest.approx(large.QUASILINEAR[16], rel=1e-9)
    np.testing.assert_allclose(jax.jit(lambda: final(in_f()))(), EXACT, 1e-6)


@pytest.mark.slow
def test_a_scipy_matrix_in_args_and_a_weak_mean_field():
    def f(t, u, matrix):
        return matrix @ u - MODE * jnp.mean(u * MODE) / np.mean(MODE**2)

    found = final(Problem(0.6, MODE, f=f, args=MATRIX))
    np.testing.assert_allclose(found, relaxed(1.0, 0.6, RATE - 1) * MODE, 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"sparsity": sp.eye(130, k=2)},
        {"precondition": lambda s, r, _: r.at[7].set(0) / s},
        {"precondition": lambda s, r, _: r / (s + 1e9)},
    ],
)
@pytest.mark.slow
def test_a_wrong_pattern_or_preconditioner_is_named_as_the_cause(options):
    mode = large.sine(131)[0]
    problem = Problem(
        0.6, mode, 0, lambda t, u, _: large.stencil(u), sparsity=options.get("sparsity")
    )
    method = Radau(precondition=options.get("precondition"))
    sol = jfde.solve(problem, ts=[1.0], rtol=1e-4, method=method, throw=False)
    assert sol.result == Status.TOO_STIFF and next(iter(options)) in sol.result.message


@pytest.mark.slow
def test_a_preconditioner_needs_no_callback():
    problem, precondition = large.allen_cahn(64)

    def mean(problem):
        method = Radau(precondition=precondition)
        return jfde.solve(problem, ts=[20.0], method=method, throw=False).ys.mean()

    traced = jax.jit(mean).trace(problem)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert traced.lower().compile()(problem) == pytest.approx(0.399937954794, rel=1e-6)


@pytest.mark.slow
def test_a_preconditioner_on_a_complex_state_with_two_orders_and_a_gradient():
    rates = -np.geomspace(1, 1e6, 300) * (1 + 0.5j)

    def total(gain):
        def precondition(shift, r, gain):
            return {name: part / (shift - gain * rates) for name, part in r.items()}

        def f(t, y, gain):
            return {name: gain * rates * part for name, part in y.items()}

        start = dict.fromkeys("ab", np.ones(300, complex))
        ys = final(
            Problem({"a": 0.4, "b": 0.8}, start, 0, f, gain), method=Radau(True, precondition)
        )
        return jnp.sum(ys["a"] + ys["b"]).imag

    def exact(gain):
        return sum(mittag_leffler(gain * rates, alpha, 1.0).sum().imag for alpha in (0.4, 0.8))

    np.testing.assert_allclose(
        jax.value_and_grad(total)(1.0), (exact(1.0), slope(exact, 1.0)), 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": jfde.IMEX(1), "steps": 512}])
def test_the_gradient_in_every_entry(options):
    lam = sparse.BCOO.from_scipy_sparse(MATRIX)

    def overlap(data):
        problem = Problem(0.6, MODE, sparse.BCOO((data, lam.indices), shape=lam.shape))
        return final(problem, **options) @ MODE

    exact = slope(lambda rate: relaxed(1.0, 0.6, rate), RATE) * np.prod(MODE[lam.indices], axis=1)
    np.testing.assert_allclose(jax.grad(overlap)(lam.data), exact, 1e-4 if options else 1e-6)


@pytest.mark.slow
def test_batches_and_threads_share_the_factors_and_leave_none():
    speeds = np.array([0.5, 1, 2, 40])
    exact = relaxed(1.0, 0.6, speeds * RATE)[:, None] * MODE
    run = jax.jit(jax.vmap(lambda speed: final(heat(speed), rtol=1e-4)))
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: np.asarray(run(speeds)), range(4)):
            np.testing.assert_allclose(found, exact, 1e-4)
    final(Problem(0.6, MODE, MATRIX))
    gc.collect()
    assert not [each for each in gc.get_objects() if type(each) is superlu._Factors]


@pytest.mark.slow
def test_a_sweep_and_a_fit():
    speeds = np.array([0.5, 1, 2])
    found = jfde.sweep(lambda speed: final(heat(speed), rtol=1e-4)[250], speeds)
    np.testing.assert_allclose(found, relaxed(1.0, 0.6, speeds * RATE) * MODE[250], 1e-4)
    ts = np.geomspace(1e-3, 1, 8)

    def model(p):
        return Problem(
            p["alpha"], MODE, f=lambda t, u, speed: speed * large.stencil(u), args=p["k"]
        )

    data = relaxed(ts, 0.6, RATE) * MODE[99]
    fitted = jfde.fit(model, {"alpha": 0.7, "k": 2.0}, ts, data, observe=99, rtol=1e-6)
    assert fitted.params == pytest.approx({"alpha": 0.6, "k": 1.0}, rel=1e-5)


@pytest.mark.slow
def test_higher_orders_several_terms_and_delays():
    wave = final(Problem(1.5, MODE, MATRIX, dy0=0.0))
    np.testing.assert_allclose(wave, relaxed(1.0, 1.5, RATE) * MODE, 1e-6)
    terms = ([0.8, 0.3], [1.0, 2.0])
    one = final(jfde.multiterm(*terms, [1.0], lambda t, y, _: RATE * y), rtol=1e-9)
    mass, stiffness = large.element_matrices(CELLS)
    scale = RATE * (MODE @ mass @ MODE) / (MODE @ stiffness @ MODE)
    many = jfde.multiterm(*terms, [MODE], lambda t, u, k: k @ u, scale * stiffness, mass=mass)
    np.testing.assert_allclose(final(many), one * MODE, 1e-6)
    one, many = (
        final(jfde.delayed(0.6, y0, 0.7, lam, lambda t, y, lagged, _: -lagged[0]), rtol=1e-5)
        for y0, lam in ((1.0, RATE), (MODE, MATRIX))
    )
    np.testing.assert_allclose(many, one * MODE, 1e-5)


def test_fixed_steps_keep_only_what_the_outputs_need():
    ts = np.array([1.0, 1e-3, 0.3])
    sol = jfde.solve(Problem(0.6, MODE, MATRIX), 1.0, 256, ts=ts)
    one = jfde.solve(Problem(0.6, 1.0, RATE), 1.0, 256, ts=ts)
    np.testing.assert_allclose(sol.ys, np.outer(one.ys, MODE), 1e-9)
    np.testing.assert_allclose(sol.evaluate(ts / 2), np.outer(one.evaluate(ts / 2), MODE), 1e-9)
    assert sum(leaf.size for leaf in jax.tree.leaves(sol)) < 20 * CELLS


@pytest.mark.slow
@pytest.mark.parametrize(
    "f", [lambda t, y, _: -40 * y, lambda t, y, _: y**2 + 2, lambda t, y, _: jnp.sqrt(0.5 - t) + y]
)
def test_a_solve_that_streams_fails_as_one_that_does_not(f):
    options = {"ts": [1.0], "method": jfde.IMEX(1), "throw": False}
    few, many = (
        jfde.solve(Problem(0.6, np.ones(size), 0, f), 1.0, 256, **options).result
        for size in (1, 500)
    )
    assert few.status == many.status != Status.SUCCESS
    assert float(many.time) == pytest.approx(float(few.time), rel=0.2)


@pytest.mark.slow
def test_famm_factors_a_stencil():
    found = jfde.solve(large.quasilinear(16), 0.1, 64, method=jfde.FAMM(1)).ys[-1, 7, 7]
    assert found == pytest.approx(large.QUASILINEAR[16], rel=1e-4)


@pytest.mark.slow
def test_a_looser_tolerance_takes_less_memory():
    def numbers(**options):
        def solved(y0):
            problem = Problem(0.6, y0, -np.arange(2.0**15), lambda t, y, _: -(y**3))
            return final(problem, throw=False, **options)

        analysis = jax.jit(solved).lower(jnp.ones(2**15)).compile().memory_analysis()
        return analysis.temp_size_in_bytes / 8 / 2**15

    assert numbers(rtol=1e-4) < 300 and numbers(method=jfde.IMEX(1), steps=4096) < 300


@pytest.mark.slow
def test_a_lean_solve_takes_all_modes_if_it_must():
    ts = 0.5 + np.array([1e-12, 0.5])
    problem = Problem(0.3, np.zeros(500), -1.0, lambda t, y, _: jnp.where(t > 0.5, 1.0, 0 * y))
    found = jfde.solve(problem, ts=ts, rtol=1e-4, method=Radau()).ys[:, 0]
    np.testing.assert_allclose(found, 1 - relaxed(ts - 0.5, 0.3, -1.0), 1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Problem(0.6, MODE, sp.eye(7)), "lam has shape"),
        (lambda: Problem(0.6, MODE, np.nan * MATRIX), "lam must be finite"),
        (lambda: in_f(sparsity=np.eye(3)), "sparsity has shape"),
        (lambda: jax.jit(lambda x: in_f(sparsity=x))(np.eye(499)), "sparsity sets array shapes"),
        (lambda: Radau(precondition=lambda r: r), "precondition must be callable"),
        (lambda: final(in_f(), method=Radau(True, lambda s, r, _: r[1:])), "precondition returned"),
        (lambda: final(Problem(1.5, 1, dy0=0), method=Radau(True, lambda s, r, _: r)), "not dy0"),
        (lambda: final(in_f(), max_bytes=1e5), "So many unknowns"),
        (lambda: jfde.solve(Problem(1, np.ones(10**6), sp.eye(10**6)), 1), "So many outputs"),
        (
            lambda: jfde.solve(Problem(1, np.ones(3000), sp.eye(3000)), 1, 9, engine=jfde.Picard()),
            "Picard",
        ),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_a_sharded_state(processes):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = [sys.executable, str(Path(__file__).parents[1] / "helpers" / "sharded.py")]
    runs = [
        subprocess.Popen(script + [address, str(i)] * (processes - 1), stdout=subprocess.PIPE)
        for i in range(processes)
    ]
    try:
        reports = [json.loads(run.communicate(timeout=400)[0].splitlines()[-1]) for run in runs]
    finally:
        for run in runs:
            run.kill()
    for report in reports:
        assert max(report["errors"]) < 1e-4 and report["rows"] == [0.5] * 3
        assert report["memory"] < 0.6 and not report["gathers"] and not report["callbacks"]
