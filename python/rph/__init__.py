"""Multi-stage stochastic programs by Progressive Hedging."""

from rph._analysis.evaluation import evaluate
from rph._analysis.replications import GapInterval, gap_interval
from rph._analysis.worth import Comparison, evpi, vss
from rph._core import __version__
from rph._errors import ModelError, ModelWarning, SolveError
from rph._model.problem import Problem
from rph._model.risk import CVaR
from rph._model.subproblem import Subproblem
from rph._model.tree import Scenario, ScenarioTree
from rph._report.plot import plot
from rph._results.progress import Progress
from rph._results.result import Result
from rph._smps.reader import read_smps
from rph._solvers.choose import solve
from rph._solvers.extensive import ExtensiveSolver
from rph._solvers.iterative import AsyncSolver, ParallelSolver, PHSolver, RandomizedSolver

__all__ = [
    "AsyncSolver",
    "CVaR",
    "Comparison",
    "ExtensiveSolver",
    "GapInterval",
    "ModelError",
    "ModelWarning",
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
    "evaluate",
    "evpi",
    "gap_interval",
    "plot",
    "read_smps",
    "solve",
    "vss",
]
