"""Which candidates for a policy are tried, and how much work each source of them gets."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rph._arrays import Floats
from rph._oracles.integer.crew import Crew
from rph._oracles.integer.neighbourhood import Neighbourhood
from rph._oracles.integer.policies import Policies
from rph._oracles.integer.sharing import Sharing

_POLISHES = 3
_MOST_CANDIDATES = 100
_FRUITLESS = 3
"""After this many turns without any policy, the scenarios look for one together."""


class Clues(NamedTuple):
    """But for `relaxed`, tables of shared values."""

    relaxed: list[Floats] | None
    """Each scenario's point of its hull, once those nearly agree."""
    consensus: Floats
    weights: Floats
    """For distances from the consensus."""
    answers: Floats
    """What each scenario would choose by itself."""


Source = Callable[[Clues, float], None]
"""Gets the work that it may spend. It need not stop within a candidate."""


class Search:
    def __init__(
        self, sharing: Sharing, crew: Crew, policies: Policies, neighbourhood: Neighbourhood
    ) -> None:
        self._sharing, self._crew = sharing, crew
        self._policies, self._neighbourhood = policies, neighbourhood
        self.bound = -math.inf
        # A binary candidate is barred once it is tried, which lifts the bound as well.
        self._shares: dict[Source, float] = (
            {self._answers: 1.0, self._descent: 0.1}
            if policies.is_binary
            else {self._descent: 0.2, self._together: 0.2, self._answers: 0.05}
        )
        self._debts = dict.fromkeys(self._shares, 0.0)
        self._aims = itertools.cycle([np.maximum, None, np.minimum, None])
        self._turns = 0

    def adopt(self, table: Floats | None) -> None:
        """Try a candidate, then improve its shared variables and its recourse in turns."""
        policies = self._policies
        for left in reversed(range(_POLISHES + 1)):
            if table is None:
                return
            # One that loses narrowly may yet win once it is polished.
            polishes = left and self._neighbourhood.is_affordable and not policies.is_binary
            policy = policies.attempt(table, policies.objective - self.bound if polishes else 0.0)
            if policy is None or not polishes:
                return
            table = self._neighbourhood.polish(policy.points, policies.objective)

    def explore(self, clues: Clues, work: float) -> None:
        """Spend in proportion to `work`."""
        self._turns += 1
        for source, share in self._shares.items():
            credit, before = share * work - self._debts[source], self._crew.work
            if credit > 0:
                source(clues, credit)
            self._debts[source] = max(self._crew.work - before - credit, 0.0)
        lost = self._turns == _FRUITLESS and self._policies.best is None
        if lost and self._neighbourhood.is_affordable:
            self.adopt(self._neighbourhood.anywhere())

    def exhaust(self, clues: Clues, work: float) -> None:
        """A last try from all sources, whatever they have spent."""
        for source in (self._answers, self._descent, self._together):
            source(clues, work / 2)

    def _answers(self, clues: Clues, credit: float) -> None:
        if self._sharing.is_flat and (self._turns > 1 or self._policies.is_binary):
            end = self._crew.work + credit
            for row in self._rows(clues):
                if self._crew.work >= end or self._crew.halted():
                    return
                self.adopt(np.broadcast_to(row, clues.consensus.shape))

    def _rows(self, clues: Clues) -> Iterator[Floats]:
        """The scenarios' own answers, the most central first, then the best policy's neighbours."""
        rows, centre = np.unique(clues.answers, axis=0), clues.consensus[0]
        distances = (rows - centre) ** 2 @ clues.weights[0]
        yield from rows[np.argsort(distances, kind="stable")[:_MOST_CANDIDATES]]
        if self._policies.is_binary and (best := self._policies.best):
            own = best.table[0]
            for place in np.argsort(-abs(own - centre), kind="stable")[:_MOST_CANDIDATES]:
                yield np.where(np.arange(len(own)) == place, 1 - own, own)

    def _descent(self, clues: Clues, credit: float) -> None:
        """An average capacity suits hardly any scenario, so the extremes are aimed at too."""
        end = self._crew.work + credit
        for aim in itertools.islice(self._aims, 3):
            target = clues.consensus if aim is None else self._sharing.extreme(clues.answers, aim)
            self.adopt(self._policies.descend(target, clues.weights))
            if self._crew.work >= end:
                return

    def _together(self, clues: Clues, credit: float) -> None:
        best = self._policies.best
        if clues.relaxed and self._neighbourhood.is_affordable:
            self.adopt(self._neighbourhood.around(clues.relaxed, best, credit))
