"""The loop over steps."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jfde.radau.scheme.dynamics import Dynamics
from jfde.support.progress import poll_interrupt
from jfde.tracing.transforms import any_member

_READINGS = 64  # of f that a step is worth


def repeat_while(
    dynamics: Dynamics, goes_on: Callable[[Any], Array], advance: Callable[[Any], Any], start: Any
) -> Any:
    """`lax.while_loop` with a heartbeat. That has a loop of its own, since XLA can make one kernel
    of the inner loop only if it holds no call to the host."""
    monitor = dynamics.settings.monitor
    if not monitor.work:
        return lax.while_loop(goes_on, advance, start)

    def run(state: Any) -> Any:
        state = lax.while_loop(
            lambda loop: goes_on(loop[1]) & (loop[0] < monitor.period(_READINGS)),
            lambda loop: (loop[0] + 1, advance(loop[1])),
            (jnp.int32(0), state),
        )[1]
        lax.cond(any_member(goes_on(state)), poll_interrupt, lambda: None)
        return state

    return lax.while_loop(goes_on, run, start)
