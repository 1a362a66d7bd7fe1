"""A reservoir whose water yields more power the higher it stands, which is not a convex model."""

import cvxpy as cp
import numpy as np

import rph

# Invented figures: volumes in millions of cubic metres, heights in metres.
CAPACITY, START, TURBINE = 100.0, 60.0, 40.0
INFLOWS = (10.0, 35.0)


def reservoir(stages: int = 4) -> rph.Problem:
    """Maximise the expected revenue, with a dry or a wet month after each decision."""
    tree = rph.ScenarioTree.from_branching([2] * (stages - 1))
    prices = 1 + 0.3 * np.sin(np.arange(stages))

    def build(scenario: rph.Scenario) -> rph.Subproblem:
        inflow = np.array([0.0, *(INFLOWS[branch] for branch in scenario.path)])
        release = cp.Variable(stages, bounds=[0, TURBINE])
        spill = cp.Variable(stages, nonneg=True)
        volume = cp.Variable(stages, bounds=[5, CAPACITY])
        before = cp.hstack([START, volume[:-1]])
        head = 2 * cp.sqrt(volume)
        # The water below the dam rises with the flow, and takes some of the head away.
        power = cp.multiply(release, head - 0.1 * release)
        model = cp.Problem(
            cp.Maximize(prices @ power + 8 * volume[-1]),
            [volume == before + inflow - release - spill],
        )
        listed = [{"release": release[t], "spill": spill[t]} for t in range(stages)]
        return rph.Subproblem(model, listed)

    return rph.Problem(tree, build)


if __name__ == "__main__":
    result = rph.AsyncSolver(oracle="ipopt").run(reservoir())
    print(f"{result.status}: {result.message}")
    print(f"revenue {result.objective:.2f}, first release {result.decision()['release']:.2f}")
