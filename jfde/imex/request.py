"""Checking the arguments that the fixed-step methods take, and choosing a mesh for them."""

from typing import Any, NamedTuple

from jfde.equations.system import Snapshot
from jfde.equations.times import Times, earliest_output
from jfde.imex.engines.options import Auto, Engine, March, Picard
from jfde.imex.engines.start import starting_steps
from jfde.imex.integrate import Setup
from jfde.imex.scheme.corrections import Corrections
from jfde.imex.scheme.mesh import Mesh, graded_mesh
from jfde.imex.scheme.methods import FAMM, IMEX, Method
from jfde.support import memory
from jfde.support.progress import Monitor

_COPIES = 6  # of the solution that a solve holds at its peak, roughly
_WORKSPACE = 256  # numbers for each unknown, for the modes and a block of steps
_STREAMED = 400  # unknowns, beyond which a solve for few outputs keeps no other nodes


def checked_method(method: Any) -> Method:
    if not isinstance(method, IMEX | FAMM):
        raise TypeError(f"method must be jfde.IMEX(p) or jfde.FAMM(p), not {method!r}.")
    return method


def checked_engine(engine: Any) -> Engine:
    if isinstance(engine, Picard | March):
        return engine
    if isinstance(engine, str) and engine == "auto":
        return Auto()
    raise ValueError(f'engine must be "auto", jfde.Picard() or jfde.March(), not {engine!r}.')


def checked_corrections(corrections: Any) -> Corrections | None:
    """The powers of the paper's scheme, or None for the graded start."""
    if isinstance(corrections, Corrections):
        return corrections
    if corrections is None:
        return Corrections(())
    if isinstance(corrections, str) and corrections == "auto":
        return None
    raise ValueError(
        f'corrections must be "auto", None or jfde.Corrections(powers), not {corrections!r}.'
    )


class Request(NamedTuple):
    """The checked arguments of `solve`, but for the resolution."""

    problem: Snapshot
    times: Times
    method: Method
    corrections: Corrections | None
    engine: Engine
    monitor: Monitor
    max_bytes: float

    def setup(self, steps: int, scale_start: bool = False) -> Setup:
        """The static choices for `steps` steps. `scale_start` is as for `graded_mesh`."""
        if type(self.engine) is Picard and self.problem.has_large_sparse_matrix:
            raise ValueError(
                "engine=Picard() would make a large sparse matrix dense. Leave engine out."
            )
        self._check_memory(steps)  # before a mesh is even laid out
        if self.problem.noise:  # a path must not depend on the times at which it is read
            mesh = graded_mesh(steps, shallow=True)
        elif self.corrections is None:
            mesh = graded_mesh(steps, earliest_output(self.times), scale_start)
        elif steps < (needed := starting_steps(self.corrections, self.method.p)):
            raise ValueError(f"steps must be at least {needed}, the number of correction terms.")
        else:
            mesh = Mesh(steps)
        self._check_memory(mesh.nodes)
        return Setup(mesh, self.method, self.engine, self.monitor, self._streams(mesh.nodes))

    def _streams(self, nodes: int) -> bool:
        marches = (
            self.corrections is None and type(self.engine) is not Picard and not self.problem.noise
        )
        is_sampled = self.times.ts is not None and 8 * len(self.times.ts) < nodes
        return marches and is_sampled and self.problem.unknowns > _STREAMED

    def _check_memory(self, nodes: int) -> None:
        window = getattr(self.engine, "window", None) or 0
        outputs = 0 if self.times.ts is None else len(self.times.ts)
        size = self.problem.unknowns * self.problem.field.layout.dtype.itemsize
        memory.check(
            _WORKSPACE * size, self.max_bytes, "So many unknowns", "Use fewer, or raise max_bytes."
        )
        rows: float = _COPIES * max(nodes, window, outputs)
        if self._streams(nodes):
            rows = _WORKSPACE + 2 * _COPIES * outputs + _COPIES * nodes / self.problem.unknowns
        memory.check_steps(rows * size, self.max_bytes)
