"""Which depots to open before it is known which shops will order. A shop has one supplier."""

import cvxpy as cp
import numpy as np

import rph

OPENING, CAPACITY, FREIGHT, LOST_ORDER = 60, 70, 2.0, 4.0


def facility_location(
    depots: int = 5, shops: int = 12, scenarios: int = 20, seed: int = 0
) -> rph.Problem:
    """Minimise the expected cost, on an invented map with invented orders."""
    random = np.random.default_rng(seed)
    distance = np.linalg.norm(random.random((depots, 1, 2)) - random.random((shops, 2)), axis=2)
    orders = random.integers(5, 30, (scenarios, shops)) * (random.random((scenarios, shops)) < 0.7)

    order = cp.Parameter(shops, nonneg=True)
    opened = cp.Variable(depots, boolean=True)
    supplies = cp.Variable((depots, shops), boolean=True)
    served = cp.sum(supplies, axis=0)
    cost = (
        OPENING * cp.sum(opened)
        + FREIGHT * cp.sum(cp.multiply(distance, supplies) @ order)
        + LOST_ORDER * order @ (1 - served)
    )
    model = cp.Problem(cp.Minimize(cost), [served <= 1, supplies @ order <= CAPACITY * opened])
    subproblem = rph.Subproblem(model, stages=[{"opened": opened}, {"supplies": supplies}])
    tree = rph.ScenarioTree.from_branching([scenarios])
    return rph.Problem.from_parameters(tree, subproblem, {order: orders})


if __name__ == "__main__":
    result = rph.solve(facility_location())
    print(f"{result.status}: expected cost {result.objective:.2f}, bound {result.bound:.2f}")
    print("open the depots", np.flatnonzero(result.decision(stage=0)["opened"]))
