"""The planners' models of the benchmarks."""

import runpy
from pathlib import Path

PLANNING = runpy.run_path(str(Path(__file__).parents[1] / "benches" / "planning_cases.py"))
BRAZIL, CASES = PLANNING["BRAZIL"], PLANNING["CASES"]
