"""Small stage-wise models that several test files use."""

import cvxpy as cp
import numpy as np

import rph


def one_state(graph, stage, initial=0.0, bounds=None):
    """`stage(node, before, after)` gives the objective, the constraints, and more of a `Stage`."""

    def build(node):
        before, after = cp.Variable(), cp.Variable(bounds=bounds)
        objective, rules, *rest = stage(node, before, after)
        return rph.Stage(cp.Problem(objective, rules), {"x": (before, after)}, *rest)

    return rph.StagewiseProblem(graph, build, initial={"x": initial})


def reservoir(stages=3, graph=None, inflows=(0, 50, 100), initial=200.0, fuel=50.0):
    """The first example of SDDP.jl's manual. Fuel costs 50, 100, 150, 50 and so on."""

    def build(node):
        before, level = cp.Variable(), cp.Variable(bounds=[0, 200])
        hydro, thermal = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        inflow, supply = cp.Parameter(name="inflow", nonneg=True), hydro + thermal >= 150
        cost = fuel * (1 + node.stage % 3) * thermal
        return rph.Stage(
            cp.Problem(cp.Minimize(cost), [supply, level <= before + inflow - hydro]),
            states={"level": (before, level)},
            outcomes={inflow: np.array(inflows) * (1 + node.markov_state)},
            decisions={"hydro": hydro, "thermal": thermal},
            duals={"supply": supply},
        )

    graph = graph or rph.PolicyGraph.linear(stages)
    return rph.StagewiseProblem(graph, build, initial={"level": initial})


def by_grid(stages, inflows=(0, 50, 100), measure=np.mean):
    """`reservoir`'s costs to go before each stage, at the levels 0, 50, ..., 200. Its data are
    multiples of 50, and so is an optimal policy's every level."""
    levels, values = np.arange(0, 201, 50), [np.zeros(5)]
    for stage in reversed(range(stages)):

        def best(water, price=50 * (1 + stage % 3)):
            kept = levels[levels <= water]
            return min(price * np.maximum(150 - water + kept, 0) + values[0][: len(kept)])

        values.insert(0, np.array([measure([best(x + w) for w in inflows]) for x in levels]))
    return values
