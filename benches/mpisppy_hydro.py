"""rph against mpi-sppy (Progressive Hedging, two ranks, HiGHS) on hydro, model building included.

Imports count for neither. mpi-sppy is stopped from outside, once its objective is within 1e-4 of
the known optimum and its scenarios agree to 1e-4 (root mean square, relative). rph has to prove it.
"""

import argparse
import sys

import harness
from harness import Job, Timing, row
from mpi_launch import run_ranks

import rph

RHOS = [0.03, 0.3, 1.0, 3.0, 10.0, 30.0]
RHO = {"hydro-16": 0.03, "hydro-32": 10.0}
"""The fewest iterations of classical Progressive Hedging (`PHSolver(mu=1 / rho)`) among eleven
values from 0.01 to 100. On hydro-32, mpi-sppy takes just as many at rho = 1, 10 and 30 (12, 10 and
23), and is fastest at 10. `--rho` with no value searches RHOS with mpi-sppy itself."""
MAX_ITERATIONS = 200


def mpisppy(name: str, rho: float, cap: float) -> Timing:
    stages, dams, known = harness.HYDRO[name]
    task = {"stages": stages, "dams": dams, "rho": rho, "limit": MAX_ITERATIONS}
    return run_ranks("mpisppy_ranks.py", task, known, cap)


def rph_job(name: str, builder: str) -> Job:
    import hydro

    build = getattr(hydro, builder)
    rph.AsyncSolver().run(build(3, 1))
    return lambda: harness.outcome(rph.AsyncSolver().run(build(*harness.HYDRO[name][:2])))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rho", nargs="*", type=float, help="none: search")
    parser.add_argument("--cap", type=float, default=120, help="seconds for one run")
    parser.add_argument("--quick", action="store_true", help="5 stages and 5 dams, one run")
    options = parser.parse_args()
    name, repeats = ("hydro-16", 1) if options.quick else ("hydro-32", 5)
    harness.header(name, "time", "passes", "error", "best mpi-sppy / this")

    def show(label: str, timing: Timing, ratio: float | str) -> None:
        row(label, timing, *(timing.facts.get(fact, "-") for fact in ("passes", "error")), ratio)

    times, right = [], True
    for rho in [RHO[name]] if options.rho is None else options.rho or RHOS:
        theirs = mpisppy(name, rho, options.cap)
        show(f"mpi-sppy, rho {rho:g}", theirs, "-")
        times += [theirs.seconds] * theirs.counts
    for label, builder in ("Problem", "hydro"), ("from_parameters", "hydro_from_parameters"):
        limits = {"known": harness.optimum(name), "cap": options.cap, "repeats": repeats}
        ours = harness.measure(rph_job, name, builder, **limits)
        show(f"rph, {label}", ours, min(times) / ours.seconds if times and ours.counts else "-")
        right &= ours.counts
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
