"""Pyomo models in a `Subproblem`."""

import pickle
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import cloudpickle
import models
import numpy as np
import pyomo.environ as pyo
import pytest
import slow
from checks import assert_proved
from pyomo import dae, gdp
from pyomo_models.cases import TREE, snapshot, stages_of, valley, valley_optimum, valley_problem
from random_linear import TREES, RandomInteger, RandomLinear

import rph
from rph._frontends.pyomo.standard_form import StandardForm

SOLVERS = [rph.ExtensiveSolver, rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver]
SOLVERS += [rph.AsyncSolver, rph.BendersSolver]
exact = rph.ExtensiveSolver(tol=1e-7).run


def small(fill, scenarios=2):
    """`fill(m, s)` adds to a model with x, decided first, and y."""

    def build(scenario):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
        fill(m, scenario.index)
        if not list(m.component_objects(pyo.Objective)):
            m.cost = pyo.Objective(expr=m.x + 2 * m.y)
        return rph.Subproblem(m, [{"x": m.x}, {"y": m.y}])

    return rph.Problem(models.fan(scenarios), build)


def adding(**makers):
    def fill(m, _):
        for name, make in makers.items():
            m.add_component(name, make(m))

    return small(fill)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("kind", [{}, {"quadratic": True}, {"integer": True}])
def test_every_solver(kind, sense, tmp_path):
    problem, optimum = (
        valley_problem(sense=sense, **kind),
        valley_optimum(tmp_path, sense=sense, **kind),
    )
    for solver in SOLVERS[:-1] if kind else SOLVERS:
        assert_proved(solver().run(problem), optimum)
    assert_proved(rph.solve(problem), optimum)


@pytest.mark.parametrize("kind", [{}, {"quadratic": True}, {"sense": pyo.maximize}])
def test_cvar(kind, tmp_path):
    risk = rph.CVaR(0.7, 0.6)
    result = rph.solve(valley_problem(**kind).with_risk(risk))
    assert result.objective == pytest.approx(valley_optimum(tmp_path, risk, **kind), rel=1e-4)


def in_pyomo(case):
    def build(scenario):
        s, m = scenario.index, pyo.ConcreteModel()
        m.x = pyo.Var(
            range(len(case.units)), bounds=lambda _, j: (case.lower[s, j], case.upper[s, j])
        )
        for j in np.flatnonzero(case.integer):
            m.x[j].domain = pyo.Integers
        m.rows = pyo.ConstraintList()
        for i in np.random.default_rng(s).permutation(len(case.matrix[s])):
            body = sum(float(a) * m.x[j] for j, a in enumerate(case.matrix[s, i]))
            m.add_component(
                f"row{i}", pyo.Constraint(expr=(case.row_lower[s, i], body, case.row_upper[s, i]))
            )
        cost = sum(float(c) * m.x[j] for j, c in enumerate(case.cost[s])) + case.constant[s]
        if case.odd[s]:
            m.more = pyo.Var(within=pyo.NonNegativeReals)
            m.rows.add(m.more >= 1)
            cost += m.more - 1
        m.cost = pyo.Objective(expr=case.sign * cost, sense=case.sign)
        stages = range(case.tree.num_stages)
        return rph.Subproblem(
            m, [[m.x[j] for j in case.listed if case.stage[j] == t] for t in stages]
        )

    problem = rph.Problem(case.tree, build)
    return problem.with_risk(case.risk) if case.risk else problem


@pytest.mark.filterwarnings("ignore::rph.ModelWarning")
@pytest.mark.parametrize("seed", slow.sweep(range(10), quick=3))
@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("has_integers", [False, True])
def test_a_random_problem(kind, seed, has_integers):
    case = RandomInteger(kind, seed, "first") if has_integers else RandomLinear(kind, seed)
    (status, optimum), result = case.reference(), rph.solve(in_pyomo(case))
    assert result.status == status
    assert result.objective == pytest.approx(optimum, rel=1e-4, abs=1e-6)


def test_the_model_is_left_as_it_was(caplog):
    m = valley(TREE[0].data, quadratic=True)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.dual[m.water[0, "lower"]] = 1.0
    before, one = snapshot(m), rph.Subproblem(m, stages_of(m))
    assert rph.solve(rph.Problem(TREE, lambda _: one)).status == "optimal"
    assert rph.solve(rph.Problem.from_parameters(TREE, one, {"inflow": TREE.values})).gap < 1e-4
    assert snapshot(m) == before
    assert not [record for record in caplog.records if record.name.startswith("pyomo")]


def test_one_model_whose_parameters_change(tmp_path):
    m = valley([0, 0, 0])
    one = rph.Subproblem(m, stages_of(m))

    def build(scenario):
        m.inflow.store_values(dict(enumerate(scenario.data)))
        return one

    optimum = valley_optimum(tmp_path)
    assert_proved(rph.solve(rph.Problem(TREE, build)), optimum)
    dry = rph.Problem.from_parameters(TREE, one, {m.inflow: TREE.values / 2})
    result = rph.solve(dry)
    assert result.objective > optimum + 1
    assert_proved(rph.solve(dry.with_values({"inflow": TREE.values}), start=result), optimum)


def test_bad_parameters():
    m = valley([0, 0, 0])
    m.fixed = pyo.Param(initialize=1)
    m.share = pyo.Param(initialize=0.5, mutable=True, within=pyo.UnitInterval)
    for values, cause in [
        ({"inflows": TREE.values}, "'inflows' is not a Param"),
        ({"fixed": [1] * 6}, "mutable=True"),
        ({"inflow": TREE.values.T}, r"must have \(6, 3\)"),
        ({"share": [0, 0, 0, 2, 0, 0]}, "scenario 3: .*share"),
    ]:
        with pytest.raises(rph.ModelError, match=cause):
            rph.Problem.from_parameters(TREE, rph.Subproblem(m, stages_of(m)), values)
    assert m.share.value == 0.5


def test_shapes_and_names():
    def build(_):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([3, 1], "abc", bounds=lambda _, i, j: (10 * i + "abc".index(j), None))
        m.arc = pyo.Var([(1, 2), (2, 3), (1, 3)], bounds=lambda _, i, j: (i + j, None))
        m.b = pyo.Block(
            [0, 1], rule=lambda b, t: b.add_component("z", pyo.Var("pq", bounds=(t, 9)))
        )
        m.cost = pyo.Objective(expr=sum(m.component_data_objects(pyo.Var)))
        named = {
            "x": m.x,
            "row": m.x[1, :],
            "arc": m.arc,
            "z": m.b[:].z,
            "two": [m.x[3, "c"], m.b[1].z["p"]],
        }
        return rph.Subproblem(m, [named, [m.arc[1, 2], m.b[1].z]])

    result = exact(rph.Problem(models.fan(2), build))
    assert {name: own.tolist() for name, own in result.decision(0).items()} == {
        "x": [[30, 31, 32], [10, 11, 12]],
        "row": [10, 11, 12],
        "arc": [3, 5, 4],
        "z": [[0, 0], [1, 1]],
        "two": [32, 1],
    }
    assert result.decision(1) == {"arc[1,2]": 3, "b[1].z[p]": 1, "b[1].z[q]": 1}


def by_index(keys_of):
    def build(scenario):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(keys_of[scenario.index], bounds=(0, 1))
        m.cost = pyo.Objective(expr=sum((1 if k == "a" else -2) * m.x[k] for k in m.x))
        return rph.Subproblem(m, [{"x": m.x}, {}])

    return rph.Problem(models.fan(2), build)


def test_scenarios_are_tied_by_index_and_not_by_order():
    result = exact(by_index([["a", "b"], ["b", "a"]]))
    assert (result.objective, result.decision(0)["x"].tolist()) == (-2, [0, 1])
    with pytest.raises(rph.ModelError, match="scenario 1: 'x' has other indices"):
        exact(by_index([["a", "b"], ["a", "c"]]))


def test_a_variable_that_one_scenario_fixes_is_fixed_for_its_node():
    def fill(m, s):
        m.need = pyo.Constraint(expr=m.x + m.y >= 7)
        if s:
            m.x.fix(3)

    for solver in SOLVERS:
        assert_proved(solver().run(small(fill)), 3 + 2 * 4)


def test_fixed_integers_leave_a_continuous_problem():
    def fill(m, s):
        m.open = pyo.Var(within=pyo.Binary)
        m.open.fix(s)
        m.need = pyo.Constraint(expr=m.y >= 4 * m.open)

    assert small(fill)._compiled.model_class.kind == "convex"
    assert exact(small(fill)).objective == 4


@pytest.mark.parametrize(("left", "status"), [(0.1 + 0.2, "optimal"), (0.4, "infeasible")])
def test_a_constraint_with_no_variable_left(left, status):
    def fill(m, s):
        m.z = pyo.Var()
        m.z.fix(left if s else 0.3)
        m.rule = pyo.Constraint(expr=m.z == 0.3)

    for solver in rph.ExtensiveSolver, rph.AsyncSolver, rph.BendersSolver:
        assert solver().run(small(fill)).status == status
    if status == "infeasible":
        assert [(own.name, own.scenario) for own in rph.conflict(small(fill))] == [("row rule", 1)]


def test_constraints_that_only_some_scenarios_have():
    def fill(m, s):
        m.need = pyo.Constraint(
            [0, 1, 2], rule=lambda m, k: m.y >= k + 1 if k == s else pyo.Constraint.Skip
        )

    result = rph.solve(small(fill, 3))
    assert_proved(result, 4)
    assert [result.dual("need", s).tolist() for s in range(3)] == (2 * np.eye(3)).tolist()
    with pytest.raises(rph.ModelError, match=r"only some scenarios have the constraint 'need\[0"):
        rph.vss(small(fill, 3))


@pytest.mark.parametrize("case", ["lacking", "other", "fixed", "all apart"])
def test_scenarios_with_other_variables_have_no_mean(case):
    def fill(m, s):
        keys = {"lacking": range(s + 1), "other": [s % 2], "fixed": [0]}.get(
            case, range(9 * s, 9 * s + 9)
        )
        m.repair = pyo.Var(keys, bounds=(0, 1))
        if case == "fixed" and s:
            m.repair.fix(0.5)
        m.need = pyo.Constraint(expr=m.y + sum(m.repair.values()) >= 3)

    with pytest.raises(rph.ModelError, match=r"variable.* no mean"):
        rph.vss(small(fill, 9))


def test_a_variable_that_is_fixed_in_every_scenario_has_a_mean():
    def fill(m, s):
        m.demand = pyo.Var()
        m.demand.fix(4 * s)
        m.need = pyo.Constraint(expr=m.y >= m.demand)

    assert rph.vss(small(fill)).value == pytest.approx(0, abs=1e-6)


def test_names_that_differ_in_every_scenario():
    def fill(m, s):
        m.z = pyo.Var([(s, k) for k in range(9)], bounds=(1, 2))
        m.need = pyo.Constraint(m.z.index_set(), rule=lambda m, *k: m.y >= m.z[k] + s % 2)

    problem = small(fill, 40)
    assert_proved(rph.solve(problem), 3)
    assert max(family.structure.columns for family in problem._compiled.families) == 11


@pytest.mark.parametrize("center", [0.0, 3.0, 1e4])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_convex_quadratic_constraint(center, sign):
    def fill(m, s):
        m.u, m.v = pyo.Var(), pyo.Var()
        disc, size = (m.u - center) ** 2 + (m.v - center) ** 2, 2 * (1 + s) ** 2
        m.disc = pyo.Constraint(expr=disc <= size if sign > 0 else -disc >= -size)
        m.cost = pyo.Objective(expr=m.u + m.v - 2 * center + m.x)

    for solve in rph.solve, rph.AsyncSolver().run:
        result = solve(small(fill))
        assert result.status == "optimal"
        assert result.objective == pytest.approx(-3, rel=1e-4)
    assert result.dual("disc", 1) == pytest.approx(-sign / 4, rel=1e-3)


def test_a_quadratic_constraint_with_linear_terms_and_integers():
    def fill(m, s):
        m.x.domain = pyo.Integers
        m.curve = pyo.Constraint(expr=(m.x - 2.3 - s) ** 2 <= m.y)

    assert_proved(rph.solve(small(fill)), 3 + 0.7**2 + 0.3**2)


def test_models_that_pyomo_has_transformed():
    def fill(m, s):
        m.choice = gdp.Disjunction(expr=[[m.x >= 4 + s], [m.y >= 3 + s]])
        m.z = pyo.Var()
        points = {"pw_pts": [0, 5, 10], "f_rule": [0, 1, 9], "pw_constr_type": "EQ"}
        m.curve = pyo.Piecewise(m.z, m.x, pw_repn="INC", **points)
        m.cost = pyo.Objective(expr=m.x + 2 * m.y + m.z)
        pyo.TransformationFactory("gdp.bigm").apply_to(m)

    assert_proved(rph.solve(small(fill)), 6)


@pytest.mark.parametrize("kind", [np.uint8, np.uint32, np.uint64, np.int8, np.float32])
def test_numpy_numbers_of_any_type(kind):
    def fill(m, s):
        m.first = pyo.Constraint(expr=kind(2) * m.x + kind(4) * m.y >= kind(20 + s))
        m.second = pyo.Constraint(expr=m.y + kind(3) >= kind(1))

    assert_proved(exact(small(fill)), 10.25)


@pytest.mark.parametrize("kind", [Fraction, Decimal, np.float16, int])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_other_types_of_numbers(kind):
    def fill(m, s):
        m.x.setub(10**20), m.y.setub(10**400), m.x.setlb(kind(1))
        m.z, m.p = pyo.Var(bounds=(-(10**30), kind(2))), pyo.Param(initialize=kind(4), mutable=True)
        m.z.fix(kind(2))
        m.first = pyo.Constraint(expr=(kind(20 + s), m.z * m.x + m.p * m.y, 10**25))
        m.second = pyo.Constraint(expr=0.5 * m.y + kind(3) * m.y <= 10**400)
        m.third = pyo.Constraint(expr=kind(1) * (m.y - kind(1)) ** 2 <= kind(900))
        m.cost = pyo.Objective(expr=kind(1) * m.x + kind(2) * m.y + kind(1))

    assert_proved(exact(small(fill)), 11.25)


def test_values_of_parameters_that_numpy_has_no_type_for():
    m = pyo.ConcreteModel()
    m.p, m.x = pyo.Param([0, 1], initialize=0, mutable=True), pyo.Var()
    m.x.bounds, m.cost = (m.p[0], m.p[1]), pyo.Objective(expr=m.x)
    values = {"p": [[Fraction(1, 2), 10**20], [Decimal("1.5"), 10**20]]}
    problem = rph.Problem.from_parameters(models.fan(2), rph.Subproblem(m, [[], [m.x]]), values)
    assert exact(problem).objective == 1


@pytest.mark.parametrize("fixed", [1 - 1e-8, 1 + 1e-6])
def test_an_integer_that_is_fixed_at_a_solvers_answer(fixed):
    def fill(m, s):
        m.x.domain, m.need = pyo.Binary, pyo.Constraint(expr=m.x + m.y >= 2 + s)
        if s:
            m.x.fix(fixed, skip_validation=True)

    assert_proved(exact(small(fill)), 4)


def test_unused_variables_and_terms_do_no_harm():
    def fill(m, _):
        m.crossed, m.any, m.empty = pyo.Var(bounds=(2, 1)), pyo.Var(within=pyo.Any), pyo.Var()
        m.empty.fix()
        m.off = pyo.Param(initialize=0, mutable=True)
        m.need = pyo.Constraint(expr=m.x + m.off * pyo.log(m.y - 5) >= 3)

    assert_proved(exact(small(fill)), 3)


def test_constraints_from_templates(monkeypatch):
    monkeypatch.setattr("pyomo.core.base.constraint.TEMPLATIZE_CONSTRAINTS", True)

    def fill(m, s):
        m.K = pyo.RangeSet(2)
        m.z, m.d = pyo.Var(m.K), pyo.Param(m.K, initialize={1: 1 + s, 2: 4})
        m.need = pyo.Constraint(m.K, rule=lambda m, k: m.z[k] >= m.d[k])
        m.cost = pyo.Objective(expr=m.z[1] + m.z[2] + m.x)

    assert_proved(exact(small(fill)), 5.5)


def test_the_mean_of_a_quadratic_constraint():
    def capped(center, size):
        def fill(m, s):
            m.cap = pyo.Constraint(expr=(m.y - center[s]) ** 2 <= size[s])
            m.stock = pyo.Constraint(expr=m.y <= m.x)
            m.cost = pyo.Objective(expr=m.x - 3 * m.y)

        return small(fill)

    # The best x is 7, for a cost of -5. The mean bound of 25 makes it 5, for a cost of -4.
    assert rph.vss(capped([0, 0], [1, 49]), tol=1e-6).value == pytest.approx(1, abs=1e-3)
    with pytest.raises(rph.ModelError, match=r"squares .* no mean"):
        rph.vss(capped([3, 5], [1, 1]))


def unset(m):
    m.p = pyo.Param(mutable=True)
    return pyo.Constraint(expr=m.p * m.x >= 1)


def scaled_by(number):
    def make(m):
        m.p = pyo.Param(mutable=True, initialize=number)
        return pyo.Constraint(expr=m.p * m.x + m.y >= 1)

    return make


def fixed_at_nothing(m):
    m.z = pyo.Var()
    m.z.fix()
    return pyo.Constraint(expr=m.x >= m.z)


def used(m, variable):
    variable.construct()
    m.uses = pyo.Constraint(expr=variable <= m.x)
    return variable


def derivative(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.z = pyo.Var(m.t)
    return dae.DerivativeVar(m.z)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: pyo.Constraint(expr=pyo.log(m.x) >= 1), "neither linear nor quadratic"),
        (lambda m: pyo.Constraint([7], rule=lambda m, _: abs(m.x) <= 1), "neither linear"),
        (lambda m: pyo.Objective(expr=m.x**3), "neither linear"),
        (lambda m: pyo.Objective(expr=m.x * m.y), "not convex"),
        (lambda m: pyo.Objective(expr=m.x**2, sense=pyo.maximize), "not concave"),
        (lambda m: pyo.Constraint(expr=m.x**2 >= 1), "not concave"),
        (lambda m: pyo.Constraint(expr=m.x * m.y <= 1), "not convex"),
        (lambda m: pyo.Constraint(expr=m.x**2 == m.y), "quadratic equality"),
        (lambda m: pyo.Constraint(expr=pyo.inequality(m.x, m.y, 3)), "cannot evaluate"),
        (lambda m: gdp.Disjunct(), "gdp.bigm"),
        (lambda m: pyo.LogicalConstraint(expr=pyo.lnot(pyo.BooleanVar())), "logical_to_linear"),
        (lambda m: used(m, pyo.Var(domain=pyo.RangeSet(0, 10, 5))), "no interval"),
        (lambda m: used(m, pyo.Var(bounds=(float("nan"), 1))), "bounds"),
        (derivative, "discretise"),
        (unset, "cannot evaluate"),
        (fixed_at_nothing, "cannot evaluate"),
        (scaled_by(float("nan")), "NaN or infinite"),
        (scaled_by(float("inf")), "NaN or infinite"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(make, cause):
    with pytest.raises(rph.ModelError, match=cause) as refusal:
        rph.solve(adding(culprit=make))
    assert str(refusal.value).startswith("scenario 0: ") and "'culprit" in str(refusal.value)


def test_objectives_must_be_one_and_of_one_sense():
    def twice(m, _):
        m.a, m.b = pyo.Objective(expr=m.x), pyo.Objective(expr=m.y)

    def none(m, _):
        m.a = pyo.Objective(expr=m.x)
        m.a.deactivate()

    def mixed(m, s):
        m.a = pyo.Objective(expr=m.x, sense=[1, -1][s])

    for fill, cause in (twice, r"\('a', 'b'\)"), (none, "no active"), (mixed, "1: it maximises"):
        with pytest.raises(rph.ModelError, match=cause):
            rph.solve(small(fill))


def test_bad_listings():
    m, other = valley([0, 0, 0]), valley([0, 0, 0])
    for model, stages, cause in [
        (m, [{"a": 2 * m.level[0, "lower"]}], "'a' in stage 0 holds the Monomial"),
        (m, [{"a": m.inflow}], "'inflow', but must be a Var"),
        (m, [[m.period[:].demand]], "must be a Var"),
        (m, [{"a": m.period[:].absent}], "cannot expand"),
        (m, ["level"], "holds the str"),
        (m, [{1: m.level}], "names must be strings"),
        (pyo.AbstractModel(), [{}], "create_instance"),
        (m.level, [{}], "must be a pyomo.environ.ConcreteModel"),
        (m, [{"a": other.level}], "belongs to another model"),
    ]:
        with pytest.raises(rph.ModelError, match=cause):
            one = rph.Subproblem(model, stages)
            rph.solve(rph.Problem(rph.ScenarioTree.from_branching([]), lambda _, one=one: one))


def test_cvxpy_and_pyomo_do_not_mix():
    builds = [
        p._compiled.source.builder.build for p in (small(lambda m, s: None), models.newsvendor())
    ]
    for order in builds, builds[::-1]:
        with pytest.raises(rph.ModelError, match="scenario 1: build gives models of both"):
            rph.solve(rph.Problem(models.fan(2), lambda s, order=order: order[s.index](s)))


def test_a_wrong_compilation_is_noticed(monkeypatch):
    compile_rows = StandardForm._compile

    def faulty(*arguments):
        rows, columns, values = compile_rows(*arguments)
        return rows, columns, 1.001 * values

    monkeypatch.setattr(StandardForm, "_compile", faulty)
    with pytest.raises(rph.SolveError, match="compiles the constraint 'need'"):
        rph.solve(adding(need=lambda m: pyo.Constraint(expr=m.x + m.y >= 1)))


def test_each_scenario_is_built_once_though_a_run_stops():
    built = []
    problem = small(lambda m, s: built.append(s), 5)
    assert not built
    assert rph.solve(problem, max_time=0).status == "time_limit"
    assert rph.solve(problem).status == "optimal"
    assert built == list(range(5))


def test_a_problem_can_be_pickled(tmp_path):
    problem, optimum = valley_problem(), valley_optimum(tmp_path)
    for _ in "before it is compiled", "and after":
        result = rph.solve(pickle.loads(cloudpickle.dumps(problem)))
        assert_proved(result, optimum)
        assert result.dual("water").shape == (3, 2)
        rph.solve(problem)


def test_common_mistakes_get_warnings():
    def listing(stages):
        return rph.Problem(TREE, lambda s: rph.Subproblem(m := valley(s.data), stages(m)))

    with pytest.warns(rph.ModelWarning, match="no stage lists .*'level'"):
        rph.solve(listing(lambda m: [[m.period[0].gas], [], []]))
    with pytest.warns(rph.ModelWarning, match="'level' is listed whole in stage 0 and again"):
        rph.solve(listing(lambda m: [{"level": m.level}] * 3))


def test_neither_library_is_imported_for_the_other():
    code = """
import sys, rph
assert "pyomo" not in sys.modules
import pyomo.environ as pyo
m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(1, 2))
m.cost = pyo.Objective(expr=m.x)
tree = rph.ScenarioTree.from_branching([2])
problem = rph.Problem(tree, lambda s: rph.Subproblem(m, [[m.x], []]))
assert rph.solve(problem).objective == 1 and "cvxpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
