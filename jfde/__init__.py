"""Fast, differentiable solvers for stiff Caputo fractional differential equations."""

from jfde import stability
from jfde.convergence import convergence_study
from jfde.engines.options import March, Picard
from jfde.equations.multiterm import multiterm
from jfde.equations.problem import Problem
from jfde.fitting.fit import fit
from jfde.fitting.result import FitResult
from jfde.result import SolveError, Status
from jfde.scheme.corrections import Corrections
from jfde.scheme.methods import FAMM, IMEX
from jfde.solution import Solution
from jfde.solve import solve
from jfde.special import mittag_leffler
from jfde.sweep import sweep

__all__ = [
    "FAMM",
    "IMEX",
    "Corrections",
    "FitResult",
    "March",
    "Picard",
    "Problem",
    "Solution",
    "SolveError",
    "Status",
    "convergence_study",
    "fit",
    "mittag_leffler",
    "multiterm",
    "solve",
    "stability",
    "sweep",
]
