"""A bakery's morning, written for mpi-sppy: bake before the day's demand is known.

It needs Pyomo and mpi-sppy. From a shell: rph solve examples/bakery_pyomo.py --scenarios 50
"""

import numpy as np
import pyomo.environ as pyo
from mpisppy.utils import sputils

COST = {"bread": 1.0, "cake": 2.5}
PRICE = {"bread": 3.0, "cake": 8.0}
MINUTES = {"bread": 2, "cake": 5}
USUAL_DEMAND = {"bread": 120, "cake": 40}


def scenario_creator(name: str, oven_minutes: float = 400) -> pyo.ConcreteModel:
    rng = np.random.default_rng(sputils.extract_num(name))
    demand = {item: usual * rng.uniform(0.5, 1.5) for item, usual in USUAL_DEMAND.items()}
    m = pyo.ConcreteModel(name)
    m.bake = pyo.Var(list(COST), within=pyo.NonNegativeReals)
    m.sell = pyo.Var(list(COST), bounds=lambda _, item: (0, demand[item]))
    m.oven = pyo.Constraint(expr=sum(MINUTES[i] * m.bake[i] for i in COST) <= oven_minutes)
    m.stock = pyo.Constraint(list(COST), rule=lambda m, item: m.sell[item] <= m.bake[item])
    baking = sum(COST[item] * m.bake[item] for item in COST)
    takings = sum(PRICE[item] * m.sell[item] for item in COST)
    m.profit = pyo.Objective(expr=takings - baking, sense=pyo.maximize)
    sputils.attach_root_node(m, -baking, [m.bake])
    return m


if __name__ == "__main__":
    import rph

    problem = rph.Problem.from_mpisppy(scenario_creator, [f"scen{k}" for k in range(50)])
    result = rph.solve(problem)
    print(result)
    print(f"\nA minute more in the oven is worth {result.dual('oven'):.3f}")
