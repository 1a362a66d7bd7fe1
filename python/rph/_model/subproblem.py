"""One scenario's CVXPY model, with its variables assigned to stages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import cvxpy as cp


class Subproblem:
    """A CVXPY problem and, for each stage, a dict from name to a variable or a slice of one."""

    def __init__(self, model: cp.Problem, stages: Sequence[Mapping[str, cp.Expression]]) -> None:
        self.model = model
        self.stages = stages
