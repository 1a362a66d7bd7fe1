"""`Result.write_to` for Pyomo models. What is written is judged by Pyomo's own evaluation."""

import logging
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo_models.cases import TREE, node, snapshot, solved_by, stages_of, valley, valley_creator
from pyomo_models.cases import valley_problem as valley_on_tree

import rph

DEMANDS = [2.0, 5.0, 9.0, 12.0]
FAN = rph.ScenarioTree.from_outcomes([[0.0], DEMANDS])


def assert_solves(model, cost, skip=()):
    """It meets every row, bound and domain, at this cost."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.name not in skip:
            assert min(row.lslack(), row.uslack()) >= -1e-5, row.name
    for own in model.component_data_objects(pyo.Var, active=True):
        lower, upper = own.bounds
        assert (lower is None or own.value >= lower) and (upper is None or own.value <= upper)
        assert own.value in own.domain
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    assert pyo.value(objective) == pytest.approx(cost, rel=1e-5, abs=1e-6)


def shop(demand, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=float(demand), mutable=True)
    m.order, m.sold = pyo.Var(bounds=(0, 20)), pyo.Var(within=pyo.NonNegativeReals)
    m.rush = pyo.Var(bounds=(0, 20))
    m.stock = pyo.Constraint(expr=m.sold <= m.order + m.rush)
    m.market = pyo.Constraint(expr=m.sold <= m.demand)
    m.profit = pyo.Expression(expr=5 * m.sold - 1.7 * m.order - 4 * m.rush)
    m.obj = pyo.Objective(expr=-int(sense) * m.profit, sense=sense)
    return m


def shops(make=shop, tree=FAN, **more):
    def build(scenario):
        m = make(scenario.data[1])
        return rph.Subproblem(m, [[m.order], []], **{k: own(m) for k, own in more.items()})

    return rph.Problem(tree, build)


def stored(result, folder):
    result.save(folder / "result.rph")
    return result, rph.Result.load(folder / "result.rph"), pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    "options", [{}, {"sense": pyo.maximize}, {"quadratic": True}, {"integer": True}]
)
@pytest.mark.parametrize("way", ["build", "creator"])
def test_every_variable_gets_its_value(way, options, tmp_path, caplog):
    names = list(map(str, range(len(TREE))))
    problem = (
        valley_on_tree(**options)
        if way == "build"
        else rph.Problem.from_mpisppy(valley_creator, names, **options)
    )
    results = stored(solved_by("extensive", problem), tmp_path)
    for s in range(len(TREE)):
        result = results[s % 3]
        with caplog.at_level(logging.WARNING):
            result.write_to(m := valley(TREE[s].data, **options), s)
        assert_solves(m, result.scenario_costs[s])
        first = result.decision(0, s)
        level = first["level"][1] if way == "build" else first["level[0,lower]"]
        assert m.level[0, "lower"].value == pytest.approx(level, abs=1e-7)
        assert m.efficiency["lower"].value == 0.8 and m.efficiency["lower"].fixed
        assert m.draft.x.value is None
    assert not caplog.records


@pytest.mark.parametrize("method", ["extensive", "benders", "ph"])
@pytest.mark.parametrize("risk", [None, rph.CVaR(0.7), rph.Nested(rph.CVaR(0.5, 0.5))])
def test_unlisted_variables_give_the_scenarios_cost(method, risk):
    problem = shops().with_risk(risk) if risk else shops()
    result = solved_by(method, problem)
    order = float(result.decision()["order"])
    for s, demand in enumerate(DEMANDS):
        result.write_to(m := shop(demand), s)
        assert m.rush.value == pytest.approx(max(demand - order, 0), abs=1e-5)
        assert pyo.value(m.obj) == pytest.approx(result.scenario_costs[s], rel=1e-4)


def test_an_evaluated_decision_is_written():
    rph.evaluate(shops(), {"order": 3.0}).write_to(m := shop(9), 2)
    assert (m.order.value, m.rush.value) == pytest.approx((3, 6))


def test_one_model_gets_each_scenarios_parameters(tmp_path):
    m = valley([0, 0, 0])
    problem = rph.Problem.from_parameters(
        TREE, rph.Subproblem(m, stages_of(m)), {"inflow": TREE.values}
    )
    results = stored(rph.solve(problem), tmp_path)
    for s in range(len(TREE)):
        target = m if s % 2 else valley([1, 1, 1])
        results[s % 3].write_to(target, s)
        assert [pyo.value(own) for own in target.inflow.values()] == list(TREE[s].data)
        assert_solves(target, results[0].scenario_costs[s])
    wetter = rph.solve(problem.with_values({"inflow": TREE.values + 1}))
    wetter.write_to(m, 0)
    assert pyo.value(m.inflow[0]) == 5
    assert_solves(m, wetter.scenario_costs[0])


def test_a_refused_model_keeps_its_parameters():
    m = shop(1)
    problem = rph.Problem.from_parameters(
        FAN, rph.Subproblem(m, [[m.order], []]), {"demand": DEMANDS}
    )
    result = rph.solve(problem)
    m.order.setub(3)
    before = snapshot(m)
    with pytest.raises(rph.ModelError, match="does not fit scenario 2"):
        result.write_to(m, 2)
    assert snapshot(m) == before
    m.del_component("demand")
    with pytest.raises(rph.ModelError, match="no mutable Param 'demand'"):
        result.write_to(m, 2)


def renamed(name):
    """Every name holds the scenario's, and scenario 1 has a surrogate where others tie `b`."""
    m, k = pyo.ConcreteModel(), int(name[-1])
    a, b, y = (pyo.Var(bounds=(0, 20)) for _ in range(3))
    for stem, own in ("a", a), ("b", b), ("y", y):
        m.add_component(f"{stem}_{name}", own)
    m.need = pyo.Constraint(expr=a + y >= DEMANDS[k])
    m.other = pyo.Constraint(expr=b >= 1 + 6 * (k == 1))
    m.obj = pyo.Objective(expr=a + b + 3 * y)
    m._mpisppy_node_list = [node("ROOT", [a, b], surrogate_vardatas=[b] * (k == 1))]
    return m


@pytest.mark.parametrize("count", [2, 4])
def test_names_that_differ_by_scenario(count, tmp_path):
    names = [f"s{k}" for k in range(count)]
    for result in stored(rph.solve(rph.Problem.from_mpisppy(renamed, names)), tmp_path):
        for k, name in enumerate(names):
            result.write_to(m := renamed(name), name)
            assert_solves(m, result.scenario_costs[k])
            assert m.component(f"a_{name}").value == pytest.approx(5 if count == 2 else 9)
            assert m.component(f"b_{name}").value == pytest.approx(7 if k == 1 else 1)


def test_a_dict_stage_over_sets_in_another_order():
    def model(s):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(["a", "b"][:: 1 - 2 * (s % 2)], bounds=(0, None))
        m.need = pyo.Constraint(["a", "b"], rule=lambda m, k: m.x[k] >= s + 10 * (k == "b"))
        m.obj = pyo.Objective(expr=sum(m.x.values()))
        return m

    problem = rph.Problem(FAN, lambda s: rph.Subproblem(m := model(s.index), [{"x": m.x}, {}]))
    rph.solve(problem).write_to(m := model(1), 1)
    assert m.x.extract_values() == pytest.approx({"a": 3, "b": 13})


def test_scenarios_that_are_blocks_of_one_model():
    whole = pyo.ConcreteModel()
    whole.order = pyo.Var(bounds=(0, 20))
    whole.case = pyo.Block(range(4))
    for b, demand in zip(whole.case.values(), DEMANDS, strict=True):
        b.rush = pyo.Var(bounds=(0, None))
        b.need = pyo.Constraint(expr=whole.order + b.rush >= demand)
        b.obj = pyo.Objective(expr=whole.order + 3 * b.rush)
    problem = rph.Problem(FAN, lambda s: rph.Subproblem(whole.case[s.index], [[whole.order], []]))
    result = rph.solve(problem)
    for s in range(4):
        result.write_to(whole.case[s], s)
    assert [b.rush.value for b in whole.case.values()] == pytest.approx([0, 0, 0, 3])
    assert whole.order.value == pytest.approx(9)


def limited(demand):
    m = shop(demand)
    m.little = pyo.Constraint(expr=m.rush <= 0.25)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize(
    ("make", "limit", "measure"),
    [
        (limited, lambda m: rph.Expectation(m.little), lambda r: np.mean(r) - 0.25),
        (shop, lambda m: rph.Expectation(m.rush <= 0.25), lambda r: np.mean(r) - 0.25),
        (shop, lambda m: rph.Expectation(2 == m.rush), lambda r: 2 - np.mean(r)),  # noqa: SIM300
        (shop, lambda m: rph.Expectation(m.rush**2 <= 0.5), lambda r: np.mean(r**2) - 0.5),
        (
            shop,
            lambda m: rph.Expectation(m.rush <= 1, level=0.5),
            lambda r: np.sort(r)[2:].mean() - 1,
        ),
        (
            shop,
            lambda m: rph.Chance([m.rush >= 1], probability=0.75),
            lambda r: np.mean(r >= 1 - 1e-6),
        ),
    ],
)
def test_unlisted_variables_keep_the_constraints_across(make, limit, measure, tmp_path):
    result = solved_by("extensive", shops(make, across=lambda m: {"limit": limit(m)}))
    for own in stored(result, tmp_path)[:2]:
        models = list(map(make, DEMANDS))
        for s, m in enumerate(models):
            own.write_to(m, s)
            assert_solves(m, result.scenario_costs[s], skip=["little"])
        rush = np.array([m.rush.value for m in models])
        assert abs(measure(rush)) == pytest.approx(abs(result.across["limit"]), abs=1e-5)
    if make is limited:
        assert m.dual[m.little] == pytest.approx(result.dual("limit")) != 0


def test_data_that_only_a_constraint_across_holds_count():
    def model(demand):
        m = pyo.ConcreteModel()
        m.order = pyo.Var(bounds=(0, 20))
        m.enough, m.obj = pyo.Constraint(expr=m.order >= demand), pyo.Objective(expr=m.order)
        return m

    result = rph.solve(shops(model, across=lambda m: {"c": rph.Chance(m.enough, probability=0.75)}))
    result.write_to(m := model(12), 3)
    assert m.order.value == pytest.approx(9)
    with pytest.raises(rph.ModelError, match="pass scenario=3"):
        result.write_to(m)


def test_mpisppys_indicator():
    def creator(name):
        m = shop(DEMANDS[int(name)])
        m.met = pyo.Var(within=pyo.Binary)
        m.served = pyo.Constraint(expr=m.order >= m.demand * m.met)
        m._mpisppy_node_list = [node("ROOT", [m.order])]
        return m

    problem = rph.Problem.from_mpisppy(creator, list("0123"), cc_indicator_var="met")
    (result := rph.solve(problem)).write_to(m := creator("3"), "3")
    assert (m.met.value, m.order.value) == (1, pytest.approx(12))
    assert_solves(m, result.scenario_costs[3])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_those_of_pyomos_own_solve(sense):
    def model(_):
        m = shop(7, sense)
        m.cap = pyo.Constraint(expr=pyo.inequality(1, m.order, 4))
        m.least = pyo.Constraint(expr=-m.rush == -2)
        m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
        return m

    pyo.SolverFactory("appsi_highs").solve(theirs := model(0))
    (m := model(0)).rc[m.order] = 99
    # An alias may have the name of another constraint.
    aliases = {"duals": lambda m: {"stock": m.cap, "cap": m.stock}}
    rph.solve(shops(model, **aliases)).write_to(m, 1)
    wanted = {row.name: price for row, price in theirs.dual.items()}
    assert {row.name: price for row, price in m.dual.items()} == pytest.approx(wanted)
    assert len(wanted) == 4 and wanted["cap"] and not m.rc


def test_duals_are_computed_only_for_a_suffix_that_imports():
    result = rph.solve(shops())
    (m := shop(2)).dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    result.write_to(m)
    assert result._duals.known is None and not m.dual


def test_values_are_written_where_there_are_no_duals():
    result = replace(rph.solve(shops()), status="time_limit")
    (m := shop(2)).dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.stock] = 99
    with pytest.warns(rph.ModelWarning, match=r"dual suffix stays empty.*time_limit") as caught:
        result.write_to(m)
    assert m.sold.value == pytest.approx(2) and not m.dual
    assert caught[0].filename == __file__


def test_a_constraint_list_in_another_order_gets_no_wrong_duals():
    def model(demand, step=1):
        m = shop(demand)
        m.rules, m.dual = pyo.ConstraintList(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
        for rule in [m.order <= 3, m.rush <= 15][::step]:
            m.rules.add(rule)
        return m

    with pytest.warns(rph.ModelWarning, match="fixed order"):
        rph.solve(shops(model)).write_to(m := model(2, -1))
    assert m.order.value == pytest.approx(3) and not m.dual


def changed(change):
    change(m := shop(2))
    return m


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (lambda: shop(9), "it is that of scenario 2; pass scenario=2"),
        (lambda: shop(2 + 1e-7), "not those that were solved"),
        (lambda: shop(2, pyo.maximize), "not those that were solved"),
        (lambda: valley([1, 2, 3]), "no variable 'order'"),
        (lambda: changed(lambda m: m.order.fix(1)), "not those that were solved"),
        (lambda: changed(lambda m: m.rush.setub(21)), "not those that were solved"),
        (lambda: changed(lambda m: m.market.deactivate()), "not those that were solved"),
        (lambda: changed(lambda m: setattr(m.rush, "domain", pyo.Integers)), "not those"),
        (lambda: changed(lambda m: m.obj.deactivate()), "no active Objective"),
    ],
)
def test_a_model_that_does_not_fit_is_left_alone(target, cause):
    result, before = rph.solve(shops()), snapshot(m := target())
    with pytest.raises(rph.ModelError, match=f"nothing was written.*{cause}"):
        result.write_to(m)
    assert snapshot(m) == before


def test_additions_for_a_report_are_no_obstacle():
    result, m = rph.solve(shops()), shop(2)
    m.note, m.blank = pyo.Var(initialize=4), pyo.Var(bounds=(1, 2))
    m.left = pyo.Expression(expr=m.order - m.sold)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.write_to(m)
    assert (m.note.value, m.blank.value, pyo.value(m.left)) == pytest.approx((4, 1, 7))


def test_results_that_cannot_be_written():
    def impossible(demand):
        m = shop(demand)
        m.never = pyo.Constraint(expr=m.order >= 21)
        return m

    with pytest.raises(rph.ModelError, match="no feasible policy"):
        rph.solve(shops(impossible)).write_to(m := impossible(2))
    assert m.order.value is None
    result = rph.solve(shops())
    earlier = replace(result, _layout=replace(result._layout, pyomo_models=None))
    with pytest.raises(rph.ModelError, match="start=result"):
        earlier.write_to(shop(2))
    rph.solve(shops(), start=earlier).write_to(m := shop(2))
    assert m.sold.value == pytest.approx(2)
    with pytest.raises(rph.ModelError, match="abstract"):
        result.write_to(pyo.AbstractModel())


def test_a_scenario_by_its_name(tmp_path):
    demands = dict(zip(["low", "fair", "high", "top"], DEMANDS, strict=True))

    def creator(name):
        m = shop(demands[name])
        m._mpisppy_node_list = [node("ROOT", [m.order])]
        return m

    for result in stored(rph.solve(rph.Problem.from_mpisppy(creator, demands)), tmp_path):
        assert result.decision(1, "top")["rush"] == pytest.approx(3)
        assert result.path("sold", scenario="fair") == pytest.approx([5])
        assert result.dual("market", "low") == pytest.approx(-5)
        assert result.dual("market", "top") == pytest.approx(-1)
        result.write_to(m := creator("top"), scenario="top")
        assert m.rush.value == pytest.approx(3)
        with pytest.raises(rph.ModelError, match=r"scenario 'low'.*pass scenario='top'"):
            result.write_to(m)
        with pytest.raises(rph.ModelError, match=r"no scenario 'hihg'.*'high'"):
            result.decision(1, "hihg")
