"""How a solver scales: two threads against one, and ten times the scenarios, years or hours.

Threads are compared by wall time. Sizes are compared by CPU time on one thread, and by the
growth of the process's peak memory from just before the model is built.
"""

import argparse
import statistics
import sys
from functools import partial
from typing import Any

import harness
import numpy as np
from energy_cases import TENFOLD, grid
from harness import Job, figure, row

import rph

INSTANCES = [
    *("grid-5x3x1095", "grid-20x3x336", "feeder", "assort"),
    *("storm-1000", "rand0-10000", "cargo-32768", "20term-1000", "saphir-50"),
]
METHODS = ["solve", "AsyncSolver"]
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


def sized_job(size: int | tuple[int, int, int], method: str) -> Job:
    """A newsvendor with so many scenarios, or a grid of this size."""
    solve = (
        partial(rph.solve, threads=1) if method == "solve" else getattr(rph, method)(threads=1).run
    )
    harness.warm_up(with_cvxpy=True)
    before = harness.peak_memory()
    problem = newsvendor(demands(size)) if isinstance(size, int) else grid(*size)
    problem._compiled.classify(lambda: False)

    def job() -> tuple[float, dict[str, Any]]:
        objective, facts = harness.outcome(solve(problem))
        return objective, facts | {"memory": harness.peak_memory() - before}

    return job


def by_size(method: str, title: str, optima: dict[Any, float], **limits: Any) -> bool:
    harness.header(f"{method}: {title}", "time", "MB", "time / previous", "memory / previous")
    previous, right = None, True
    for size, known in optima.items():
        now = harness.measure(sized_job, size, method, known=known, cpu=True, **limits)
        costs = np.array([now.seconds, now.facts.get("memory", np.nan)])
        ratios = ["-"] * 2 if previous is None else costs / np.fmax(previous, 1e-3)
        row(size, now, costs[1], *ratios)
        previous, right = costs, right and now.counts
    print()
    return right


def by_threads(method: str, names: list[str], **limits: Any) -> bool:
    harness.header(f"{method}: case", "1 thread", "2 threads", "16 threads", "1 / 2", "16 / 2")
    ratios, right = [], True
    for name in names:
        timed = partial(harness.measure, harness.rph_job, name, method, known=harness.optimum(name))
        one, two, many = (timed(threads, **limits) for threads in (1, 2, 16))
        ratios.append((one.seconds / two.seconds, many.seconds / two.seconds))
        row(name, one, two, many, *ratios[-1])
        right &= one.counts and two.counts and many.counts
    means = [figure(statistics.geometric_mean(column)) for column in zip(*ratios, strict=True)]
    print(f"\nGeometric means: {' and '.join(means)}.\n")
    return right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["threads", "scenarios", *TENFOLD])
    parser.add_argument(
        "--methods", nargs="+", choices=[*METHODS, "BendersSolver"], default=METHODS
    )
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="for the threads")
    parser.add_argument("--sizes", nargs="+", type=int, help="numbers of scenarios")
    parser.add_argument("--cap", type=float, default=200, help="seconds for one solve")
    parser.add_argument("--quick", action="store_true", help="one run of small cases")
    options = parser.parse_args()
    limits, right = {"cap": options.cap, "repeats": 1 if options.quick else 3}, True
    names = harness.available(options.cases or (["hydro-32"] if options.quick else INSTANCES))
    sizes = options.sizes or ([100, 1_000] if options.quick else [10_000, 100_000, 1_000_000])
    for method in options.methods:
        if options.only in (None, "threads"):
            right &= by_threads(method, names, **limits)
        if options.only in (None, "scenarios"):
            optima = {size: best_profit(demands(size)) for size in sizes}
            right &= by_size(method, "scenarios", optima, **limits)
    for title, optima in TENFOLD.items():
        if options.only == title or not (options.only or options.quick):
            right &= by_size("solve", title, optima, cap=options.cap)
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
