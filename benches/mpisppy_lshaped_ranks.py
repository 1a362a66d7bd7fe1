"""One rank of mpi-sppy's L-shaped method on SMPS files. mpisppy_lshaped.py starts it."""

import json
import os
import sys
import time

import numpy as np
import pyomo.environ as pyo

# MPI starts at import, and by default listens on every network interface.
if os.environ.get("UCX_TLS") != "self,sm":
    sys.exit("run benches/mpisppy_lshaped.py, which keeps MPI to shared memory")

from mpi4py import MPI
from mpisppy.opt.lshaped import LShapedMethod
from mpisppy.utils import lshaped_cuts
from mpisppy.utils.sputils import attach_root_node
from pyomo.contrib.benders import benders_cuts

import rph
from rph._program.flat import FlatProgram

SOLVER, MAX_ITERATIONS = "highs", 500


class Builder:
    """Makes each scenario's Pyomo model from rph's arrays, and keeps the time that this takes."""

    def __init__(self, paths: list[str]) -> None:
        self.problem, self.seconds = rph.read_smps(*paths), 0.0
        (self.family,) = self.problem._compiled.families

    def __call__(self, name: str) -> pyo.ConcreteModel:
        started, index = time.perf_counter(), int(name.removeprefix("scen"))
        program = FlatProgram.of(self.family.structure, self.family.numbers(index))
        first = self.family.structure.listed[: self.problem._compiled.layout.widths[0]].tolist()

        def sides(lower: float, upper: float) -> list[float | None]:
            return [float(side) if np.isfinite(side) else None for side in (lower, upper)]

        model, matrix = pyo.ConcreteModel(name), program.matrix
        bounds = list(map(sides, program.lower, program.upper))
        model.x = x = pyo.Var(range(len(bounds)), bounds=lambda _, j: tuple(bounds[j]))
        model.rules = pyo.ConstraintList()
        for i, (lower, upper) in enumerate(map(sides, program.row_lower, program.row_upper)):
            span = slice(*matrix.indptr[i : i + 2])
            terms = zip(matrix.data[span].tolist(), matrix.indices[span].tolist(), strict=True)
            if span.stop > span.start:
                value = sum(entry * x[j] for entry, j in terms)
                model.rules.add(value == lower if lower == upper else (lower, value, upper))
        costs = [cost * x[j] for j, cost in enumerate(program.cost.tolist())]
        model.objective = pyo.Objective(expr=sum(costs) + program.constant)
        attach_root_node(model, sum(costs[j] for j in first), [x[j] for j in first])
        model._mpisppy_probability = float(self.problem.tree.probabilities[index])
        self.seconds += time.perf_counter() - started
        return model


class Accurate:
    """Stops at the first bound that is near the known optimum."""

    def __init__(self, method: LShapedMethod, *_: int) -> None:
        self.method = method

    def convergence_value(self) -> None:
        """mpi-sppy calls this first, and has no use for a value."""

    def is_converged(self) -> bool:
        known, tol = self.method.options["optimum"], self.method.options["tol_of_bound"]
        return bool(abs(self.method._LShaped_bound - known) <= tol * abs(known))


def solve(paths: list[str], optimum: float, tol: float) -> dict[str, float]:
    # mpi-sppy has no entry for HiGHS's sign of duals, which is that of the other solvers.
    for module in lshaped_cuts, benders_cuts:
        module.solver_dual_sign_convention.update(dict.fromkeys(["highs", SOLVER], -1))
    builder = Builder(paths)
    names = [f"scen{index}" for index in range(len(builder.problem.tree))]
    options = {"root_solver": SOLVER, "sp_solver": SOLVER, "max_iter": MAX_ITERATIONS}
    options |= {"verbose": False, "optimum": optimum, "tol_of_bound": tol}
    MPI.COMM_WORLD.Barrier()
    started = time.perf_counter()
    method = LShapedMethod(options, names, builder)
    method.lshaped_algorithm(converger=Accurate)
    return {
        "seconds": time.perf_counter() - started - builder.seconds,
        "objective": float(method._LShaped_bound),
        "reached": Accurate(method).is_converged(),
        "passes": method.iter + 1,
    }


if __name__ == "__main__":
    facts = solve(**json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(f"\nRESULT {json.dumps(facts)}", flush=True)
