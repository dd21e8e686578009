"""The whole past of a solve, in arrays of fixed shape."""

import os
from typing import Any

import equinox as eqx
from jax import Array

from jfde.equations.solution import Tolerance
from jfde.equations.state import Layout
from jfde.radau.continuation import fields, file
from jfde.radau.method import Radau
from jfde.radau.scheme.discretisation import Discretisation
from jfde.radau.scheme.runs import Runs
from jfde.tracing.transforms import is_traced


class Checkpoint(eqx.Module):
    """A time from which `solve(..., resume=)` goes on. It comes from `start`, `load` or a solution.

    Attributes:
        t: the time.
        y: the state. After a failure it is NaN, and every later piece fails in the same way.
    """

    t: Array
    y: Any
    _runs: Runs = eqx.field(repr=False)
    _tolerance: Tolerance = eqx.field(repr=False)
    _method: Radau = eqx.field(static=True, repr=False)
    _scheme: Discretisation = eqx.field(static=True, repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)

    def save(self, path: str | os.PathLike) -> None:
        """Write it to a file for `jfde.load`. Any earlier file stays whole until this one is."""
        if is_traced(self):
            raise TypeError(
                "A traced checkpoint cannot be saved. Return it from jit or scan first."
            )
        if self._runs.code.all():
            raise ValueError(
                "This checkpoint comes from a failed solve, and cannot be resumed. Save the one "
                "from before the failure."
            )
        own = (self.t, self.y, self._runs, self._tolerance, self._scheme, self._layout)
        file.write(path, fields.to_arrays(fields.Contents(*own)))
