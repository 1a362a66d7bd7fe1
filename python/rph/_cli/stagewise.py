"""`rph solve` on a stage-wise problem."""

import argparse
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import rph
from rph._cli.printing import print_json
from rph._policy.simulation import StagewiseSimulation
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
    if arguments.cvar is not None:
        raise rph.ModelError(
            "--cvar is of the total cost, which SDDP does not solve; choose a --method that lists "
            "a tree, such as extensive, or in Python give the problem rph.Nested(rph.CVaR(...))"
        )
    policy = solve(problem)
    is_done = policy.status in ("optimal", "converged")
    try:
        if arguments.plot:
            write_plot(policy, arguments.plot, arguments.plot_variable)
    except rph.ModelError as error:
        print(f"rph: error: {error}", file=sys.stderr)
        is_done = False
    simulation = _validated(arguments, problem, policy)
    if arguments.json:
        report = {name: getattr(policy, name) for name in (*_FACTS, "method", "stats")}
        print_json(report | ({"validation": _figures(simulation)} if simulation else {}))
    else:
        print(policy)
        if simulation:
            print(f"\nvalidation: {simulation}{_without_discount(simulation)}")
    return 0 if is_done else 1


def _validated(
    arguments: argparse.Namespace, problem: rph.StagewiseProblem, policy: rph.Policy
) -> Any:
    """The simulation of the file's scenarios, or None. Its failure must not cost the policy."""
    if problem._validation is None or policy._cuts is None:
        return None
    try:
        return rph.simulate(problem, policy, "validation", threads=arguments.threads)
    except (rph.ModelError, rph.SolveError, KeyboardInterrupt) as error:
        if not arguments.quiet:
            print(f"rph: note: no validation: {str(error) or 'interrupted'}", file=sys.stderr)
        return None


def _figures(simulation: StagewiseSimulation) -> dict[str, Any]:
    """Scenarios that were drawn to end at random have the discount in their lengths already."""
    plain = simulation._tree.probabilities @ np.nansum(simulation._stage_costs, axis=1)
    return {
        "scenarios": len(simulation.feasible),
        "infeasible": int((~simulation.feasible).sum()),
        "objective": simulation.objective,
        "error": simulation.error,
        "undiscounted": float(plain) if simulation.feasible.all() else simulation.objective,
    }


def _without_discount(simulation: StagewiseSimulation) -> str:
    plain = _figures(simulation)["undiscounted"]
    is_same = math.isclose(plain, simulation.objective, rel_tol=1e-8)
    return "" if is_same else f", or {plain:.8g} without the discount"
