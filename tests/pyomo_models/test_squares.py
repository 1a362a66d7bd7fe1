"""Squares far from 0, whose expansion would cancel."""

import numpy as np
import pyomo.environ as pyo
import pytest
from readers import highs_optimum

import rph

SWINGS = np.array([-30.0, 0.0, 60.0])
# The plan is 13 1/3 above the base, and the misses are 33 1/3, 3 1/3 and -36 2/3.
BEST = 7400 / 9
SOLVERS = [rph.ExtensiveSolver, rph.PHSolver, rph.RandomizedSolver, rph.AsyncSolver]


def minimised(square):
    return lambda m, d: pyo.Objective(expr=square(m.plan + m.trim, d))


def in_a_constraint(m, d):
    m.t = pyo.Var()
    m.above = pyo.Constraint(expr=m.t - (m.plan + m.trim - d) ** 2 >= 0)
    return pyo.Objective(expr=m.t)


def against_a_variable(m, d):
    m.demand = pyo.Var()
    m.known = pyo.Constraint(expr=m.demand == d)
    return pyo.Objective(expr=(m.plan + m.trim - m.demand) ** 2)


def with_parameters(m, d):
    m.d, m.two = pyo.Param(initialize=d, mutable=True), pyo.Param(initialize=2, mutable=True)
    m.miss = pyo.Expression(expr=m.d - m.plan - m.trim)
    return pyo.Objective(expr=m.two * (m.miss**m.two / 2 + 1) - 2)


FORMS = {
    "power": minimised(lambda x, d: (x - d) ** 2),
    "product": minimised(lambda x, d: -4 * (x - d) * (d - x) / 4),
    "short integers": minimised(lambda x, d: (x - np.int32(d)) ** 2),
    "scaled": minimised(lambda x, d: 100 * ((x - d) / 10) ** 2),
    "two centres": minimised(lambda x, d: (x - d - 3) * (x - d + 3) + 9),
    "difference": minimised(lambda x, d: 3 * (x - d) ** 2 - 2 * (d - x) ** 2),
    "constraint": in_a_constraint,
    "variable": against_a_variable,
    "parameters": with_parameters,
}


def planning(demands, form=FORMS["power"]):
    def build(scenario):
        m = pyo.ConcreteModel()
        m.plan, m.trim = pyo.Var(bounds=(0, None)), pyo.Var()
        m.up, m.down = pyo.Constraint(expr=m.trim <= 10), pyo.Constraint(expr=m.trim >= -10)
        m.cost = form(m, float(demands[scenario.index]))
        return rph.Subproblem(m, [[m.plan], [m.trim]])

    return rph.Problem(rph.ScenarioTree.from_branching([len(demands)]), build)


@pytest.mark.parametrize("form", FORMS)
def test_however_it_is_written(form):
    result = rph.ExtensiveSolver().run(planning(1e8 + SWINGS, FORMS[form]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(BEST, rel=1e-4))


@pytest.mark.parametrize("form", ["power", "constraint"])
@pytest.mark.parametrize("base", [30, 1e7])
def test_every_solver(form, base):
    for solver in SOLVERS:
        result = solver().run(planning(base + SWINGS, FORMS[form]))
        assert (result.status, result.objective) == ("optimal", pytest.approx(BEST, rel=1e-4))


def test_cross_terms_and_maximising():
    def form(m, d):
        x, y = m.plan - d, m.trim - 1
        return pyo.Objective(expr=-(x**2) - x * y - y * y, sense=pyo.maximize)

    # With y = -x / 2 each scenario loses 3/4 of its x².
    result = rph.solve(planning(1e8 + SWINGS / 10, form))
    assert result.objective == pytest.approx(-0.75 * np.var(SWINGS / 10), rel=1e-4)


def test_the_analyses_and_the_files(tmp_path):
    problem = planning(1e7 + SWINGS)
    result = rph.solve(problem, tol=1e-6)
    assert result.dual("up", 2) == pytest.approx(-220 / 3, rel=1e-3)
    assert rph.vss(problem, result).alternative >= BEST - 1e-2
    fresh = planning(1e7 + np.array([0.0, 50.0]))
    misses = np.array([10 / 3, 80 / 3])
    assert rph.simulate(problem, result, fresh).objective == pytest.approx(
        np.mean(misses**2), rel=1e-3
    )
    # HiGHS adds a small square of each variable, which would count at 1e7.
    rph.write_mps(planning(1e4 + SWINGS), tmp_path / "out.mps")
    assert highs_optimum(tmp_path / "out.mps") == pytest.approx(BEST, rel=1e-4)
    rph.write_smps(problem, tmp_path / "out")
    assert rph.solve(rph.read_smps(tmp_path / "out")).objective == pytest.approx(BEST, rel=1e-4)


def test_one_far_scenario_centres_all_so_that_they_have_a_mean():
    def form(m, d):
        return pyo.Objective(expr=(m.plan - d) ** 2 + m.trim**2)

    worth = rph.vss(planning([0, 30, 3000], form), tol=1e-6)
    assert worth.alternative == pytest.approx(np.var([0, 30, 3000]), rel=1e-4)


def test_squares_near_zero_get_no_columns():
    assert planning(30 + SWINGS)._compiled.families[0].structure.column_names == ("plan", "trim")
