"""rph against an extensive form that CVXPY solves with Clarabel, on one random model.

Run as a script, it tries a range of seeds and prints each disagreement:

    python tests/differential/comparison.py 0 20000
"""

import gc
import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
from cvxpy.transforms import indicator
from random_models import COUNT, PROBABILITIES, Draw, dense

import rph

TOLERANCE = 1e-5
EXACTLY = {"tol_feas": 1e-10, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9}
"""With its defaults, Clarabel misses some optima by more than the tolerance."""


def reference(draw):
    """The optimum, or None if CVXPY fails on the model, is inexact, or contradicts itself."""
    cost = sum(p * version for p, version in zip(PROBABILITIES, draw.objective, strict=False))
    rules = [version for rule in draw.constraints for version in rule[:COUNT]]
    rules += [version == term[0] for term in draw.first for version in term[1:COUNT]]
    if any(map(is_miscompiled, [cost, *rules])):
        return None
    whole, optima = cp.Problem(draw.sense(cost), rules), []
    for choice in draw.choices:
        if choice is not None:
            draw.fixed.value = choice
        try:
            whole.solve("CLARABEL", ignore_dpp=True, **EXACTLY)
        except KeyboardInterrupt:
            raise
        except BaseException:  # Clarabel's panics are no `Exception`.
            return None
        # The first is the solver's value, and the second that of the expressions.
        if whole.status != "optimal" or not agree(whole.solution.opt_val, whole.value):
            return None
        optima.append(whole.solution.opt_val)
    return min(optima) if draw.sense is cp.Minimize else max(optima)


def is_miscompiled(node):
    """CVXPY reverses a `NonPos` inside an indicator."""
    if isinstance(node, indicator) and any(isinstance(rule, cp.NonPos) for rule in node.args):
        return True
    return any(map(is_miscompiled, getattr(node, "args", [])))


def agree(first, second):
    return bool(np.isclose(first, second, rtol=TOLERANCE, atol=TOLERANCE))


def problems(draw):
    """The model from a function of the scenario, and from parameters."""
    model = cp.Problem(draw.sense(draw.objective[-1]), [rule[-1] for rule in draw.constraints])
    stages = [{f"x{i}": t[-1] for i, t in enumerate(terms)} for terms in (draw.first, draw.last)]
    stages[0] |= {f"whole{i}": variable for i, variable in enumerate(draw.wholes)}
    subproblem = rph.Subproblem(model, stages)
    tree = rph.ScenarioTree.from_branching([COUNT], PROBABILITIES)

    def build(scenario):
        for parameter, values in draw.values.items():
            parameter.value = dense(values[scenario.index])
        return subproblem

    return {
        "build": lambda: rph.Problem(tree, build),
        "from_parameters": lambda: rph.Problem.from_parameters(tree, subproblem, draw.values),
    }


def compare(seed, solve=None):
    """The draw, whether CVXPY solves it, and a line for each way in which rph falls short."""
    solve = solve or rph.ExtensiveSolver(tol=TOLERANCE / 2, threads=1).run
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        draw = Draw(seed)
        right, faults = reference(draw), []
        for way, problem in problems(draw).items():
            try:
                result = solve(problem())
            except Exception as error:
                # Where CVXPY fails too, rph may refuse, but only in its own words.
                if right is not None or not isinstance(error, rph.ModelError | rph.SolveError):
                    faults.append(f"{way}: {type(error).__name__}: {str(error)[:160]}")
            else:
                if right is not None and not agree(result.objective, right):
                    faults.append(f"{way}: {result.status} {result.objective:.8g}, not {right:.8g}")
    return draw, right is not None, faults


if __name__ == "__main__":
    counts = Counter()
    gc.freeze()
    for seed in range(*map(int, sys.argv[1:])):
        _, solved, faults = compare(seed)
        counts.update(models=1, compared=solved, faulty=bool(faults))
        for fault in faults:
            print(f"seed {seed}, {fault}", flush=True)
    print(dict(counts))
    sys.exit(bool(counts["faulty"]))
