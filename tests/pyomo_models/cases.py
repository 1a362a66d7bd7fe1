"""Pyomo models, and their extensive forms by Pyomo's NL writer and SCIP."""

import io
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from readers import scip_optimum

import rph

TREE = rph.ScenarioTree.from_outcomes(
    [[4.0], [1.0, 7.0], [0.0, 3.0, 8.0]], [None, [0.6, 0.4], None]
)
DAMS, PRICES = ["upper lake", "lower"], [5, 9, 7]


def valley(inflows, sense=pyo.minimize, quadratic=False, integer=False):
    """Blocks, a mutable parameter, a fixed variable, a range, and parts that are deactivated."""
    m = pyo.ConcreteModel()
    m.T, m.D = pyo.RangeSet(0, 2), pyo.Set(initialize=DAMS)
    m.inflow = pyo.Param(m.T, initialize=dict(enumerate(map(float, inflows))), mutable=True)
    m.level = pyo.Var(m.T, m.D, bounds=(0, 6))
    m.efficiency = pyo.Var(m.D, initialize=0.9)
    m.efficiency["lower"].fix(0.8)
    m.period = pyo.Block(m.T)
    for t, b in m.period.items():
        b.release = pyo.Var(m.D, within=pyo.NonNegativeReals)
        b.gas = pyo.Var(within=pyo.NonNegativeIntegers if integer else pyo.NonNegativeReals)
        b.spill = pyo.Var(m.D, within=pyo.NonNegativeReals)
        power = b.release["upper lake"] + m.efficiency["lower"] * b.release["lower"]
        b.demand = pyo.Constraint(expr=power + b.gas >= 10.3 + t)
        b.river = pyo.Constraint(expr=(0.5, sum(b.release.values()), 11))

    @m.Constraint(m.T, m.D)
    def water(m, t, d):
        out = m.period[t].release[d] + m.period[t].spill[d]
        return m.level[t, d] - (m.level[t - 1, d] if t else 2) + out == m.inflow[t]

    m.never = pyo.Constraint(expr=m.level[0, "lower"] >= 99)
    m.never.deactivate()
    m.draft = pyo.Block()
    m.draft.x = pyo.Var(within=pyo.Binary)
    m.draft.rule = pyo.Constraint(expr=pyo.exp(m.draft.x) <= -1)
    m.draft.deactivate()
    m.fuel = pyo.Expression(expr=sum(PRICES[t] * b.gas for t, b in m.period.items()) + 11)
    squares = sum((b.gas - 0.5 * b.release["lower"]) ** 2 for b in m.period.values())
    m.cost = pyo.Objective(expr=int(sense) * (m.fuel + quadratic * 0.3 * squares), sense=sense)
    return m


def stages_of(m):
    return [
        {"level": m.level[t, :], "release": b.release, "gas": b.gas} for t, b in m.period.items()
    ]


def valley_problem(tree=TREE, **options):
    def build(scenario):
        return rph.Subproblem(m := valley(scenario.data, **options), stages_of(m))

    return rph.Problem(tree, build)


def valley_creator(name, **options):
    """For `from_mpisppy`, with stand-ins for mpi-sppy's nodes."""
    scenario = TREE[int(name)]
    m, branch = valley(scenario.data, **options), scenario.path[0]
    m._mpisppy_probability = scenario.probability
    m._mpisppy_node_list = [
        node("ROOT", [*m.period[0].release.values(), *m.level[0, :]]),
        node(f"ROOT_{branch}", [*m.period[1].release.values(), *m.level[1, :], m.period[1].gas]),
    ]
    return m


def node(name, variables, **more):
    return SimpleNamespace(name=name, nonant_vardata_list=variables, **more)


def solved_by_scip(model, folder):
    model.write(str(folder / "form.nl"))
    return scip_optimum(folder / "form.nl")


def valley_optimum(folder, risk=None, **options):
    whole, sense = pyo.ConcreteModel(), options.get("sense", pyo.minimize)
    whole.ties, costs, firsts = pyo.ConstraintList(), [], {}
    for scenario in TREE:
        whole.add_component(f"s{scenario.index}", m := valley(scenario.data, **options))
        m.cost.deactivate()
        costs.append(int(sense) * m.cost.expr)
        for t, b in m.period.items():
            own = [*m.level[t, :], *b.release.values(), b.gas]
            for x, y in zip(own, firsts.setdefault(scenario.path[:t], own), strict=True):
                if x is not y:
                    whole.ties.add(x == y)
    total = np.dot(TREE.probabilities, np.array(costs, dtype=object))
    if risk:
        whole.t, whole.e = pyo.Var(), pyo.Var(range(len(TREE)), within=pyo.NonNegativeReals)
        for s, cost in enumerate(costs):
            whole.ties.add(cost - whole.t - whole.e[s] <= 0)
        tail = sum(p * whole.e[s] for s, p in enumerate(TREE.probabilities)) / (1 - risk.level)
        total = (1 - risk.weight) * total + risk.weight * (whole.t + tail)
    whole.cost = pyo.Objective(expr=total)
    return int(sense) * solved_by_scip(whole, folder)


def snapshot(model):
    model.pprint(text := io.StringIO())
    return text.getvalue(), sorted(vars(model))


def solved_by(method, problem):
    if method == "extensive":
        return rph.ExtensiveSolver().run(problem)
    solver = rph.BendersSolver if method == "benders" else rph.PHSolver
    return solver(threads=1, max_passes=300).run(problem)
