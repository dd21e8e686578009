"""Products with lower-triangular Toeplitz matrices by FFT, along the first axis.

Such a product is the causal convolution (a * x)[k] = sum over j <= k of a[k - j] x[j]. Padded with
zeros to twice its length it is a cyclic one, which is a product of spectra.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax


def fft_length(least: int) -> int:
    """The smallest length 2^k or 3 * 2^k that holds `least` points."""
    power = 1 << (least - 1).bit_length()
    return 3 * power // 4 if 3 * power // 4 >= max(least, 2) else power


class Transform(eqx.Module):
    """A zero-padded FFT, which keeps half the spectrum of a real signal."""

    length: int = eqx.field(static=True)
    real: bool = eqx.field(static=True)

    def forward(self, signal: Array) -> Array:
        return (jnp.fft.rfft if self.real else jnp.fft.fft)(signal, self.length, axis=0)

    def backward(self, spectrum: Array) -> Array:
        return (jnp.fft.irfft if self.real else jnp.fft.ifft)(spectrum, self.length, axis=0)


class Convolution(eqx.Module):
    """Causal convolution with a fixed kernel, for signals no longer than the kernel."""

    transform: Transform
    spectrum: Array

    def __init__(self, kernel: Array, real: bool = True) -> None:
        self.transform = Transform(fft_length(2 * len(kernel)), real)
        self.spectrum = self.transform.forward(kernel)

    def __call__(self, signal: Array) -> Array:
        product = self.spectrum * self.transform.forward(signal)
        return self.transform.backward(product)[: len(signal)]

    def each(self, signals: Array) -> Array:
        """Every column of `signals` with every column of the kernel."""
        product = self.spectrum[:, None] * self.transform.forward(signals)[:, :, None]
        return self.transform.backward(product)[: len(signals)]


def series_inverse(column: Array) -> Array:
    """The first column of the inverse of a lower-triangular Toeplitz matrix, from its own. Each of
    Newton's iterations doubles the known entries."""
    inverse, real = 1 / column[:1], jnp.isrealobj(column)
    while len(inverse) < len(column):
        count = min(2 * len(inverse), len(column))
        padded = jnp.pad(inverse, ((0, count - len(inverse)), (0, 0)))
        times_inverse = Convolution(padded, real)
        excess = times_inverse(column[:count]).at[: len(inverse)].set(0)
        inverse = padded - times_inverse(excess)
    return inverse


def joined(*runs: Array) -> Array:
    """`jnp.concatenate` for long runs. XLA fuses whatever makes the parts into that one, and then
    works element by element, ten times more slowly than this."""
    whole, start = jnp.zeros((sum(map(len, runs)), *runs[0].shape[1:]), runs[0].dtype), 0
    for run in runs:
        whole, start = lax.dynamic_update_slice_in_dim(whole, run, start, 0), start + len(run)
    return whole
