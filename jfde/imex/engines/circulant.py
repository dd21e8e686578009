"""The block epsilon-circulant inverse (5.3)-(5.4) of the linear part of a window."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.imex.scheme.convolution import Transform, fft_length
from jfde.imex.scheme.window import Scheme, Stepper
from jfde.linalg.matrices import Blocks
from jfde.linalg.pencil import Pencil


class Circulant(eqx.Module):
    """An inverse of the Toeplitz matrix that is good to `epsilon` times the window's growth."""

    transform: Transform
    damping: Array  # (steps, 1): epsilon^(k / length)
    inverse_symbol: Array  # (frequencies, groups, n, n)

    def __init__(self, scheme: Scheme, stepper: Stepper, epsilon: float) -> None:
        within, weights = scheme.kernel.within, stepper.weights
        self.transform = Transform(fft_length(len(within)), scheme.memory.transform.real)
        length = self.transform.length
        self.damping = jnp.asarray(epsilon ** (np.arange(len(within))[:, None] / length))
        memory = self.transform.forward(self.damping * jnp.diff(within, axis=0, prepend=0))
        delay = np.exp((np.log(epsilon) - 2j * np.pi * np.arange(len(memory))[:, None]) / length)
        scale = weights.lam_new + weights.lam_now * delay
        self.inverse_symbol = Pencil(memory, scale, scheme.lam, scheme.mass, scheme.size).factor()

    def __call__(self, right_side: Array) -> Array:
        spectrum = self.transform.forward(self.damping * right_side)
        solution = self.transform.backward(Blocks(self.inverse_symbol)(spectrum))
        return solution[: len(right_side)] / self.damping

    def wraps_around(self, stepper: Stepper, like: Array) -> Array:
        """Whether the end of the window leaks into its first step, which has a known solution."""
        impulse = jnp.zeros_like(like).at[0].set(1)
        exact = stepper.solve(impulse[0])
        return ~(jnp.max(abs(self(impulse)[0] - exact)) <= 0.1 * jnp.max(abs(exact)))
