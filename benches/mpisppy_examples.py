"""rph against mpi-sppy on three of the examples that mpi-sppy ships, model building included.

Both get the same `scenario_creator`, and must prove the same gap. mpi-sppy runs Progressive Hedging
over HiGHS, with a Lagrangian spoke for the bound and an xhat spoke for the policy. Each of those
three cylinders has its own ranks, and it runs with one rank for each and with two; the faster
counts. rph has two threads. Times are wall times, and imports count for neither.
"""

import argparse
import importlib
import io
import math
import statistics
import sys
from typing import Any, NamedTuple

import harness
from harness import Job, Timing, row
from mpi_launch import run_ranks

import rph


class Case(NamedTuple):
    module: str
    scenarios: int
    keywords: dict[str, Any]
    optimum: float
    """Of mpi-sppy's own extensive form, by HiGHS."""
    rho: float
    """The fastest of those tried."""
    options: dict[str, Any]
    """Further ones for mpi-sppy."""
    tol: float = harness.TOL


RHOS = [0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0]
AIRCOND = {"branching_factors": [4, 3, 2], "start_seed": 1134, "mu_dev": 0, "sigma_dev": 40}
CASES = {
    "apl1p": Case("apl1p", 100, {"num_scens": 100}, 25018.37, 10.0, {}),
    "aircond": Case("aircond", 24, AIRCOND, 702.5784304, 0.01, {}),
    # HiGHS takes no quadratic term beside integers. mpi-sppy does not reach 1e-3 in a minute.
    "farmer-integer": Case(
        "farmer",
        24,
        {"num_scens": 24, "use_integer": True},
        -129600.3574,
        3.0,
        {"linearize_proximal_terms": True},
        1e-2,
    ),
}
QUICK = Case("farmer", 3, {"num_scens": 3}, -108390.0, 1.0, {})


def mpisppy(case: Case, rho: float, ranks: int, cap: float) -> Timing:
    task = case._asdict() | {"rho": rho}
    return run_ranks("mpisppy_examples_ranks.py", task, case.optimum, cap, 3 * ranks)


def rph_job(case: Case) -> Job:
    # Without mpi4py, importing mpi-sppy starts no MPI. It prints a line all the same.
    sys.modules["mpi4py"], sys.stdout = None, io.StringIO()
    harness.TOL = case.tol
    creator = importlib.import_module(f"mpisppy.tests.examples.{case.module}").scenario_creator
    farmer = importlib.import_module("mpisppy.tests.examples.farmer")
    harness.warm_up(False)
    rph.solve(rph.Problem.from_mpisppy(farmer.scenario_creator, ["scen0", "scen1"]))
    names = [f"scen{number}" for number in range(case.scenarios)]

    def job() -> tuple[float, dict[str, Any]]:
        result = rph.solve(
            rph.Problem.from_mpisppy(creator, names, **case.keywords), threads=2, tol=case.tol
        )
        return result.objective, harness.outcome(result)[1] | {"solving": result.seconds}

    return job


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rho", nargs="*", type=float, help="none: search")
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2], help="for each cylinder")
    parser.add_argument("--cap", type=float, default=120, help="seconds for one run")
    parser.add_argument("--quick", action="store_true", help="the farmer's three scenarios")
    options = parser.parse_args()
    cases = {"farmer": QUICK} if options.quick else {name: CASES[name] for name in options.cases}
    harness.header("case", "solver", "time", "passes", "solving", "best mpi-sppy / rph")
    ratios, right = [], True
    for name, case in cases.items():
        times = []
        for rho in [case.rho] if options.rho is None else options.rho or RHOS:
            for ranks in options.ranks:
                theirs = mpisppy(case, rho, ranks, options.cap)
                label = f"mpi-sppy, rho {rho:g}, {3 * ranks} ranks"
                row(name, label, theirs, theirs.facts.get("passes", "-"), "-", "-")
                times += [theirs.seconds] * theirs.counts
        ours = harness.measure(rph_job, case, known=case.optimum, cap=options.cap, repeats=3)
        ratios.append(min(times) / ours.seconds if times and ours.counts else math.nan)
        facts = (ours.facts.get(fact, "-") for fact in ("passes", "solving"))
        row(name, "rph.solve", ours, *facts, ratios[-1])
        right &= ours.counts
    print(f"\nGeometric mean: {harness.figure(statistics.geometric_mean(ratios))}")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
