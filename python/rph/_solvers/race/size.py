"""What a problem's size says of the methods' time and memory, before any of them has run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._compiled import CompiledProblem
from rph._program.node_form import stages_of
from rph._program.stages import Stages
from rph._solvers.parameters import BYTES_PER_ENTRY, RACED_FORM


class Size(NamedTuple):
    entries: float
    """About those of the extensive form, which holds each node once."""
    variables: float
    """Its rows and columns, unless it is small."""
    copies: float
    """How often the scenarios together hold each entry."""
    shares_nothing: bool
    scenarios: int
    stages: list[Stages] | None
    """The families', if they had to be found."""

    @classmethod
    def of(cls, problem: CompiledProblem) -> Size:
        families, nodes, widths = problem.families, problem.tree._nodes, problem.layout.widths
        shapes = [(len(family.scenarios), family.structure) for family in families]
        listed = sum(n * (len(s.matrix.indices) + len(s.hessian.indices)) for n, s in shapes)
        variables, entries, stages = 0, listed, None
        # Where nothing depends on the exact count, it is not worth finding each row's stage.
        if listed > RACED_FORM:
            stages = stages_of(families, widths, nodes)
            sizes = [own.sizes(f, nodes) for f, own in zip(families, stages, strict=True)]
            variables, entries = map(sum, zip(*sizes, strict=True))
        is_shared = np.diff(nodes.max(axis=0), prepend=-1) < len(nodes)
        shares_nothing = not widths[is_shared].any()
        return cls(entries, variables, listed / max(entries, 1), shares_nothing, len(nodes), stages)

    @property
    def is_small(self) -> bool:
        return self.entries <= RACED_FORM

    def bytes(self, method: str) -> float:
        """The extensive form's columns are laid out from every scenario's copy."""
        count = self.entries
        if method == "extensive":
            count = (count + self.variables) * max(self.copies / 4, 1)
        return BYTES_PER_ENTRY[method] * count
