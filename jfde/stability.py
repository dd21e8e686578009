"""The stability regions of the fixed-step methods, and the condition for Picard to converge."""

from jfde.analysis.stability import boundary, contraction_factor, is_stable, plot

__all__ = ["boundary", "contraction_factor", "is_stable", "plot"]
