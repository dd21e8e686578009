"""The layer of linear solves, on random matrices, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jfde
from jfde.linalg.direct import Pencil, eigenvalues_by_qr
from jfde.linalg.jacobians import detected
from jfde.linalg.matrices import Blocks, Sparse
from jfde.linalg.solver import gmres

SIZE = 12


def random_matrix(kind, rng):
    if kind == "sparse":
        rows, columns = np.c_[rng.integers(SIZE, size=(2, 40)), np.tile(np.arange(SIZE), (2, 1))]
        return Sparse(jnp.asarray(rng.normal(size=len(rows))), rows, columns, SIZE)
    n = {"elementwise": 1, "blocks": 3, "dense": SIZE}[kind]
    return Blocks(jnp.asarray(rng.normal(size=(SIZE // n, n, n))))


@pytest.mark.parametrize(
    "kinds",
    [
        ("sparse", "elementwise"),
        ("blocks", "sparse"),
        ("sparse", "dense"),
        ("elementwise", "blocks"),
    ],
)
def test_property_a_pencil_under_every_transformation(kinds):
    rng = np.random.default_rng(len("".join(kinds)))
    jacobian, mass = (random_matrix(kind, rng) for kind in kinds)
    scale, rights = rng.uniform(0.1, 1, SIZE), rng.normal(size=(2, SIZE)) + 0j

    def ours(data, shift, right):
        pencil = Pencil(shift[None], scale, jacobian.with_data(data), mass, SIZE)
        return pencil.solve(pencil.factor(), right).imag[3]

    def numpys(data, shift, right):
        m, j = (x(jnp.eye(SIZE)).T for x in (mass, jacobian.with_data(data)))
        return jnp.linalg.solve(shift * m - scale[:, None] * j, right).imag[3]

    def transformed(solve):
        both = jax.vmap(jax.vmap(jax.value_and_grad(solve), (None, None, 0)), (None, 0, None))
        return jax.jit(both)(jacobian.data, np.array([2 + 1j, 1j, 5]), rights)

    for found, expected in zip(transformed(ours), transformed(numpys), strict=True):
        np.testing.assert_allclose(found, expected, 1e-9, 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_property_detection_misses_no_entry(seed):
    rng, size = np.random.default_rng(seed), 700 + seed
    matrix = sp.random(size, size, 4 / size, "csr", random_state=rng).toarray()
    matrix[seed] = seed % 2  # a dense row
    weights = rng.uniform(0.5, 1, size)
    pattern = detected(lambda g, n: abs(((g == np.arange(n)[:, None]) * weights) @ matrix.T), size)
    assert len(pattern.rows) < 1.5 * (np.count_nonzero(matrix) + size)
    found = jax.tree.map(jnp.asarray, pattern).jacobian(lambda x: matrix @ x, float)
    np.testing.assert_allclose(found, matrix)


def test_gmres_restarts_and_says_when_it_fails():
    rng = np.random.default_rng(0)
    matrix, right = np.eye(60) + rng.normal(size=(60, 60)) / 12, 1e200 * rng.normal(size=60)
    solve = jax.jit(lambda matrix, right: gmres(lambda x: matrix @ x, right, 1e-12, 8))
    np.testing.assert_allclose(solve(matrix, right), np.linalg.solve(matrix, right), 1e-9)
    assert np.isnan(solve(np.roll(np.eye(60), 1, 0) * (np.arange(60) > 0), right)).all()


def test_property_eigenvalues_for_an_accelerator_match_lapack():
    rng, found = np.random.default_rng(0), jax.jit(eigenvalues_by_qr)
    random = rng.normal(size=(20, 6, 6)) * 10 ** rng.uniform(-2, 2, (20, 1, 6))
    for matrix in (np.roll(np.eye(6), 1, 0), np.zeros((6, 6)), *random):
        gaps = abs(found(matrix)[:, None] - np.linalg.eigvals(matrix))
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-10


def test_an_export_for_cuda_keeps_the_eigenvalues_that_guard_against_growth():
    def final(matrix):
        problem = jfde.Problem(0.9, np.ones(3), matrix)
        return jfde.solve(problem, ts=[1.0], method=jfde.Radau(), throw=False).ys

    assert "geqrf" in jax.export.export(jax.jit(final), platforms=["cuda"])(np.eye(3)).mlir_module()


def test_superlu_says_when_it_is_out_of_memory(monkeypatch):
    def exhausted(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr("scipy.sparse.linalg.splu", exhausted)
    lam = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (200, 200))
    with pytest.raises(MemoryError, match="Out of memory while factoring.*precondition"):
        jfde.solve(jfde.Problem(0.5, np.ones(200), lam), 1.0, 16, method=jfde.IMEX(1))
