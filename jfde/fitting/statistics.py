"""What the Jacobian at a minimum says: standard errors, and whether it is a minimum at all."""

import numpy as np

from jfde.support.machine import roundoff


class LocalModel:
    """The residuals as a linear function of the parameters near the estimate."""

    def __init__(self, jacobian: np.ndarray, variance: float, on_bound: np.ndarray) -> None:
        norms = np.linalg.norm(jacobian, axis=0)
        self._norms = np.where(norms > 0, norms, 1)
        self._columns = jacobian / self._norms
        self._free = ~on_bound
        # Two parameters that act as one differ by the discretisation error, not by rounding.
        self._cutoff = max(1e-6, 100 * roundoff())
        padded = np.vstack([self._columns, np.zeros((len(norms), len(norms)))])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        seen = singular > self._cutoff * singular[0]
        self.undetermined = np.linalg.norm(directions[~seen], axis=0) > 1e-2
        factor = directions[seen] / singular[seen, None]
        spread = np.linalg.norm(factor, axis=0)
        self.stderr = np.where(self.undetermined, np.inf, np.sqrt(variance) * spread / self._norms)
        unit = factor / np.where(self.undetermined, np.nan, spread)
        self.correlation = unit.T @ unit

    def step(self, residuals: np.ndarray) -> np.ndarray:
        """The Gauss-Newton move that would absorb `residuals`, with those on a bound held."""
        step = np.linalg.lstsq(self._columns * self._free, -residuals, rcond=self._cutoff)[0]
        return step / self._norms

    def size(self, step: np.ndarray, floors: np.ndarray) -> float:
        """A move in standard errors, leaving out its entries that are below `floors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.max(np.where(abs(step) <= floors, 0, abs(step) / self.stderr)))
