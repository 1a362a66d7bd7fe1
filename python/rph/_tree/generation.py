"""Trees grown from a law: the branches' probabilities, independent outcomes, or a Markov chain."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rph._errors import ModelError
from rph._tree.inputs import (
    MAX_SCENARIOS,
    TOO_LONG,
    as_defined,
    as_list,
    as_numbers,
    as_weights,
    axis_of,
    check_count,
    is_whole,
    shape_of,
    with_values,
)
from rph._tree.labels import Axis, WrittenAxis, has_labels, is_pandas, unlabelled
from rph._types import Floats, Ints

_MAX_NUMBERS = 500_000_000


class TreeArrays(NamedTuple):
    labels: Ints
    """Scenarios by stages; equal labels share a node."""
    probabilities: Floats
    values: NDArray[Any]


def of_branches(counts: list[int], probabilities: Any) -> Any:
    """The scenarios' probabilities, if those given are stage by stage; otherwise as they are."""
    is_nested = isinstance(probabilities, list | tuple) and any(
        entry is None or shape_of(entry) != () for entry in probabilities
    )
    if not is_nested and len(shape_of(probabilities) or ()) < 2:
        return probabilities
    stages, weights = list(probabilities), np.ones(1)
    # `from_outcomes` has an entry for stage 0, so one is understood here too.
    skipped = len(stages) == len(counts) + 1 and (stages[0] is None or shape_of(stages[0]) == (1,))
    if len(stages) - skipped != len(counts):
        raise ModelError(
            f"probabilities has {len(stages)} entries for the branching {counts}; give a list (or "
            "None) for each number of the branching, or else one number a scenario"
        )
    for index, (count, given) in enumerate(zip(counts, stages[skipped:], strict=True), skipped):
        name = f"probabilities[{index}]"
        if given is None or as_numbers(given, name, least=1).ndim == 1:
            table = as_weights(given, count, name)
        elif len(table := _rows_of_weights(np.array(given), count, name)) != len(weights):
            raise ModelError(
                f"{name} has {len(table)} rows for {len(weights)} nodes; give a row for each node "
                "that branches there, or one list for them all"
            )
        weights = (weights[:, None] * table).ravel()
    return weights


def from_outcomes(outcomes: Any, probabilities: Any, others: Axis) -> TreeArrays:
    outcomes = WrittenAxis().ordered(outcomes, "outcomes")
    probabilities = WrittenAxis().ordered(probabilities, "probabilities")
    stages = as_list(outcomes, "outcomes", "a list for each stage, such as [[0], [2, 10]]")
    tables = [
        as_numbers(as_defined(stage, "outcomes", others), f"outcomes[{t}]", least=1)
        for t, stage in enumerate(stages)
    ]
    if not tables:
        raise ModelError("a tree needs at least one stage")
    if len(tables[0]) != 1:
        raise ModelError(
            f"stage 0 has {len(tables[0])} outcomes, but it is the present, which is known; "
            "put a stage with one outcome first, as in [[0], [2, 10]]"
        )
    shape = _common_shape(tables, "outcome")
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
        name = f"probabilities[{stage}]"
        if has_labels(given):
            given = unlabelled(given, name, with_values(axis_of(stages[stage]), tables[stage]))
        weights *= as_weights(given, counts[stage], name)[chosen[:, stage]]
    values = np.stack([table[chosen[:, stage]] for stage, table in enumerate(tables)], axis=1)
    return TreeArrays(labels, weights, values)


def from_markov(states: Any, transition: Any, stages: Any, start: Any, others: Axis) -> TreeArrays:
    tables = _states_by_stage(_plain_states(states, others), _outline(transition), stages)
    stages, width = len(tables), math.prod(_common_shape(tables, "state"))
    if not is_whole(start) or not 0 <= start < len(tables[0]):
        raise ModelError(
            f"start is {start!r}; give the first state's place in states, 0 to {len(tables[0]) - 1}"
        )
    if stages > 1 and has_labels(transition):
        transition = _matched(transition, states, tables)
    matrices = _matrices(transition, [len(table) for table in tables])

    # Count first, so that a chain that is too long is refused before it fills the memory.
    paths = (np.arange(len(tables[0])) == start).astype(float)
    for matrix in matrices:
        paths = paths @ (matrix > 0)
        _check_size(int(paths.sum()), stages, width)

    state, weights, steps = np.array([start]), np.ones(1), []
    for matrix in matrices:
        parent, following = np.nonzero((matrix > 0)[state])
        state, weights = following, weights[parent] * matrix[state[parent], following]
        steps.append((parent, state))
    labels = np.zeros((len(state), stages), dtype=np.int64)
    visited, node = np.full_like(labels, start), np.arange(len(state))
    for stage, (parent, state) in reversed(list(enumerate(steps, 1))):
        labels[:, stage], visited[:, stage], node = node, state[node], parent[node]
    values = np.stack([table[own] for table, own in zip(tables, visited.T, strict=True)], axis=1)
    return TreeArrays(labels, weights, values)


def _plain_states(states: Any, others: Axis) -> Any:
    if isinstance(states, list | tuple) and any(map(is_pandas, states)):
        return [as_defined(own, "states", others) for own in states]
    return as_defined(states, "states", others)


def _outline(transition: Any) -> Any:
    """Dicts as lists in any order, for the sake of their shape."""
    if isinstance(transition, Mapping):
        transition = list(transition.values())
    return list(map(_outline, transition)) if isinstance(transition, list) else transition


def _matched(transition: Any, states: Any, tables: list[NDArray[Any]]) -> list[Any]:
    """A matrix for each stage after the first, with its labels matched to the states'."""
    is_one = len(shape_of(_outline(transition)) or "any") == 2 and len(set(map(len, tables))) == 1
    given = [transition] * (len(tables) - 1) if is_one else as_list(transition, "transition", "")
    if len(given) != len(tables) - 1:
        return given
    is_by_stage = isinstance(states, list | tuple) and len(states) == len(tables)
    sources = states if is_by_stage else [states] * len(tables)
    axes = [with_values(axis_of(own), table) for own, table in zip(sources, tables, strict=True)]
    matrices = []
    for matrix, (before, after) in zip(given, pairwise(axes), strict=True):
        if not is_pandas(matrix, "Series"):
            matrix = before.ordered(matrix, "transition")
            matrix = matrix.reset_index(drop=True) if is_pandas(matrix) else matrix
        # Where the states have no labels, the rows' order is that of the columns too.
        after.follow(before)
        first = after if is_pandas(matrix, "Series") else None
        matrices.append(unlabelled(matrix, "transition", first, after))
    return matrices


def _states_by_stage(states: Any, transition: Any, stages: Any) -> list[NDArray[Any]]:
    """A table of states can also be read as a list for each stage. It is so only if `stages` is
    left out, or if the matrices do not fit its rows."""
    shape, moves = shape_of(states), shape_of(transition)
    if stages is not None:
        stages = check_count("stages", stages)
        has_lists = shape is not None and len(shape) > 1 and shape[0] == stages
        if shape is not None and not (has_lists and (moves is None or moves[-1:] != shape[:1])):
            table = as_numbers(states, "states", least=1)
            _check_size(1, stages, table[0].size)
            return [table] * stages
    elif shape is not None and len(shape) < 2:
        raise ModelError("give the number of stages as stages=, or a list of states for each stage")
    if stages not in (None, len(lists := as_list(states, "states", "a list for each stage"))):
        raise ModelError(
            f"states has {len(lists)} entries of different shapes, and stages is {stages}; give "
            "states of one shape, or a list of states for each stage, stage 0 included"
        )
    if not lists:
        raise ModelError("a tree needs at least one stage")
    return [as_numbers(own, f"states[{stage}]", least=1) for stage, own in enumerate(lists)]


def _matrices(transition: Any, counts: list[int]) -> list[Floats]:
    """`counts` has each stage's number of states."""
    shapes, shape = list(pairwise(counts)), shape_of(transition)
    if shape is not None and len(shape) <= 2 and len(set(counts)) == 1:
        matrix, states = as_numbers(transition, "transition", least=2), counts[0]
        if matrix.shape != (states, states):
            raise ModelError(
                f"transition has shape {matrix.shape}; for {states} states give one {states} by "
                f"{states} matrix, or {len(shapes)} of them, one for each stage after the first"
            )
        return [_rows_of_weights(matrix, states, "transition")] * len(shapes)
    given = as_list(transition, "transition", "a matrix for each stage after the first")
    if len(given) != len(shapes):
        raise ModelError(
            f"transition has {len(given)} entries; give {len(shapes)} matrices, one for each stage "
            "after the first"
        )
    matrices = []
    for stage, (own, (before, after)) in enumerate(zip(given, shapes, strict=True)):
        matrix = np.atleast_2d(as_numbers(own, name := f"transition[{stage}]", least=1))
        if matrix.shape != (before, after):
            raise ModelError(
                f"{name} has shape {shape_of(own)}; for {before} states at stage {stage} and "
                f"{after} at the next give a {before} by {after} matrix"
            )
        matrices.append(_rows_of_weights(matrix, after, name))
    return matrices


def _rows_of_weights(table: NDArray[Any], count: int, name: str) -> Floats:
    return np.array([as_weights(row, count, f"row {i} of {name}") for i, row in enumerate(table)])


def _common_shape(tables: list[NDArray[Any]], noun: str) -> tuple[int, ...]:
    shape: tuple[int, ...] = tables[0].shape[1:]
    for stage, table in enumerate(tables):
        if table.shape[1:] != shape:
            raise ModelError(
                f"the {noun}s of stage {stage} have shape {table.shape[1:]}, and those of stage 0 "
                f"have {shape}; give all {noun}s one shape"
            )
    return shape


def _check_size(scenarios: int, stages: int, width: int) -> None:
    limit = min(MAX_SCENARIOS, _MAX_NUMBERS // (stages * (width + 1)))
    if scenarios > limit:
        raise ModelError(
            f"this tree would have more than {limit:,} scenarios, the limit at this size; "
            f"{TOO_LONG}, or draw paths and give them to ScenarioTree.from_samples"
        )
