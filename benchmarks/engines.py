"""The paper's comparison of fast and direct evaluation, and Picard against March."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

import jfde
from benchmarks import problems
from benchmarks.harness import checked, duration, table, warm
from jfde.imex.history import History


@partial(jax.jit, static_argnums=0)
def direct(steps: int, alpha: Array) -> Array:
    """IMEX(0) on the oscillator, compiled, with the whole history summed at every step."""
    a = History(alpha[None], 0, steps).lag_weights(steps)[0][:, 0]
    weight = jfde.IMEX(0).weights(alpha, 50 / steps).lam_new
    by_age = jnp.concatenate([a[::-1], jnp.zeros(steps)])

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, increments = state
        load = lax.dynamic_slice(by_age, (steps - k,), (steps,)) @ increments
        new = (y - load + weight * problems.forcing(50 * k / steps, y, jnp)) / (1 + weight)
        return new, increments.at[k].set(new - y)

    return lax.fori_loop(0, steps, step, (jnp.ones(()), jnp.zeros(steps)))[0]


def _row(steps: int) -> list[str]:
    paper = partial(problems.oscillator, steps, method=jfde.IMEX(0), corrections=None)
    works = [partial(paper, engine=engine) for engine in (jfde.Picard(), jfde.March())]
    iterated, marched = (work().ys for work in works)
    checked(iterated, marched, 1e-9)
    if steps <= 2**16:
        works.append(partial(direct, steps, jnp.array(0.5)))
        checked(works[-1](), marched[-1], 1e-9)
    return [str(steps), *map(duration, warm(*works)), ""][:4]


def tables() -> Iterator[str]:
    rows = [_row(2**power) for power in (10, 12, 14, 16, 20)]
    yield table(["Steps", "Picard", "March", "Direct"], rows)
