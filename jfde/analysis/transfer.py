"""Linear laws, written as formulas in the Laplace variable `s`.

Arithmetic on a `TransferFunction` keeps it expanded, as one ratio of two sums of powers of s. In
that form its poles and its growth can be found, which its responses in time need.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.analysis.laplace import Drive, Ratio, step_response
from jfde.analysis.powers import Powers, library
from jfde.equations.events import Signal
from jfde.support import inputs
from jfde.support.machine import MAX_BYTES, check_memory, check_precision
from jfde.tracing.transforms import is_traced, standard_arithmetic

# A few complex arrays over the nodes of a contour; that for a sampled input spans many decades.
_BYTES_PER_TIME, BYTES_PER_SAMPLE = 2**12, 2**15
_ONE = Powers(np.ones(1), np.zeros(1))


class TransferFunction(eqx.Module):
    """A ratio of sums of terms c s^a. Build one from `jfde.s` and numbers, with + - * / and **.

    `G(z)` is its value, such as `G(1j * omega)` at an angular frequency. Coefficients and orders
    can be traced; where a concrete law would be refused, a traced one gives NaN.
    """

    ratio: Ratio

    __array_ufunc__ = None  # so that a NumPy number leaves `number * s` to this class

    @standard_arithmetic()
    def __call__(self, z: Any) -> Array:
        z = inputs.array("z", z, finite=False)
        xp = library(self.ratio, z)
        (above, low), (below, lower) = (part.extreme(-1) for part in self.ratio)
        limit = xp.where(low < lower, np.inf, xp.where(low > lower, 0, above / below))
        return jnp.asarray(
            xp.where(z == 0, limit, self.ratio.at(xp.log(xp.where(z == 0, 1, z) + 0j)))
        )

    @standard_arithmetic()
    def step(self, ts: Any) -> Array:
        """The response to a unit step at time 0, from rest, without any impulse at that time.

        For a modulus G it is the relaxation modulus, and `(1 / G).step` is the creep compliance.
        """
        ts = self._checked_times(ts, _BYTES_PER_TIME)
        return jnp.asarray(
            step_response(self.ratio, ts.ravel()).reshape(ts.shape) if ts.size else ts
        )

    @standard_arithmetic()
    def response(self, signal: Signal, ts: Any) -> Array:
        """The response to a `Signal`, from rest at its first time."""
        if (
            not isinstance(signal, Signal)
            or signal.values.ndim != 1
            or jnp.iscomplexobj(signal.values)
        ):
            raise TypeError("signal must be a jfde.Signal with one real value per time.")
        ts = self._checked_times(ts, BYTES_PER_SAMPLE, len(signal.ts))
        signal.check_covers("ts", ts)
        drive = Drive(signal.ts, signal.values, signal.hold, ts.ravel())
        return jnp.asarray(drive.response(self.ratio).reshape(ts.shape))

    def _checked_times(self, ts: Any, each: int, samples: int = 0) -> inputs.Numbers:
        check_precision()
        if any(np.iscomplexobj(part.coefficients) for part in self.ratio):
            raise TypeError(
                "A law with complex coefficients has no response in time. Use real ones."
            )
        ts = inputs.real_array("ts", ts)
        remedy = "Thin the samples, or evaluate ts in parts."
        check_memory(each * max(ts.size, samples), MAX_BYTES, "So many times", remedy)
        return ts

    def __add__(self, other: Any) -> "TransferFunction":
        (a, b), (c, d) = self.ratio, _as_ratio(other)
        return TransferFunction(Ratio(a.times(d).plus(c.times(b)), b.times(d)))

    def __mul__(self, other: Any) -> "TransferFunction":
        (a, b), (c, d) = self.ratio, _as_ratio(other)
        return TransferFunction(Ratio(a.times(c), b.times(d)))

    def __truediv__(self, other: Any) -> "TransferFunction":
        return self * TransferFunction(Ratio(*_as_ratio(other)[::-1]))

    def __rtruediv__(self, other: Any) -> "TransferFunction":
        return TransferFunction(_as_ratio(other)) / self

    def __neg__(self) -> "TransferFunction":
        return self * -1

    def __pos__(self) -> "TransferFunction":
        return self

    def __sub__(self, other: Any) -> "TransferFunction":
        return self + -TransferFunction(_as_ratio(other))

    def __rsub__(self, other: Any) -> "TransferFunction":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, exponent: Any) -> "TransferFunction":
        power = inputs.real_scalar("The exponent", exponent, "Write one term for each.")
        above, below = self.ratio
        if len(above.orders) == len(below.orders) == 1:
            factor = above.coefficients / below.coefficients
            if not is_traced((factor, power)) and power % 1 and factor.real < 0:
                factor = factor + 0j
            return TransferFunction(
                Ratio(Powers(factor**power, (above.orders - below.orders) * power), _ONE)
            )
        if is_traced(power) or power % 1:
            raise ValueError(
                "Only a single term c * s**a can have a fractional or traced exponent, and not "
                "a sum. In fit, write such a law as a plain function of the frequency."
            )
        base = self if power > 0 else 1 / self
        return functools.reduce(
            TransferFunction.__mul__, [base] * abs(int(power)), TransferFunction(Ratio(_ONE, _ONE))
        )

    def __repr__(self) -> str:
        if is_traced(self.ratio):
            return "TransferFunction(traced)"
        return "({}) / ({})".format(*map(_written, self.ratio))


def _as_ratio(value: Any) -> Ratio:
    if isinstance(value, TransferFunction):
        return value.ratio
    number = inputs.array("A coefficient", value)
    if number.ndim:
        raise ValueError("A coefficient must be a single number. For several laws use jax.vmap.")
    return Ratio(Powers(number[None], np.zeros(1)), _ONE)


def _written(terms: Powers) -> str:
    pairs = zip(terms.coefficients[::-1], terms.orders[::-1], strict=True)
    return " + ".join(f"{c:.6g} s^{a:.6g}" if a else f"{c:.6g}" for c, a in pairs)


s = TransferFunction(Ratio(Powers(np.ones(1), np.ones(1)), _ONE))
"""The Laplace variable."""
