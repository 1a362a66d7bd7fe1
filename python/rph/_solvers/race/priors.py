"""What a problem's size says of the methods' time and memory, before any of them has run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rph._compiled import CompiledProblem
from rph._program.stages import Stages
from rph._solvers.parameters import BYTES_PER_ENTRY, PRIOR_SECONDS, RACED_FORM


class Size(NamedTuple):
    entries: float
    """About those of the extensive form, which holds each node once."""
    copies: float
    """How often the scenarios together hold each of them."""
    shares_nothing: bool
    scenarios: int

    @classmethod
    def of(cls, problem: CompiledProblem) -> Size:
        nodes, widths = problem.tree._nodes, problem.layout.widths
        shapes = [(len(family.scenarios), family.structure) for family in problem.families]
        listed = sum(n * (len(s.matrix.indices) + len(s.hessian.indices)) for n, s in shapes)
        entries = listed
        # Where nothing depends on the exact count, it is not worth finding each row's stage.
        if listed > RACED_FORM:
            entries = sum(Stages.of(f, widths, nodes).sizes(f, nodes)[1] for f in problem.families)
        is_shared = np.diff(nodes.max(axis=0), prepend=-1) < len(nodes)
        return cls(entries, listed / max(entries, 1), not widths[is_shared].any(), len(nodes))

    def seconds(self, method: str) -> float:
        fixed, at_unit, power = PRIOR_SECONDS[method]
        return float(fixed + at_unit * (self.entries / 1e6) ** power)

    def bytes(self, method: str) -> float:
        """The extensive form is assembled from every scenario's copy."""
        copies = max(self.copies / 4, 1) if method == "extensive" else 1
        return BYTES_PER_ENTRY[method] * self.entries * copies
