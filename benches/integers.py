"""Integer problems: the asynchronous solver beside HiGHS on the extensive form, in one run.

python benches/integers.py [--quick] [--threads N] [--tol X] [NAME ...]
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import rph

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "examples")]


def problems(quick: bool) -> dict[str, Callable[[], rph.Problem]]:
    import instances
    from facility_location import facility_location
    from hydro import hydro_from_parameters

    made = {
        "facilities": partial(facility_location, scenarios=5 if quick else 100),
        "hydro-whole": partial(hydro_from_parameters, *((4, 3) if quick else (6, 20)), whole=True),
    }
    public = [] if quick or not instances.FOLDER.is_dir() else instances.rows("integer")
    return {name: partial(instances.load, name) for name in public} | made


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--quick", action="store_true", help="tiny problems, to try the script")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--max-time", type=float, default=300)
    given = parser.parse_args()
    options = {"threads": given.threads, "tol": given.tol, "max_time": given.max_time}
    known = problems(given.quick)
    if unknown := set(given.names) - set(known):
        parser.error(f"no problem is called {min(unknown)}; the choices are {', '.join(known)}")

    print("| problem | solver | status | objective | gap | seconds | CPU s | time / HiGHS |")
    print("| --- " * 8 + "|")
    for name in given.names or known:
        problem, peer = known[name](), None
        # Compiling and importing are charged to neither.
        problem._classify(lambda: False)
        rph.AsyncSolver(max_time=0.2, progress=False).run(problem)
        for solver in (rph.ExtensiveSolver, rph.AsyncSolver):
            began = time.process_time()
            result = solver(progress=False, **options).run(problem)
            peer = peer or result.seconds
            print(
                f"| {name} | {solver.__name__} | {result.status} | {result.objective:.7g} "
                f"| {result.gap:.1e} | {result.seconds:.1f} | {time.process_time() - began:.1f} "
                f"| {result.seconds / peer:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
