"""Testing an approximate inverse on a known error.

Where a plain correction leaves most of that, a small correction does not show that the error is
small. GMRES must then recover it, which it cannot where the inverse is blind to a part.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfde.linalg.krylov import gmres
from jfde.linalg.matrices import Map, irregular
from jfde.support.machine import roundoff

_POOR = 0.8
_LOOSEST, _TIGHTENING = 1e-2, 100.0


class Quality(NamedTuple):
    gain: Array  # the share of the error that a plain correction leaves
    tolerance: Array  # at which GMRES recovers the error; zero if it does not

    @classmethod
    def exact(cls) -> "Quality":
        return cls(jnp.zeros(()), jnp.full((), _LOOSEST, float))

    @classmethod
    def of(cls, preconditioned: Map, like: Array, restart: int) -> "Quality":
        error = _stirred(like)
        right = preconditioned(error)

        def tighten(state: tuple[Array, Array]) -> tuple[Array, Array]:
            tolerance = state[0] / _TIGHTENING
            left = jnp.max(abs(gmres(preconditioned, right, tolerance, restart) - error))
            gives_up = ~(left < 0.25) & (jnp.isnan(left) | (tolerance < roundoff() ** 0.35))
            return jnp.where(gives_up, 0, tolerance), ~gives_up & (left >= 0.25)

        own = cls(jnp.max(abs(right - error)), cls.exact().tolerance)
        first = (jnp.where(own.is_poor, _TIGHTENING, 1) * own.tolerance, own.is_poor)
        return cls(own.gain, lax.while_loop(lambda state: state[1], tighten, first)[0])

    @property
    def is_poor(self) -> Array:
        """Whether the inverse's values mean little without GMRES."""
        return self.gain > _POOR


def _stirred(like: Array) -> Array:
    """An error of size one that is smooth at the first stage, and rough at the last. Its tie to
    `like` has it sharded alike."""
    share = jnp.linspace(0, 1, len(like))[:, None]
    return (1 - share) + share * jnp.sign(irregular(like.shape[1:])) + 0 * like
