"""Mixed-integer scenarios: Frank-Wolfe Progressive Hedging, and a search for integral policies."""

from __future__ import annotations

from functools import partial

import numpy as np

from rph._backends.mip import MipResult
from rph._execution.shard import Deployment, Shard, fetch
from rph._oracles.mixed_integer import Query, ScenarioSummary
from rph._problem import Problem
from rph._solvers.integer.oracle import HullOracle
from rph._solvers.integer.parameters import MAX_JOINT_ENTRIES
from rph._solvers.integer.rounds import Rounds
from rph._solvers.integer.scenario import ScenarioModel
from rph._solvers.integer.sharing import Sharing
from rph._stats import Stats
from rph._types import StopCheck

__all__ = ["Rounds", "open_rounds"]


def open_rounds(
    problem: Problem, deployment: Deployment, tol: float, stop: StopCheck, stats: Stats
) -> Rounds | None:
    """The scenarios' programs stay in their shards, and their hulls are kept here. None if
    `stop()` comes first."""
    visit, scenarios = deployment.visit, problem._scenarios

    def ask(scenario: int, query: Query, stop: StopCheck) -> MipResult:
        answers = visit(np.array([scenario]), lambda _: partial(_answer, query), stop)
        return answers[0] if answers else MipResult("failed")

    families = fetch(visit, scenarios, MAX_JOINT_ENTRIES, stop, with_risk=True)
    parts = visit(scenarios, lambda _: _summaries, stop)
    summaries = {scenario: summary for part in parts for scenario, summary in part.items()}
    if not summaries:
        return None
    sharing = Sharing(problem.tree, problem._source.layout.widths)
    models = [
        ScenarioModel(summaries[s], partial(ask, s), int(length), tol)
        for s, length in enumerate(sharing.lengths)
    ]
    return Rounds(families, sharing, HullOracle(models, deployment.parallelism), tol, stats)


def _answer(query: Query, shards: dict[int, Shard], stop: StopCheck) -> MipResult:
    [(scenario, shard)] = shards.items()
    return query(shard.mips[scenario], stop)


def _summaries(shards: dict[int, Shard], stop: StopCheck) -> dict[int, ScenarioSummary]:
    return {scenario: shard.mips[scenario].summary() for scenario, shard in shards.items()}
