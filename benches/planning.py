"""AsyncSolver against the better of HiGHS and Clarabel on the extensive form, on planners' models.

Times are CPU times on one thread, without compiling the model. With `--threads`, it shows instead
what more threads gain in wall time.
"""

import argparse
import statistics
import sys

import harness
from harness import Job, Timing, figure, measure, row
from planning_cases import BRAZIL, CASES, plants

import rph

QUICK = ["plants", "portfolio_log"]


def job(name: str, oracle: str | None, threads: int = 1) -> Job:
    """The extensive form by this solver, or with None `AsyncSolver`."""
    solver = (
        rph.ExtensiveSolver(oracle=oracle, threads=1)
        if oracle
        else rph.AsyncSolver(threads=threads)
    )
    # A tiny problem goes first, since rph imports its libraries late.
    solver.run(plants(20))
    problem = CASES[name][0]() if name in CASES else harness.load(name)
    problem._classify(lambda: False)
    return lambda: harness.outcome(solver.run(problem))


def optimum(name: str) -> float:
    return CASES[name][1] if name in CASES else harness.optimum(name)


def against_peers(names: list[str], cap: float, repeats: int) -> bool:
    harness.header("case", "rph", "passes", "error", "Clarabel", "HiGHS", "faster peer / rph")
    ratios, right = [], True
    for name in names:
        limits = {"known": optimum(name), "repeats": repeats, "cpu": True}
        ours, peers = measure(job, name, None, cap=cap, **limits), list[Timing]()
        for oracle in "clarabel", "highs":
            # The second peer need only show whether it is the faster.
            patience = min([cap, *(2 * peer.seconds + 1 for peer in peers if peer.counts)])
            peers.append(measure(job, name, oracle, cap=patience, **limits))
        times = [peer.seconds for peer in peers if peer.counts]
        if times and ours.counts:
            ratios.append(min(times) / ours.seconds)
        facts = (ours.facts.get(fact, "-") for fact in ("passes", "error"))
        row(name, ours, *facts, *peers, ratios[-1] if times and ours.counts else "-")
        right &= ours.counts
    if ratios:
        print(
            f"\nGeometric mean on {len(ratios)} cases: {figure(statistics.geometric_mean(ratios))}."
        )
    return right


def by_threads(names: list[str], cap: float, repeats: int) -> bool:
    harness.header("case", "1 thread", "2 threads", "16 threads", "1 / 2", "16 / 2")
    ratios, right = [], True
    for name in names:
        limits = {"known": optimum(name), "cap": cap, "repeats": repeats}
        one, two, many = (measure(job, name, None, threads, **limits) for threads in (1, 2, 16))
        ratios.append((one.seconds / two.seconds, many.seconds / two.seconds))
        row(name, one, two, many, *ratios[-1])
        right &= one.counts and two.counts and many.counts
    means = [figure(statistics.geometric_mean(column)) for column in zip(*ratios, strict=True)]
    print(f"\nGeometric means: {means[0]} and {means[1]}.")
    return right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="or public instances")
    parser.add_argument("--threads", action="store_true", help="compare 1, 2 and 16 threads")
    parser.add_argument("--cap", type=float, default=60, help="seconds for one solve")
    parser.add_argument("--repeats", type=int, default=1, help="runs of each; the median counts")
    parser.add_argument("--quick", action="store_true", help="two cases")
    options = parser.parse_args()
    names = options.cases or (QUICK if options.quick else list(CASES))
    if "brazil" in names and not BRAZIL.is_dir():
        print(f"The data of brazil are not in {BRAZIL}, and it is left out.\n")
        names = [name for name in names if name != "brazil"]
    if unknown := [name for name in names if name not in CASES and name not in harness.index()]:
        sys.exit(
            f"there is no case {unknown[0]}; choose from {', '.join([*CASES, *harness.index()])}"
        )
    bench = by_threads if options.threads else against_peers
    return int(not bench(names, options.cap, options.repeats))


if __name__ == "__main__":
    sys.exit(main())
