"""A Block where variables are listed."""

import pyomo.environ as pyo
import pytest
from pyomo import gdp
from pyomo_models.cases import TREE, node, valley, valley_optimum

import rph

FAN = rph.ScenarioTree.from_outcomes([[0.0], [2.0, 5.0, 9.0]])


def valleys(stage):
    def build(scenario):
        m = valley(scenario.data)
        return rph.Subproblem(m, [stage(m, t) for t in m.T])

    return rph.Problem(TREE, build)


def test_blocks_as_stages(tmp_path):
    best = valley_optimum(tmp_path)
    result = rph.solve(valleys(lambda m, t: [m.period[t], m.level[t, :]]))
    assert result.objective == pytest.approx(best)
    assert result.path("period.gas", 3).shape == (3,)
    named = rph.solve(valleys(lambda m, t: {"plant": m.period[t], "level": m.level[t, :]}))
    assert named.objective == pytest.approx(best)
    named.write_to(m := valley(TREE[0].data))
    b = m.period[0]
    wanted = [own.value for own in (*b.release.values(), b.gas, *b.spill.values())]
    assert named.decision()["plant"] == pytest.approx(wanted)


def sites(demand, names="ab"):
    m = pyo.ConcreteModel()
    m.site = pyo.Block(list(names))
    for b in m.site.values():
        b.inner = pyo.Block()
        b.size, b.inner.spare = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 1))
    m.late = pyo.Block()
    m.late.rush = pyo.Var(bounds=(0, None))
    built = {k: b.size + b.inner.spare for k, b in m.site.items()}
    m.need = pyo.Constraint(expr=sum(built.values()) + m.late.rush >= demand)
    m.obj = pyo.Objective(expr=built["a"] + 1.5 * built["b"] + 3 * m.late.rush)
    return m


def solved(stages, make=sites):
    return rph.solve(rph.Problem(FAN, lambda s: rph.Subproblem(m := make(s.data[1]), stages(m))))


BEST = 4 + 1.5 + 4


@pytest.mark.parametrize(
    "stages",
    [
        lambda m: [m.site, m.late],
        lambda m: [m.site[:], [m.late]],
        lambda m: [[m.site["b"], m.site["a"]], []],
        lambda m: [[m.site[:].inner, m.site[:].size], m.late],
        lambda m: [m, m.late],
    ],
)
def test_the_ways_to_give_blocks(stages):
    result = solved(stages)
    assert result.objective == pytest.approx(BEST)
    names = {f"site[{k}].{name}" for k in "ab" for name in ("size", "inner.spare")}
    assert result.decision().keys() == names


def test_blocks_under_a_name_are_matched_by_their_indices():
    result = solved(lambda m: [{"sites": m.site}, {}], lambda d: sites(d, "ba" if d > 4 else "ab"))
    assert result.objective == pytest.approx(BEST)
    assert result.decision()["sites"].sum(axis=1) == pytest.approx([4, 1])


def test_a_reference_to_an_earlier_decision():
    def make(demand):
        m = sites(demand)
        m.late.sizes = pyo.Reference(m.site[:].size)
        return m

    result = solved(lambda m: [m.site, m.late], make)
    assert result.objective == pytest.approx(BEST) and list(result.decision(1)) == ["late.rush"]


def test_a_block_ties_no_variable_of_a_later_stage():
    def make(demand):
        m = sites(demand)
        m.site["a"].rush = pyo.Reference(m.late.rush)
        return m

    for stages, own in [
        (lambda m: [m.site, m.late], make),
        (lambda m: [m, [m.late.rush]], sites),
        (lambda m: [[m.site, m.late], m.late], sites),
    ]:
        with pytest.raises(rph.ModelError, match=r"stage 0 holds 'late.rush', which stage 1 lists"):
            solved(stages, own)


def test_a_disjuncts_indicator_is_tied():
    def make(demand):
        m = pyo.ConcreteModel()
        m.first, m.made = pyo.Block(), pyo.Var(bounds=(0, 10))
        m.first.choice = gdp.Disjunction(expr=[[m.made <= 0], [m.made >= 0]])
        m.rush = pyo.Var(bounds=(0, None))
        m.need = pyo.Constraint(expr=m.made + m.rush >= demand)
        is_open = m.first.choice.disjuncts[1].binary_indicator_var
        m.obj = pyo.Objective(expr=4 * is_open + m.rush)
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
        return m

    assert solved(lambda m: [m.first, []], make).objective == pytest.approx(4)


def test_mpisppy_takes_no_block():
    def creator(_):
        m = sites(1)
        m._mpisppy_node_list = [node("ROOT", [m.late])]
        return m

    with pytest.raises(rph.ModelError, match=r"list \*late.component_data_objects"):
        rph.Problem.from_mpisppy(creator, ["only"])


def test_blocks_as_a_stages_state_and_decision():
    def build(_):
        m = pyo.ConcreteModel()
        m.before, m.after, m.act = pyo.Block(), pyo.Block(), pyo.Block()
        m.before.water, m.before.coal = pyo.Var(), pyo.Var()
        m.after.coal, m.after.water = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
        m.act.burnt, m.act.bought = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, None))
        m.coal = pyo.Constraint(expr=m.after.coal == m.before.coal - m.act.burnt)
        m.need = pyo.Constraint(
            expr=m.before.water - m.after.water + m.act.burnt + m.act.bought >= 4
        )
        m.obj = pyo.Objective(expr=m.act.burnt + 10 * m.act.bought)
        return rph.Stage(m, {"stock": (m.before, m.after)}, decisions={"act": m.act})

    initial = {"stock": {"water": 1, "coal": 7}}
    policy = rph.solve(rph.StagewiseProblem(rph.PolicyGraph.linear(2), build, initial=initial))
    assert policy.objective == pytest.approx(4 + 30)
    assert policy.decide(1, {"stock": {"coal": 7, "water": 1}})["act"] == pytest.approx([2, 1])
