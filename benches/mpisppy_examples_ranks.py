"""One rank of mpi-sppy's hub and two spokes. mpisppy_examples.py starts it."""

import importlib
import json
import os
import sys
import time
from typing import Any

# MPI starts at import, and by default listens on every network interface.
if os.environ.get("UCX_TLS") != "self,sm":
    sys.exit("run benches/mpisppy_examples.py, which keeps MPI to shared memory")

import pyomo.environ as pyo
from mpi4py import MPI
from mpisppy.spin_the_wheel import WheelSpinner
from mpisppy.utils import cfg_vanilla, config
from mpisppy.utils.sputils import create_nodenames_from_branching_factors

MAX_ITERATIONS = 5000


def configuration(rho: float, tol: float, options: dict[str, Any]) -> config.Config:
    cfg = config.Config()
    for group in "popular", "two_sided", "ph", "lagrangian", "xhatxbar":
        getattr(cfg, f"{group}_args")()
    common = {"solver_name": "highs", "max_solver_threads": 1, "max_iterations": MAX_ITERATIONS}
    # Only the proved gap may end the run.
    ending = {"rel_gap": tol, "intra_hub_conv_thresh": -1.0, "max_stalled_iters": MAX_ITERATIONS}
    for name, value in (common | ending | {"default_rho": rho} | options).items():
        cfg[name] = value
    return cfg


def solve(task: dict[str, Any]) -> dict[str, Any]:
    module = importlib.import_module(f"mpisppy.tests.examples.{task['module']}")
    cfg = configuration(task["rho"], task["tol"], task["options"])
    factors = task["keywords"].get("branching_factors")
    names = [f"scen{number}" for number in range(task["scenarios"])]
    keywords = {
        "scenario_creator_kwargs": task["keywords"],
        "all_nodenames": factors and create_nodenames_from_branching_factors(factors),
    }
    hub, *spokes = (
        make(cfg, module.scenario_creator, None, names, **keywords)
        for make in (cfg_vanilla.ph_hub, cfg_vanilla.lagrangian_spoke, cfg_vanilla.xhatxbar_spoke)
    )
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    (wheel := WheelSpinner(hub, spokes)).spin()
    seconds = time.perf_counter() - started
    if MPI.COMM_WORLD.rank:
        return {}
    inner, outer = wheel.BestInnerBound, wheel.BestOuterBound
    reached = bool(inner - outer <= task["tol"] * abs(outer))
    return {
        "objective": inner,
        "bound": outer,
        "reached": reached,
        "passes": wheel.spcomm.opt._PHIter,
        "seconds": seconds,
    }


def warm_up() -> None:
    """Pyomo imports its solvers late."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1))
    model.cost = pyo.Objective(expr=model.x)
    pyo.SolverFactory("highs").solve(model, options={"threads": 1})


if __name__ == "__main__":
    warm_up()
    if facts := solve(json.loads(sys.argv[1])):
        print(f"\nRESULT {json.dumps(facts)}", flush=True)
