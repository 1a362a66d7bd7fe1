"""The primal heuristics that propose candidates, and the work that each may spend."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rph._solvers.hedging.integer.evaluator import Candidate, PolicyEvaluator
from rph._solvers.hedging.integer.neighbourhood import Neighbourhood
from rph._solvers.hedging.integer.parameters import (
    ANYWHERE_NODES,
    BINARY_SHARES,
    FADING,
    FRUITLESS_ROUNDS,
    GENERAL_SHARES,
    MAX_CANDIDATES,
    POLISH_ROUNDS,
)
from rph._solvers.hedging.integer.sharing import Sharing
from rph._solvers.hedging.integer.thread_pool import ThreadPool
from rph._types import Floats


class Hints(NamedTuple):
    """What a round offers the heuristics. All but `relaxed` are tables of shared values."""

    relaxed: list[Floats] | None
    """Each scenario's point of its hull or of the relaxation, with NaN for what is unknown."""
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
            "subtrees": self._subtrees,
            "neighbourhood": self._together,
        }
        """Each gets the work that it may spend, and need not stop within a candidate."""
        self._shares = BINARY_SHARES if evaluator.is_binary else GENERAL_SHARES
        self._debts = dict.fromkeys(self._shares, 0.0)
        self._failures = dict.fromkeys(self._shares, 0)
        self._aims = itertools.cycle([np.maximum, None, np.minimum, None])
        self._turns = 0

    def begin(self, hints: Hints, earlier: Floats | None) -> None:
        """A first policy, from the relaxation's and from an earlier run's decisions."""
        evaluator, began = self._evaluator, self._pool.work
        # Rounding up comes first: it suits capacities, and leaves the scenarios easy programs.
        above = np.where(evaluator.is_whole, np.ceil(hints.consensus - 1e-3), hints.consensus)
        for target in earlier, above, hints.consensus:
            if target is not None and not self._is_done:
                self.adopt(evaluator.descend(target, hints.weights))
        if not (self._is_done or (evaluator.is_binary and evaluator.incumbent)):
            self._search_around(hints, None, self._pool.work - began)
        self._if_lost(ANYWHERE_NODES[0])

    def adopt(self, table: Floats | None) -> None:
        """Tries a candidate, and then improves its shared variables and its recourse in turns."""
        evaluator = self._evaluator
        for left in reversed(range(POLISH_ROUNDS + 1)):
            if table is None:
                return
            # A candidate within the gap of the incumbent is evaluated in full, since polishing may
            # help.
            polishes = left and self._neighbourhood.is_affordable and not evaluator.is_binary
            policy = evaluator.attempt(table, evaluator.objective - self.bound if polishes else 0.0)
            if policy is None or not polishes or self._is_done:
                return
            better = self._neighbourhood.polish(policy.points, evaluator.objective)
            table = evaluator.offer(better).table if better else None

    def adopt_if_whole(self, table: Floats) -> None:
        rounded = np.where(self._evaluator.is_whole, np.round(table), table)
        if abs(rounded - table).max(initial=0) <= 1e-3:
            self.adopt(rounded)

    def refine(self) -> None:
        """After the effort has grown."""
        if best := self._evaluator.incumbent:
            self._evaluator.attempt(best.table, math.inf)

    def explore(self, hints: Hints, work: float) -> None:
        """Gives each heuristic its share of `work`, less what it overspent before. Its share
        shrinks while it fails, and a success restores that and forgives the debt."""
        self._turns += 1
        for source, share in self._shares.items():
            share *= max(FADING[0] ** self._failures[source], FADING[1])
            credit, before = share * work - self._debts[source], self._pool.work
            value = self._evaluator.objective
            if credit > 0 and not self._is_done:
                self._heuristics[source](hints, credit)
                self._failures[source] += value < math.inf and not self._evaluator.is_binary
            self._debts[source] = max(self._pool.work - before - credit, 0.0)
            if self._evaluator.objective < value:
                self._debts[source], self._failures[source] = 0.0, 0
        if self._turns == FRUITLESS_ROUNDS:
            self._if_lost(ANYWHERE_NODES[1])

    def _if_lost(self, nodes: int) -> None:
        if self._evaluator.objective == math.inf and self._neighbourhood.is_affordable:
            self._take(self._neighbourhood.anywhere(nodes))

    @property
    def _is_done(self) -> bool:
        return self._pool.is_stopped() or self._evaluator.is_within_tol(self.bound)

    def _take(self, points: list[Floats] | None) -> None:
        if points:
            self.adopt(self._evaluator.offer(points).table)

    def _answers(self, hints: Hints, credit: float) -> None:
        if self._sharing.is_flat:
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

    def _subtrees(self, hints: Hints, credit: float) -> None:
        """Goes on for as long as it succeeds."""
        end, neighbourhood = self._pool.work + credit, self._neighbourhood
        if self._sharing.is_flat or not neighbourhood.is_affordable:
            return
        while (best := self._evaluator.incumbent) and self._pool.work < end and not self._is_done:
            if points := neighbourhood.next_subtree(best):
                self._evaluator.attempt(self._evaluator.offer(points).table, math.inf)
                end = self._pool.work + credit

    def _together(self, hints: Hints, credit: float) -> None:
        self._search_around(hints, self._evaluator.incumbent, credit)

    def _search_around(self, hints: Hints, best: Candidate | None, work: float) -> None:
        if hints.relaxed and self._neighbourhood.is_affordable:
            self._take(self._neighbourhood.around(hints.relaxed, best, work))
