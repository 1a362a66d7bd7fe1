"""How AsyncSolver scales: two threads against one, and ten times the scenarios.

Throughput is the steps a second of a whole default run, certificates included. Memory is the growth
of the process's peak from just before the model is built.
"""

import argparse
import statistics
import sys
import time
from typing import Any

import harness
import numpy as np
from harness import Job, Timing, row

import rph

INSTANCES = ["hydro-1024", "cargo-256", "fxm-3-16", "pltexp-4-6", "sgpf5y-5", "storm-125"]
COST, PRICE = np.array([2.0, 3.0, 1.0, 4.0, 2.5]), np.array([5.0, 4.0, 6.0, 9.0, 3.5])


def demands(scenarios: int) -> np.ndarray:
    return np.random.default_rng(0).lognormal(4, 0.4, (scenarios, len(COST)))


def newsvendor(demand: np.ndarray) -> rph.Problem:
    import cvxpy as cp

    order, sold = cp.Variable(len(COST), nonneg=True), cp.Variable(len(COST), nonneg=True)
    wanted = cp.Parameter(len(COST))
    model = cp.Problem(cp.Maximize(PRICE @ sold - COST @ order), [sold <= order, sold <= wanted])
    subproblem = rph.Subproblem(model, [{"order": order}, {"sold": sold}])
    tree = rph.ScenarioTree.from_branching([len(demand)])
    return rph.Problem.from_parameters(tree, subproblem, {wanted: demand})


def best_profit(demand: np.ndarray) -> float:
    """Each product's best order is a quantile of its demand."""
    pairs = zip(demand.T, 1 - COST / PRICE, strict=True)
    order = np.array([np.quantile(own, level, method="inverted_cdf") for own, level in pairs])
    return float(PRICE @ np.minimum(order, demand).mean(axis=0) - COST @ order)


def sized_job(scenarios: int) -> Job:
    rph.AsyncSolver().run(newsvendor(demands(3)))
    before, demand = harness.peak_memory(), demands(scenarios)

    def job() -> tuple[float, dict[str, Any]]:
        started = time.perf_counter()
        problem = newsvendor(demand)
        problem._classify(lambda: False)
        built = time.perf_counter()
        objective, facts = harness.outcome(rph.AsyncSolver().run(problem))
        solve, memory = time.perf_counter() - built, harness.peak_memory() - before
        costs = {"build": built - started, "solve": solve, "pass": 1e3 * solve / facts["passes"]}
        return objective, facts | costs | {"memory": memory}

    return job


def by_scenarios(sizes: list[int], cap: float, repeats: int) -> bool:
    titles = ["build s", "solve s", "status", "passes", "error", "ms a pass", "MB"]
    harness.header("scenarios", *titles, "pass / previous", "memory / previous")
    previous, right = Timing(np.nan, {}), True
    for size in sizes:
        known = best_profit(demands(size))
        now = harness.measure(sized_job, size, known=known, cap=cap, repeats=repeats)
        keys = ["solve", "status", "passes", "error", "pass", "memory"]
        growth = [
            now.facts[key] / previous.facts[key] if now.counts and previous.facts.get(key) else "-"
            for key in ("pass", "memory")
        ]
        first = now.facts["build"] if now.counts else now
        row(size, first, *(now.facts.get(key, "-") for key in keys), *growth)
        previous, right = now, right and now.counts
    return right


def by_threads(names: list[str], cap: float, repeats: int) -> bool:
    titles = ["steps a second, 1 thread", "2 threads", "throughput 2 / 1", "solve time 1 / 2"]
    harness.header("instance", *titles, "worst error")
    ratios, right = [], True
    for name in names:
        problem, table, worst = harness.load(name), [], 0.0
        for _ in range(repeats):
            runs = [rph.AsyncSolver(threads=n, max_time=cap).run(problem) for n in (1, 2)]
            one, two = (run.solves / run.seconds for run in runs)
            table.append([one, two, two / one, runs[0].seconds / runs[1].seconds])
            errors = [harness.error(run.objective, harness.optimum(name)) for run in runs]
            worst = float(np.max([worst, *errors]))
        medians, sound = np.median(table, axis=0).tolist(), worst <= harness.TOL
        row(name, *medians, worst if sound else f"WRONG by {worst:.1e}")
        ratios.append(medians[2])
        right &= sound
    if ratios:
        print(
            f"\nGeometric mean of the throughputs' ratio: {statistics.geometric_mean(ratios):.2f}."
        )
    return right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["threads", "scenarios"])
    parser.add_argument("--instances", nargs="+", metavar="NAME", help="for the threads")
    parser.add_argument("--sizes", nargs="+", type=int, help="numbers of scenarios")
    parser.add_argument("--cap", type=float, default=200, help="seconds for one solve")
    parser.add_argument("--quick", action="store_true", help="one run of small cases")
    options = parser.parse_args()
    repeats, right = 1 if options.quick else 3, True
    if options.only != "scenarios":
        names = options.instances or (["hydro-32", "cargo-16"] if options.quick else INSTANCES)
        right &= by_threads(harness.available(names), options.cap, repeats)
        print()
    if options.only != "threads":
        sizes = options.sizes or ([100, 1_000] if options.quick else [1_000, 10_000, 100_000])
        right &= by_scenarios(sizes, options.cap, repeats)
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
