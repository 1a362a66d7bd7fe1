"""No worker sees all the models, so the driver looks for variables that tie them."""

import cvxpy as cp
import models
import pytest
from checks import assert_proved

import rph


@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.parametrize("is_list", [False, True])
def test_a_variable_with_an_entry_for_each_scenario(client, is_tied, is_list):
    u = [cp.Variable(nonneg=True) for _ in range(8)] if is_list else cp.Variable(8, nonneg=True)

    def build(scenario):
        x, s = cp.Variable(nonneg=True), scenario.index
        rules = [u[s] >= 10 * s - x] + [sum(u) <= 5] * is_tied
        return rph.Subproblem(cp.Problem(cp.Minimize(x + 3 * u[s]), rules), [{"x": x}, {}])

    problem, solver = rph.Problem(models.fan(8), build), rph.PHSolver(client=client)
    if is_tied:
        with pytest.raises(rph.ModelError, match="shared by the scenarios' models"):
            solver.run(problem)
    else:
        assert_proved(solver.run(problem), 50 + 3 * (10 + 20) / 8)
