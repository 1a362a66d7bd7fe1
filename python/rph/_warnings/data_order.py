"""Data of a stage that differ between scenarios which share that stage's node."""

import numpy as np

from rph._types import Bools, Ints
from rph._warnings.timing import Timing


def misplaced_data(timing: Timing) -> list[str]:
    """A decision may well be taken before the data beside it are known, so more must be amiss."""
    if not len(timing.family.positions):
        return []
    row, column = timing.data_places
    has_listed = np.isin(row, timing.row[timing.listed_stage[timing.column] >= 0])
    owner = np.where(column >= 0, timing.listed_stage[column], -1)
    owner[has_listed] = timing.row_listed[row[has_listed]]
    for stage in range(timing.last):
        if not (owner == stage).any():
            continue
        suspects = (owner == stage) & _is_contradiction(timing, stage)
        if not suspects.any():
            suspects = _fit_other_nodes(timing, owner, stage)
        if suspects.any():
            return [_describe(timing, int(suspects.argmax()), stage)]
    return []


def _is_contradiction(timing: Timing, stage: int) -> Bools:
    """The right-hand sides of equalities among shared variables, where nothing else differs."""
    row, positions = timing.data_places[0], timing.family.positions
    is_late, is_side = timing.data_stage > stage, positions >= timing.structure.spans["matrix"].stop
    excused = np.r_[timing.row[timing.listed_stage[timing.column] < 0], row[is_late & ~is_side]]
    closed = np.setdiff1d(np.flatnonzero(timing.is_equality), excused)
    return is_late & np.isin(row, closed)


def _fit_other_nodes(timing: Timing, owner: Ints, stage: int) -> Bools:
    """The stage's data, if its branching tells nothing about them and has no other purpose."""
    nothing = np.zeros(len(owner), dtype=bool)
    if stage == 0 or not timing.is_whole:
        return nothing
    nodes, known = timing.tree._nodes, timing.data_stage
    before, count = (len(np.unique(nodes[:, t])) for t in (stage - 1, stage))
    late = (owner == stage) & (known > stage)
    if count == before or not late.any() or ((known == stage) & (owner <= stage)).any():
        return nothing
    # With no later data, the stage may be a forecast of the data that are in doubt.
    if not ((owner > stage) & (known > 0)).any():
        return nothing
    if (known == stage).any():
        return late if len(np.unique(timing.family.values[:, late], axis=0)) <= count else nothing
    return nothing if _shifts_probabilities(timing, stage) else late


def _shifts_probabilities(timing: Timing, stage: int) -> bool:
    """Whether the chances of what follows differ between the stage's nodes, as after a signal."""
    node, weights = timing.tree._nodes[:, stage], timing.tree.probabilities
    shares = weights / np.maximum(np.bincount(node, weights)[node], np.finfo(float).tiny)
    place = np.empty(len(node), dtype=np.int64)
    place[timing.order] = np.arange(len(node))
    start = np.full(node.max() + 1, len(node))
    np.minimum.at(start, node, place)
    mean_rank = np.bincount(node, shares * (place - start[node]))[np.unique(node)]
    return not np.allclose(mean_rank, mean_rank[0])


def _describe(timing: Timing, index: int, stage: int) -> str:
    family, order = timing.family, timing.order
    scenarios, values = family.scenarios[order], family.values[order, index]
    nodes = timing.tree._nodes[scenarios, stage]
    differs = (nodes[1:] == nodes[:-1]) & ~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)
    first, second = sorted(scenarios[differs.argmax() + np.arange(2)])
    row, column = (places[index] for places in timing.data_places)
    columns = timing.column[timing.row == row] if row >= 0 else column
    own = np.isin(timing.structure.listed, columns).astype(float)
    names = [name for name, part in timing.layout.split(own, stage).items() if part.any()]
    where = ", ".join(map(repr, names[:3])) or "a constraint"
    remedy = (
        "put the data in the order of the tree's scenarios (in from_branching the last branch "
        "varies fastest) or build the tree from them with ScenarioTree.from_paths"
        if stage
        else "give all scenarios the same data for stage 0"
    )
    return (
        f"scenarios {first} and {second} share their node at stage {stage}, but that stage's data "
        f"for {where} differ between them; {remedy}, or list what depends on them in a later stage"
    )
