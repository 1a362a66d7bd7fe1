"""The check of an optimal answer in the user's own expressions, on models compiled wrongly."""

from dataclasses import replace

import cvxpy as cp
import models
import numpy as np
import pytest

import rph
from rph._frontends.cvxpy import template
from rph._solvers.finish import verify

DEMAND = np.array([40.0, 60.0, 90.0])
SOLVERS = [
    rph.solve,
    rph.ExtensiveSolver().run,
    rph.ExtensiveSolver(oracle="interior").run,
    rph.PHSolver().run,
    rph.AsyncSolver(threads=2).run,
]


def stocking(demand):
    order, sold = cp.Variable(nonneg=True, name="order"), cp.Variable(name="sold")
    cost = 2 * order - 5 * sold + cp.pos(order - 50)
    model = cp.Problem(cp.Minimize(cost), [sold <= order, sold <= demand, order <= 500])
    return rph.Subproblem(model, [{"order": order}, {}])


def by_build():
    return rph.Problem(models.fan(3), lambda scenario: stocking(DEMAND[scenario.index]))


def by_parameters():
    demand = cp.Parameter()
    return rph.Problem.from_parameters(models.fan(3), stocking(demand), {demand: DEMAND})


@pytest.fixture
def miscompile(monkeypatch):
    """Changes one part of every scenario's arrays, as a fault in the compiler would."""
    right = template.Template.family

    def arrange(part, change):
        def wrong(self, scenarios, tables):
            fixed, span = self.fixed.copy(), self.structure.spans[part]
            fixed[span] = change(fixed[span])
            return right(replace(self, fixed=fixed), scenarios, tables)

        monkeypatch.setattr(template.Template, "family", wrong)

    return arrange


FAULTS = {
    "a wrong price": ("cost", lambda cost: 1.01 * cost, "gives the objective"),
    "a lost constant": ("constant", lambda constant: constant + 1, "gives the objective"),
    "a loose row": ("row_lower", lambda lower: lower - 1, "breaks constraint|gives the objective"),
    "a false bound": ("lower", lambda lower: np.maximum(lower, 20), "gives the objective"),
}


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("make", [by_build, by_parameters])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_compilation_is_not_called_optimal(miscompile, fault, make, solve):
    *change, message = FAULTS[fault]
    miscompile(*change)
    with pytest.raises(rph.SolveError, match=f"scenario 0: .* the answer ({message})"):
        solve(make())


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: rph.solve(problem.with_risk(rph.CVaR(0.5, 0.5))),
        lambda problem: rph.evaluate(problem, {"order": 55}),
    ],
)
def test_risk_measures_and_evaluations_are_checked_too(miscompile, use):
    miscompile("cost", lambda cost: 1.01 * cost)
    with pytest.raises(rph.SolveError, match="scenario 0"):
        use(by_build())


def test_a_broken_declaration_is_named(miscompile):
    miscompile("upper", lambda upper: upper + 1)
    x = cp.Variable(bounds=[0, 3], name="size")
    model = rph.Subproblem(cp.Problem(cp.Maximize(x)), [{"x": x}, {}])
    with pytest.raises(rph.SolveError, match="breaks the declaration of size"):
        rph.solve(rph.Problem(models.fan(2), lambda _: model))


@pytest.mark.parametrize("start", [None, 7.0])
@pytest.mark.parametrize("solve", SOLVERS)
def test_variables_and_parameters_are_left_as_they_were(solve, start):
    demand = cp.Parameter(value=start)
    model = stocking(demand)
    for variable in model.model.variables():
        variable.value = start
    result = solve(rph.Problem.from_parameters(models.fan(3), model, {demand: DEMAND}))
    # 60 are ordered, of which 160 / 3 sell on average.
    assert result.objective == pytest.approx(2 * 60 - 5 * 160 / 3 + 10, rel=1e-4)
    assert [leaf.value for leaf in [demand, *model.model.variables()]] == [start] * 3
    assert model.model.status is None


@pytest.mark.parametrize("risk", [None, rph.CVaR(0.5, 0.5)])
def test_the_point_of_an_extensive_form_is_checked_without_solving_again(monkeypatch, risk):
    monkeypatch.setattr(verify, "solve_fixed", lambda *_, **__: pytest.fail("solved again"))
    problem = by_build().with_risk(risk) if risk else by_build()
    result = rph.ExtensiveSolver(oracle="interior").run(problem)
    assert result.status == "optimal"
    assert "verify" in result.stats["seconds"]
