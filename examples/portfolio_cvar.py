"""A portfolio that is rebalanced once, for an investor who fears the worst tenth of outcomes."""

import cvxpy as cp
import numpy as np

import rph

# Invented figures for cash, bonds and shares, in each of two periods.
MEAN_GROWTH = np.array([1.01, 1.03, 1.08])
VOLATILITY = np.array([0.0, 0.04, 0.16])
BUDGET, FEE = 100, 0.002


def portfolio(branches: int = 8, seed: int = 0) -> rph.Problem:
    """Maximise the expected final wealth."""
    tree = rph.ScenarioTree.from_branching([branches, branches])
    shocks = np.random.default_rng(seed).standard_normal((2, branches, 3))
    growth = MEAN_GROWTH + VOLATILITY * (shocks - shocks.mean(axis=1, keepdims=True))
    paths = np.array([scenario.path for scenario in tree])

    early, late = cp.Parameter(3), cp.Parameter(3)
    held, bought, sold, rebalanced = (cp.Variable(3, nonneg=True) for _ in range(4))
    constraints = [
        cp.sum(held) == BUDGET,
        rebalanced == cp.multiply(early, held) + bought - sold,
        (1 + FEE) * cp.sum(bought) == (1 - FEE) * cp.sum(sold),
    ]
    model = cp.Problem(cp.Maximize(late @ rebalanced), constraints)
    subproblem = rph.Subproblem(model, stages=[{"held": held}, {"held": rebalanced}, {}])
    values = {early: growth[0, paths[:, 0]], late: growth[1, paths[:, 1]]}
    return rph.Problem.from_parameters(tree, subproblem, values)


if __name__ == "__main__":
    problem = portfolio()
    for weight in (0.0, 0.3, 0.9):
        result = rph.AsyncSolver().run(problem.with_risk(rph.CVaR(level=0.9, weight=weight)))
        mean = problem.tree.probabilities @ result.scenario_costs
        print(
            f"weight {weight}: {result.status}, mean wealth {mean:.1f}, "
            f"value at risk {result.value_at_risk:.1f}, "
            f"cash, bonds and shares {result.decision()['held'].round(1)}"
        )
