"""The measurements of a fit, from the form in which the user gives them to a vector.

Each experiment's arrays, dicts or frames become `Data`, a table with weights. All tables together
become `Observations`, one real vector in the order of the residuals.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jfde.equations.state import Layout, as_table, entry_names
from jfde.support import inputs
from jfde.support.inputs import by_name, column_names, is_missing, is_series

EXACT = 1e-7  # of the data: a fit's default rtol, so smaller residuals are the solver's own

NoiseKind = Literal["additive", "proportional", "sigma"]


class Data(NamedTuple):
    """One row per time and one column per measured quantity. Missing values have weight zero."""

    ts: Any
    values: Any
    weights: Any  # of complex values: the real part's and the imaginary part's, as one number


class Measurements(NamedTuple):
    """The data of one experiment, and the form in which the user gave them."""

    data: Data
    layout: Layout  # of one row
    names: list[str]  # of the columns
    reordered: bool  # whether sorting a dict's keys changed the order of the columns

    def shaped(self, table: Any) -> Any:
        """A table with a row per time, in the structure of the measurements."""
        return self.layout.unravel(table)


class Observations(NamedTuple):
    """All the measured numbers as one real vector. Index arrays leave out the missing ones."""

    values: np.ndarray
    deviations: np.ndarray  # that a plain fit assumes, up to a factor; infinite if missing
    series: list[np.ndarray]  # runs of neighbours in time or frequency
    quantities: list[np.ndarray]  # that share a variance model
    partners: np.ndarray  # the other part of a complex number, or else the observation itself
    expected: NoiseKind  # the noise for which `deviations` is right

    def model_sizes(self, residuals: np.ndarray) -> np.ndarray:
        """The modulus of the model at each observation, from the model less the data."""
        model = self.values + residuals
        is_real = self.partners == np.arange(len(model))
        return np.hypot(model, np.where(is_real, 0, model[self.partners]))

    def are_exact(self, residuals: np.ndarray, level: float = EXACT) -> bool:
        """Whether the residuals are too small, relative to the data, to be noise."""
        allowed = np.linalg.norm(level * self.values / self.deviations)
        return bool(np.linalg.norm(residuals / self.deviations) <= allowed)


def prepare_measurements(ts: Any, ys: Any, sigma: Any) -> Measurements:
    ts = np.asarray(inputs.real_array("ts", ts, finite=False))
    arrays = _as_arrays("ys", ys)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if ts.ndim != 1 or not shapes or any(shape[:1] != ts.shape for shape in shapes):
        raise ValueError(
            f"ys must have one row for each of ts, but their shapes are {shapes} and {ts.shape}."
        )
    values, names = as_table(arrays), _column_names(ys, arrays)
    if np.isinf(ts).any() or np.isinf(values).any():
        raise ValueError("ts and ys must not hold infinity. Mark a missing value with NaN.")
    present = ~np.isnan(values) & ~np.isnan(ts)[:, None]
    used = present.any(axis=1)
    if not used.any():
        raise ValueError("ys holds no measurement: every value, or its time, is NaN.")
    weights = _weights(_deviations(sigma, arrays, names), present, np.iscomplexobj(values))
    data = Data(np.where(used, ts, ts[used].max()), np.where(present, values, 0), weights)
    layout = Layout.of(jax.tree.map(lambda leaf: leaf[0], arrays))
    return Measurements(data, layout, names, type(ys) is dict and list(ys) != sorted(ys))


def check_origin(ts: np.ndarray, t0: float) -> None:
    if ts.min() < t0 or ts.max() == t0:
        raise ValueError(
            f"ts must start at or after t0 = {t0:g} and go beyond it, but it reaches from "
            f"{ts.min():g} to {ts.max():g}. Drop the earlier rows, or pass t0."
        )


def _as_arrays(name: str, ys: Any) -> Any:
    """`ys` as a pytree of arrays in which NaN may stand."""

    def is_array(value: Any) -> bool:
        """A list of numbers is one even if it has gaps."""
        return isinstance(value, list) and all(
            is_missing(x) or inputs.is_scalar(x) or is_array(x) for x in value
        )

    return jax.tree.map(lambda x: np.asarray(inputs.array(name, x, False)), ys, is_leaf=is_array)


def _column_names(ys: Any, arrays: Any) -> list[str]:
    own = [ys.name] if is_series(ys) and ys.name else column_names(ys)
    return entry_names(arrays, skip=1) if own is None else list(map(str, own))


def _deviations(sigma: Any, ys: Any, names: list[str]) -> np.ndarray:
    def like(deviation: np.ndarray, leaf: np.ndarray) -> np.ndarray:
        if deviation.shape == leaf.shape[:1]:  # one per time, for all components
            deviation = deviation.reshape(-1, *[1] * (leaf.ndim - 1))
        return np.broadcast_to(deviation, leaf.shape)

    sigma = by_name(1.0 if sigma is None else sigma)
    keys = sigma if isinstance(sigma, Mapping) else column_names(sigma) or ()
    if set(keys) == set(names):
        sigma, ys = tuple(sigma[name] for name in names), tuple(as_table(ys).T)
    sigma = _as_arrays("sigma", sigma)
    try:
        if isinstance(sigma, np.ndarray):
            return as_table(jax.tree.map(lambda leaf: like(sigma, leaf), ys))
        return as_table(jax.tree.map(like, sigma, ys))
    except ValueError:
        raise ValueError("sigma must be a scalar, one value per time, or shaped like ys.") from None


def _weights(deviations: np.ndarray, present: np.ndarray, is_complex: bool) -> np.ndarray:
    """A complex sigma gives the imaginary part a deviation of its own."""
    parts = np.stack(
        [deviations.real, np.where(deviations.imag, abs(deviations.imag), deviations.real)]
    )
    if not np.all((parts[:, present] > 0) & np.isfinite(parts[:, present])):
        raise ValueError("sigma must be positive and finite wherever ys has a value.")
    real, imaginary = 1 / np.where(present, parts, np.inf)
    return real + 1j * imaginary if is_complex else real


def flat_parts(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The values and their weights in the order of the residuals: real parts, then imaginary."""
    values, weights = (
        np.ravel([x.real, x.imag] if np.iscomplexobj(data.values) else x) for x in data[1:]
    )
    return values, weights


def observations_of(tables: list[Data], has_sigma: bool) -> Observations:
    """Each column of each experiment is a quantity with a noise of its own."""
    series, quantities, partners, start = [], [], [], 0
    values, weights = map(np.concatenate, zip(*map(flat_parts, tables), strict=True))
    for data in tables:
        shape = (1 + np.iscomplexobj(data.values), *data.values.shape)
        places = start + np.arange(np.prod(shape)).reshape(shape)
        for column in places[:, np.argsort(data.ts, kind="stable")].T.swapaxes(1, 2):
            if len(present := column[:, weights[column[0]] > 0].ravel()):
                series += np.split(present, len(column))
                quantities.append(present)
        partners.append(places[::-1].ravel())
        start += places.size
    with np.errstate(divide="ignore"):
        deviations = 1 / weights.astype(float)
    expected: NoiseKind = "sigma" if has_sigma else "additive"
    return Observations(
        values.astype(float), deviations, series, quantities, np.concatenate(partners), expected
    )
