"""Decisions of early stages that no stage lists, so that they see the future.

Nothing says which stage an unlisted variable belongs to. Where the model's form suggests one, a
few scenarios are solved with and without the variable listed there. If the optimum is the same,
as it is for a slack or a stock that follows from the listed decisions, nothing is amiss.
"""

from dataclasses import replace

import numpy as np

from rph._backends.answer import Answer
from rph._backends.deadline import Deadline
from rph._backends.direct import solve_program
from rph._program.extensive_form import assemble
from rph._program.flat import FlatProgram, components, sparse
from rph._types import Bools, Ints
from rph._warnings.timing import Timing, latest

_SAMPLE_ENTRIES = 20_000
"""The matrix entries above which a trial takes only some of the scenarios."""

_INTEGER_ENTRIES = 1_000
"""Those above which it drops integrality."""

_MOST_NAMES = 6


def foresight(timing: Timing, deadline: Deadline) -> list[str]:
    if timing.last < 2 or not timing.is_whole or (timing.listed_stage >= 0).all():
        return []
    loose = _links_stages(timing, _is_undetermined(timing))
    if not loose.any():
        return []
    stages = _stages_by_index(timing, loose)
    # One such as a peak over the horizon may belong to the last stage, and so may what follows
    # from it. Both trials decide it in stage 0, which takes that doubt away.
    spanning = loose & (stages == timing.last) & (timing.stage_range[1] - timing.stage_range[0] > 1)
    stages = np.minimum(stages, _stages_by_balance(timing, loose & ~spanning))
    early, before = loose & (stages < timing.last), np.where(spanning, 0, timing.listed_stage)
    if not early.any() or not _costs_more(
        timing, before, np.where(early, stages, before), deadline
    ):
        return []
    # Whatever shares a row with them is as much in need of listing.
    near = np.isin(
        np.arange(len(loose)), timing.column[np.isin(timing.row, timing.row[early[timing.column]])]
    )
    names = [
        timing.variables.name(place)
        for place, columns in enumerate(timing.variables.columns)
        if np.append(loose & (early | near), False)[columns].any()
    ]
    shown = ", ".join(names[:_MOST_NAMES]) + (" and others" if len(names) > _MOST_NAMES else "")
    hint = " (name= in cp.Variable gives a variable a name)" if "of shape" in shown else ""
    return [
        f"no stage lists {shown}{hint}; what seems to be decided before the last stage then sees "
        "the future, and the optimum is too good; list in each stage the part that is decided "
        "there, or all in the last stage if that is meant"
    ]


def _is_undetermined(timing: Timing) -> Bools:
    """The unlisted columns that the equalities do not fix once the listed ones are given.

    They are those that alternating paths reach from the columns that a maximum matching misses.
    """
    from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

    unlisted, width = timing.listed_stage < 0, timing.structure.columns
    keep = unlisted[timing.column] & timing.is_equality[timing.row]
    row, column = timing.row[keep], timing.column[keep]
    pattern = sparse(np.ones(len(row)), row, column, timing.structure.rows, width)
    partner = maximum_bipartite_matching(pattern, perm_type="column")
    missed = np.setdiff1d(np.flatnonzero(unlisted), partner)
    tails = np.r_[column[partner[row] >= 0], np.full(len(missed), width)]
    heads = np.r_[partner[row][partner[row] >= 0], missed]
    paths = sparse(np.ones(len(tails)), tails, heads, width + 1, width + 1)
    return np.isin(np.arange(width), breadth_first_order(paths, width, return_predecessors=False))


def _links_stages(timing: Timing, free: Bools) -> Bools:
    """The free columns in parts, joined by rows, that meet data of two or more stages."""
    width, size = len(free), len(free) + timing.structure.rows
    row, column = timing.row[free[timing.column]], timing.column[free[timing.column]]
    part = components(width + row, column, size)
    stages = np.r_[timing.column_data, timing.row_data]
    part_of_data, stages = part[stages > 0], stages[stages > 0]
    first = timing.last - latest(part_of_data, timing.last - stages, size)
    return np.asarray(free & (first < latest(part_of_data, stages, size))[part[:width]])


def _stages_by_index(timing: Timing, loose: Bools) -> Ints:
    """From variables with an axis whose entries meet the stages' data one after another."""
    stages, last = np.full(len(loose), timing.last), timing.last
    met = np.where(timing.first_data > 0, timing.first_data, timing.earliest(timing.row_own))
    # What a column's neighbours meet can speak for a guess, but not against it.
    nearby = np.where(met > 0, met, timing.earliest(timing.row_stage))
    # Stage 0 has no data that vary, so its entries may first meet those of stage 1.
    met[
        (met == 1) & np.isin(np.arange(len(met)), timing.column[timing.row_own[timing.row] == 0])
    ] = 0
    for columns in timing.variables.columns:
        counts = (columns >= 0) & loose[columns]
        for axis, length in enumerate(columns.shape if counts.any() else ()):
            index, own = np.indices(columns.shape)[axis][counts], columns[counts]
            for first in (0, 1):
                periods, rest = divmod(length, last + 1 - first)
                guess = first + index // max(periods, 1)
                agreed = np.unique(guess[(nearby[own] == guess) & (guess > 0)])
                if not rest and (met[own] <= guess).all() and len(agreed) > 1:
                    stages[own] = guess
                    break
    return stages


def _stages_by_balance(timing: Timing, loose: Bools) -> Ints:
    """From rows of one form in which a column leaves one stage and enters a later one."""
    keep = loose[timing.column]
    row, column, signs = timing.row[keep], timing.column[keep], np.sign(timing.value[keep])
    height, stage = timing.structure.rows, timing.row_stage
    plus, minus = (
        np.bincount(timing.row[side], minlength=height)
        for side in (timing.value > 0, timing.value < 0)
    )
    ends = (
        sparse(np.ones(len(row)) * (signs == s), row, column, height, len(loose)) for s in (1, -1)
    )
    # Only columns in a few rows are paired, as a stock is.
    is_rare = np.bincount(column, minlength=len(loose)) <= 8
    pairs = (next(ends).multiply(is_rare) @ next(ends).T).tocoo()
    one, other = np.r_[pairs.row, pairs.col], np.r_[pairs.col, pairs.row]
    ordered = (stage[one] < stage[other]) & (timing.is_equality[one] == timing.is_equality[other])
    one, other = one[ordered], other[ordered]
    unlike = abs(plus[one] - plus[other]) + abs(minus[one] - minus[other])
    balances = one[(unlike == 0) & (stage[one] > 0)]
    # The first balance may have a number in place of the stock before it.
    openings = one[(unlike <= 1) & (stage[other] == 1) & np.isin(other, balances)]
    inside = np.isin(row, np.r_[balances, openings])
    return timing.last - latest(column[inside], timing.last - stage[row[inside]], len(loose))


def _costs_more(timing: Timing, before: Ints, after: Ints, deadline: Deadline) -> bool:
    """Whether a sample's optimum worsens between two listings: each column's stage, or -1."""
    family, weights = timing.family, timing.tree.probabilities
    if len(weights) * len(timing.row) > _SAMPLE_ENTRIES:
        family, weights = family.select(_sample(timing)), np.ones(len(weights))
    is_tiny = len(family.scenarios) * len(timing.row) <= _INTEGER_ENTRIES
    integer = family.structure.integer & (is_tiny and not family.structure.cones)
    integer &= not len(family.structure.hessian.indices)

    def solved(stage_of: Ints) -> tuple[FlatProgram, Answer]:
        listed = np.argsort(stage_of, kind="stable")[np.count_nonzero(stage_of < 0) :]
        relisted = replace(
            family, structure=replace(family.structure, listed=listed, integer=integer)
        )
        widths = np.bincount(stage_of[listed], minlength=timing.last + 1)
        program = assemble([relisted], widths, weights, timing.tree._nodes).program
        answer = solve_program(program, deadline=deadline)
        if deadline.interrupted:
            raise KeyboardInterrupt
        return program, answer

    program, free = solved(before)
    if free.x is None or free.status != "optimal":
        return False
    tied = solved(after)[1]
    return tied.status == "infeasible" or tied.bound > free.objective + 1e-6 * program.terms(free.x)


def _sample(timing: Timing) -> Ints:
    """A few paths, and for each stage two scenarios that part from the path there."""
    order, picked = timing.order, set()
    nodes = timing.tree._nodes[order]
    for path in (len(order) // 2, 0, len(order) - 1):
        picked.add(order[path])
        for stage in range(timing.last):
            picked.update(order[nodes[:, stage] == nodes[path, stage]][[0, -1]])
        if len(picked) * len(timing.row) > _SAMPLE_ENTRIES:
            break
    return np.array(sorted(picked))
