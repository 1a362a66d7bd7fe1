import numpy as np
import pytest

import rph

TREE = rph.ScenarioTree.from_partitions(
    [[[0, 1, 2]], [[0], [1, 2]], [[0], [1], [2]]], [0.5, 0.25, 0.25]
)
X, VALUE = [[1.75, 1, 1], [1.75, 2.5, 2], [1.75, 2.5, 3]], 0.8125
SOLVERS = [rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver, rph.AsyncSolver]


def tracking(shift=0.0, proofs=True, stages=(1, 1, 1), run_in="threads"):
    def prox(scenario, center, weight, fixed=()):
        target = scenario.index + 1
        y = np.minimum((2 * target + weight * center) / (2 + weight), 3)
        y[: len(fixed)] = fixed
        return y, np.sum((y - target) ** 2) + shift

    def bound(scenario, price):
        y = np.minimum(scenario.index + 1 - price / 2, 3)
        return np.sum((y - scenario.index - 1) ** 2) + shift + price @ y

    extra = {"prox_fixed": prox, "bound": bound} if proofs else {}
    return rph.Problem.from_oracle(TREE, stages, prox, run_in=run_in, **extra)


def answering(answer):
    return rph.Problem.from_oracle(TREE, [1, 1, 1], lambda *_: answer, run_in="threads")


@pytest.mark.parametrize("solver", SOLVERS)
def test_all_three_functions_prove_the_answer(solver):
    result = solver(seed=0).run(tracking())
    assert result.status == "optimal"
    assert result.bound <= VALUE + 1e-12 <= result.objective + 2e-12 <= VALUE * 1.0002


def test_prox_alone_converges_without_a_bound():
    stages = [{"a": ()}, {"b": (1, 1)}, 1]
    result = rph.PHSolver().run(tracking(proofs=False, stages=stages))
    assert (result.status, result.bound) == ("converged", -np.inf)
    assert result.x == pytest.approx(np.array(X), abs=1e-4)
    assert result.decision(1, 2)["b"].shape == (1, 1)


def test_closures_run_in_processes():
    result = rph.AsyncSolver(threads=2).run(tracking(shift=1, run_in="processes"))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(VALUE + 1, rel=1e-4)


def test_a_checkpoint_proves_nothing_about_changed_functions(tmp_path):
    solver = rph.PHSolver(checkpoint=tmp_path / "run")
    solver.run(tracking())
    assert solver.run(tracking(shift=5)).objective == pytest.approx(VALUE + 5, rel=1e-4)


def test_answers_that_are_no_point():
    assert rph.PHSolver().run(answering(None)).status == "infeasible"
    with pytest.raises(rph.ModelError, match=r"scenario 0: prox returned .* all 3 variables"):
        rph.PHSolver(threads=1).run(answering(([1, 2], 0)))
    with pytest.raises(rph.SolveError, match="scenario 0: prox returned NaN"):
        rph.PHSolver(threads=1).run(answering(([1, 2, np.nan], 0)))


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        ("each of the tree's 3 stages", lambda: tracking(stages=[1, 1])),
        ("stage 1 gives 'x' the shape -1", lambda: tracking(stages=[1, -1, 1])),
        ("run_in is", lambda: tracking(run_in="fibres")),
        ("prox must be a function", lambda: rph.Problem.from_oracle(TREE, [1, 1, 1], None)),
        ("with_risk needs a model", lambda: tracking().with_risk(rph.CVaR(0.9))),
        ("no model to assemble", lambda: rph.ExtensiveSolver().run(tracking())),
        ("brings its own", lambda: rph.PHSolver(oracle="osqp").run(tracking())),
    ],
)
def test_mistakes(message, mistake):
    with pytest.raises(rph.ModelError, match=message):
        mistake()
