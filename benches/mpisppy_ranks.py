"""One rank of mpi-sppy's Progressive Hedging on hydro. mpisppy_hydro.py starts it."""

import json
import os
import sys
import time

import numpy as np
import pyomo.environ as pyo

# MPI starts at import, and by default listens on every network interface.
if os.environ.get("UCX_TLS") != "self,sm":
    sys.exit("run benches/mpisppy_hydro.py, which keeps MPI to shared memory")

from mpi4py import MPI
from mpisppy.convergers.converger import Converger
from mpisppy.opt.ph import PH
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils.sputils import create_nodenames_from_branching_factors

RAIN, CHANCE = (2.0, 10.0), (0.75, 0.25)
DEMAND, CAPACITY, FIRST_LEVEL, PRICE = 6, 8, 6, 6


def scenario(name: str, stages: int, dams: int) -> pyo.ConcreteModel:
    """The model of examples/hydro.py, with the same shared variables."""
    wet = [0, *map(int, f"{int(name.removeprefix('scen')):0{stages - 1}b}")]
    model, times, sites = pyo.ConcreteModel(name), range(stages), range(dams)
    model.release = release = pyo.Var(times, sites, within=pyo.NonNegativeReals)
    model.level = level = pyo.Var(times, sites, bounds=(0, CAPACITY))
    model.purchase = purchase = pyo.Var(times, within=pyo.NonNegativeReals)
    model.rules, model._mpisppy_node_list = pyo.ConstraintList(), []
    costs, node, parent = [], "ROOT", None
    for t in times:
        model.rules.add(sum(release[t, b] for b in sites) + purchase[t] >= DEMAND)
        for b in sites:
            before = level[t - 1, b] + RAIN[wet[t]] if t else FIRST_LEVEL
            model.rules.add(level[t, b] == before - release[t, b])
        water = sum((b + 2) * (1 - 0.1 * (t + 1)) * release[t, b] for b in sites)
        costs.append(water + PRICE * purchase[t])
        if t < stages - 1:
            shared = [*(part[t, b] for part in (release, level) for b in sites), purchase[t]]
            chance = CHANCE[wet[t]] if t else 1.0
            model._mpisppy_node_list.append(
                ScenarioNode(node, chance, t + 1, costs[t], shared, model, parent_name=parent)
            )
            node, parent = f"{node}_{wet[t + 1]}", node
    model.cost = pyo.Expression(expr=sum(costs))
    model.objective = pyo.Objective(expr=model.cost + 0)
    model._mpisppy_probability = float(np.prod([CHANCE[branch] for branch in wet[1:]]))
    return model


class Accurate(Converger):
    """Stops at the first iterate that is near the known optimum. Its own time is not charged."""

    def __init__(self, opt: PH) -> None:
        super().__init__(opt)
        self.opt, self.seconds, self.facts = opt, 0.0, {}

    def is_converged(self) -> bool:
        started, sums = time.perf_counter(), np.zeros(3)
        for model in self.opt.local_scenarios.values():
            shared, means = model._mpisppy_data.nonant_indices, model._mpisppy_model.xbars
            x, mean = np.array([(own.value, means[key].value) for key, own in shared.items()]).T
            terms = [pyo.value(model.cost), (x - mean) @ (x - mean), mean @ mean]
            sums += model._mpisppy_probability * np.array(terms)
        objective, spread, size = MPI.COMM_WORLD.allreduce(sums)
        disagreement = np.sqrt(spread / size)
        known, tol = self.opt.options["optimum"], self.opt.options["tol"]
        reached = bool(abs(objective - known) <= tol * abs(known) and disagreement <= tol)
        self.facts = {"objective": objective, "reached": reached, "passes": self.opt._PHIter}
        self.seconds += time.perf_counter() - started
        return reached


def solve(stages: int, dams: int, rho: float, limit: int, **goal: float) -> dict[str, float]:
    options = {
        "solver_name": "highs",
        "defaultPHrho": rho,
        "PHIterLimit": limit,
        "convthresh": -1.0,
        "verbose": False,
        "display_progress": False,
        "iter0_solver_options": {"threads": 1},
        "iterk_solver_options": {"threads": 1},
    }
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    method = PH(
        options | goal,
        [f"scen{number}" for number in range(2 ** (stages - 1))],
        scenario,
        all_nodenames=create_nodenames_from_branching_factors([2] * (stages - 1)),
        scenario_creator_kwargs={"stages": stages, "dams": dams},
        ph_converger=Accurate,
    )
    method.ph_main(finalize=False)
    evaluator = method.convobject
    return evaluator.facts | {"seconds": time.perf_counter() - started - evaluator.seconds}


if __name__ == "__main__":
    # A tiny model first, since Pyomo imports its solvers late.
    solve(3, 1, 1.0, 1, optimum=1.0, tol=0.0)
    facts = solve(**json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(f"\nRESULT {json.dumps(facts)}", flush=True)
