"""Values meet their own indices, on the way in and on the way out."""

import os
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from optional import require
from pyomo_models.cases import node

import rph

CROPS, MONTHS = ["wheat", "corn", "beets"], ["Jan", "Feb", "Mar", "Apr"]
FAN, NEEDS = rph.ScenarioTree.from_branching([2], [0.75, 0.25]), np.array([[1, 2, 3], [6, 5, 4]])
exact = rph.ExtensiveSolver(tol=1e-7).run


@pytest.fixture
def pd():
    return require("pandas")


def farm(*sets, stage=1):
    m = pyo.ConcreteModel()
    m.need, m.x = pyo.Param(*sets, initialize=0, mutable=True), pyo.Var(*sets)
    m.met = pyo.Constraint(*sets, rule=lambda m, *k: m.x[k] >= m.need[k])
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return rph.Subproblem(m, [{"x": m.x} if t == stage else {} for t in range(2)])


def met(table, *sets):
    return exact(rph.Problem.from_parameters(FAN, farm(*sets), {"need": table})).x.tolist()


def test_tables_of_every_form(pd):
    frame = pd.DataFrame(NEEDS, columns=CROPS).iloc[::-1, [2, 0, 1]]
    for table in [
        frame,
        frame.T,
        frame.stack(),
        frame.stack().to_frame(),
        frame.stack().to_dict(),
        frame.to_dict(),
        frame.to_dict("index"),
        frame.sort_index().to_dict("list"),
        frame.sort_index().to_dict("records"),
        [frame.loc[0], frame.loc[1].sort_index()],
        frame.sort_index().set_axis([1999, 1990]),
        pd.DataFrame(NEEDS),
    ]:
        assert met(table, CROPS) == NEEDS.tolist()
    assert (
        met(pd.DataFrame(NEEDS[:, ::-1], columns=["30", "20", "10"]), [10, 20, 30])
        == NEEDS.tolist()
    )
    assert met(pd.DataFrame(NEEDS, columns=MONTHS[:3]), range(3)) == NEEDS.tolist()
    assert met(pd.Series({1: 7, 0: 3})) == [[3], [7]]


def test_two_indices(pd):
    numbers = np.arange(12).reshape(2, 6)
    frame = pd.DataFrame(numbers, columns=pd.MultiIndex.from_product([[2, 1], CROPS]))
    frame = frame.sort_index(axis=1)
    for table in [
        frame,
        frame.swaplevel(axis=1),
        frame.stack(0),
        frame.stack([0, 1]),
        [frame.loc[s].unstack() for s in range(2)],
        [frame.loc[s].unstack().T for s in range(2)],
        [[dict(frame.loc[s, t]) for t in (2, 1)] for s in range(2)],
        [{1: own[3:], 2: own[:3]} for own in numbers],
    ]:
        assert met(table, [2, 1], CROPS) == numbers.tolist()
    arcs = pd.DataFrame({"b": {"a": 1}, "c": {"b": 3, "a": 2}})
    assert met([arcs, 2 * arcs], [("b", "c"), ("a", "b"), ("a", "c")]) == [[3, 1, 2], [6, 2, 4]]


def test_labels_that_are_not_the_indices(pd):
    for table, indices, cause in [
        (pd.DataFrame(NEEDS, columns=["corn", "wheat", "rye"]), CROPS, "'rye', which is no index"),
        (pd.DataFrame(NEEDS, columns=[*"abc"]), CROPS, "'a', which is no index"),
        (pd.DataFrame(NEEDS, columns=[1, 2, 3]), range(3), "3, which is no index"),
        ([{"corn": 1, "wheat": 2}] * 2, CROPS, "lacks the label 'beets'"),
        ({0: [1, 2], 1: [3, 4]}, range(2), "the scenarios or the indices"),
        (pd.DataFrame(NEEDS[:, :2], [1, 2]), [1, 2], "the scenarios or the indices"),
        (NEEDS, set(CROPS), "has no order"),
        (pd.DataFrame(NEEDS), pyo.Set(initialize=set(CROPS)), "has no order"),
    ]:
        with pytest.raises(rph.ModelError, match=cause):
            met(table, indices)


def test_sets_that_pyomo_keeps_in_no_order():
    crops = dict.fromkeys(CROPS)
    for indices in crops, crops.keys(), pyo.Set(initialize=CROPS, ordered=False):
        assert met(NEEDS, indices) == NEEDS.tolist()
    by_label = [dict(zip(CROPS, own, strict=True)) for own in NEEDS]
    assert met(by_label, set(CROPS)) == NEEDS[:, ::-1].tolist()
    years = {2025, 2030, 2035}
    assert (
        met([dict(zip(sorted(years), own, strict=True)) for own in NEEDS], years) == NEEDS.tolist()
    )
    assert met(NEEDS, years) == NEEDS.tolist()


HASHED = """
import sys, pyomo.environ as pyo, rph
from types import SimpleNamespace
size = {"wheat": 1, "corn": 2, "beets": 3, "rye": 4, "oats": 5}

def creator(name):
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(size, set("pq"), bounds=(0, 9e6)), pyo.Block(set(size))
    for k, b in m.b.items():
        b.y = pyo.Var(bounds=(0, 99))
        b.met = pyo.Constraint(expr=b.y >= size[k] + int(name))
    costs = [(x - 1e6 * size[k]) ** 2 + m.b[k].y for (k, _), x in m.x.items()]
    m.cost = pyo.Objective(expr=sum(costs))
    m._mpisppy_node_list = [SimpleNamespace(name="ROOT", nonant_vardata_list=list(m.x[:, :]))]
    return m

def build(s):
    m = creator(s.index)
    return rph.Subproblem(m, [list(m.x.values()), {"y": m.b[:].y}])

tree = rph.ScenarioTree.from_branching([2])
for problem in rph.Problem.from_mpisppy(creator, ["0", "1"]), rph.Problem(tree, build):
    result = rph.ExtensiveSolver().run(problem)
    rph.write_mps(problem, "out.mps")
    print(problem._compiled.fingerprint, result.decision(), result.path("x"), result.dual("b.met"))
    print(open("out.mps").read())
"""


def test_nothing_depends_on_hashes():
    line, outputs = [sys.executable, "-c", HASHED], set()
    for seed in "012":
        outputs.add(subprocess.check_output(line, env=os.environ | {"PYTHONHASHSEED": seed}))
    assert len(outputs) == 1


def calendar(name, months=MONTHS):
    """January's row is only in the second scenario, and a node lists variables sorted."""
    m = pyo.ConcreteModel()
    m.buy = pyo.Var(months, [2, 1], bounds=lambda _, t, k: (10 * MONTHS.index(t) + k, None))
    rows = [t for t in months if t != "Jan" or int(name)]
    m.need = pyo.Constraint(rows, rule=lambda m, t: m.buy[t, 2] >= 10 * MONTHS.index(t) + 5)
    m.cost = pyo.Objective(expr=sum((1 + MONTHS.index(t)) * x for (t, _), x in m.buy.items()))
    m._mpisppy_node_list = [node("ROOT", [m.buy[k] for k in sorted(m.buy) if k[0] != "Feb"])]
    return m


@pytest.mark.parametrize("is_stored", [False, True])
def test_paths_duals_and_tables_follow_the_sets(pd, is_stored, tmp_path):
    result = exact(rph.Problem.from_mpisppy(calendar, ["0", "1"]))
    if is_stored:
        result.save(tmp_path / "result")
        result = rph.Result.load(tmp_path / "result")
    assert result.path("buy").tolist() == [[5, 1], [15, 11], [25, 21], [35, 31]]
    assert result.dual("need", 1)[:2] == pytest.approx([2, 2])
    first = [f"buy[{t},{k}]" for t in ("Jan", "Mar", "Apr") for k in (2, 1)]
    assert list(result.decision()) == first == result.to_frame().variable[:6].tolist()
    assert result.to_frame().value[:6].tolist() == [5, 1, 25, 21, 35, 31]
    assert [line.split()[0] for line in str(result).splitlines()[-6:]] == first


def test_a_decision_with_labels(pd):
    def problem(crops):
        return rph.Problem.from_parameters(FAN, farm(crops, stage=0), {"need": NEEDS})

    given = {"beets": 4, "corn": 5, "wheat": 6}
    for decision in given, pd.Series(given):
        assert rph.evaluate(problem(CROPS), {"x": decision}).x[0].tolist() == [6, 5, 4]
    with pytest.raises(rph.ModelError, match="'rye', which is no index"):
        rph.evaluate(problem(CROPS), {"x": {"rye": 4, "corn": 5, "wheat": 6}})
    with pytest.raises(rph.ModelError, match="other indices"):
        rph.evaluate(problem(["corn", "rye", "wheat"]), exact(problem(CROPS)))
    table = pd.DataFrame({1: [40, 42, 44], 2: [50, 52, 54]}, ["Apr", "Jan", "Mar"])
    tried = rph.evaluate(rph.Problem.from_mpisppy(calendar, ["0", "1"]), {"buy": table})
    assert tried.path("buy").tolist() == [[52, 42], [15, 11], [54, 44], [50, 40]]


def test_members_in_another_order_in_each_scenario():
    def problem(listing):
        def build(scenario):
            m = pyo.ConcreteModel()
            m.x = pyo.Var(["a", "b"], bounds=(0, 1))
            m.cost = pyo.Objective(expr=m.x["a"] - 2 * m.x["b"])
            members = {k: m.x[k] for k in ["ab", "ba"][scenario.index]}
            return rph.Subproblem(m, [{"x": listing(members)}, {}])

        return rph.Problem(FAN, build)

    assert exact(problem(dict)).objective == -2
    with pytest.raises(rph.ModelError, match="in another order"):
        exact(problem(lambda members: list(members.values())))
