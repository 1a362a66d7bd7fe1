"""What a run of SDDP takes from an earlier policy."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rph import _core
from rph._errors import ModelError
from rph._graph.program import GraphProgram
from rph._policy.data import REVISION
from rph._policy.policy import Policy
from rph._program.risk import CVaR
from rph._solvers.parameters import REVISITED_STATES
from rph._stats import log
from rph._types import Floats


class Start(NamedTuple):
    tables: tuple[Floats, ...] = ()
    """The earlier cuts in this program's units, if they hold here, with their `anchors`."""
    anchors: Floats | None = None
    states: tuple[Floats, ...] = ()
    """Otherwise, by future, where to make the first cuts."""
    points: tuple[Floats, ...] = ()
    """Of the earlier proof, if it is of this very problem."""

    @classmethod
    def of(
        cls,
        earlier: Policy | None,
        program: GraphProgram,
        measure: CVaR | None,
        checkpoint: Path | None,
    ) -> Start:
        """`checkpoint` is the file that the policy is from, which must be of this very problem."""
        if earlier is None or earlier._cuts is None:
            return cls()
        before = earlier._cuts.program
        holds = (before.fingerprint, earlier._measure) == (program.fingerprint, measure)
        is_same = holds and np.array_equal(before.initial, program.initial)
        if checkpoint and not is_same:
            raise ModelError(
                f"the checkpoint {checkpoint} belongs to another problem, or to this one with "
                "other data; choose another file, and pass start=rph.Policy.load(...) to begin "
                "from this one"
            )
        holds &= earlier._revision == REVISION
        log.info("starting from an earlier policy's %s", "cuts" if holds else "states")
        if holds:
            cuts = earlier._cuts.on(program)
            # The root's cuts may hold only at the earlier initial state.
            tables = cuts.tables[0][: None if is_same else 0], *cuts.tables[1:]
            return cls(tables, cuts.anchors, points=tuple(cuts.points) if is_same else ())
        try:
            states = earlier._cuts.states_for(program)
        except ModelError as error:
            raise ModelError(f"start: {error}") from None
        return cls(states=tuple(own[-REVISITED_STATES:] for own in states))

    def prepare(self, run: _core.SddpRun) -> None:
        """One that has been given the `tables`."""
        if self.anchors is not None:
            run.resume(self.anchors, list(self.points))
        elif self.states:
            run.begin_at(list(self.states))
