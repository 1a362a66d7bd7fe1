"""AsyncSolver against the extensive form and Benders decomposition, on the large instances.

CPU time of the solve only: reading, and laying out the extensive form, are left out. All solvers
run one at a time, rph on one thread and otherwise at their defaults. `highs-ipm` and
`clarabel-loose` (rph's tolerance) run only when asked for.
"""

import argparse
import statistics
import sys
from functools import partial
from typing import Any

import harness
import numpy as np
from harness import Job, Timing, figure, measure, row

QUICK = ["cargo-16"]
HIGHS_FIRST = ("storm", "pltexp")
"""The families on which HiGHS tends to win. This only orders the peers in a race."""


def highs(name: str, **options: str) -> Job:
    import highspy

    program, solver = harness.extensive_form(harness.load(name)), highspy.Highs()
    for option, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(option, value)
    matrix, lp = program.matrix.tocsc(), highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = program.cost, program.constant
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    solver.passModel(lp)

    def job() -> tuple[float, dict[str, Any]]:
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(solver.modelStatusToString(solver.getModelStatus()))
        return solver.getObjectiveValue(), {}

    return job


def clarabel(name: str, **options: float) -> Job:
    import clarabel as library
    from scipy import sparse

    program = harness.extensive_form(harness.load(name))
    rows = sparse.vstack([program.matrix, sparse.eye_array(len(program.cost))], format="csr")
    lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = sparse.vstack([rows[equal], rows[below], -rows[above]], format="csc")
    sides, hessian = np.r_[upper[equal], upper[below], -lower[above]], program.hessian.tocsc()
    cones = [library.ZeroConeT(equal.sum()), library.NonnegativeConeT(below.sum() + above.sum())]
    settings = library.DefaultSettings()
    for option, value in {"verbose": False, **options}.items():
        setattr(settings, option, value)

    def job() -> tuple[float, dict[str, Any]]:
        # The constructor scales and orders the matrix, which is part of solving.
        answer = library.DefaultSolver(
            hessian, program.cost, matrix, sides, cones, settings
        ).solve()
        if str(answer.status) not in ("Solved", "AlmostSolved"):
            raise RuntimeError(answer.status)
        return answer.obj_val + program.constant, {}

    return job


def benders(name: str) -> Job:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("reading/storeader/usebenders", True)
    model.setParam("limits/gap", harness.TOL)
    for path in harness.paths(name):
        model.readProblem(str(path))

    def job() -> tuple[float, dict[str, Any]]:
        model.optimize()
        if model.getStatus() not in ("optimal", "gaplimit"):
            raise RuntimeError(model.getStatus())
        return model.getPrimalbound(), {}

    return job


PEERS = {
    "highs": highs,
    "clarabel": clarabel,
    "benders": benders,
    "highs-ipm": partial(highs, solver="ipm", run_crossover="off"),
    "clarabel-loose": partial(clarabel, tol_gap_rel=harness.TOL),
}


def time_peers(name: str, peers: list[str], cap: float, race: bool) -> dict[str, Timing]:
    first, timings = "highs" if name.startswith(HIGHS_FIRST) else "clarabel", {}
    for peer in sorted(peers, key=lambda peer: not peer.startswith(first)):
        if peer == "benders" and harness.index().get(name, {}).get("stages") != "2":
            timings[peer] = Timing(np.nan, {}, fault="two-stage only")
            continue
        timings[peer] = measure(PEERS[peer], name, known=harness.optimum(name), cap=cap, cpu=True)
        print(f"{name}, {peer}: {timings[peer]}", file=sys.stderr)
        if race and timings[peer].counts:
            cap = min(cap, timings[peer].seconds)
    return timings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", nargs="+", metavar="NAME", help="default: the large ones")
    parser.add_argument("--hard", action="store_true", help="the linear rows of hard.tsv")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS)[:3])
    parser.add_argument("--cap", type=float, default=200, help="seconds for one solve")
    parser.add_argument("--race", action="store_true", help="cap a peer at the best peer's time")
    parser.add_argument("--repeats", type=int, default=1, help="runs of rph; the median counts")
    parser.add_argument("--quick", action="store_true", help="one small instance")
    options = parser.parse_args()
    kind = "hard linear" if options.hard else "large"
    chosen = options.instances or (QUICK if options.quick else harness.of_kind(kind))
    if not (names := harness.available(chosen)):
        return 0
    titles = ["rph", "status", "passes", "error", "peak MB"]
    harness.header("instance", *titles, *options.peers, "fastest peer / rph")
    ratios, bounded, failed = [], False, False
    for name in names:
        limits = {"known": harness.optimum(name), "cap": options.cap, "repeats": options.repeats}
        ours = measure(harness.rph_job, name, "AsyncSolver", 1, cpu=True, **limits)
        print(f"{name}, rph: {ours}", file=sys.stderr)
        theirs = time_peers(name, options.peers, options.cap, options.race)
        sound, ratio = [timing for timing in theirs.values() if not timing.fault], "-"
        if sound and ours.counts:
            best = min(sound, key=lambda timing: (timing.capped, timing.seconds))
            ratios.append(best.seconds / ours.seconds)
            ratio, bounded = "over " * best.capped + figure(ratios[-1]), bounded or best.capped
        failed |= not ours.counts
        facts = (ours.facts.get(fact, "-") for fact in ("status", "passes", "error", "peak"))
        row(name, ours, *facts, *(theirs[peer] for peer in options.peers), ratio)
    if ratios:
        mean = "over " * bounded + figure(statistics.geometric_mean(ratios))
        print(f"\nGeometric mean on {len(ratios)} of {len(names)} instances: {mean}.", end=" ")
        print(f"Least: {figure(min(ratios))}.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
