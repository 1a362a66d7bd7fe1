"""Building and compiling through `rph.Problem(tree, build)`, against the time spent in `build`.

The whole should take at most three times the CPU time of `build`. "Alone" is the same ratio when
each scenario is compiled by itself, measured on a tenth of the scenarios.
"""

import argparse
import sys
import time
from unittest import mock

import harness
import numpy as np
from harness import row

import rph
from rph._frontends.cvxpy.backlog import Backlog

sys.path.insert(0, str(harness.ROOT / "tests"))
from trades import TRADES, builder

QUICK = ["newsvendor", "inventory", "portfolio"]
FACTOR = 3


def timed(name: str, scenarios: int) -> tuple[float, float]:
    """Milliseconds a scenario: in `build`, and in all."""
    inner, seconds = builder(TRADES[name]), []

    def build(scenario: rph.Scenario) -> rph.Subproblem:
        started = time.process_time()
        subproblem = inner(scenario)
        seconds.append(time.process_time() - started)
        return subproblem

    problem = rph.Problem(rph.ScenarioTree.from_branching([scenarios]), build)
    started = time.process_time()
    problem._compiled.classify(lambda: False)
    return 1e3 * float(np.mean(seconds)), 1e3 * (time.process_time() - started) / scenarios


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"from {', '.join(TRADES)}")
    parser.add_argument("--quick", action="store_true", help="three models")
    parser.add_argument("--scenarios", type=int, default=500)
    options = parser.parse_args()
    harness.header("model", "build, ms", "in all, ms", "ratio", "alone", f"within {FACTOR}")
    for name in options.names or (QUICK if options.quick else TRADES):
        timed(name, 8)  # CVXPY imports some modules late.
        building, whole = timed(name, options.scenarios)
        with mock.patch.object(Backlog, "candidate", return_value=None):
            alone = timed(name, options.scenarios // 10 + 1)[1]
        kept = "yes" if whole <= FACTOR * building else "NO"
        row(name, building, whole, whole / building, alone / building, kept)
    return 0


if __name__ == "__main__":
    sys.exit(main())
