"""rph against mpi-sppy's L-shaped method (two ranks, HiGHS) on two-stage instances, in wall time.

rph has two threads. Reading the files counts for neither, and nor does building the Pyomo models.
mpi-sppy is stopped from outside once its bound is within 1e-4 of the known optimum, so it need not
find a policy. rph has to prove one.
"""

import argparse
import sys

import harness
from harness import row
from mpi_launch import run_ranks

INSTANCES = ["cargo-16", "cargo-256", "storm-8", "storm-125"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", nargs="+", metavar="NAME", default=INSTANCES)
    parser.add_argument("--cap", type=float, default=120, help="seconds for one run")
    parser.add_argument("--quick", action="store_true", help="one small instance")
    options = parser.parse_args()
    harness.header("instance", "mpi-sppy", "iterations", "rph.solve", "mpi-sppy / rph")
    right = True
    for name in harness.available(["lands"] if options.quick else options.instances):
        known, task = harness.optimum(name), {"paths": list(map(str, harness.paths(name)))}
        theirs = run_ranks("mpisppy_lshaped_ranks.py", task, known, options.cap)
        ours = harness.measure(
            harness.rph_job, name, "solve", 2, known=known, cap=options.cap, repeats=3
        )
        ratio = theirs.seconds / ours.seconds if theirs.counts and ours.counts else "-"
        row(name, theirs, theirs.facts.get("passes", "-"), ours, ratio)
        right &= ours.counts
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
