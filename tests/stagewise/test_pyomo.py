"""Pyomo models as stages."""

import io
import re
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from optional import require
from stage_models import by_grid, one_state

import rph
from rph import PolicyGraph

require("pyomo")
pyo = require("pyomo.environ")
LINE = PolicyGraph.linear(3)


def dam(sense=1):
    m = pyo.ConcreteModel()
    m.before, m.level = pyo.Var(), pyo.Var(bounds=(0, 200))
    m.hydro, m.thermal = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.inflow = pyo.Param(mutable=True, within=pyo.NonNegativeReals)
    m.fuel = pyo.Param(mutable=True, initialize=1)
    m.supply = pyo.Constraint(expr=m.hydro + m.thermal >= 150)
    m.water = pyo.Constraint(expr=m.level - m.before + m.hydro <= m.inflow)
    m.cost = pyo.Objective(expr=sense * m.fuel * m.thermal, sense=sense)
    return m


def reservoir(stages=3, model=dam, inflows=(0, 50, 100), change=lambda m: {}):
    def build(node):
        (m := model()).fuel = 50 * (1 + node.stage % 3)
        given = {"states": {"level": (m.before, m.level)}, "outcomes": {"inflow": inflows}}
        given |= {"decisions": {"hydro": m.hydro}, "duals": {"supply": m.supply, "water": m.water}}
        return rph.Stage(m, **given | ((node.stage == 2 and change(m)) or {}))

    return rph.StagewiseProblem(PolicyGraph.linear(stages), build, initial={"level": 200})


def test_one_model_serves_every_node_and_is_left_unchanged():
    def text(out):
        m.pprint(out)
        return out.getvalue()

    (m := dam()).fuel = 150
    before, problem = text(io.StringIO()), reservoir(6, lambda: m)
    assert rph.solve(problem, tol=1e-9).objective == pytest.approx(by_grid(6)[0][-1])
    assert text(io.StringIO()) == before


def test_an_affine_node_is_compiled_once_and_shares_its_structure(monkeypatch):
    from rph._frontends.pyomo.standard_form import StandardForm

    calls, compile_ = [], StandardForm._compile
    monkeypatch.setattr(StandardForm, "_compile", lambda *a: calls.append(a) or compile_(*a))
    stages = reservoir(5, inflows=range(50))._program().stages
    assert len(calls) == 5
    assert len({stage.family.structure for stage in stages}) == 1


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("is_active", [True, False])
def test_duals_have_the_signs_of_pyomos_suffix(sense, is_active):
    """No water is kept, so after the first stage it is worth the fuel that it saves."""

    def model():
        (m := dam(sense)).level.setub(0)
        return m

    problem = reservoir(3, model, [20], lambda m: {} if is_active else m.supply.deactivate())
    prices = sense * np.array([0, 100, 150 * is_active])
    for answer in rph.simulate(problem, rph.solve(problem), 1), rph.solve(problem.to_tree()):
        assert answer.dual("supply") == pytest.approx(prices, abs=1e-2)
        assert answer.dual("water") == pytest.approx(-prices, abs=1e-2)


# Each gives a cost and constraints, for either modelling language. They are written for a state
# that goes from x to y, a further variable z and the parameters p and q.
AFFINE = {
    "sides": lambda x, y, z, p, q: (3 * z + y, [y + z >= x + 2 * p - q / 4, z - p <= 9, z >= 0]),
    "costs": lambda x, y, z, p, q: ((p - 2) * y + q * (z + 1) - p, [y <= x + z, z >= 0]),
    "entries": lambda x, y, z, p, q: (z - y / 9, [p * x + (q - 1) * z + 2 * z >= y + 3, z >= 0]),
    "equation": lambda x, y, z, p, q: (z, [y - x == q - p + z / 2]),
    "hessian": lambda x, y, z, p, q: (p * (y - 3) ** 2 + (1 + q) * z**2, [y == x + z]),
    "cone": lambda x, y, z, p, q: (y - z, [(z - 2) ** 2 + (y - x) ** 2 + p * z <= 5 + q]),
    "far": lambda x, y, z, p, q: ((z - 1e3 - y) ** 2 + p * y - q * x + z / 9, []),
}
OTHERS = {
    "product": lambda x, y, z, p, q: (z, [z >= p * q - y, y <= x + 1]),
    "quotient": lambda x, y, z, p, q: (z, [z >= q - y / (1 + p), y <= x + 1]),
    "cubic": lambda x, y, z, p, q: (z, [z >= p * (p - 1) * (p - 3) + q - y]),
    "target": lambda x, y, z, p, q: ((y - p) ** 2 + (z - q) ** 2, [y == x + z]),
    "radius": lambda x, y, z, p, q: (y - z, [(1 + p) * z**2 + (y - x) ** 2 <= 1 + q]),
    "concave in part": lambda x, y, z, p, q: ((5 - p) * z**2 - q * y, [y == x + z]),
}
TABLE, CHANCES = np.array([[0.0, 1], [3, 0], [1, 4]]), [0.2, 0.3, 0.5]


def written(case, table=TABLE, chances=CHANCES, graph=LINE):
    def build(_):
        m = pyo.ConcreteModel()
        m.x, m.y, m.z = pyo.Var(), pyo.Var(bounds=(0, 5)), pyo.Var()
        m.p = pyo.Param([0, 1], mutable=True, initialize=7)
        cost, rules = case(m.x, m.y, m.z, m.p[0], m.p[1])
        m.cost = pyo.Objective(expr=cost)
        m.rules = pyo.Constraint(range(len(rules)), rule=lambda _, k: rules[k])
        return rph.Stage(m, {"x": (m.x, m.y)}, {m.p: table}, chances)

    return rph.StagewiseProblem(graph, build, initial={"x": 1})


def by_hand(case, table=TABLE, chances=CHANCES, stages=3):
    """The extensive form's optimum."""
    total, constraints, leaves = 0, [], [(cp.Constant(1.0), 1.0)]
    for _ in range(stages):
        parents, leaves = leaves, []
        for x, weight in parents:
            for (p, q), chance in zip(table, chances, strict=True):
                cost, rules = case(x, y := cp.Variable(bounds=[0, 5]), cp.Variable(), p, q)
                total, constraints = total + weight * chance * cost, constraints + rules
                leaves.append((y, weight * chance))
    return cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")


@pytest.mark.parametrize("name", AFFINE | OTHERS)
def test_parameters_anywhere(name):
    case = (AFFINE | OTHERS)[name]
    problem = written(case, graph=PolicyGraph.linear(2))
    result = rph.ExtensiveSolver(tol=1e-7).run(problem.to_tree())
    assert result.objective == pytest.approx(by_hand(case, stages=2), rel=1e-5)
    assert (problem._program().stages[0].slopes is not None) == (name in AFFINE)


@pytest.mark.parametrize("name", ["sides", "costs", "entries", "equation"])
def test_outcomes_off_the_table(name):
    """The table's only row makes terms vanish."""
    problem, seen = written(AFFINE[name], [[0, 1]], None, PolicyGraph.linear(1)), [2.5, 0.25]
    simulation = rph.simulate(problem, rph.solve(problem), {"p": [[seen]]})
    assert simulation.objective == pytest.approx(by_hand(AFFINE[name], [seen], [1], 1), rel=1e-6)


def test_a_factor_of_a_square_keeps_its_sign():
    with pytest.raises(rph.ModelError, match="sign"):
        written(AFFINE["hessian"])._program().stages[0].numbers(np.array([[-1.0, 0]]))
    with pytest.raises(rph.ModelError, match="outcome 1: the objective 'cost' has quadratic"):
        written(AFFINE["hessian"], [[9, 9], [-1, 0]], None).to_tree()


@pytest.mark.parametrize(
    "term",
    [
        lambda p: p * (p - 1) * (p - 3),
        lambda p: abs(p),
        lambda p: pyo.exp(p),
        lambda p: 2**p,
        lambda p: pyo.Expr_if(p <= 9, p, 0),
    ],
)
def test_a_model_that_is_not_affine_takes_only_its_table(term):
    problem = written(lambda x, y, z, p, q: (z, [z >= term(p) + q]))
    policy = rph.solve(problem)
    assert policy.objective == pytest.approx(
        3 * np.dot(CHANCES, [pyo.value(term(p)) + q for p, q in TABLE])
    )
    with pytest.raises(rph.ModelError, match="not affine"):
        policy.decide(0, {"x": 0}, {"p": [2, 2]})


@pytest.mark.parametrize("domain", ["Reals", "NonNegativeReals", "UnitInterval"])
@pytest.mark.parametrize("seen", [-0.5, 0.25, 3])
def test_a_parameter_in_the_bounds_of_a_variable_with_a_domain(domain, seen):
    def build(_):
        m = pyo.ConcreteModel()
        m.p = pyo.Param(mutable=True)
        m.low = pyo.Var(within=getattr(pyo, domain), bounds=(m.p / 4, None))
        m.high = pyo.Var(within=getattr(pyo, domain), bounds=(None, m.p + 0.6))
        m.cost = pyo.Objective(expr=m.low - m.high)
        return rph.Stage(m, {}, {"p": [0.1, 2]}, decisions={"x": [m.low, m.high], "again": m.high})

    decided = rph.solve(rph.StagewiseProblem(LINE, build, initial={})).decide(0, {}, {"p": seen})
    wanted = np.clip([seen / 4, seen + 0.6], *getattr(pyo, domain).bounds())
    assert [*decided["x"], decided["again"]] == pytest.approx(wanted[[0, 1, 1]])


def test_integers():
    def whole(is_fixed):
        def change(m):
            m.units = pyo.Var(within=pyo.NonNegativeIntegers)
            m.lumps = pyo.Constraint(expr=m.thermal == 80 * m.units)
            m.hydro.setub(100)
            if is_fixed:
                m.units.fix(2)

        return reservoir(inflows=[0], change=change)

    # The last stage needs 50 of thermal power, and so takes 80.
    assert rph.solve(whole(False).to_tree()).objective == pytest.approx(
        150 * 50 + 20 * 100 + 80 * 150
    )
    assert rph.solve(whole(True)).objective == pytest.approx(100 * 50 + 160 * 150)


def test_pyomo_and_cvxpy_stages_in_one_problem():
    other = one_state(LINE, lambda _, x, y: (cp.Minimize(y), [y >= 2 * x]))._build
    own = written(lambda x, y, z, p, q: (y, [y >= x + p]), [[0.5, 0]], None)._build
    problem = rph.StagewiseProblem(
        LINE, lambda n: (other if n.stage == 1 else own)(n), initial={"x": 1}
    )
    assert rph.solve(problem).objective == pytest.approx(1.5 + 3 + 3.5)


WORTH = {"west": 1.0, "east": 10.0, "north": 100.0}


def lakes(table, initial=0, sets=lambda stage: (list(WORTH),) * 2):
    """Each lake gathers its rain, and costs its worth times its level."""

    def build(node):
        m, (incoming, outgoing) = pyo.ConcreteModel(), sets(node.stage)
        m.before, m.level = pyo.Var(incoming), pyo.Var(outgoing)
        m.rain = pyo.Param(outgoing, mutable=True, initialize=0)
        m.fill = pyo.Constraint(outgoing, rule=lambda m, k: m.level[k] - m.before[k] == m.rain[k])
        m.cost = pyo.Objective(expr=sum(WORTH[k] * m.level[k] for k in WORTH))
        named = {"decisions": {"was": m.before[:]}, "duals": {"fill": m.fill}}
        return rph.Stage(m, {"level": (m.before, m.level)}, {m.rain: table}, **named)

    return rph.StagewiseProblem(LINE, build, initial={"level": initial})


RAIN = {"north": [1, 3], "west": [5, 7], "east": [3, 5]}
START = {"east": 2, "north": 3, "west": 1}


def turning(stage):
    return np.roll(list(WORTH), stage + 1).tolist(), np.roll(list(WORTH), stage).tolist()


def test_indices_are_matched_between_the_sides_and_between_the_nodes():
    policy = rph.solve(problem := lakes(RAIN, START, turning))
    assert policy.objective == pytest.approx(3 * 321 + 6 * 246)
    simulation = rph.simulate(problem, policy, {"rain": [[START] * 3]})
    np.testing.assert_allclose(simulation.path("level", 0), np.kron([2, 3, 4], [1, 2, 3]))
    np.testing.assert_allclose(simulation.dual("fill"), np.outer([3, 2, 1], [1, 10, 100]))
    assert simulation.decision(2)["was"] == pytest.approx([9, 3, 6])


def test_the_forms_of_a_table():
    pd = require("pandas")
    frame = pd.DataFrame(RAIN)
    tables = frame, frame.T, frame.stack(), frame.stack().to_frame(), frame.to_dict("records")
    for table in *tables, frame.to_dict("index"), frame[list(WORTH)].to_numpy():
        assert rph.solve(lakes(table, pd.Series(START))).objective == pytest.approx(
            3 * 321 + 6 * 246
        )
    real = pd.concat({stage: frame for stage in range(3)}, axis=1)
    simulation = rph.simulate(problem := lakes(RAIN), rph.solve(problem), {"rain": real})
    assert simulation.scenario_costs == pytest.approx([6 * 135, 6 * 357])


def test_a_set_without_an_order():
    def unordered(_):
        return set(WORTH), set(WORTH)

    policy = rph.solve(problem := lakes(RAIN, START, unordered))
    assert policy.value(1, {"level": 0})[1]["level"] == pytest.approx([10, 100, 1])
    for mistaken in lakes([[1, 2, 3]], START, unordered), lakes(RAIN, [1, 2, 3], unordered):
        with pytest.raises(rph.ModelError, match="has no order"):
            mistaken.to_tree()
    with pytest.raises(rph.ModelError, match="has no order"):
        rph.simulate(problem, policy, {"rain": np.ones((1, 3, 3))})


@pytest.mark.parametrize("kind", [list, set])
def test_decide_matches_labels_also_after_loading(kind, tmp_path):
    pd = require("pandas")
    trained = rph.solve(lakes(RAIN, sets=lambda _: (kind(WORTH),) * 2))
    trained.save(tmp_path / "policy.rph")
    wanted = np.array([START[lake] for lake in (sorted(WORTH) if kind is set else WORTH)])
    for policy in trained, rph.Policy.load(tmp_path / "policy.rph"):
        decided = policy.decide(0, {"level": pd.Series(START)}, {"rain": START})
        assert policy.decide(1, decided, {"rain": START})["level"] == pytest.approx(3 * wanted)
        with pytest.raises(rph.ModelError, match="'south', which is no index"):
            policy.value(0, {"level": pd.Series(1, ["west", "east", "south"])})
        if kind is set:
            with pytest.raises(rph.ModelError, match="has no order"):
                policy.decide(0, decided, {"rain": wanted})


def test_slices_and_lists_that_overlap():
    def build(_):
        m = pyo.ConcreteModel()
        m.x, m.kept = pyo.Var(range(3), ["b", "a"]), pyo.Var()
        m.p = pyo.Param(["a", "b"], mutable=True)
        m.new = pyo.Constraint(["a", "b"], rule=lambda m, k: m.x[2, k] == m.p[k])
        m.cost = pyo.Objective(expr=m.x[0, "a"] + 10 * m.x[0, "b"] + m.kept)
        lags = [m.x[0, :], m.x[1, :]], [m.x[1, :], m.x[2, :]]
        return rph.Stage(m, {"lags": lags, "kept": (m.kept, m.kept)}, {"p[a]": [5], "p[b]": [6]})

    initial = {"lags": [{"a": 1, "b": 2}, {"a": 3, "b": 4}], "kept": 100}
    problem = rph.StagewiseProblem(LINE, build, initial=initial)
    assert rph.solve(problem).objective == pytest.approx(21 + 43 + 65 + 300)


def test_an_infeasible_stage_is_told_in_pyomos_names():
    policy = rph.solve(reservoir(change=lambda m: m.thermal.setub(1) or m.level.setlb(190)))
    assert policy.status == "infeasible"
    assert re.search(r"node 2.*'supply', 'water' with the bounds of .*thermal", policy.message)


def with_var(m, *index):
    m.add_component(f"v{len(m.component_map())}", variable := pyo.Var(*index))
    return variable


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: {"states": {"level": (m.before, 2 * m.level)}}, "must be a Var"),
        (lambda m: {"states": {"level": (dam().before, m.level)}}, "of another model"),
        (lambda m: {"states": {"level": ([m.before], m.level)}}, "give both one shape"),
        (lambda m: {"states": {"level": ([m.before], [m.level])}}, "in the first node"),
        (
            lambda m: {"states": {"level": (with_var(m, [1, 2]), with_var(m, [2, 3]))}},
            "other indices",
        ),
        (
            lambda m: {"states": {"level": ([m.before, m.hydro], with_var(m, {"a", "b"}))}},
            "no order",
        ),
        (lambda m: {"decisions": {"level": m.hydro}}, "both a state and a decision"),
        (lambda m: {"duals": {"cap": m.hydro}}, "must be a Constraint"),
        (lambda m: {"outcomes": {"rain": [1]}}, "'rain' is not a Param"),
        (lambda m: {"outcomes": {"inflow": 3}}, "a row for each outcome"),
        (lambda m: {"outcomes": {"inflow": [[1, 2]]}}, "with the outcomes first"),
        (lambda m: {"outcomes": {"inflow": [1, np.nan]}}, "NaN"),
        (lambda m: {"outcomes": {"inflow": [9, -1]}}, "outcome 1: Invalid parameter value"),
        (lambda m: {"outcomes": {"inflow": [1], "fuel": [1, 2]}}, "different lengths"),
        (lambda m: {"outcomes": None}, "cannot evaluate the constraint 'water'"),
        (lambda m: m.water.deactivate(), "does not use the parameter 'inflow'"),
        (lambda m: m.cost.set_value(m.hydro * m.level), "not convex"),
        (lambda m: m.cost.set_value(with_var(dam())), "lies outside this stage's model"),
        (lambda m: m.cost.set_sense(pyo.maximize), "one sense"),
    ],
)
def test_a_mistaken_stage_is_named(change, words):
    with pytest.raises(rph.ModelError, match=f"^node 2.*{re.escape(words)}"):
        reservoir(change=change).to_tree()


def test_cvxpy_is_not_imported():
    code = """
import sys, rph, pyomo.environ as pyo
m = pyo.ConcreteModel()
m.x, m.p = pyo.Var(bounds=(0, 1)), pyo.Param(mutable=True)
m.cost = pyo.Objective(expr=m.p * m.x)
stage = rph.Stage(m, {"x": (m.x, m.x)}, {"p": [1, 3]})
problem = rph.StagewiseProblem(rph.PolicyGraph.linear(2), lambda _: stage, initial={"x": 1})
assert rph.simulate(problem, rph.solve(problem), {"p": [[5, 6]]}).objective == 11
assert "cvxpy" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
