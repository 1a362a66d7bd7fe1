"""Who has which scenarios, when workers or scenarios differ in speed."""

import time

import numpy as np
import pytest
from cluster.problems import assert_matches, at_pass, shares, sleepy

import rph
from rph._execution.dask.balancer import quotas


def test_shares_follow_the_speeds(cluster):
    seen, slow = [], []

    def callback(progress):
        if progress.passes == 1:
            slow.append(cluster.add(SLOWNESS="8"))
        sizes = {worker: len(own) for worker, own in shares(cluster).items()}
        seen.append(sizes.get(slow[0], 0))
        return max(seen) > 4 and 0 < seen[-1] <= 4

    options = {"client": cluster.client, "tol": 1e-12, "mu": 1e3, "max_passes": 200}
    result = rph.PHSolver(callback=callback, **options).run(sleepy([36], seconds=0.004)[0])
    assert result.status == "interrupted", seen


def test_a_straggler_steps_only_on_the_others_scenarios(cluster):
    slow, seen = cluster.add(SLOWNESS="100"), []

    def callback(progress):
        if progress.passes % 20:
            return False
        solved = shares(cluster)
        seen.append((solved.pop(slow), set().union(*solved.values())))
        return len(seen) > 1 and bool(seen[-1][0]) and len(seen[-1][1]) == 12

    options = {"client": cluster.client, "tol": 1e-12, "mu": 1e3, "max_passes": 400}
    result = rph.AsyncSolver(callback=callback, **options).run(sleepy([12], seconds=0.003)[0])
    assert result.status == "interrupted", seen


@pytest.mark.parametrize("dies", [False, True])
def test_a_stragglers_stale_steps_do_not_harm_the_answer(cluster, dies):
    cluster.add(SLOWNESS="25")
    problem, optimum = sleepy([2, 4], seconds=0.002)
    # Then the straggler is the only one left, and must take everything.
    kill = at_pass(10, lambda: dies and [cluster.kill(worker) for worker in cluster.workers])
    result = rph.AsyncSolver(client=cluster.client, callback=kill, tol=1e-7).run(problem)
    assert result.passes > 10
    assert_matches(result, optimum, 1e-7)


def test_a_slow_scenario_does_not_run_the_penalty_off(client):
    """Many passes go by without it, in which it would seem to disagree for good."""

    def run(seconds):
        problem, optimum = sleepy([12], 0, before=lambda s: time.sleep(seconds * (s.index == 5)))
        result = rph.AsyncSolver(client=client, tol=1e-6).run(problem)
        assert_matches(result, optimum, 1e-6)
        return np.log10([entry.mu for entry in result.history])

    even, uneven = run(0.0), run(0.1)
    assert even.min() - 2 < uneven.min() <= uneven.max() < even.max() + 2


@pytest.mark.parametrize(
    ("scenarios", "capacities", "least", "counts"),
    [
        (12, [1, 2, 3], 1, [2, 4, 6]),
        (5, [100, 1], 1, [4, 1]),
        (5, [100, 1], 0, [5, 0]),
        (2, [1, 3, 2], 1, [0, 1, 1]),
    ],
)
def test_quotas(scenarios, capacities, least, counts):
    assert quotas(scenarios, np.array(capacities, dtype=float), least).tolist() == counts
