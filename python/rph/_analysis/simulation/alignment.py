"""A problem's scenarios and some paths as one family, so that their numbers can be mixed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rph._errors import ModelError
from rph._problem import Problem
from rph._program.family import Family
from rph._program.merging import as_one
from rph._solvers.parameters import UNIFIED_NUMBERS

_SAME = "paths must have the same model as the problem, with other data"


def aligned(problem: Problem, paths: Problem) -> Family:
    """The problem's scenarios come first. Neither has a risk measure."""
    _check_layout(problem, paths)
    if _way(problem) != _way(paths):
        problem, paths = _one_by_one(problem), _one_by_one(paths)
    count = len(problem.tree)
    later = [replace(family, scenarios=family.scenarios + count) for family in paths._families]
    family = as_one(problem._families + later, UNIFIED_NUMBERS)
    is_regular = len(problem._families) == len(later) == 1
    if family is None or (is_regular and not _are_alike(problem._families[0], later[0])):
        raise ModelError(
            f"{_SAME}, but their variables or constraints differ; state the same ones in the same "
            "order for every scenario and path"
        )
    return family


def _check_layout(problem: Problem, paths: Problem) -> None:
    own, other = problem._source.layout, paths._source.layout
    if len(own.stages) != len(other.stages):
        raise ModelError(f"{_SAME}, but it has {len(other.stages)} stages, not {len(own.stages)}")
    if own.maximize != other.maximize:
        raise ModelError(f"{_SAME}, but one maximises and the other minimises")
    for stage, (wanted, given) in enumerate(zip(own.stages, other.stages, strict=True)):
        if wanted != given:
            raise ModelError(f"{_SAME}, but stage {stage} lists {dict(given)}, not {dict(wanted)}")


def _way(problem: Problem) -> Any:
    """Problems whose models were compiled in different ways number their rows differently."""
    return getattr(problem._source, "way", None)


def _one_by_one(problem: Problem) -> Problem:
    if _way(problem) is None:
        return problem
    return Problem._from_source(problem.tree, problem._source.one_by_one(problem.tree))  # type: ignore[attr-defined]


def _are_alike(first: Family, second: Family) -> bool:
    """Data can make a coefficient vanish. But if each side has fixed ones that the other lacks,
    the constraints are others or in another order."""
    one, other = first.structure, second.structure
    if (one.rows, one.columns) != (other.rows, other.columns):
        return False
    if len(one.origins) and len(other.origins) and not np.array_equal(one.origins, other.origins):
        return False
    if min(len(first.scenarios), len(second.scenarios)) < 2:
        return True

    def entries(family: Family) -> tuple[Any, Any]:
        rows, columns = family.structure.matrix.coordinates()
        places = np.r_[family.structure.spans["matrix"]]
        is_fixed = (family.base[places] != 0) & ~np.isin(places, family.positions)
        return (keys := columns * one.rows + rows), keys[is_fixed]

    (all_first, fixed_first), (all_second, fixed_second) = entries(first), entries(second)
    return bool(np.isin(fixed_first, all_second).all() or np.isin(fixed_second, all_first).all())
