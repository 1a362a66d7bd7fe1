"""Benders decomposition on a cluster, also when workers are lost."""

import models
import pytest
import slow
from checks import assert_non_anticipative, assert_proved
from cluster.problems import at_pass
from planning import PLANNING
from random_linear import TREES, RandomLinear
from reference import optimum_of

import rph

SHAPES = {
    "two stages": lambda: PLANNING["capacity"](12, hours=24),
    "nested": lambda: PLANNING["cascade"]([4, 3, 2]),
}


@pytest.mark.filterwarnings("ignore::rph.ModelWarning")
@pytest.mark.parametrize("seed", slow.sweep(range(4), quick=2))
@pytest.mark.parametrize("kind", TREES)
def test_random_linear_problems(client, kind, seed):
    model = RandomLinear(kind, seed)
    status, optimum = model.reference()
    result = rph.BendersSolver(client=client, seed=seed).run(model.problem())
    assert result.status == status
    if status == "optimal":
        assert_proved(result, optimum)
        assert model.reference(result.x)[1] == pytest.approx(optimum, rel=1e-4, abs=1e-3)


def test_solve_takes_it_for_a_linear_problem(client):
    result = rph.solve(models.hydro_from_parameters(5, 5), client=client)
    assert_proved(result, models.HYDRO[5, 5])
    assert result.method == "benders"


@pytest.mark.parametrize("fault", ["kill", "freeze"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_worker_is_lost(cluster, impatient, shape, fault):
    problem = SHAPES[shape]()
    callback = at_pass(2, lambda: getattr(cluster, fault)(cluster.workers[0]))
    result = rph.BendersSolver(client=cluster.client, callback=callback, tol=1e-6).run(problem)
    assert result.passes > 2 and result.stats["lost_workers"] == 1
    assert_proved(result, optimum_of(problem), 1e-6)
    assert_non_anticipative(result)
