"""Hydrothermal scheduling: release water from dams, or buy power, while the rain is uncertain.

The model is that of Bareilles, Laguel, Grishchenko, Iutzeler and Malick, "Randomized Progressive
Hedging methods for multi-stage stochastic programming" (2020).
"""

import cvxpy as cp
import numpy as np

import rph

RAIN = np.array([2.0, 10.0])
CHANCE = np.array([0.75, 0.25])
DEMAND, CAPACITY, FIRST_LEVEL, PRICE = 6, 8, 6, 6


def rain_tree(stages: int) -> rph.ScenarioTree:
    """Each stage after the first is dry or wet. A scenario's `data` is its rain at every stage."""
    wet = np.arange(2 ** (stages - 1))[:, None] >> np.arange(stages - 1)[::-1] & 1
    rain = np.hstack([np.zeros((len(wet), 1)), RAIN[wet]])
    return rph.ScenarioTree.from_paths(rain, probabilities=CHANCE[wet].prod(axis=1))


def schedule(rain: np.ndarray | cp.Parameter, dams: int, whole: bool = False) -> rph.Subproblem:
    """One scenario's model, given its rain at each stage."""
    stages = rain.shape[0]
    release = cp.Variable((stages, dams), nonneg=True, integer=whole)
    level = cp.Variable((stages, dams), bounds=[0, CAPACITY])
    purchase = cp.Variable(stages, nonneg=True)
    constraints = [
        cp.sum(release, axis=1) + purchase >= DEMAND,
        level[0] == FIRST_LEVEL - release[0],
        level[1:] == level[:-1] - release[1:] + rain[1:, None] @ np.ones((1, dams)),
    ]
    cost = np.outer(1 - 0.1 * np.arange(1, stages + 1), 1 + np.arange(1, dams + 1))
    objective = cp.Minimize(cp.sum(cp.multiply(cost, release)) + PRICE * cp.sum(purchase))
    return rph.Subproblem(
        cp.Problem(objective, constraints),
        [
            {"release": release[t], "level": level[t], "purchase": purchase[t]}
            for t in range(stages)
        ],
    )


def hydro(stages: int = 6, dams: int = 20, whole: bool = False) -> rph.Problem:
    """With `whole`, releases are whole numbers."""
    return rph.Problem(rain_tree(stages), lambda scenario: schedule(scenario.data, dams, whole))


def hydro_from_parameters(stages: int = 6, dams: int = 20, whole: bool = False) -> rph.Problem:
    """The same problem, compiled once for all scenarios."""
    tree, rain = rain_tree(stages), cp.Parameter(stages)
    values = [scenario.data for scenario in tree]
    return rph.Problem.from_parameters(tree, schedule(rain, dams, whole), {rain: values})


if __name__ == "__main__":
    result = rph.AsyncSolver().run(hydro())
    print(f"{result.status}: expected cost {result.objective:.2f}, gap {result.gap:.1e}")
    print("first releases:", result.decision(stage=0)["release"].round(2))
