"""The planners' models of the benchmarks."""

import importlib
import sys
from pathlib import Path
from unittest import mock

# Not for good, since some benchmarks have the names of folders here.
with mock.patch.object(sys, "path", [str(Path(__file__).parents[1] / "benches"), *sys.path]):
    PLANNING = vars(importlib.import_module("planning_cases"))
    grid = importlib.import_module("energy_cases").grid
    stagewise = importlib.import_module("stagewise_cases")
    textbook = importlib.import_module("textbook_sddp")
BRAZIL, CASES = PLANNING["BRAZIL"], PLANNING["CASES"]
