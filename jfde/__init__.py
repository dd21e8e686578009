"""Fast, differentiable solvers for stiff Caputo fractional differential equations."""

from jfde.engines.options import March, Picard
from jfde.equations.multiterm import multiterm
from jfde.equations.problem import Problem
from jfde.result import SolveError, Status
from jfde.scheme.corrections import Corrections
from jfde.scheme.methods import FAMM, IMEX
from jfde.solution import Solution
from jfde.solve import solve
