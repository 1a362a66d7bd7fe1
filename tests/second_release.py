"""The problems whose checkpoints and results lie in solvers/second_release.

With commit 52ac70c installed, running this file writes them again.
"""

from pathlib import Path

from first_release import PROBLEMS

import rph

FOLDER = Path(__file__).parent / "solvers" / "second_release"
RUNS = {
    "benders": ("shortage", rph.BendersSolver, {}),
    "benders_risk": ("risk", rph.BendersSolver, {}),
    "hedging": ("deviation", rph.PHSolver, {"groups": None, "max_passes": 2}),
    "hedging_groups": ("risk", rph.PHSolver, {"groups": 2}),
    "hedging_integer": ("integer", rph.PHSolver, {}),
    "extensive": ("shortage", rph.ExtensiveSolver, {}),
}

if __name__ == "__main__":
    for name, (problem, solver, options) in RUNS.items():
        (path := FOLDER / f"{name}.rph").unlink(missing_ok=True)
        if solver is rph.ExtensiveSolver:
            solver().run(PROBLEMS[problem]()).save(path)
        else:
            solver(checkpoint=path, **options).run(PROBLEMS[problem]())
        print(name, repr(rph.Result.load(path)))
