"""Integer models on a cluster."""

import os

import cvxpy as cp
import models
import numpy as np
import pytest
from checks import assert_proved
from cluster.problems import at_pass
from facility_location import facility_location
from integer import cases
from random_linear import RandomInteger
from reference import optimum_of

import rph
from rph._solvers.hedging import integer


@pytest.mark.parametrize("name", cases.SOLVABLE)
def test_finds_the_optimum_and_a_valid_bound(client, name):
    make, optimum = cases.SOLVABLE[name]
    result, local = rph.AsyncSolver(client=client).run(make()), make()
    cases.check_honest(result, optimum, local._compiled.layout.sign)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.status == "optimal"
    assert result._fingerprint == local._compiled.fingerprint


@pytest.mark.parametrize("name", cases.FAULTY)
def test_says_why_there_is_no_answer(client, name):
    make, status, words = cases.FAULTY[name]
    result = rph.PHSolver(client=client).run(make())
    assert result.status == status and words in result.message


@pytest.mark.parametrize("solver", [rph.AsyncSolver, rph.PHSolver, rph.ParallelSolver])
@pytest.mark.parametrize("risk", [None, rph.CVaR(level=0.5, weight=0.5)])
def test_many_stages(client, solver, risk):
    def make():
        problem = models.hydro(3, 2, whole=True)
        return problem.with_risk(risk) if risk else problem

    problem = make()
    result = solver(client=client).run(problem)
    cases.check_honest(result, optimum_of(make()))
    assert result.gap < 0.02
    assert not problem._compiled.has_families


def test_one_integer_scenario_binds_them_all_and_none_is_built_twice(client, tmp_path):
    def build(scenario):
        if os.getpid() != driver:
            (tmp_path / str(scenario.index)).touch(exist_ok=False)
        x, count = cp.Variable(), cp.Variable(integer=scenario.index == 2)
        model = cp.Problem(cp.Minimize(x), [x >= 2.5, x == 2 * count])
        return rph.Subproblem(model, [{"x": x}, {}])

    driver = os.getpid()
    result = rph.PHSolver(client=client).run(rph.Problem(models.fan(3), build))
    assert (result.status, result.objective) == ("optimal", pytest.approx(4))


def test_a_problem_too_large_to_bring_together(cluster, monkeypatch):
    monkeypatch.setattr(integer, "MAX_JOINT_ENTRIES", 0)
    result = rph.AsyncSolver(client=cluster.client).run(facility_location(4, 8, 6))
    cases.check_honest(result, optimum_of(facility_location(4, 8, 6)))
    assert result.status == "optimal"


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_worker_is_lost_and_another_joins(cluster, impatient, fault):
    def swap():
        getattr(cluster, fault)(cluster.workers[0])
        cluster.add(threads=3)

    solver = rph.AsyncSolver(client=cluster.client, callback=at_pass(1, swap))
    result = solver.run(facility_location(4, 8, 6))
    cases.check_honest(result, optimum_of(facility_location(4, 8, 6)))
    assert result.status == "optimal" and result.passes > 1
    assert np.isin(result.x, [0, 1]).all()


def test_a_lost_cluster_ends_the_run_and_the_checkpoint_resumes(cluster, impatient, tmp_path):
    options, problem = {"checkpoint": tmp_path / "run.rph"}, facility_location(4, 8, 6)
    kill = at_pass(1, lambda: [cluster.kill(worker) for worker in cluster.workers])
    with pytest.raises(rph.SolveError, match="no workers"):
        rph.PHSolver(client=cluster.client, callback=kill, **options).run(problem)
    assert rph.Result.load(options["checkpoint"]).passes > 0
    result = rph.PHSolver(**options).run(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum_of(problem)))


def test_a_time_limit_ends_the_workers_solves(client):
    """The fixture fails if a worker's thread goes on."""
    result = rph.AsyncSolver(client=client, max_time=1).run(cases.market_split())
    assert result.status == "time_limit"


@pytest.mark.filterwarnings("ignore::rph.ModelWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [("wide", "first"), ("wide", "binary"), ("markov", "first")])
def test_benders_decomposition(client, shape, seed):
    model = RandomInteger(shape[0], seed, shape[1])
    cases.check_against(model, rph.BendersSolver(client=client).run(model.problem()))


def test_solve_takes_the_method_that_can_keep_the_integers(client):
    for problem, method in (facility_location(4, 8, 6), "benders"), (cases.crates(), "async"):
        result = rph.solve(problem, client=client)
        assert (result.status, result.method) == ("optimal", method)
        cases.check_honest(result, optimum_of(problem), problem._compiled.layout.sign)


def test_quadratic_costs(client):
    result = rph.AsyncSolver(client=client).run(cases.crews([0.3, 0.3, 0.4]))
    assert_proved(result, (cases.crew_costs() @ [0.3, 0.3, 0.4]).min())


def test_refusals_are_the_local_ones(client):
    with pytest.raises(rph.ModelError, match="cannot be used with integer"):
        rph.PHSolver(client=client, oracle="clarabel").run(cases.crates())
    powers = cases.whole([1, 2], lambda x, y, d: (cp.Minimize(cp.exp(x - d) + y), y >= 0))
    with pytest.raises(rph.ModelError, match="piecewise linear"):
        rph.PHSolver(client=client).run(powers)
