"""With a fixed mu the iterates are the paper's, and with a seed they repeat."""

import models
import numpy as np
import pytest

import rph

TREE = rph.ScenarioTree.from_partitions(
    [[[0, 1, 2, 3]], [[3, 0], [1, 2]], [[0], [1], [2], [3]]], [0.1, 0.2, 0.3, 0.4]
)
TARGETS, CAP, MU = np.array([0.0, 8.0, 1.0, 3.0]), 5.0, 0.7
TOGETHER = [np.ones((4, 4)), np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 0], [1, 0, 0, 1]])]


def average(z):
    weights = [together * TREE.probabilities for together in TOGETHER]
    return np.stack([w @ z[:, t] / w.sum(axis=1) for t, w in enumerate(weights)], axis=1)


def prox(scenario, center, weight=1 / MU):
    """Of the sum of (y - target)² with y <= CAP."""
    return np.minimum((2 * TARGETS[scenario] + weight * center) / (2 + weight), CAP)


def step(z, batch, length=1.0):
    x = average(z)
    for s in batch:
        z[s] += length * (prox(s, 2 * x[s] - z[s]) - x[s])


def own_optima():
    return np.tile(np.minimum(TARGETS, CAP)[:, None], 2)


def z_of(result):
    """From the decisions and multipliers that a run leaves for the next."""
    x = result._state["decisions"][TREE._nodes[:, :2]]
    return x + MU * result._state["multipliers"].reshape(4, 2)


@pytest.mark.parametrize("oracle", ["auto", "clarabel"])
def test_classical_iterates(oracle):
    problem, z = models.tracking(TREE, TARGETS, CAP), own_optima()
    for passes in range(1, 9):
        result = rph.PHSolver(mu=MU, max_passes=passes, tol=1e-12, oracle=oracle).run(problem)
        np.testing.assert_allclose(z_of(result), z, atol=1e-7)
        step(z, range(4))


def recorded_draws(solver):
    """Runs on the closed-form oracle. Returns the result and the steps' scenarios and centres."""
    draws = []

    def oracle(scenario, center, weight):
        y = prox(scenario.index, center, weight)
        if weight[0] == 1 / MU:
            draws.append((scenario.index, center[:2].copy()))
        return y, ((y - TARGETS[scenario.index]) ** 2).sum()

    problem = rph.Problem.from_oracle(TREE, [{"y": ()}] * 3, oracle, run_in="threads")
    return solver.run(problem), draws


@pytest.mark.parametrize("sampling", ["shuffle", "uniform", "probability"])
@pytest.mark.parametrize(
    ("solver", "options", "batch", "length"),
    [
        (rph.RandomizedSolver, {}, 1, 1.0),
        (rph.ParallelSolver, {"threads": 2}, 2, 1.0),
        (rph.AsyncSolver, {"threads": 1}, 1, 1.0),
        (rph.AsyncSolver, {"threads": 1, "stepsize": 0.4}, 1, 0.4),
        (rph.AsyncSolver, {"threads": 1, "stepsize": "theory"}, 1, None),
    ],
)
def test_randomized_iterates(solver, options, batch, length, sampling):
    options = options | {"mu": MU, "tol": 1e-12, "seed": 4, "sampling": sampling}
    first, before = recorded_draws(solver(max_passes=1, **options))
    result, draws = recorded_draws(solver(max_passes=6, **options))
    # A run without a policy ends on one more solve for each scenario.
    z, steps = z_of(first), draws[len(before) - 4 : -4]
    chances = TREE.probabilities if sampling == "probability" else np.full(4, 0.25)
    assert len(steps) == 20
    for start in range(0, 20, batch):
        drawn = steps[start : start + batch]
        for scenario, center in drawn:
            np.testing.assert_allclose(center, (2 * average(z) - z)[scenario], atol=1e-12)
        # Without delays the paper's step is 2 c S q_min / (S q), and c is 0.9.
        step(z, [s for s, _ in drawn], length or 1.8 * chances.min() / chances[drawn[0][0]])
    np.testing.assert_allclose(z_of(result), z, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: rph.PHSolver(seed=seed, threads=3, tol=1e-7),
        lambda seed: rph.RandomizedSolver(seed=seed, tol=1e-7),
        lambda seed: rph.ParallelSolver(seed=seed, threads=3, tol=1e-7),
    ],
)
def test_a_seed_repeats_a_run_exactly(make):
    problem = models.hydro_from_parameters(6, 20)
    first, *others = (make(7).run(problem) for _ in range(4))
    assert first.passes > 5
    for other in others:
        assert np.array_equal(other.x, first.x)
        assert [(h.objective, h.bound, h.mu) for h in other.history] == [
            (h.objective, h.bound, h.mu) for h in first.history
        ]
