"""Measurements as they come, turned into a table with weights."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jfde.equations.state import as_table
from jfde.support import inputs


class Data(NamedTuple):
    """One row per time and one column per measured quantity. Missing values have weight zero."""

    ts: Any
    values: Any
    weights: Any


def as_measurements(name: str, ys: Any) -> Any:
    """`ys` as a pytree of arrays in which NaN may stand."""

    def convert(leaf: Any) -> np.ndarray:
        return np.asarray(inputs.array(name, leaf, finite=False))

    return jax.tree.map(convert, ys, is_leaf=inputs.is_list_of_numbers)


def prepare_data(ts: Any, ys: Any, sigma: Any, t0: float) -> Data:
    """Check and tabulate. `ys` comes from `as_measurements`."""
    ts = np.asarray(inputs.real_array("ts", ts, finite=False))
    shapes = [leaf.shape for leaf in jax.tree.leaves(ys)]
    if ts.ndim != 1 or not shapes or any(shape[:1] != ts.shape for shape in shapes):
        raise ValueError(
            f"ys must have one row for each of ts, but their shapes are {shapes} and {ts.shape}."
        )
    values = as_table(ys)
    if np.isinf(ts).any() or np.isinf(values).any():
        raise ValueError("ts and ys must not hold infinity. Mark a missing value with NaN.")
    present = ~np.isnan(values) & ~np.isnan(ts)[:, None]
    used = present.any(axis=1)
    if not used.any():
        raise ValueError("ys holds no measurement: every value, or its time, is NaN.")
    if ts[used].min() < t0 or ts[used].max() == t0:
        raise ValueError(
            f"ts must start at or after t0 = {t0:g} and go beyond it, but it reaches from "
            f"{ts[used].min():g} to {ts[used].max():g}. Drop the earlier rows, or pass t0."
        )
    deviations = np.where(present, _deviations(sigma, ys), np.inf)
    if not np.all((deviations[present] > 0) & np.isfinite(deviations[present])):
        raise ValueError("sigma must be positive and finite wherever ys has a value.")
    return Data(np.where(used, ts, t0), np.where(present, values, 0), 1 / deviations)


def _deviations(sigma: Any, ys: Any) -> np.ndarray:
    def like(deviation: np.ndarray, leaf: np.ndarray) -> np.ndarray:
        if deviation.shape == leaf.shape[:1]:  # one per time, for all components
            deviation = deviation.reshape(-1, *[1] * (leaf.ndim - 1))
        return np.broadcast_to(deviation.real, leaf.shape)

    sigma = as_measurements("sigma", 1.0 if sigma is None else sigma)
    try:
        if isinstance(sigma, np.ndarray):
            return as_table(jax.tree.map(lambda leaf: like(sigma, leaf), ys))
        return as_table(jax.tree.map(like, sigma, ys))
    except ValueError:
        raise ValueError("sigma must be a scalar, one value per time, or shaped like ys.") from None
