"""Which of the workers' passes count, and when the driver may check whether to end."""

from __future__ import annotations

from typing import Any

from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.parameters import CHECK_GROWTH, RISING, RISING_GROWTH, ROUNDS


class Schedule:
    """It only holds checks back. The core has the last word on whether one is due."""

    def __init__(self, tol: float) -> None:
        self._tol, self._fine, self._work = tol, 0, 0.0
        """The workers' passes that were not coarse, and all their work."""
        self._checked = 0.0
        """Their work at the latest check, unless that walked the tree, which may follow at once."""

    def count(self, news: News, is_from_valuation: bool) -> News:
        """With all its cuts, and only those passes that should bring the run's end nearer."""
        if news.is_coarse and self._fine:
            # They would be taken for passes that could not raise the bound.
            news = news._replace(costs=[])
        elif is_from_valuation and (cuts := len(news.futures)) < len(news.costs):
            # Idle passes would use up max_passes while the driver is busy with a proof.
            news = news._replace(costs=news.costs[:cuts], work=news.work * cuts / len(news.costs))
        self._fine += 0 if news.is_coarse else len(news.costs)
        self._work += news.work
        return news

    def allows_check(self, threads: int, progress: dict[str, Any]) -> bool:
        gain, passes = progress["gain"]
        is_rising = gain > max(RISING[0] * self._tol, RISING[1] * passes)
        growth = RISING_GROWTH if is_rising and progress["is_sampled"] else CHECK_GROWTH
        return self._fine >= ROUNDS * max(threads, 1) and self._work >= growth * self._checked

    def note_check(self, has_valued: bool, progress: dict[str, Any]) -> None:
        self._checked = 0.0 if has_valued and not progress["is_sampled"] else self._work
