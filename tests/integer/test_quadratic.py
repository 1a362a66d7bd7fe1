"""Integers with quadratic or conic terms, which only a named solver takes."""

import cvxpy as cp
import numpy as np
import pytest
from optional import require

import rph

require("pyscipopt")

DEMANDS = np.array([2.2, 4.6, 7.3])
SCIP = rph.ExtensiveSolver(oracle="scip")


def crews(probabilities, listed=True, most_miss=None):
    """Hire whole crews now at 1 each or later at 3, and pay for missing the demand."""

    def build(scenario):
        now, later = (cp.Variable(integer=True, bounds=[0, 9]) for _ in range(2))
        miss = now + later - DEMANDS[scenario.index]
        limits = [] if most_miss is None else [cp.square(miss) <= most_miss**2]
        model = cp.Problem(cp.Minimize(now + 3 * later + 5 * cp.square(miss)), limits)
        return rph.Subproblem(model, [{"now": now}, {"later": later} if listed else {}])

    return rph.Problem(rph.ScenarioTree.from_branching([3], probabilities=probabilities), build)


def enumerated():
    """The least cost for each number hired now (a row) in each scenario."""
    now, later, demand = np.meshgrid(range(10), range(10), DEMANDS, indexing="ij")
    return (now + 3 * later + 5 * (now + later - demand) ** 2).min(axis=1)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("probabilities", [[0.3, 0.3, 0.4], [0.5, 0.5, 0.0]])
def test_a_named_solver_finds_the_optimum(probabilities, listed):
    result, costs = SCIP.run(crews(probabilities, listed=listed)), enumerated()
    assert result.status == "optimal"
    assert result.objective == pytest.approx((costs @ probabilities).min())
    assert result.scenario_costs == pytest.approx(costs[(costs @ probabilities).argmin()])


def test_a_decision_is_evaluated():
    result = rph.evaluate(crews([0.3, 0.3, 0.4]), {"now": 5}, oracle="scip")
    assert result.objective == pytest.approx(enumerated()[5] @ [0.3, 0.3, 0.4])


def test_the_worst_case_is_minimised():
    result = SCIP.run(crews([0.3, 0.3, 0.4]).with_risk(rph.CVaR(level=0.8)))
    assert result.objective == pytest.approx(enumerated().max(axis=1).min(), rel=1e-4)


def test_an_infeasible_scenario_is_named():
    result = SCIP.run(crews([0.3, 0.3, 0.4], most_miss=0.35))
    assert result.status == "infeasible"
    assert "scenario 1 is infeasible" in result.message


def test_the_default_oracle_refuses():
    with pytest.raises(rph.ModelError, match="integer variables together with quadratic"):
        rph.ExtensiveSolver().run(crews([0.3, 0.3, 0.4]))
