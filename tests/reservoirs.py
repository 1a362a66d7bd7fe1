"""Two dams and a gas plant on any tree, and the same problem as one CVXPY program."""

import pickle

import cvxpy as cp
import numpy as np

import rph

UNEVEN = rph.ScenarioTree.from_partitions(
    [
        [range(7)],
        [[0, 1, 2, 3], [4], [5, 6]],
        [[0, 1], [2], [3], [4], [5, 6]],
        [[s] for s in range(7)],
    ],
    probabilities=[0.1, 0.2, 0.05, 0.15, 0.3, 0.12, 0.08],
)
DEMAND = np.array([61.0, 83.0, 97.0, 74.0])


def inflows(tree, seed=0):
    """Scenarios by stages by dams, with one draw a node."""
    draws = np.random.default_rng(seed).uniform(3, 38, (tree._nodes.max() + 1, 2))
    draws[0] = 17, 11
    return draws[tree._nodes]


def dams(inflow, demand=DEMAND, kind="linear", maximize=False):
    """The cost or profit, the constraints, the stages, and the constraints that have names."""
    level, release = cp.Variable((4, 2), nonneg=True), cp.Variable((4, 2), nonneg=True)
    spill, gas = cp.Variable((4, 2), nonneg=True), cp.Variable(4, bounds=[0, 31.3])
    bought = cp.Variable(4, nonneg=True, integer=kind == "integer")
    before = cp.vstack([np.array([[33.0, 24.0]]), level[:-1]])
    named = {
        "water": level == before + inflow - release - spill,
        "power": release @ np.array([1.0, 0.83]) + gas + bought >= demand,
        "full": level <= np.array([[47.0, 35.5]]),
        "end": cp.sum(level[-1]) >= 13.7,
    }
    cost = np.array([30, 41, 37, 45]) @ gas + np.array([150, 170, 163, 181]) @ bought
    cost += cp.sum(release @ np.array([1.1, 1.7])) + 0.01 * cp.sum(spill) - 2 * level[-1, 0]
    if kind == "quadratic":
        cost += 0.6 * cp.sum_squares(gas) + 0.02 * cp.sum_squares(release)
    if kind == "conic":
        named["turbines"] = cp.norm(release, axis=1) <= 41
    stages = [
        {"level": level[t], "release": release[t], "gas": gas[t], "bought": bought[t]}
        for t in range(4)
    ]
    return 9000 - cost if maximize else cost, list(named.values()), stages, named


def subproblem(inflow, maximize=False, **options):
    objective, rules, stages, named = dams(inflow, maximize=maximize, **options)
    sense = cp.Maximize if maximize else cp.Minimize
    return rph.Subproblem(cp.Problem(sense(objective), rules), stages, duals=named)


def problem(tree=UNEVEN, data=None, way="parameters", **options):
    data = inflows(tree) if data is None else data
    if way == "build":
        return rph.Problem(tree, lambda scenario: subproblem(data[scenario.index], **options))
    inflow = cp.Parameter((4, 2))
    return rph.Problem.from_parameters(tree, subproblem(inflow, **options), {inflow: data})


KNOWN = {}


def reference(tree, data, risk=None, held=None, maximize=False, demands=None, **options):
    """The optimum, and by name the duals as scenarios by the constraint's shape."""
    given = tree._nodes, tree.probabilities, data, risk, held and held.x, maximize, demands, options
    if (key := pickle.dumps(given)) not in KNOWN:
        KNOWN[key] = _solved(tree, data, risk, held, maximize, demands, **options)
    return KNOWN[key]


def _solved(tree, data, risk, held, maximize, demands, **options):
    nodes, p, sign = tree._nodes, tree.probabilities, -1 if maximize else 1
    demands = [DEMAND] * len(tree) if demands is None else demands
    copies = [dams(*own, maximize=maximize, **options) for own in zip(data, demands, strict=True)]
    rules = [rule for copy in copies for rule in copy[1]]
    for s, t in np.ndindex(nodes.shape):
        own, first = copies[s][2][t], copies[np.argmax(nodes[:, t] == nodes[s, t])][2][t]
        rules += [own[name] == first[name] for name in own if own is not first]
        if held is not None and own is first:
            rules.append(own["bought"] == held.decision(t, s)["bought"])
    costs = sign * cp.hstack([copy[0] for copy in copies])
    total = p @ costs
    if risk:
        threshold = cp.Variable()
        tail = threshold + p @ cp.pos(costs - threshold) / (1 - risk.level)
        total = (1 - risk.weight) * total + risk.weight * tail
    whole = cp.Problem(cp.Maximize(-total) if maximize else cp.Minimize(total), rules)
    whole.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-11)
    duals = {}
    for name in copies[0][3]:
        own = np.array([copy[3][name].dual_value for copy in copies])
        duals[name] = np.empty_like(own)
        for s, *element in np.ndindex(own.shape):
            stage = element[0] if element else -1
            bundle = nodes[:, stage] == nodes[s, stage]
            duals[name][s, *element] = own[bundle, *element].sum() / p[bundle].sum()
    return whole.value, duals
