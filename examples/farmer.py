"""The farmer of Birge and Louveaux, "Introduction to Stochastic Programming", chapter 1.

Plant 500 acres with wheat, corn and sugar beets before the yields are known.
"""

import cvxpy as cp
import numpy as np

import rph

YIELD = np.array([2.5, 3.0, 20.0])  # tons an acre in an average year
WEATHER = [1.2, 1.0, 0.8]
PLANTING_COST = np.array([150, 230, 260])
FEED = np.array([200, 240])  # tons of wheat and corn for the cattle
BUYING_PRICE = np.array([238, 210])
SELLING_PRICE = np.array([170, 150, 36, 10])  # beets beyond the quota fetch the last price
LAND, BEET_QUOTA = 500, 6000


def build(scenario: rph.Scenario) -> rph.Subproblem:
    acres = cp.Variable(3, nonneg=True)
    bought = cp.Variable(2, nonneg=True)
    sold = cp.Variable(4, nonneg=True)
    harvest = cp.multiply(WEATHER[scenario.index] * YIELD, acres)
    constraints = [
        cp.sum(acres) <= LAND,
        harvest[:2] + bought - sold[:2] >= FEED,
        sold[2] + sold[3] <= harvest[2],
        sold[2] <= BEET_QUOTA,
    ]
    profit = SELLING_PRICE @ sold - BUYING_PRICE @ bought - PLANTING_COST @ acres
    model = cp.Problem(cp.Maximize(profit), constraints)
    return rph.Subproblem(model, stages=[{"acres": acres}, {"bought": bought, "sold": sold}])


def farmer() -> rph.Problem:
    return rph.Problem(rph.ScenarioTree.from_branching([len(WEATHER)]), build)


if __name__ == "__main__":
    result = rph.AsyncSolver().run(farmer())
    print(f"{result.status}: expected profit {result.objective:,.0f}, gap {result.gap:.1e}")
    print("acres of wheat, corn and beets:", result.decision(stage=0)["acres"].round(1))
