"""Objects from pandas, NumPy and SciPy: nothing is reordered, unmasked or rescaled in silence."""

import collections
import dataclasses
import datetime
import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from problems import relaxed

import jfde

TS = np.linspace(0.1, 3, 30)
S, I = np.exp(-0.5 * TS), np.exp(-2 * TS)  # noqa: E741
START = {"s": -1.0, "i": -1.2}
Pair = collections.namedtuple("Pair", "S I")


def final(problem):
    return jfde.solve(problem, 1.0, 256).ys


@dataclasses.dataclass
class Rates:
    k: float


@pytest.mark.parametrize(
    ("args", "read"),
    [
        (Rates(2.0), lambda args: args.k),
        (types.SimpleNamespace(k=2.0), lambda args: args.k),
        (pd.Series({"j": 1.0, "k": 2.0}), lambda args: args["k"]),
        (pd.Series([0.5, 1.5]), jnp.sum),
        ({"table": pd.DataFrame({"k": [2.0]})}, lambda args: args["table"].k[0]),
    ],
)
def test_any_object_as_args(args, read):
    ys = final(jfde.Problem(0.8, 1.0, f=lambda t, y, args: -read(args) * y, args=args))
    assert ys[-1] == pytest.approx(0.18980, abs=2e-5)


def test_sweep_over_pandas_and_masked_arrays():
    frame = pd.DataFrame({"b": [1.0, 2.0], "a": pd.array([3, None], "Int64")}, index=[7, 3])
    assert jfde.sweep(lambda x: 2 * x, frame.b).tolist() == [2, 4]
    np.testing.assert_array_equal(jfde.sweep(lambda row: row["a"] - row["b"], frame), [2, np.nan])
    masked = np.ma.masked_equal([1.0, -999.0], -999)
    np.testing.assert_array_equal(jfde.sweep(lambda x: 2 * x, masked), [2, np.nan])


@pytest.mark.parametrize(
    "sparse", [BCOO.fromdense, scipy.sparse.csr_array, scipy.sparse.dia_matrix]
)
def test_sparse_matrices(sparse):
    matrix = np.eye(50, k=1) - 2 * np.eye(50)
    np.testing.assert_array_equal(jfde.Problem(0.5, np.ones(50), sparse(matrix)).lam, matrix)


def test_a_problem_matches_labels():
    lam = pd.DataFrame([[-1.0, 0], [3, -2]], ["S", "I"], ["S", "I"])
    alpha = pd.Series({"S": 0.5, "I": 0.9})
    problem = jfde.Problem(alpha, {"S": 1.0, "I": 0.0}, lam)
    assert final(problem)["S"][-1] == pytest.approx(relaxed(1.0, 0.5, -1.0), abs=1e-4)
    assert jfde.Problem(alpha, pd.Series({"I": 0, "S": 1})).alpha.tolist() == [0.9, 0.5]
    with pytest.warns(UserWarning, match=r"sorted keys of y0, \['I', 'S'\]"):
        jfde.Problem(0.5, {"S": 1.0, "I": 0.0}, lam.to_numpy())


def decays(p):
    return lambda ts: {"S": jnp.exp(p["s"] * ts), "I": jnp.exp(p["i"] * ts)}


@pytest.mark.slow
def test_an_equation_is_matched_to_named_columns():
    def model(p):
        return jfde.Problem(1.0, {"S": 1, "I": 1}, {"S": p["s"], "I": p["i"]})

    result = jfde.fit(model, START, TS, pd.DataFrame({"S": S, "I": I}), steps=512)
    assert result.params == pytest.approx({"s": -0.5, "i": -2}, abs=1e-3) and not result.warnings
    np.testing.assert_allclose(result.predict(TS), np.c_[S, I], atol=1e-4)


@pytest.mark.parametrize(
    "ys",
    [
        pd.DataFrame({"S": S, "I": I}),
        pd.DataFrame({"i ": I, "s": S}),
        np.rec.fromarrays([S, I], names="S,I"),
        collections.OrderedDict(S=S, I=I),
        Pair(S, pd.Series(I)),
    ],
)
def test_columns_are_matched_by_name(ys):
    result = jfde.fit(decays, START, TS, ys)
    assert result.params == pytest.approx({"s": -0.5, "i": -2}) and not result.warnings


@pytest.mark.parametrize(
    ("ys", "observe", "order"),
    [
        (np.c_[I, S], None, "column 0 as I, column 1 as S"),
        ({"S": S, "infected": I}, None, "S as S, infected as I"),
        (np.c_[S, I], [1, 0], "picks S, I"),
    ],
)
def test_an_order_that_names_do_not_settle_is_stated(ys, observe, order):
    with pytest.warns(UserWarning, match=order):
        result = jfde.fit(decays, START, TS, ys, observe=observe)
    assert result.params == pytest.approx({"s": -0.5, "i": -2}) and order in result.warnings[0]


def test_sigma_is_matched_by_name():
    ys = pd.DataFrame({"S": S, "I": I})
    errors = [
        jfde.fit(decays, START, TS, ys, sigma=sigma).stderr["s"]
        for sigma in ([0.1, 0.3], {"I": 0.3, "S": 0.1}, (0 * ys + [0.1, 0.3])[["I", "S"]])
    ]
    assert errors[1] == pytest.approx(errors[0]) and errors[2] == pytest.approx(errors[0])


def decay(p):
    return lambda ts: p["y0"] * jnp.exp(p["lam"] * ts)


SPOILT = np.where(np.arange(30) == 4, -999, I)
GAPPED = [None if y < 0 else y for y in SPOILT]


@pytest.mark.parametrize(
    "ys",
    [
        np.ma.masked_equal(SPOILT, -999),
        list(np.ma.masked_equal(SPOILT, -999)),
        pd.DataFrame({"y": GAPPED}, dtype="Float64"),
        pd.Series(GAPPED, dtype="Float64"),
        GAPPED,
    ],
)
def test_masked_and_missing_values_are_missing(ys):
    result = jfde.fit(decay, pd.Series({"y0": 2, "lam": -1}), TS, ys)
    assert result.params == pytest.approx({"y0": 1, "lam": -2})
    assert np.flatnonzero(np.isnan(result.residuals)).tolist() == [4]


def test_a_masked_input_is_not_read_through_its_mask():
    with pytest.raises(ValueError, match="y0 must be finite.*missing"):
        jfde.Problem(0.5, np.ma.masked_equal([1, -999], -999))


def test_bounds_follow_names():
    start = collections.OrderedDict(y0=1.0, lam=-1.0)
    result = jfde.fit(decay, start, TS, I, bounds={"lam": (-1.2, 2)})
    assert result.params["lam"] == -1.2 and "only a guide: lam" in result.warnings[0]


DATES = pd.date_range("2020-01-01", periods=30)


@pytest.mark.parametrize(
    "ts",
    [
        DATES - DATES[0],
        (DATES - DATES[0]).to_numpy(),
        pd.Series(DATES.tz_localize("UTC")),
        [datetime.timedelta(days) for days in range(30)],
    ],
)
def test_dates_ask_for_a_unit(ts):
    with pytest.raises(TypeError, match="ts holds dates or durations.*unit"):
        jfde.fit(decay, {"y0": 1, "lam": -1}, ts, I)
    with pytest.raises(TypeError, match="ts holds dates or durations.*unit"):
        jfde.solve(jfde.Problem(0.5, 1.0), ts=ts)
