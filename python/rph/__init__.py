"""Multi-stage stochastic programs by Progressive Hedging."""

from rph._core import __version__
from rph._errors import ModelError, SolveError
from rph._model.problem import Problem
from rph._model.subproblem import Subproblem
from rph._model.tree import Scenario, ScenarioTree
from rph._results.progress import Progress
from rph._results.result import Result

__all__ = [
    "ModelError",
    "Problem",
    "Progress",
    "Result",
    "Scenario",
    "ScenarioTree",
    "SolveError",
    "Subproblem",
    "__version__",
]
