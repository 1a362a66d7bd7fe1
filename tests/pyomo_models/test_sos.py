"""Special ordered sets and `Piecewise`, against enumeration and against HiGHS on other forms."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo_models.cases import node, snapshot, solved_by
from scipy.optimize import linprog

import rph
from rph._analysis.variants import at_the_mean
from rph._problem import as_problem, compiled_of

FAN = rph.ScenarioTree.from_outcomes([[0.0], [3.0, 6.5, 9.0]])


def drawn(seed):
    """Three scenarios of five variables, of which the first `tied` are the first stage."""
    rng = np.random.default_rng(seed)
    lower, upper = -rng.integers(0, 4, (3, 5)), rng.integers(0, 5, (3, 5))
    if seed % 4 == 0:
        lower[:, 1], upper[:, 1] = (1, 3) if seed % 8 else (-3, -1)
    if seed % 5 == 0:
        lower[:, 3] = upper[:, 3] = seed % 2
    return {
        "level": 1 + seed % 3,
        "tied": (0, 2, 5)[seed // 3 % 3],
        "weights": rng.permutation(5) * 1.5,
        "costs": rng.normal(size=(3, 5)),
        "row": rng.normal(size=(3, 5)),
        "bounds": np.stack([lower, upper], axis=2).astype(float),
    }


def enumerated(level, tied, weights, costs, row, bounds):
    order, best = np.argsort(weights), np.inf
    ties = np.kron([[1, -1, 0], [0, 1, -1]], np.eye(5)[:tied]).reshape(-1, 15)
    rows = np.kron(np.eye(3), np.ones(5)) * row.ravel()
    for starts in itertools.product(range(6 - level), repeat=3):
        own = bounds.copy()
        for s, start in enumerate(starts):
            zero = np.delete(order, range(start, start + level))
            own[s, zero] = np.c_[own[s, zero, 0].clip(0), own[s, zero, 1].clip(max=0)]
        if (own[..., 0] <= own[..., 1]).all():
            found = linprog(
                costs.ravel() / 3, rows, [3] * 3, ties, 0 * ties[:, 0], own.reshape(-1, 2)
            )
            best = min(best, found.fun if found.success else np.inf)
    return best


@pytest.mark.parametrize("seed", range(18))
def test_against_enumeration(seed):
    data = drawn(seed)

    def build(scenario):
        m, s = pyo.ConcreteModel(), scenario.index
        m.x = pyo.Var(range(5))
        m.rules = pyo.ConstraintList()
        for x, (lower, upper) in zip(m.x.values(), data["bounds"][s].tolist(), strict=True):
            if lower == upper:
                x.fix(lower)
            elif seed % 2:
                m.rules.add(pyo.inequality(-2 * upper, -2 * x, -2 * lower))
            else:
                x.bounds = lower, upper
        m.row = pyo.Constraint(expr=sum(data["row"][s, k] * m.x[k] for k in m.x) <= 3)
        m.sos = pyo.SOSConstraint(
            var=m.x, weights=dict(enumerate(data["weights"])), sos=data["level"]
        )
        m.obj = pyo.Objective(expr=sum(data["costs"][s, k] * m.x[k] for k in m.x))
        return rph.Subproblem(m, [[m.x[k] for k in range(data["tied"])], []])

    result, best = solved_by("extensive", rph.Problem(FAN, build)), enumerated(**data)
    assert result.status == ("optimal" if best < np.inf else "infeasible")
    assert result.objective == pytest.approx(best, rel=1e-6, abs=1e-7)


def plant(demand, repn="SOS2"):
    """Economies of scale in the first stage, and a curve that is neither convex nor concave."""
    m = pyo.ConcreteModel()
    m.size, m.outlay = pyo.Var(bounds=(0, 10)), pyo.Var()
    m.bought, m.bill = pyo.Var([0, 1], bounds=(0, 6)), pyo.Var([0, 1])
    form = {"pw_constr_type": "EQ"} | ({} if repn == "SOS2" else {"pw_repn": repn})
    m.scale = pyo.Piecewise(m.outlay, m.size, pw_pts=[0, 2, 5, 10], f_rule=[0, 6, 9, 17], **form)
    m.tariff = pyo.Piecewise(
        [0, 1], m.bill, m.bought, pw_pts=[0, 1, 3, 6], f_rule=[0, 4, 6, 18], **form
    )
    m.need = pyo.Constraint(expr=m.size + sum(m.bought.values()) >= demand)
    m.obj = pyo.Objective(expr=m.outlay + m.bill[0] + 1.1 * m.bill[1])
    m._mpisppy_node_list = [node("ROOT", [m.size])]
    return m


@pytest.fixture(scope="module")
def plant_optimum():
    whole, models = pyo.ConcreteModel(), [plant(s.data[1], "INC") for s in FAN]
    whole.ties = pyo.ConstraintList()
    for s, m in enumerate(models):
        whole.add_component(f"s{s}", m)
        m.obj.deactivate()
        if s:
            whole.ties.add(m.size == models[0].size)
    whole.obj = pyo.Objective(expr=sum(m.obj.expr for m in models) / 3)
    pyo.SolverFactory("appsi_highs").solve(whole, options={"mip_rel_gap": 0})
    return pyo.value(whole.obj)


@pytest.mark.parametrize("method", ["extensive", "ph"])
@pytest.mark.parametrize("way", ["build", "creator"])
def test_piecewise_in_its_default_form(way, method, plant_optimum):
    models = [plant(s.data[1]) for s in FAN]
    before = snapshot(models[1])
    problem = (
        rph.Problem(FAN, lambda s: rph.Subproblem(m := models[s.index], [[m.size], []]))
        if way == "build"
        else rph.Problem.from_mpisppy(lambda name: models[int(name)], list("012"))
    )
    result = solved_by(method, problem)
    assert snapshot(models[1]) == before
    assert result.bound - 1e-6 <= plant_optimum
    assert result.objective == pytest.approx(plant_optimum, rel=1e-4)
    result.write_to(m := models[2], 2)
    assert pyo.value(m.obj) == pytest.approx(result.scenario_costs[2], rel=1e-5)
    assert m.outlay.value == pytest.approx(np.interp(m.size.value, [0, 2, 5, 10], [0, 6, 9, 17]))


def test_a_curve_of_the_first_stage_leaves_the_recourse_continuous():
    """So Benders decomposition takes it."""

    def build(scenario):
        m = plant(scenario.data[1])
        m.tariff.deactivate()
        m.obj.expr = m.outlay + 3 * sum(m.bought.values())
        return rph.Subproblem(m, [[m.size], []])

    def cost(size):
        short = (FAN.values[:, 1] - size).clip(0).mean()
        return np.interp(size, [0, 2, 5, 10], [0, 6, 9, 17]) + 3 * short

    result = solved_by("benders", rph.Problem(FAN, build))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(min(map(cost, [0, 2, 3, 5, 6.5, 9, 10])), rel=1e-4)


def choice(fill=lambda m: None, **bounds):
    m = pyo.ConcreteModel()
    m.cap = pyo.Param(initialize=4, mutable=True)
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals, **bounds)
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.obj = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + 1.5 * m.x[2], sense=pyo.maximize)
    fill(m)
    return m


def solved(m, **more):
    subproblem = rph.Subproblem(m, [[], [m.x]], **more)
    return rph.solve(rph.Problem.from_parameters(FAN, subproblem, {"cap": FAN.values[:, 1]}))


def capped(m):
    m.room = pyo.Constraint(expr=sum(m.x.values()) <= m.cap)


def test_bounds_that_are_parameters():
    result = solved(choice(bounds=lambda m, k: (0, m.cap if k else 10)))
    assert result.scenario_costs == pytest.approx([10, 13, 18])


def test_an_implied_bound_takes_no_price_from_its_row():
    result = solved(choice(capped))
    assert [result.dual("room", s) for s in range(3)] == pytest.approx([2, 2, 2])
    assert set(result.to_frame("duals")["constraint"]) == {"room"}


def test_bounds_that_follow_from_a_chain_of_rows():
    def chained(m):
        m.y = pyo.Var(range(2))
        m.first = pyo.Constraint(range(3), rule=lambda m, k: m.x[k] + m.y[0] <= 0)
        m.second = pyo.Constraint(expr=m.y[0] == -3 * m.y[1])
        m.third = pyo.Constraint(expr=m.y[1] <= m.cap)

    assert solved(choice(chained)).scenario_costs == pytest.approx([18, 39, 54])


@pytest.mark.parametrize("most", [1e6, 1e9, 1e13])
def test_huge_bounds_let_no_second_member_through(most):
    def each(m):
        m.room = pyo.Constraint(range(3), rule=lambda m, k: m.x[k] <= m.cap)

    result = solved(choice(each, bounds=(0, most)))
    assert result.status == "optimal"
    assert result.scenario_costs == pytest.approx([6, 13, 18])


def test_indexed_sets_of_which_one_is_not_active():
    def pairs(m):
        m.one.deactivate()
        index = {"a": [0, 1], "b": [1, 2], "c": [0, 2]}
        m.pairs = pyo.SOSConstraint(list("abc"), var=m.x, index=index, sos=1)
        m.pairs["c"].deactivate()

    m = choice(pairs, bounds=lambda m, _: (0, m.cap))
    assert solved(m).scenario_costs == pytest.approx(2.5 * FAN.values[:, 1])
    assert [own.active for own in m.pairs.values()] == [True, True, False]


def test_a_constraint_across_scenarios_bounds_no_member():
    m = choice(capped)
    with pytest.raises(rph.ModelError, match=r"'x\[0\]' in the SOSConstraint 'one' has no upper"):
        solved(m, across={"mean": rph.Expectation(m.room)})


def hashed(m):
    m.y = pyo.Var(pyo.Set(initialize={"a", "b", "c"}), bounds=(0, 1))
    return pyo.SOSConstraint(var=m.y, sos=2)


def free(m):
    m.y = pyo.Var(range(2), bounds=(-1e30, 1))
    return pyo.SOSConstraint(var=m.y, sos=1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (free, r"'y\[0\]' in the SOSConstraint 'odd' has no lower bound"),
        (hashed, "'odd' have no order"),
        (lambda m: pyo.SOSConstraint(var=m.x, weights={0: 1, 1: 1, 2: 2}, sos=2), "no order"),
        (lambda m: pyo.SOSConstraint(rule=lambda m: [m.x[0], m.x[0]], sos=1), "member twice"),
    ],
)
def test_refusals(make, cause):
    m = choice(capped)
    m.odd = make(m)
    with pytest.raises(rph.ModelError, match=cause):
        solved(m)


def test_a_set_outside_the_scenarios_blocks_is_refused():
    whole = pyo.ConcreteModel()
    whole.x, whole.case = pyo.Var(range(2), bounds=(0, 1)), pyo.Block(range(3))
    whole.one = pyo.SOSConstraint(var=whole.x, sos=1)
    for b in whole.case.values():
        b.obj = pyo.Objective(expr=-sum(whole.x.values()))
    problem = rph.Problem(FAN, lambda s: rph.Subproblem(whole.case[s.index], [[whole.x], []]))
    with pytest.raises(rph.ModelError, match=r"'one' holds 'x.*outside every scenario"):
        rph.solve(problem)


def stagewise(limit):
    """Each stage takes one of two goods, up to the outcome and a bonus for the stock so far."""

    def build(_):
        m = choice()
        m.before, m.after = pyo.Var(bounds=(0, 100)), pyo.Var()
        m.count = pyo.Constraint(expr=m.after == m.before + m.x[2])
        m.obj.expr += 0.7 * m.before
        limit(m)
        return rph.Stage(m, {"stock": (m.before, m.after)}, {"cap": [2, 8]}, decisions={"x": m.x})

    return rph.StagewiseProblem(rph.PolicyGraph.linear(2), build, initial={"stock": 0})


def by_bounds(m):
    for x in m.x.values():
        x.setub(m.cap)


def by_both(m):
    capped(m)
    for x in m.x.values():
        x.setub(50)


@pytest.mark.parametrize("limit", [capped, by_bounds, by_both])
def test_a_stages_sets_hold_in_every_outcome(limit):
    problem, best = stagewise(limit), 5 * (1.5 + 0.7) + 5 * 2
    assert rph.solve(problem.to_tree()).objective == pytest.approx(best)
    policy = rph.solve(problem, threads=1, max_passes=20)
    assert policy.objective == pytest.approx(best) and policy.bound >= best - 1e-6
    if limit is by_both:
        assert policy.decide(1, {"stock": 0}, {"cap": 30})["x"] == pytest.approx([0, 30, 0])
    else:
        with pytest.raises(rph.ModelError):
            policy.decide(1, {"stock": 0}, {"cap": 30})


def test_the_mean_value_problem_has_the_bounds_of_its_own_rows():
    """Each scenario lets 1 of the better good through, and their mean lets 5."""

    def build(scenario):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), within=pyo.NonNegativeReals)
        m.one = pyo.SOSConstraint(var=m.x, sos=1)
        m.limits = pyo.Constraint([0, 1], rule=lambda m, k: m.x[0] <= 1 + 8 * (k == scenario.index))
        m.other = pyo.Constraint(expr=m.x[1] <= 2)
        m.obj = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
        return rph.Subproblem(m, [[], [m.x]])

    mean = at_the_mean(compiled_of(rph.Problem(rph.ScenarioTree.from_branching([2]), build)))
    assert rph.solve(as_problem(mean)).objective == pytest.approx(5)


def test_a_simulation_has_the_bounds_of_the_rows_that_it_mixes():
    """The path has more room at stage 1 than the tree, and can use it whatever comes next."""

    def build(scenario):
        m, (_, now, later) = pyo.ConcreteModel(), scenario.data
        m.x, m.y = pyo.Var(range(2), within=pyo.NonNegativeReals), pyo.Var(bounds=(0, 1))
        m.one = pyo.SOSConstraint(var=m.x, sos=1)
        m.now = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= now)
        m.later = pyo.Constraint(expr=m.x[1] + m.y <= later)
        m.both = pyo.Constraint(expr=m.x[0] + m.y <= 2 * now + later / 100)
        m.some = pyo.Constraint(expr=m.x[0] + m.y <= later + 5)
        m.obj = pyo.Objective(expr=sum(m.x.values()) + m.y, sense=pyo.maximize)
        return rph.Subproblem(m, [[], [m.x], [m.y]])

    problem = rph.Problem(rph.ScenarioTree.from_outcomes([[0.0], [2.0, 7.0], [1.5, 9.0]]), build)
    paths = rph.Problem(rph.ScenarioTree.from_paths([[0, 4.0, 3.0], [0, 3.0, 8.0]]), build)
    assert rph.simulate(problem, rph.solve(problem), paths).scenario_costs == pytest.approx([5, 4])
