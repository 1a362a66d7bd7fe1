"""Multi-stage stochastic programs by Progressive Hedging."""

from rph._core import __version__
from rph._errors import ModelError, SolveError
from rph._model.problem import Problem
from rph._model.risk import CVaR
from rph._model.subproblem import Subproblem
from rph._model.tree import Scenario, ScenarioTree
from rph._results.progress import Progress
from rph._results.result import Result
from rph._smps.reader import read_smps
from rph._solvers.choose import solve
from rph._solvers.extensive import ExtensiveSolver
from rph._solvers.iterative import AsyncSolver, ParallelSolver, PHSolver, RandomizedSolver

__all__ = [
    "AsyncSolver",
    "CVaR",
    "ExtensiveSolver",
    "ModelError",
    "PHSolver",
    "ParallelSolver",
    "Problem",
    "Progress",
    "RandomizedSolver",
    "Result",
    "Scenario",
    "ScenarioTree",
    "SolveError",
    "Subproblem",
    "__version__",
    "read_smps",
    "solve",
]
