"""Problems that show what the workers do, and checks on their answers."""

import os
import time

import numpy as np
import pytest

import rph

CALLS = []
"""In a worker's process: the scenario, start and end of each call of `sleepy`."""


def sleepy(branching, seconds=0.002, before=None):
    """A problem whose oracle sleeps, for $SLOWNESS times as long, and its optimum.

    A scenario pays 1, and more for missing its targets. The best decisions are weighted means.
    """
    tree = rph.ScenarioTree.from_branching(branching)
    random = np.random.default_rng(0)
    size = len(tree), tree.num_stages
    target, steep = random.uniform(1, 10, size), 10 ** random.uniform(-0.5, 0.5, size)

    def pause(scenario):
        began = time.monotonic()
        if before:
            before(scenario)
        time.sleep(seconds * float(os.environ.get("SLOWNESS", 1)))
        note(scenario.index, began, time.monotonic())
        return target[scenario.index], steep[scenario.index]

    def prox(scenario, center, weight, fixed=()):
        c, a = pause(scenario)
        y = (2 * a * c + weight * center) / (2 * a + weight)
        y[: len(fixed)] = fixed
        return y, 1 + a @ (y - c) ** 2

    def bound(scenario, price):
        c, a = pause(scenario)
        return 1 + price @ (c - price / (4 * a))

    optimum = 1.0
    for stage, bundles in enumerate(np.cumprod([1, *branching])):
        c, a = target[:, stage].reshape(bundles, -1), steep[:, stage].reshape(bundles, -1)
        best = np.average(c, axis=1, weights=a, keepdims=True)
        optimum += np.sum(a * (c - best) ** 2) / len(tree)
    stages = [1] * tree.num_stages
    return rph.Problem.from_oracle(tree, stages, prox, prox_fixed=prox, bound=bound), optimum


def note(*call):
    CALLS.append(call)


def take_calls():
    """For `client.run`."""
    calls = CALLS.copy()
    del CALLS[: len(calls)]
    return calls


def shares(cluster):
    """The scenarios of `sleepy` that each worker has solved since the last look."""
    return {w: {call[0] for call in calls} for w, calls in cluster.client.run(take_calls).items()}


def assert_matches(result, optimum, tol=1e-4):
    """For a cost that is minimised."""
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(optimum, rel=tol)
    assert result.bound <= optimum + 1e-7 * abs(optimum)


def at_pass(number, action):
    """A callback that acts once."""

    def callback(progress):
        if progress.passes == number:
            action()

    return callback
