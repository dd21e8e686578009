"""Every public name. The package hands them out as `jfde.solve` and so on."""

import jfde.stability as stability
from jfde.analysis.calculus import derivative, integral
from jfde.analysis.convergence import convergence_study
from jfde.analysis.lyapunov import lyapunov
from jfde.analysis.network import network
from jfde.analysis.special import mittag_leffler
from jfde.analysis.transfer import TransferFunction, s
from jfde.equations.events import Event, Signal
from jfde.equations.multiterm import multiterm
from jfde.equations.problem import Problem, delayed
from jfde.equations.result import SolveError, Status
from jfde.equations.solution import Solution
from jfde.fitting.fit import FitResult, fit
from jfde.imex.corrections import Corrections
from jfde.imex.picard import March, Picard
from jfde.imex.solver import FAMM, IMEX
from jfde.radau.checkpoint import Checkpoint
from jfde.radau.solver import Radau
from jfde.solving.continuation import load, start
from jfde.solving.solve import solve
from jfde.solving.sweep import sweep

__all__ = [
    "FAMM",
    "IMEX",
    "Checkpoint",
    "Corrections",
    "Event",
    "FitResult",
    "March",
    "Picard",
    "Problem",
    "Radau",
    "Signal",
    "Solution",
    "SolveError",
    "Status",
    "TransferFunction",
    "convergence_study",
    "delayed",
    "derivative",
    "fit",
    "integral",
    "load",
    "lyapunov",
    "mittag_leffler",
    "multiterm",
    "network",
    "s",
    "solve",
    "stability",
    "start",
    "sweep",
]
