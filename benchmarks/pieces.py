"""A run in pieces, against the run in one."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

import jfde
from benchmarks.harness import checked, figures, ratio
from benchmarks.problems import RADAU

PIECES = 10_000
TIMES = 0.1 * np.arange(PIECES + 1)
INPUTS = 1 + 0.5 * np.random.default_rng(0).uniform(-1, 1, PIECES + 1)


def _input(t: Any, y: Any, u: Any) -> Any:
    return u


def plant(u: Any) -> jfde.Problem:
    return jfde.Problem(0.6, 0.0, -1.0, _input, u)


@jax.jit
def in_pieces(point: Any, ends: Any, inputs: Any) -> Any:
    def piece(point: Any, row: Any) -> Any:
        point = jfde.solve(plant(row[1]), row[0], resume=point).checkpoint
        return point, point.y

    return lax.scan(piece, point, (ends, inputs))


@jax.jit
def in_one(inputs: Any) -> Any:
    signal = jfde.Signal(TIMES, inputs, hold=True)
    return jfde.solve(jfde.Problem(0.6, 0.0, -1.0, lambda t, y, u: u(t), signal), ts=TIMES[1:]).ys


def _rows() -> Iterator[list[str]]:
    first = jfde.start(plant(0.0), TIMES[-1])
    checked(in_pieces(first, TIMES[1:], INPUTS[:-1])[1], in_one(INPUTS), 1e-6)
    yield ratio(
        "10,000 pieces in a `scan`, against one solve with a held `Signal`",
        lambda: in_pieces(first, TIMES[1:], INPUTS[:-1]),
        lambda: in_one(INPUTS),
    )
    late = in_pieces(first, TIMES[1:-1000], INPUTS[:-1001])[0]
    yield ratio(
        "The last thousand pieces against the first",
        lambda: in_pieces(late, TIMES[-1000:], INPUTS[-1001:-1]),
        lambda: in_pieces(first, TIMES[1:1001], INPUTS[:1000]),
    )
    yield ratio(
        "A piece from plain Python, against a whole solve of that length",
        lambda: jfde.solve(plant(1.0), TIMES[-1000], resume=late).checkpoint,
        lambda: jfde.solve(plant(1.0), ts=[0.1], method=RADAU).ys,
    )


def tables() -> Iterator[str]:
    yield figures(_rows())
