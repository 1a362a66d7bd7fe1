import pytest
import slow
from checks import assert_proved
from optional import require

import rph


@pytest.mark.parametrize("integer", slow.sweep([False, True], quick=1))
def test_pyomo_problems_on_a_cluster(client, integer, tmp_path):
    require("pyomo")
    from pyomo_models import cases

    optimum = cases.valley_optimum(tmp_path, integer=integer)
    created = rph.Problem.from_mpisppy(cases.valley_creator, list("012345"), integer=integer)
    for problem in cases.valley_problem(integer=integer), created:
        assert_proved(rph.AsyncSolver(client=client).run(problem), optimum)
        assert_proved(result := rph.solve(problem, client=client), optimum)
        assert result.dual("water").shape == (3, 2)
