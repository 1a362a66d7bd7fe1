"""The optimum of a problem's extensive form, written out in CVXPY from the user's own models."""

import cvxpy as cp
import numpy as np


def solved(objective, constraints):
    """By SciPy's HiGHS or by Clarabel, far more exactly than any test asks of rph."""
    whole = cp.Problem(objective, constraints)
    if whole.is_lp():
        whole.solve(cp.SCIPY, scipy_options={"method": "highs", "mip_rel_gap": 0})
    else:
        whole.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert whole.status == cp.OPTIMAL
    return whole.value


def optimum_of(problem):
    """rph only hands back the models, values and risk measure that it was given."""
    compiled, tree = problem._compiled, problem.tree
    costs, constraints, decided = [], [], {}
    for scenario in range(len(tree)):
        written, values = compiled.front_end.written(scenario)
        model = written.model
        new = {id(own): cp.Constant(values[own.id]) for own in model.parameters()}
        new |= {id(own): cp.Variable(own.shape, **own.attributes) for own in model.variables()}
        sign = -1 if isinstance(model.objective, cp.Maximize) else 1
        costs.append(sign * cp.sum(model.objective.expr.tree_copy(new)))
        constraints += [
            type(own)(*(side.tree_copy(new) for side in own.args)) for own in model.constraints
        ]
        for node, stage in zip(tree._nodes[scenario], written.stages, strict=True):
            for name, listed in stage.items():
                own = listed.tree_copy(new)
                if (first := decided.setdefault((node, name), own)) is not own:
                    constraints.append(own == first)
    cost = tree.probabilities @ (costs := cp.hstack(costs))
    if compiled.risk:
        risk, threshold, excess = compiled.risk.measure, cp.Variable(), cp.Variable(len(tree))
        constraints += [excess >= costs - threshold, excess >= np.zeros(len(tree))]
        tail = threshold + tree.probabilities @ excess / (1 - risk.level)
        cost = (1 - risk.weight) * cost + risk.weight * tail
    return sign * solved(cp.Minimize(cost), constraints)
