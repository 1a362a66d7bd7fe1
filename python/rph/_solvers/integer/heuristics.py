"""The primal heuristics that propose candidates, and the work that each may spend."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rph._solvers.integer.evaluator import PolicyEvaluator
from rph._solvers.integer.neighbourhood import Neighbourhood
from rph._solvers.integer.parameters import (
    BINARY_SHARES,
    FRUITLESS_ROUNDS,
    GENERAL_SHARES,
    MAX_CANDIDATES,
    POLISH_ROUNDS,
)
from rph._solvers.integer.sharing import Sharing
from rph._solvers.integer.thread_pool import ThreadPool
from rph._types import Floats


class Hints(NamedTuple):
    """What a round offers the heuristics. All but `relaxed` are tables of shared values."""

    relaxed: list[Floats] | None
    """Each scenario's point of its hull, once those nearly agree."""
    consensus: Floats
    weights: Floats
    """For distances from the consensus."""
    answers: Floats
    """What each scenario would choose by itself."""


class PrimalHeuristics:
    def __init__(
        self,
        sharing: Sharing,
        pool: ThreadPool,
        evaluator: PolicyEvaluator,
        neighbourhood: Neighbourhood,
    ) -> None:
        self._sharing, self._pool = sharing, pool
        self._evaluator, self._neighbourhood = evaluator, neighbourhood
        self.bound = -math.inf
        self._heuristics: dict[str, Callable[[Hints, float], None]] = {
            "answers": self._answers,
            "descent": self._descent,
            "neighbourhood": self._together,
        }
        """Each gets the work that it may spend, and need not stop within a candidate."""
        self._shares = BINARY_SHARES if evaluator.is_binary else GENERAL_SHARES
        self._debts = dict.fromkeys(self._shares, 0.0)
        self._aims = itertools.cycle([np.maximum, None, np.minimum, None])
        self._turns = 0

    def adopt(self, table: Floats | None) -> None:
        """Try a candidate, then improve its shared variables and its recourse in turns."""
        evaluator = self._evaluator
        for left in reversed(range(POLISH_ROUNDS + 1)):
            if table is None:
                return
            # A candidate within the gap of the incumbent is evaluated in full, since polishing may
            # help.
            polishes = left and self._neighbourhood.is_affordable and not evaluator.is_binary
            policy = evaluator.attempt(table, evaluator.objective - self.bound if polishes else 0.0)
            if policy is None or not polishes:
                return
            table = self._neighbourhood.polish(policy.points, evaluator.objective)

    def explore(self, hints: Hints, work: float) -> None:
        """Gives each heuristic its share of `work`, less what it overspent before."""
        self._turns += 1
        for source, share in self._shares.items():
            credit, before = share * work - self._debts[source], self._pool.work
            if credit > 0:
                self._heuristics[source](hints, credit)
            self._debts[source] = max(self._pool.work - before - credit, 0.0)
        lost = self._turns == FRUITLESS_ROUNDS and self._evaluator.incumbent is None
        if lost and self._neighbourhood.is_affordable:
            self.adopt(self._neighbourhood.anywhere())

    def exhaust(self, hints: Hints, work: float) -> None:
        """Runs every heuristic once more, whatever it has spent."""
        for heuristic in self._heuristics.values():
            heuristic(hints, work / 2)

    def _answers(self, hints: Hints, credit: float) -> None:
        if self._sharing.is_flat and (self._turns > 1 or self._evaluator.is_binary):
            end = self._pool.work + credit
            for row in self._rows(hints):
                if self._pool.work >= end or self._pool.is_stopped():
                    return
                self.adopt(np.broadcast_to(row, hints.consensus.shape))

    def _rows(self, hints: Hints) -> Iterator[Floats]:
        """The scenarios' own answers, the most central first, then the incumbent's neighbours."""
        rows, centre = np.unique(hints.answers, axis=0), hints.consensus[0]
        distances = (rows - centre) ** 2 @ hints.weights[0]
        yield from rows[np.argsort(distances, kind="stable")[:MAX_CANDIDATES]]
        if self._evaluator.is_binary and (best := self._evaluator.incumbent):
            own = best.table[0]
            for place in np.argsort(-abs(own - centre), kind="stable")[:MAX_CANDIDATES]:
                yield np.where(np.arange(len(own)) == place, 1 - own, own)

    def _descent(self, hints: Hints, credit: float) -> None:
        """Descends to the average and to the extremes, since an average capacity is often
        infeasible."""
        end, sharing = self._pool.work + credit, self._sharing
        for aim in itertools.islice(self._aims, 3):
            target = (
                sharing.spread(sharing.collapse(hints.answers, aim)) if aim else hints.consensus
            )
            self.adopt(self._evaluator.descend(target, hints.weights))
            if self._pool.work >= end:
                return

    def _together(self, hints: Hints, credit: float) -> None:
        best = self._evaluator.incumbent
        if hints.relaxed and self._neighbourhood.is_affordable:
            self.adopt(self._neighbourhood.around(hints.relaxed, best, credit))
