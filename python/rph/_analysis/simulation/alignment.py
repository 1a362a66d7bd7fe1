"""A problem's scenarios and some paths as one family, so that their numbers can be mixed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._problem import Problem
from rph._program import alignment
from rph._program.family import Family
from rph._program.merging import as_one
from rph._solvers.parameters import UNIFIED_NUMBERS
from rph._types import Ints

_SAME = "paths must have the same model as the problem, with other data"


def aligned(problem: Problem, paths: Problem) -> Family:
    """The problem's scenarios come first. Neither has a risk measure."""
    _check_layout(problem, paths)
    # Models that were compiled in different ways number their rows differently.
    if _way(problem) != _way(paths):
        problem, paths = _in_plain_way(problem), _in_plain_way(paths)
    count = len(problem.tree)
    later = [replace(family, scenarios=family.scenarios + count) for family in paths._families]
    first, *others = families = problem._families + _listed_as(problem, paths, later)
    if all(family.structure.column_names for family in families):
        families, others = alignment.aligned(families), []
    family = as_one(families, UNIFIED_NUMBERS)
    if family is None or not all(_are_alike(first, other) for other in others):
        raise ModelError(
            f"{_SAME}, but their variables or constraints differ; state the same ones in the same "
            "order for every scenario and path, or use Problem.from_parameters for both"
        )
    return family


def _check_layout(problem: Problem, paths: Problem) -> None:
    own, other = problem._source.layout, paths._source.layout
    if len(own.stages) != len(other.stages):
        raise ModelError(f"{_SAME}, but it has {len(other.stages)} stages, not {len(own.stages)}")
    if own.maximize != other.maximize:
        raise ModelError(f"{_SAME}, but one maximises and the other minimises")
    is_named = all(p._families[0].structure.column_names for p in (problem, paths))
    for stage, (wanted, given) in enumerate(zip(own.stages, other.stages, strict=True)):
        if wanted != given and not (is_named and dict(wanted) == dict(given)):
            raise ModelError(f"{_SAME}, but stage {stage} lists {dict(given)}, not {dict(wanted)}")


def _listed_as(problem: Problem, paths: Problem, families: list[Family]) -> list[Family]:
    """The paths' families, with their listed columns in the problem's order."""
    own, other = problem._source.layout, paths._source.layout
    order = np.concatenate([own.places_in(other, stage) for stage in range(len(own.stages))])
    return [family.with_structure(listed=family.structure.listed[order]) for family in families]


def _way(problem: Problem) -> Any:
    return getattr(problem._front_end, "way", None)


def _in_plain_way(problem: Problem) -> Problem:
    if _way(problem) is None:
        return problem
    return Problem._from_source(problem.tree, problem._front_end.in_plain_way(problem.tree))


def _are_alike(first: Family, second: Family) -> bool:
    """Whether the rows and columns that both have are the same ones. One may have more at the end.

    Data can make a coefficient vanish. But if each side has fixed ones that the other lacks, the
    constraints are others or in another order.
    """
    one, other = first.structure, second.structure
    common = min(len(one.origins), len(other.origins))
    if not np.array_equal(one.origins[:common], other.origins[:common]):
        return False
    is_same_size = (one.rows, one.columns) == (other.rows, other.columns)
    if is_same_size and min(len(first.scenarios), len(second.scenarios)) < 2:
        return True
    height = min(one.rows, other.rows)

    def entries(family: Family) -> tuple[Ints, Ints]:
        rows, columns = family.structure.matrix.coordinates()
        places = np.r_[family.structure.spans["matrix"]]
        is_fixed = (family.base[places] != 0) & ~np.isin(places, family.positions)
        keys = columns * height + rows
        return keys[rows < height], keys[is_fixed & (rows < height)]

    (all_first, fixed_first), (all_second, fixed_second) = entries(first), entries(second)
    return bool(np.isin(fixed_first, all_second).all() or np.isin(fixed_second, all_first).all())
