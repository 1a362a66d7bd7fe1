"""Integer problems beside HiGHS on the extensive form, in CPU seconds on one thread; and the gap
that each solver has after a few seconds.

python benches/integers.py [--quick] [--cap SECONDS] [--short SECONDS] [NAME ...]
"""

import argparse
import statistics
from functools import partial

import harness
import peers
from harness import figure, header, measure, row
from planning_cases import INTEGER_CASES

import rph

SOLVERS = ("ExtensiveSolver", "BendersSolver", "AsyncSolver")


def proofs(names: list[str], cap: float) -> None:
    header("problem", "HiGHS", "`rph.solve`", "its method", "faster by")
    ratios = []
    for name in names:
        timed = partial(measure, known=harness.optimum(name), cap=cap, cpu=True)
        peer, own = timed(peers.highs, name), timed(harness.rph_job, name, "solve", 1)
        ratio = peer.seconds / own.seconds
        shown = figure(ratio) if own.counts and peer.counts else ""
        row(name, peer, own, own.facts.get("method", ""), shown)
        ratios += [ratio] if shown and name.startswith("sslp") else []
    if ratios:
        mean = figure(statistics.geometric_mean(ratios))
        print(f"\nThe geometric mean is {mean}, on the {len(ratios)} sslp that HiGHS proved.")


def gaps(names: list[str], seconds: float) -> None:
    print(f"\nThe gap after {figure(seconds)} s:\n")
    header("problem", "`rph.solve`", *(f"`{solver}`" for solver in SOLVERS))
    options = {"threads": 1, "max_time": seconds, "progress": False}
    runs = [partial(rph.solve, **options), *(getattr(rph, s)(**options).run for s in SOLVERS)]
    for name in names:
        problem, cells = harness.load(name), []
        for run in runs:
            try:
                result = run(problem)
            except rph.ModelError:
                cells.append("refused")
            else:
                cells.append("optimal" if result.status == "optimal" else f"{result.gap:.2%}")
        row(name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--quick", action="store_true", help="one small problem, to try the script")
    parser.add_argument("--cap", type=float, default=120, help="the seconds for each proof")
    parser.add_argument("--short", type=float, default=5)
    given = parser.parse_args()
    if given.quick:
        names = ["hydro-whole"]
    else:
        every = [*harness.of_kind("integer", "hard integer"), *INTEGER_CASES, "hydro-whole"]
        names = harness.available(given.names or every)
    proofs(names, given.cap)
    gaps(names, given.short)


if __name__ == "__main__":
    main()
