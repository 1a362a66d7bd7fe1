"""Hedging with integers: dual decomposition, whose multipliers start from the relaxation's."""

from functools import partial

import numpy as np

from rph._backends.mip import MipResult
from rph._compiled import CompiledProblem
from rph._execution.shard import Deployment, Shard, fetch
from rph._oracles.mixed_integer import Query, ScenarioSummary
from rph._solvers.hedging.integer.parameters import MAX_JOINT_ENTRIES
from rph._solvers.hedging.integer.scenario import ScenarioModel
from rph._solvers.hedging.integer.search import Search
from rph._solvers.hedging.integer.sharing import Sharing
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._types import StopCheck


def open_search(
    problem: CompiledProblem, deployment: Deployment, pool: ThreadPool, tol: float, stop: StopCheck
) -> Search | None:
    """The scenarios' programs stay in their shards, and their hulls are kept here. None if
    `stop()` comes first."""
    visit, scenarios = deployment.visit, problem.scenarios

    def ask(scenario: int, query: Query, stop: StopCheck) -> MipResult:
        answers = visit(np.array([scenario]), lambda _: partial(_answer, query), stop)
        return answers[0] if answers else MipResult("failed")

    families = fetch(visit, scenarios, MAX_JOINT_ENTRIES, stop, with_risk=True)
    parts = visit(scenarios, lambda _: _summaries, stop)
    summaries = {scenario: summary for part in parts for scenario, summary in part.items()}
    if not summaries:
        return None
    sharing = Sharing(problem.tree, problem.layout.widths)
    models = [
        ScenarioModel(summaries[s], partial(ask, s), int(length))
        for s, length in enumerate(sharing.lengths)
    ]
    return Search(families, models, sharing, pool, tol)


def _answer(query: Query, shards: dict[int, Shard], stop: StopCheck) -> MipResult:
    [(scenario, shard)] = shards.items()
    return query(shard.mips[scenario], stop)


def _summaries(shards: dict[int, Shard], stop: StopCheck) -> dict[int, ScenarioSummary]:
    return {scenario: shard.mips[scenario].summary() for scenario, shard in shards.items()}
