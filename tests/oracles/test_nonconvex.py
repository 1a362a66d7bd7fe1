import math
import pickle

import cvxpy as cp
import models
import numpy as np
import pytest
import slow
from reservoir_ipopt import reservoir
from scipy.optimize import minimize

import rph
from rph._execution.shard import ShardSpec
from rph._oracles.base import Request

pytestmark = pytest.mark.usefixtures("ipopt")


def circle(slopes=(-1.0, 0.3, 1.0)):
    """mean(d) x + y on the lower half of the unit circle, whose one minimum is -|(mean(d), 1)|."""
    x, y, d = cp.Variable(), cp.Variable(nonpos=True), cp.Parameter()
    model = cp.Problem(cp.Minimize(d * x + y), [x**2 + y**2 == 1])
    subproblem = rph.Subproblem(model, [{"x": x}, {"y": y}])
    return rph.Problem.from_parameters(models.fan(len(slopes)), subproblem, {d: slopes})


def assert_local(result, value):
    assert result.status == "converged" and "local" in result.message
    assert math.isinf(result.bound) and result.gap == math.inf
    assert result.objective == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("solver", [rph.ExtensiveSolver, rph.AsyncSolver])
def test_a_local_answer_claims_no_bound(solver):
    result = solver().run(circle())
    assert_local(result, -math.hypot(0.1, 1))
    assert np.hypot(*result.x.T) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("solver", [rph.ExtensiveSolver, rph.PHSolver])
def test_the_reservoir_against_a_hand_built_form(solver):
    def loss(release):
        volume = 60 - release[0] + np.array([0, 10, 35]) - np.r_[0, release[1:]]
        prices = np.r_[1, [(1 + 0.3 * np.sin(1)) / 2] * 2]
        return -prices @ (release * (2 * np.sqrt(volume) - 0.1 * release)) - 4 * volume[1:].sum()

    best = minimize(loss, [5.0] * 3, bounds=[(0, 30)] * 3, tol=1e-13)
    assert_local(solver(threads=1).run(reservoir(2)), -best.fun)


def test_cvar_against_the_worst_half():
    def model(x, y, d):
        return cp.Minimize((x**2 - 1) ** 2 + d * x + y**2), x >= 0.2

    problem = models.two_stage([0.1, 0.5], model).with_risk(rph.CVaR(level=0.5, weight=0.5))
    x = np.linspace(0.2, 2, 100_001)
    assert_local(rph.ExtensiveSolver().run(problem), np.min((x**2 - 1) ** 2 + 0.4 * x))


@pytest.mark.parametrize("solver", [rph.ExtensiveSolver, rph.PHSolver])
@pytest.mark.parametrize("threads", slow.sweep([2, 1], quick=1))
def test_pure_cvar_reports_the_policy_s_own_costs(solver, threads):
    def model(x, y, d):
        return cp.Minimize((x**2 - 1) ** 2 + d + y**2), x >= 0.2, y >= -0.5, y <= 0.5

    problem = models.two_stage([1, 3, 5], model).with_risk(rph.CVaR(level=0.7))
    result = solver(threads=threads).run(problem)
    x, y = result.x.T
    assert result.scenario_costs == pytest.approx((x**2 - 1) ** 2 + [1, 3, 5] + y**2, abs=1e-5)


def test_infeasibility_is_only_local():
    problem = models.two_stage([1, -1], lambda x, y, d: (cp.Minimize(y**2), x**2 == d))
    for solver in (rph.ExtensiveSolver, rph.PHSolver):
        result = solver(threads=1).run(problem)
        assert result.status == "infeasible"
        assert "scenario 1 is locally infeasible" in result.message


@pytest.mark.parametrize(
    ("message", "extra"),
    [
        ("declared integer", lambda x: cp.Variable(integer=True) == x),
        ("cannot take a PSD constraint", lambda x: cp.Variable((2, 2)) >> 0),
        ("DNLP", lambda x: cp.abs(x) >= 1),
    ],
)
def test_nothing_is_dropped_in_silence(message, extra):
    problem = models.two_stage([1], lambda x, y, d: (cp.Minimize(x * y), extra(x)))
    with pytest.raises(rph.ModelError, match=f"scenario 0: .*{message}"):
        rph.ExtensiveSolver().run(problem)


def test_other_oracles_refuse():
    with pytest.raises(rph.ModelError, match=r"not convex.*ipopt"):
        rph.PHSolver(oracle="osqp").run(circle())


def test_each_scenario_is_built_once():
    built = []

    def model(x, y, d):
        built.append(d)
        return (cp.Minimize((x * y - d) ** 2 + x**2 + y**2),)

    problem = models.two_stage([2, 3], model)
    for _ in range(2):
        rph.ExtensiveSolver().run(problem)
    assert built == [2, 3]


def test_the_fingerprint_follows_the_numbers():
    assert (
        circle()._compiled.fingerprint
        == circle()._compiled.fingerprint
        != circle((-1, 0.3, 2))._compiled.fingerprint
    )
    assert reservoir(2)._compiled.fingerprint == reservoir(2)._compiled.fingerprint
    assert circle().with_risk(rph.CVaR(0.5))._compiled.fingerprint != circle()._compiled.fingerprint


def test_a_portion_can_travel():
    some = np.array([1, 2])
    portion = pickle.loads(
        pickle.dumps(circle().with_risk(rph.CVaR(0.5))._compiled.source.portion(some))
    )
    model_class = portion.classify(some, lambda: False)
    shard = ShardSpec(portion, some, Request("auto", 1, 1e-4)).open(model_class, lambda: False)
    assert model_class.kind == "nonconvex"
    assert (shard.oracle.thread_safe, len(shard.oracle.scales)) == (False, 3)


def test_a_checkpoint_is_resumed_only_by_its_own_model(tmp_path):
    solver = rph.PHSolver(threads=1, max_passes=3, checkpoint=tmp_path / "run")
    assert solver.run(circle()).status == "pass_limit"
    assert rph.Result.load(tmp_path / "run")._fingerprint == circle()._compiled.fingerprint
    with pytest.raises(rph.ModelError, match="belongs to another problem"):
        solver.run(circle((-1, 0.3, 2)))
