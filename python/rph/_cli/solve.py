"""Solve a problem in SMPS, StochOptFormat or MSPFormat, a PyPSA network, or a Python model."""

import argparse
import inspect
import logging
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from typing import Any

import rph
from rph._cli import files, stagewise
from rph._cli import problem as problem_arguments
from rph._cli.arguments import add_common, groups, number, whole
from rph._cli.printing import print_json
from rph._report.export import report
from rph._results.conflict import Conflict
from rph._results.summary import as_text
from rph._stats import log

_SOLVERS = {
    "extensive": "ExtensiveSolver",
    "ph": "PHSolver",
    "randomized": "RandomizedSolver",
    "parallel": "ParallelSolver",
    "async": "AsyncSolver",
    "benders": "BendersSolver",
    "sddp": "SDDPSolver",
}
_STAGEWISE = {"auto": None, "sddp": True}
"""The methods that take a stage-wise problem, and whether they take nothing else."""
# Each is a keyword of the solvers, and reaches them only if it is given.
_OPTIONS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "threads": ("N", whole(1), "workers (default: the cores available)"),
    "tol": ("X", number, "relative accuracy (default: 1e-4)"),
    "groups": ("N", groups, "subproblems to make of the scenarios; or auto (default), or none"),
    "max_time": ("S", number, "stop solving after this many seconds"),
    "max_passes": ("N", whole(0), "stop after this many passes over the scenarios"),
    "seed": ("N", whole(0), "for the sample (default: 0) and the solver's draws"),
    "checkpoint": ("FILE", str, "save to this file at intervals, and resume from it"),
    "oracle": (
        "NAME",
        str,
        "the subproblems' solver, or interior for the whole tree (default: auto)",
    ),
}
# A method that lacks one of these has nothing to do for it, so there is nothing to tell the user.
_HARMLESS = ("threads", "seed", "progress")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_common(parser, "a stem, folder, .smps file, .nc network or .py model")
    parser.add_argument("--quiet", action="store_true", help="show no progress and no notes")

    problem_arguments.add_arguments(parser)

    solver = parser.add_argument_group("solver")
    solver.add_argument(
        "--method", choices=["auto", *_SOLVERS], default="auto", help="default: auto"
    )
    for name, (metavar, convert, text) in _OPTIONS.items():
        solver.add_argument(_flag(name), metavar=metavar, type=convert, help=text)
    solver.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    files.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    files.check(arguments)
    with ExitStack() as stack:
        solve = _solver(arguments, stack)
        problem = problem_arguments.load(arguments, _STAGEWISE.get(arguments.method, False))
        if isinstance(problem, rph.StagewiseProblem):
            if arguments.method in _STAGEWISE:
                return stagewise.run(arguments, problem, solve)
            problem = problem.to_tree()
        files.check_variable(arguments, problem)
        result = solve(problem)
    # The files come first, so that they are written even if nobody reads standard output.
    written = files.write(arguments, result)
    if arguments.json:
        found = _conflict(arguments, problem, result)
        members = {} if found is None else {"conflict": list(map(asdict, found))}
        print_json(report(result) | members)
    else:
        print(as_text(result, all_of_them="--json"), flush=True)
        if (found := _conflict(arguments, problem, result)) is not None:
            print(f"\n{found}")
    return 0 if written and result.status in ("optimal", "converged") else 1


def _conflict(
    arguments: argparse.Namespace, problem: rph.Problem, result: rph.Result
) -> Conflict | None:
    """Neither a failure nor Ctrl-C may cost the result."""
    if result.status != "infeasible":
        return None
    try:
        if arguments.max_time is None:
            return rph.conflict(problem)
        return rph.conflict(problem, max_time=max(arguments.max_time - result.seconds, 0.0))
    except (rph.ModelError, rph.SolveError, KeyboardInterrupt) as error:
        if not arguments.quiet:
            print(
                f"rph: note: no conflict was found: {str(error) or 'interrupted'}", file=sys.stderr
            )
        return None


def _flag(option: str) -> str:
    return "--scheduler" if option == "client" else "--" + option.replace("_", "-")


def _solver(arguments: argparse.Namespace, stack: ExitStack) -> Callable[[Any], Any]:
    given = vars(arguments)
    options = {name: given[name] for name in _OPTIONS if given[name] is not None}
    if options.get("groups") == "none":
        options["groups"] = None
    if arguments.quiet:
        options["progress"] = False
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.ERROR)
    if arguments.scheduler is not None:
        options["client"] = arguments.scheduler
    solver = None if arguments.method == "auto" else getattr(rph, _SOLVERS[arguments.method])
    accepted = inspect.signature(solver).parameters if solver else options
    for name in [name for name in options if name not in accepted]:
        del options[name]
        if name not in _HARMLESS and not arguments.quiet:
            note = f"{_flag(name)} has no effect with --method {arguments.method}"
            print(f"rph: note: {note}", file=sys.stderr)
    if "client" in options:
        from rph._execution.dask.client import connect

        options["client"] = stack.enter_context(connect(arguments.scheduler))
    return solver(**options).run if solver else partial(rph.solve, **options)
