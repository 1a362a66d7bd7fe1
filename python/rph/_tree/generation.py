"""Trees grown from a law: independent outcomes, or a Markov chain."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._tree.inputs import MAX_SCENARIOS, as_list, as_numbers, as_weights, check_count, is_whole
from rph._types import Floats, Ints

_MAX_NUMBERS = 500_000_000


class TreeArrays(NamedTuple):
    labels: Ints
    """Scenarios by stages; equal labels share a node."""
    probabilities: Floats
    values: NDArray[Any]


def from_outcomes(outcomes: Any, probabilities: Any) -> TreeArrays:
    stages = as_list(outcomes, "outcomes", "a list for each stage, such as [[0], [2, 10]]")
    tables = [as_numbers(stage, f"outcomes[{t}]", least=1) for t, stage in enumerate(stages)]
    if not tables:
        raise ModelError("a tree needs at least one stage")
    if len(tables[0]) != 1:
        raise ModelError(
            f"stage 0 has {len(tables[0])} outcomes, but it is the present, which is known; "
            "put a stage with one outcome first, as in [[0], [2, 10]]"
        )
    shape = tables[0].shape[1:]
    for stage, table in enumerate(tables):
        if table.shape[1:] != shape:
            raise ModelError(
                f"an outcome of stage {stage} has shape {table.shape[1:]}, and that of stage 0 "
                f"has {shape}; give all outcomes one shape"
            )
    chances = [None] * len(tables)
    if probabilities is not None:
        chances = as_list(probabilities, "probabilities", "a list for each stage")
    if len(chances) != len(tables):
        raise ModelError(
            f"probabilities has {len(chances)} entries for {len(tables)} stages; give a list (or "
            "None) for each stage, stage 0 included, as in [[1], [0.75, 0.25]]"
        )
    counts = [len(table) for table in tables]
    _check_size(math.prod(counts), len(tables), math.prod(shape))
    below = np.array([math.prod(counts[stage + 1 :]) for stage in range(len(counts))])
    labels = np.arange(math.prod(counts))[:, None] // below
    chosen, weights = labels % np.array(counts), np.ones(len(labels))
    for stage, given in enumerate(chances):
        weights *= as_weights(given, counts[stage], f"probabilities[{stage}]")[chosen[:, stage]]
    values = np.stack([table[chosen[:, stage]] for stage, table in enumerate(tables)], axis=1)
    return TreeArrays(labels, weights, values)


def from_markov(states: Any, transition: Any, stages: Any, start: Any) -> TreeArrays:
    table = as_numbers(states, "states", least=1)
    stages = check_count("stages", stages)
    if not is_whole(start) or not 0 <= start < len(table):
        raise ModelError(
            f"start is {start!r}; give the first state's place in states, 0 to {len(table) - 1}"
        )
    _check_size(1, stages, table[0].size)
    matrices = _matrices(transition, len(table), stages)

    # Count first, so that a chain that is too long is refused before it fills the memory.
    paths = (np.arange(len(table)) == start).astype(float)
    for matrix in matrices:
        paths = paths @ (matrix > 0)
        _check_size(int(paths.sum()), stages, table[0].size)

    state, weights, steps = np.array([start]), np.ones(1), []
    for matrix in matrices:
        parent, following = np.nonzero((matrix > 0)[state])
        state, weights = following, weights[parent] * matrix[state[parent], following]
        steps.append((parent, state))
    labels = np.zeros((len(state), stages), dtype=np.int64)
    visited, node = np.full_like(labels, start), np.arange(len(state))
    for stage, (parent, state) in reversed(list(enumerate(steps, 1))):
        labels[:, stage], visited[:, stage], node = node, state[node], parent[node]
    return TreeArrays(labels, weights, table[visited])


def _matrices(transition: Any, states: int, stages: int) -> list[Floats]:
    given = as_numbers(transition, "transition", least=2)
    if given.shape not in ((states, states), (stages - 1, states, states)):
        raise ModelError(
            f"transition has shape {given.shape}; for {states} states give one {states} by "
            f"{states} matrix, or {stages - 1} of them, one for each stage after the first"
        )

    def checked(matrix: NDArray[Any], name: str) -> Floats:
        return np.array([as_weights(r, states, f"row {i} of {name}") for i, r in enumerate(matrix)])

    if given.ndim == 2:
        return [checked(given, "transition")] * (stages - 1)
    return [checked(matrix, f"transition[{t}]") for t, matrix in enumerate(given)]


def _check_size(scenarios: int, stages: int, width: int) -> None:
    limit = min(MAX_SCENARIOS, _MAX_NUMBERS // (stages * (width + 1)))
    if scenarios > limit:
        raise ModelError(
            f"this tree would have more than {limit:,} scenarios, the limit at this size; use "
            "fewer stages or outcomes, or draw paths and give them to ScenarioTree.from_samples"
        )
