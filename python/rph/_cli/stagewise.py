"""`rph solve` on a stage-wise problem."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import rph
from rph._cli.printing import print_json
from rph._report.plot import write_plot

_FACTS = "status", "message", "objective", "error", "bound", "gap", "passes", "solves", "seconds"


def run(
    arguments: argparse.Namespace, problem: rph.StagewiseProblem, solve: Callable[[Any], Any]
) -> int:
    if arguments.output or arguments.duals:
        raise rph.ModelError(
            "--output and --duals list a tree, and SDDP has none; keep its policy with "
            "--checkpoint FILE, which rph.Policy.load reads"
        )
    policy = solve(problem)
    is_done = policy.status in ("optimal", "converged")
    try:
        if arguments.plot:
            write_plot(policy, arguments.plot, arguments.plot_variable)
    except rph.ModelError as error:
        print(f"rph: error: {error}", file=sys.stderr)
        is_done = False
    if arguments.json:
        print_json({name: getattr(policy, name) for name in (*_FACTS, "method", "stats")})
    else:
        print(policy)
    return 0 if is_done else 1
