"""Time work that suits an accelerator, on JAX's default device and on the CPU.

It needs only jfde itself: `python -m benchmarks.device`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfde
from benchmarks.harness import checked, duration, once, table, warm

POINTS = 256


def relaxation(alpha: Any, **options: Any) -> Any:
    problem = jfde.Problem(alpha, 1.0, -1.0, lambda t, y, _: jnp.cos(t) - y**3)
    return jfde.solve(problem, 10.0, throw=False, **options).ys[-1]


def noisy(seed: Any) -> Any:
    problem = jfde.Problem(0.75, 1.0, -1.0, noise=lambda t, y, _: 0.3 * y)
    return jfde.solve(problem, 1.0, 256, key=jax.random.key(seed), throw=False).ys[-1]


def allen_cahn(start: Any) -> Any:
    k = np.fft.fftfreq(POINTS, 1 / POINTS)
    symbol = -0.01 * (k[:, None] ** 2 + k**2)

    def f(t: Any, u: Any, _: None) -> Any:
        return jnp.fft.ifft2(symbol * jnp.fft.fft2(u)).real + u - u**3

    def precondition(shift: Any, r: Any, _: None) -> Any:
        return jnp.fft.ifft2(jnp.fft.fft2(r) / (shift - symbol))

    options: Any = {"ts": [2.0], "rtol": 1e-3, "method": jfde.Radau(precondition=precondition)}
    return jfde.solve(jfde.Problem(0.7, start, f=f), throw=False, **options).ys.mean()


def works() -> dict[str, tuple[Callable[[Any], Any], Any]]:
    wave, orders = np.sin(np.arange(POINTS) * 2 * np.pi / POINTS), np.linspace(0.5, 1, 1024)
    return {
        "`IMEX(1)`, 2^20 steps": (partial(relaxation, steps=2**20), np.array(0.6)),
        "`IMEX(1)`, 1,024 orders": (jax.vmap(partial(relaxation, steps=1024)), orders),
        "`Radau()`, 1,024 orders": (
            jax.vmap(partial(relaxation, steps=1, method=jfde.Radau())),
            orders,
        ),
        "10,000 noisy paths": (jax.vmap(noisy), np.arange(10_000)),
        f"Allen-Cahn at {POINTS}^2": (allen_cahn, 0.1 + 0.5 * np.outer(wave, wave)),
    }


def rows(devices: list[Any]) -> Iterator[list[str]]:
    for name, (function, x) in works().items():
        calls = [partial(jax.jit(function), jax.device_put(x, device)) for device in devices]
        firsts, answers = zip(*map(once, calls), strict=True)
        checked(answers[0], answers[-1], 1e-3)
        pairs = zip(warm(*calls, seconds=1), firsts, strict=True)
        yield [name, *(f"{duration(later)} (first {duration(first)})" for later, first in pairs)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    chosen = list(dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]))
    print(f"JAX {jax.__version__}\n")
    print(table(["Work", *(device.device_kind for device in chosen)], rows(chosen)))
