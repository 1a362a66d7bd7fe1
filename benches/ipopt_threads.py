"""IPOPT's throughput in several worker processes, as a ratio to one.

python benches/ipopt_threads.py [--threads 2] [--quick]
"""

import argparse
import statistics
import sys
from importlib.util import find_spec
from pathlib import Path

import rph

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from reservoir_ipopt import reservoir

WARM_UP = 4
"""Passes left out, in which the workers start and differentiate their scenarios."""


def throughput(solver: type, problem: rph.Problem, threads: int, passes: int) -> float:
    """Steps a second. The tolerance is out of reach, so that every run takes all its passes."""
    run = solver(oracle="ipopt", threads=threads, tol=1e-9, max_passes=passes, seed=0).run(problem)
    first, last = run.history[WARM_UP - 1], run.history[-1]
    return (last.solves - first.solves) / (last.seconds - first.seconds)


def main() -> None:
    if find_spec("cyipopt") is None:
        return print("Left out, since IPOPT is not installed.")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="one short run of each")
    arguments = parser.parse_args()
    stages, passes, repeats = (4, 10, 1) if arguments.quick else (6, 20, 3)
    problem, many = reservoir(stages), arguments.threads
    print(f"{len(problem.tree)} scenarios; steps a second with 1 and {many} threads")
    for solver in (rph.PHSolver, rph.ParallelSolver, rph.AsyncSolver):
        pairs = [
            [throughput(solver, problem, n, passes) for n in (1, many)] for _ in range(repeats)
        ]
        one, more = map(statistics.median, zip(*pairs, strict=True))
        ratio = statistics.median(after / before for before, after in pairs)
        print(f"{solver.__name__:15} {one:7.1f} {more:7.1f}  ratio {ratio:.2f}")


if __name__ == "__main__":
    main()
