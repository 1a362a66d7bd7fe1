"""rph's simplex method against HiGHS's, on the linear programs of a run's scenarios.

Both solve each scenario alone, as a first pass does, from the basis of one that is solved. Times
are CPU times. HiGHS's include only its own `run`, and rph's also the scaling, the loading and the
check of each answer.
"""

import argparse
import statistics
import sys
import time
from typing import Any

import harness
import highspy
import numpy as np

from rph import _core
from rph._backends.highs import load
from rph._program.family import Family
from rph._program.flat import FlatProgram

INSTANCES = ["storm-1000", "rand0-2000", "cargo-4096", "pltexp-5-6", "ssn-1000", "saphir-50"]


def by_rph(family: Family) -> tuple[float, np.ndarray]:
    """The time, and each scenario's cost."""
    stop, count, questions = _core.Stop(), len(family.scenarios), {}
    # In the first pass's order: a scenario starts from a multiple of twice its lowest bit.
    for scenario in sorted(range(count), key=lambda s: -(s & -s) if s else -2 * count):
        stride = 2 * (scenario & -scenario) or -1
        question = [scenario, 0, 1, 1e-8, 1, stride, 0, 0, 0, 0, 0]
        questions[scenario] = _core.Calls(np.array(question, dtype=float))
    started, native = time.thread_time(), _core.Native([family], 1, True)
    for calls in questions.values():
        native.solve(0, calls, stop)
    seconds = time.thread_time() - started
    answers = np.array([questions[scenario].answers()[:2] for scenario in range(count)])
    return seconds, np.where(answers[:, 0] == 0, answers[:, 1], np.inf)


def by_highs(family: Family) -> tuple[float, np.ndarray]:
    solver: Any = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", 1)
    seconds, costs, basis = 0.0, [], None
    for member in range(len(family.scenarios)):
        load(solver, FlatProgram.of(family.structure, family.numbers(member)))
        if basis:
            solver.setBasis(basis)
        started = time.thread_time()
        solver.run()
        seconds += time.thread_time() - started
        is_solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        costs.append(solver.getObjectiveValue() if is_solved else np.inf)
        basis = solver.getBasis() if is_solved else basis
    return seconds, np.array(costs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", nargs="+", metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="one small instance")
    options = parser.parse_args()
    names = harness.available(options.instances or (["storm-8"] if options.quick else INSTANCES))
    if not names:
        return 0
    harness.header(
        "instance", "rph µs", "HiGHS µs", "HiGHS / rph", "costs differ by", "HiGHS failed on"
    )
    ratios, right = [], True
    for name in names:
        family = harness.load(name)._compiled.families[0].select(np.arange(200))
        (ours, costs), (theirs, known) = by_rph(family), by_highs(family)
        ratios.append(theirs / ours)
        compared = np.isfinite(known)
        off = float(np.max(abs(costs - known)[compared] / (1 + abs(known[compared]))))
        times = 1e6 * ours / len(costs), 1e6 * theirs / len(costs)
        harness.row(name, *times, ratios[-1], off, int((~compared).sum()))
        right &= off < 1e-6
    print(f"\nGeometric mean: {harness.figure(statistics.geometric_mean(ratios))}.")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
