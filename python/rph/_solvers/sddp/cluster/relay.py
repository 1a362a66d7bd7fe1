"""Carries news between the processes. It has its own thread, so it goes on during a check."""

from __future__ import annotations

import asyncio
import itertools
import pickle
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from rph._errors import SolveError
from rph._execution.dask.link import Link
from rph._execution.dask.member import Member
from rph._execution.dask.membership import Membership
from rph._execution.dask.parameters import MAX_CRASHES
from rph._graph.graph import Node, PolicyGraph
from rph._graph.program import GraphProgram
from rph._solvers.sddp.cluster.mailbox import Mailbox
from rph._solvers.sddp.cluster.parameters import MAILBOX_BYTES, POLL
from rph._solvers.sddp.cluster.service import SddpService
from rph._solvers.sddp.recipe import Recipe
from rph._solvers.sddp.start import Start
from rph._stats import Stats, log


class _Worker(Member):
    mailbox: Mailbox | None = None
    is_on_trial = False
    """Whether it has been given the program, and has yet to end a pass."""


class Relay(Membership[_Worker]):
    """The driver's thread may use the public attributes. The methods run on the relay's own."""

    service = SddpService

    def __init__(self, client: Any, recipe: Recipe, stats: Stats) -> None:
        super().__init__(client)
        self.inbox: deque[bytes] = deque()
        self.bytes_heard = self._bytes_posted = 0
        """Of the inbox. The driver writes the first, and the relay the second."""
        self.threads = 0
        """Of the active workers."""
        self.verdict: str | None = None
        """Whether a worker has found the problem "infeasible" or "unbounded"."""
        self.wants_start = False
        """Whether a worker is waiting for the driver's cuts."""
        self._recipe, self._stats = recipe._replace(program=_plain(recipe.program)), stats
        self._since_start = Mailbox()
        """The news that the recipe's start lacks."""
        self._starts, self._crashes = itertools.count(), 0

    def post(self, news: bytes, author: _Worker | None = None) -> None:
        """Without an author, it is the driver's."""
        self._since_start.put(news)
        for worker in self.workers.values():
            if worker.mailbox and worker is not author:
                worker.mailbox.put(news)
        if author:
            self._bytes_posted += len(news)
            self.inbox.append(news)

    def renew(self, start: Start) -> None:
        """It has all the news from before it was wanted."""
        self._recipe = self._recipe._replace(start=start)
        self.wants_start = self._since_start.has_overflowed = False

    async def _employ(self, worker: _Worker) -> None:
        while True:
            mailbox, passes = await self._start(worker), 0
            # A new start within a pass could keep a worker from ever ending one.
            while not (mailbox.has_overflowed and passes):
                while self._bytes_posted - self.bytes_heard > MAILBOX_BYTES:
                    await asyncio.sleep(POLL)
                reply = await worker.link.send("exchange", news=mailbox.take())
                if "verdict" in reply:
                    self.verdict = self.verdict or reply["verdict"]
                    return
                for news in reply["news"]:
                    self.post(news, worker)
                if passes := sum(reply["passes"]):
                    worker.is_on_trial, self._crashes = False, 0

    async def _start(self, worker: _Worker) -> Mailbox:
        worker.mailbox = None
        while self._since_start.has_overflowed:
            if not self.wants_start:
                self._since_start.take()
                self.wants_start = True
            await asyncio.sleep(POLL)
        recipe, mailbox = self._recipe, self._since_start.copy()
        worker.mailbox, worker.is_on_trial = mailbox, True
        seed = np.random.SeedSequence([recipe.options.seed, next(self._starts)]).generate_state(1)
        packed = await asyncio.to_thread(pickle.dumps, recipe)
        await worker.link.send("start", recipe=packed, seed=int(seed[0]))
        return mailbox

    def _member(self, number: int, link: Link, threads: int) -> _Worker:
        return _Worker(number, link, threads)

    def _has_begun(self) -> bool:
        return self._bytes_posted > 0

    def _on_change(self) -> None:
        self.threads = sum(worker.threads for worker in self._active)

    def _on_absence(self, worker: _Worker, what_happened: str) -> None:
        self._stats.lost_workers += 1
        log.warning("%s; the run goes on with the cuts that it has sent", what_happened)

    def _count_crash(self, worker: _Worker) -> bool:
        self._crashes += worker.is_on_trial
        if self._crashes >= MAX_CRASHES:
            raise SolveError(
                f"{MAX_CRASHES} workers in a row died before the end of their first pass; look in "
                "their output for a crash or a lack of memory"
            )
        return worker.is_on_trial


def _plain(program: GraphProgram) -> GraphProgram:
    """Without the nodes' data and the labels, whose classes a worker may lack."""
    graph = program.graph
    nodes = [Node(node.name, node.stage) for node in graph]
    edges = [graph._futures[future] for future in (0, *graph._future_of)]
    return replace(program, graph=PolicyGraph(nodes, edges), labels=())
