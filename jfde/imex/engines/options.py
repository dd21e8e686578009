"""The engines that users choose between. All solve the same discrete equations."""

import dataclasses

from jfde.support import inputs
from jfde.support.precision import roundoff


@dataclasses.dataclass(frozen=True)
class Picard:
    """The paper's engine: Picard iteration with FFT solves, parallel in time within a window.

    Args:
        tol: the residual allowed at each step, relative to the terms of its equation. The default
            follows the precision: 2e-12 in float64.
        max_iterations: the most sweeps over one window.
        epsilon: the weight of the wrapped-around entries of the circulant. It sets the gain of a
            sweep, not the accuracy. The default is the square root of the machine epsilon.
        window: the most steps that are solved at once. The default suits a CPU's cache.
    """

    tol: float | None = None
    max_iterations: int = 100
    epsilon: float | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "epsilon"):
            if getattr(self, name) is not None:
                value = inputs.positive(name, getattr(self, name))
                if value >= 1:
                    raise ValueError(f"{name} must be below 1, not {value}.")
                object.__setattr__(self, name, value)
        iterations = inputs.count("max_iterations", self.max_iterations)
        object.__setattr__(self, "max_iterations", iterations)
        if self.window is not None:
            object.__setattr__(self, "window", inputs.count("window", self.window))

    @property
    def circulant_epsilon(self) -> float:
        """`epsilon`, or its default for the working precision."""
        return self.epsilon or roundoff() ** 0.5


@dataclasses.dataclass(frozen=True)
class March:
    """Step by step, with the far history as a sum of exponentials. It needs no contraction."""


@dataclasses.dataclass(frozen=True)
class Auto(Picard):
    """Picard while it converges briskly, and a march over any window where it does not."""

    max_iterations: int = 24


Engine = Picard | March
