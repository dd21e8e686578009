"""Where the solution is computed: a uniform grid, with its first steps graded towards t0.

Positions are counted from t0 in uniform steps. The graded start is a series of levels, each with
half the step of the next. It assumes nothing about the singularity, so it serves any order and
any stiffness, and since it depends on no traced value the solution is smooth in all of them.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.numerics.convolution import joined
from jfde.support.machine import roundoff

BLOCK = 16  # steps that a march takes between two updates of the far history
_MOST_PER_OCTAVE = 128  # keeps a stiff layer's relative error near 1e-5


@dataclasses.dataclass(frozen=True)
class Mesh:
    """The static layout of the nodes. Node 0 is t0."""

    steps: int  # uniform steps from t0 to t1
    stride: int = 1  # uniform steps between two outputs
    levels: tuple[int, ...] = ()  # steps on each level of the graded start, finest first
    block: int = BLOCK  # divides every entry of `levels`
    earliest: float = 0.0  # the first position after 0 at which the solution is accurate

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The step size on each level, the uniform part last."""
        return 2.0 ** np.arange(-len(self.levels), 1)

    @functools.cached_property
    def first_nodes(self) -> np.ndarray:
        """The node at which each level starts."""
        return np.cumsum([0, *self.levels])

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """The position at which each level starts."""
        return np.cumsum([0.0, *(self.sizes[:-1] * self.levels)])

    @property
    def handover(self) -> int:
        """The position at which the graded start ends."""
        return round(self.origins[-1])

    @property
    def nodes(self) -> int:
        """The number of nodes, t0 and t1 included."""
        return sum(self.levels) + self.steps - self.handover + 1

    def level(self, node: Array) -> Array:
        """The level of the step that leaves `node`."""
        return jnp.sum(node[..., None] >= self.first_nodes[1:], axis=-1)

    def position(self, node: Array) -> Array:
        """The position of each node."""
        first, origin, size = self._rows(self.level(node))
        return origin + (node - first) * size

    def node_before(self, position: Array) -> Array:
        """The last node at or before each position."""
        first, origin, size = self._rows(jnp.sum(position[..., None] >= self.origins[1:], axis=-1))
        return first + jnp.floor((position - origin) / size).astype(int)

    def on_grid(self, values: Array) -> Array:
        """The rows of `values`, one per node, that lie on the requested uniform grid."""
        return self.on_steps(values)[:: self.stride]

    def on_steps(self, values: Array) -> Array:
        """Those at whole positions."""
        positions = np.arange(self.handover)
        level = np.searchsorted(self.origins, positions, side="right") - 1
        nodes = self.first_nodes[level] + (positions - self.origins[level]) / self.sizes[level]
        return joined(values[nodes.astype(int)], values[sum(self.levels) :])

    def stencils(self, positions: Array, known: Array | int) -> Array:
        """The nodes around each position, from among the first `known`."""
        width = min(4, self.nodes)
        first = jnp.clip(self.node_before(positions) - 1, 0, jnp.maximum(known - width, 0))
        return first[:, None] + np.arange(width)

    def interpolate(self, stencil: Array, values: Array, positions: Array, known: Array) -> Array:
        """Piecewise cubic through the `values` at each `stencil`; NaN outside the `known` nodes."""
        width = stencil.shape[1]
        knots = self.position(stencil)
        same = np.eye(width, dtype=bool)
        gaps = jnp.where(same, 1, knots[:, :, None] - knots[:, None])
        basis = jnp.prod(jnp.where(same, 1, (positions[:, None] - knots)[:, None] / gaps), axis=2)
        curve = jnp.sum(basis[:, :, None] * values, axis=1)
        inside = (positions >= 0) & (positions <= self.position(known - 1))
        return curve + jnp.where(inside, 0, jnp.nan)[:, None]

    def _rows(self, level: Array) -> tuple[Array, ...]:
        return tuple(jnp.asarray(t)[level] for t in (self.first_nodes, self.origins, self.sizes))


@functools.lru_cache(maxsize=256)
def graded_mesh(
    steps: int, earliest: float | None = None, scale_start: bool = False, shallow: bool = False
) -> Mesh:
    """The mesh of `corrections="auto"`.

    Args:
        steps: the uniform steps that were asked for.
        earliest: the first output as a fraction of the interval, if it precedes the first step.
        scale_start: refine every octave of the start in proportion to `steps`. An error estimate
            needs this; by default the start costs a shrinking share of the solve.
        shallow: grade only as far as an error of first order needs.
    """
    stride = math.ceil(BLOCK / steps)
    steps *= stride
    # Handing over at a fixed fraction of the interval keeps the order in the maximum norm. Long
    # solves, whose error there is below 1e-7 already, hand over sooner to save time.
    wanted = steps / 32 if scale_start else min(steps / 8, 0.7 * steps**0.75, 8 * steps**0.5)
    block = BLOCK if wanted >= BLOCK else BLOCK // 2
    handover = _whole_blocks(wanted, block)
    per_octave = handover if scale_start else min(handover, _MOST_PER_OCTAVE)
    first = 1.0 if earliest is None else min(1.0, earliest * steps)
    finest = first / (8 * per_octave if shallow else max(64 * per_octave**2, 2**20))
    levels = _levels_of_start(handover, per_octave, (first, finest), block)
    return Mesh(steps, stride, levels, block, first / 64)


def _levels_of_start(
    handover: int, per_octave: int, span: tuple[float, float], block: int
) -> tuple[int, ...]:
    """The steps on each level, for `per_octave` steps per doubling of time from `first` on.

    An error made at time s weighs s / t at time t, so the levels thin out before `first`, and end
    at `finest`, where a wholly wrong first step no longer matters. `span` holds both.
    """
    first, finest = span
    counts: list[int] = []
    size, behind = 0.5, handover  # `behind` is the end of this level in steps of the one above
    while size > finest:
        middle = behind * size
        smooth = handover * (middle / handover) ** (1 / 3)
        wanted = max(smooth, per_octave * min(1.0, math.sqrt(middle / first)))
        start = min(_whole_blocks(wanted, block), behind)
        counts.append(2 * behind - start)
        size, behind = size / 2, start
    return (2 * behind, *reversed(counts))


def _whole_blocks(steps: float, block: int) -> int:
    return block * max(1, round(steps / block))


def positions_of(ts: Array, t0: Array, t1: Array, mesh: Mesh) -> Array:
    """`ts` in uniform steps from t0. Times that miss an end by rounding count as that end."""
    positions = (ts - t0) / (t1 - t0) * mesh.steps
    slack = 4 * roundoff() * (abs(t0) + abs(t1))
    excess = positions - jnp.clip(positions, 0, mesh.steps)
    near = (ts >= t0 - slack) & (ts <= t1 + slack)
    return positions - jax.lax.stop_gradient(jnp.where(near, excess, 0))
