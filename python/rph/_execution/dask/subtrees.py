"""Benders decomposition on a cluster: the workers hold the subtrees below the root.

To the rest of this package each subtree is a scenario, so it moves when a worker is lost or slow.
It then starts without cuts of its own, and the root keeps those that it was given.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rph import _core
from rph._compiled import CompiledProblem
from rph._execution.dask import deploy_on_cluster
from rph._execution.shard import Shard, Task, Visit
from rph._execution.subtree_source import SubtreeSource
from rph._oracles.base import Request
from rph._program.node_graph import Layer
from rph._stats import Stats
from rph._tree.tree import ScenarioTree
from rph._types import Floats, Ints, StopCheck

Remote = Callable[[list[int], Floats, _core.Stop], list[Floats]]
"""`rph_core::benders::Remote`."""


@contextmanager
def deploy_subtrees(
    layers: list[Layer], stop: StopCheck, stats: Stats, client: Any
) -> Iterator[Remote | None]:
    """Yields None if `stop()` came true before the workers had every subtree."""
    source = SubtreeSource(layers, np.arange(len(layers[1].members)))
    problem = CompiledProblem(ScenarioTree.from_branching([len(source.children)]), source)
    request = Request("auto", 1, 0.0, {})
    with deploy_on_cluster(problem, request, stop, stats, client, False) as deployment:
        yield partial(_evaluate, deployment.visit) if deployment else None


def _evaluate(visit: Visit, children: list[int], request: Floats, stop: _core.Stop) -> list[Floats]:
    def task(_: Ints) -> Task[dict[int, Floats]]:
        return partial(_serve, request)

    parts = visit(np.array(children), task, stop.__bool__)
    answers = {child: answer for part in parts for child, answer in part.items()}
    return [answers[child] for child in children if child in answers]


def _serve(request: Floats, shards: dict[int, Shard], stop: StopCheck) -> dict[int, Floats]:
    answers: dict[int, Floats] = {}
    for shard in dict.fromkeys(shards.values()):
        assert shard.subtrees and isinstance(shard.source, SubtreeSource)
        own = [child for child, holder in shards.items() if holder is shard]
        places = np.searchsorted(shard.source.children, own).tolist()
        answers.update(zip(own, shard.subtrees.serve(places, request, stop), strict=False))
    return answers
