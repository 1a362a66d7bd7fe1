"""The problems whose checkpoints lie in solvers/first_release.

With commit 33fa3f9 installed, running this file writes them again.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np

import rph

FOLDER = Path(__file__).parent / "solvers" / "first_release"
PROBABILITIES, DEMANDS = np.array([0.3, 0.4, 0.3]), np.array([40.0, 60.0, 90.0])
TREE = rph.ScenarioTree.from_branching([3], PROBABILITIES)
RECIPES, PRICES = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([2.0, 3.0])


def shortage(x, demand):
    """That release compiled it to a problem with a higher optimum."""
    return PRICES @ x + 5 * cp.sum(cp.pos(demand - 0.9 * (RECIPES @ x)))


def deviation(x, demand):
    """That release compiled it rightly, but to other arrays."""
    return PRICES @ x + 4 * cp.abs(cp.sum(x) - demand)


def subproblem(cost, demand, **attributes):
    x = cp.Variable(2, nonneg=True, **attributes)
    return rph.Subproblem(cp.Problem(cp.Minimize(cost(x, demand)), [x <= 200]), [{"x": x}, {}])


def built(cost, demands=DEMANDS, **attributes):
    """Its `build` can be called only once for each scenario."""
    stream = iter(demands)
    return rph.Problem(TREE, lambda _: subproblem(cost, next(stream), **attributes))


def parametric(cost, demands=DEMANDS):
    demand = cp.Parameter()
    return rph.Problem.from_parameters(TREE, subproblem(cost, demand), {demand: demands})


def callback(demands=DEMANDS):
    """That release gave every scenario the demand 10, so its policy looked too cheap."""
    half, x, miss = cp.Parameter(value=5.0), cp.Variable(2, nonneg=True), cp.Variable()
    demand = cp.CallbackParam(lambda: 2 * half.value)
    rules = [miss >= cp.sum(x) - demand, miss >= demand - cp.sum(x), miss >= -half]
    model = rph.Subproblem(cp.Problem(cp.Minimize(PRICES @ x + 4 * miss), rules), [{"x": x}, {}])
    return rph.Problem.from_parameters(TREE, model, {half: demands / 2})


PROBLEMS = {
    "shortage": lambda demands=DEMANDS: built(shortage, demands),
    "risk": lambda demands=DEMANDS: built(shortage, demands).with_risk(rph.CVaR(0.5, 0.5)),
    "integer": lambda demands=DEMANDS: built(shortage, demands, integer=True),
    "callback": callback,
    "deviation": lambda demands=DEMANDS: parametric(deviation, demands),
}

if __name__ == "__main__":
    for name, problem in PROBLEMS.items():
        (FOLDER / f"{name}.rph").unlink(missing_ok=True)
        result = rph.PHSolver(checkpoint=FOLDER / f"{name}.rph").run(problem())
        print(name, result.status, result.objective, result.passes)
