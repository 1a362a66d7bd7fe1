"""`rph.solve` against the better of ExtensiveSolver and AsyncSolver, on the linear instances.

It should take at most twice the better time, plus 0.2 s. Solve time only. A second table gives the
structure from which it has to choose.
"""

import argparse
import sys

import harness
import numpy as np
from harness import figure, measure, row

QUICK = ["hydro-32"]
FACTOR, SLACK = 2, 0.2


def compare(name: str, cap: float, multiple: float, repeats: int) -> tuple[bool, bool]:
    """Whether every answer was right, and whether `rph.solve` kept to its allowance."""

    def timed(method: str, cap: float) -> harness.Timing:
        known = harness.optimum(name)
        return measure(harness.rph_job, name, method, known=known, cap=cap, repeats=repeats)

    iterative = timed("AsyncSolver", cap)
    patience = min(cap, multiple * iterative.seconds + 1) if iterative.counts else cap
    direct = timed("ExtensiveSolver", patience)
    better = min((t.seconds for t in (iterative, direct) if t.counts), default=np.nan)
    allowed = FACTOR * better + SLACK
    chosen = timed("solve", float(np.fmin(cap, 2 * allowed + 1)))
    kept = chosen.counts and chosen.seconds <= allowed
    method = {None: "-", 0: "extensive"}.get(chosen.facts.get("passes"), "async")
    ratio = "-" if chosen.fault else "over " * chosen.capped + figure(chosen.seconds / better)
    passes = iterative.facts.get("passes", "-")
    row(name, iterative, passes, direct, chosen, method, ratio, "yes" if kept else "NO")
    return not any(timing.fault for timing in (iterative, direct, chosen)), kept


def describe(name: str) -> None:
    problem = harness.load(name)
    widths, nodes = problem._source.layout.widths, problem.tree._nodes
    one = max((family.structure for family in problem._families), key=lambda one: one.columns)
    sharing = [len(np.unique(stage)) < len(problem.tree) for stage in nodes.T]
    sizes = [int(widths[sharing].sum()), one.rows, one.columns, len(one.matrix.indices)]
    matrix = harness.extensive_form(problem).matrix
    row(name, len(problem.tree), len(widths), *sizes, *map(int, matrix.shape), int(matrix.nnz))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", nargs="+", metavar="NAME")
    parser.add_argument("--cap", type=float, default=200, help="seconds for one solve")
    parser.add_argument("--multiple", type=float, default=3, help="cap on extensive / async")
    parser.add_argument("--repeats", type=int, default=1, help="the median counts")
    parser.add_argument("--structure", action="store_true", help="solve nothing")
    parser.add_argument("--quick", action="store_true", help="one small instance")
    options = parser.parse_args()
    chosen = options.instances or (
        QUICK if options.quick else [*harness.of_kind("small", "medium", "large"), *harness.HYDRO]
    )
    names, verdicts = harness.available(chosen), []
    if not options.structure:
        titles = ["async", "passes", "extensive", "rph.solve", "chose", "rph.solve / better"]
        harness.header("instance", *titles, "within allowance")
        verdicts = [compare(n, options.cap, options.multiple, options.repeats) for n in names]
        print(f"\nWithin the allowance on {sum(kept for _, kept in verdicts)} of {len(names)}.\n")
    sizes = ["rows", "columns", "nonzeros"]
    titles = [f"{whose} {size}" for whose in ("scenario", "extensive") for size in sizes]
    harness.header("instance", "scenarios", "stages", "shared columns", *titles)
    for name in names:
        describe(name)
    return int(not all(right for right, _ in verdicts))


if __name__ == "__main__":
    sys.exit(main())
