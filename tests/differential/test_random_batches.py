"""Random models whose scenarios are compiled together, against the same ones compiled alone."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import slow
from random_models import Draw, dense

import rph
from rph._frontends.cvxpy.backlog import Backlog

pytestmark = pytest.mark.filterwarnings("ignore")


def fingerprint(draw):
    """Of seven scenarios whose data mix the draw's two; or the scenario that is refused."""
    model = cp.Problem(draw.sense(draw.objective[-1]), [rule[-1] for rule in draw.constraints])
    stages = [{f"x{i}": t[-1] for i, t in enumerate(terms)} for terms in (draw.first, draw.last)]

    def build(scenario):
        rng = np.random.default_rng(scenario.index)
        for parameter, (first, second) in draw.values.items():
            shares = rng.uniform(0.3, 0.5, 2) * [1, rng.random() < 0.7]
            parameter.value = shares[0] * dense(first) + shares[1] * dense(second)
        return rph.Subproblem(model, stages)

    try:
        return rph.Problem(rph.ScenarioTree.from_branching([7]), build)._compiled.fingerprint
    except rph.ModelError as error:
        return str(error)[:12]


@pytest.mark.parametrize("seed", slow.sweep(range(40), quick=5))
def test_the_arrays_are_the_same(seed):
    draw = Draw(seed)
    together = fingerprint(draw)
    with mock.patch.object(Backlog, "candidate", return_value=None):
        assert together == fingerprint(draw)
