"""Runs contestants in threads, in turns.

The first is the *anchor*, and T is the time that it is expected to take, or has taken if that is
more. A rival has the turn until it has had a share of T: a fixed least one, or else the share of
the digits that it has proved. The rivals together never get more than T. So the race takes at most
2 T, and at most 1 + 1 / share times what a rival would take alone.
"""

import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from rph._errors import SolveError
from rph._solvers.parameters import INSISTENCE, LEAST_SHARE, TURN
from rph._solvers.race.control import Control, Dropped
from rph._stats import log

T = TypeVar("T")


class WithdrawnError(Exception):
    """A contestant cannot take part after all."""


@dataclass(eq=False)
class Contestant(Generic[T]):
    control: Control
    work: Callable[[Control], T]
    entry: float = 0.0
    """A rival stays in reserve until its least share is worth so many seconds."""
    share: float = LEAST_SHARE
    earns: bool = True
    """Whether its progress raises that. The gap of a search says little about when it will end."""
    head_start: float = 0.0
    """The seconds that it has to itself."""
    thread: threading.Thread | None = None

    @property
    def earned(self) -> float:
        return max(self.share, self.earns * self.control.progress)

    @property
    def is_promising(self) -> bool:
        return self.control.progress > 0 or self.share == 1


class Race(Generic[T]):
    """`slots` contestants run at once."""

    def __init__(
        self,
        contestants: list[Contestant[T]],
        is_final: Callable[[T], bool],
        seconds: float,
        slots: int = 1,
    ) -> None:
        self._all, self._left, self._is_final = contestants, list(contestants), is_final
        self._limit, self._end, self._slots = seconds, time.monotonic() + seconds, slots
        self._running: list[Contestant[T]] = []
        self._jobs = queue.SimpleQueue[Callable[[], object]]()
        self._answers: list[T] = []
        self._errors: list[Exception] = []
        self._is_ending = self.was_interrupted = False

    def run(self, tick: Callable[[], object] = lambda: None) -> list[T]:
        """The answers of those that have ended, the winner's last. No thread is left behind."""
        patience = math.inf
        try:
            while self._left and not (self._answers and self._is_final(self._answers[-1])):
                try:
                    tick()
                    self._take_turn()
                except KeyboardInterrupt:
                    if time.monotonic() >= patience:
                        break
                    self.was_interrupted = True
                    patience = min(patience, time.monotonic() + INSISTENCE)
                    self.interrupt()
        finally:
            self._drop_all()
        if self._errors and not self._answers and not self._is_ending:
            raise self._errors[0]
        return self._answers

    @property
    def running(self) -> str:
        return " and ".join(each.control.name for each in self._running)

    @property
    def seconds(self) -> dict[str, float]:
        """Of each contestant that has started."""
        return {each.control.name: each.control.spent for each in self._all if each.thread}

    def call(self, job: Callable[[], Any], control: Control) -> None:
        """From a contestant's thread: has the caller's thread do this, and waits for that."""
        done: Future[None] = Future()

        def serve() -> None:
            try:
                job()
            finally:
                done.set_result(None)

        self._jobs.put(serve)
        while not control.is_dropped:
            with suppress(TimeoutError):
                return done.result(TURN)

    def interrupt(self) -> None:
        """Asks those under way for what they have."""
        if not self._is_ending:
            for contestant in self._let_finish():
                contestant.control.end("interrupt")

    def _let_finish(self) -> list[Contestant[T]]:
        self._is_ending, self._left = True, [each for each in self._left if each.thread]
        for contestant in self._left:
            contestant.control.resume()
        return self._left

    def _take_turn(self) -> None:
        if time.monotonic() >= self._end and not self._is_ending and self._running:
            # Each has the same time limit, and ends by itself.
            self._let_finish()
        if not self._is_ending:
            self._hand_over(self._in_order()[: self._slots])
        try:
            if self._left:
                self._jobs.get(timeout=TURN)()
        except queue.Empty:
            # Ctrl-C may have come between taking a contestant's last message and acting on it.
            ended = [each for each in self._left if each.thread and not each.thread.is_alive()]
            if self._jobs.empty():
                self._left = [each for each in self._left if each not in ended]

    def _in_order(self) -> list[Contestant[T]]:
        """Those that may run, by their claim to the turn."""
        anchor, rivals = self._all[0], [each for each in self._left if each is not self._all[0]]
        first = [
            each
            for each in self._left
            if each.control.is_finishing or each.control.spent < each.head_start
        ]
        rivals.sort(key=lambda each: each.control.spent / each.earned)
        if anchor not in self._left:
            return first or rivals
        total = max(anchor.control.forecast, anchor.control.spent)
        entered = [each for each in rivals if each.share * total >= each.entry]
        claims = {each: each.earned * total for each in entered}
        # If the anchor cannot end in time, a rival gets half of that time, or all after a pass.
        if total - anchor.control.spent > 2 * max(self._end - time.monotonic(), 0.0):
            claims = {each: self._limit / (1 if each.is_promising else 2) for each in entered}
        elif sum(each.control.spent for each in self._all[1:]) >= total:
            claims = {}
        # A turn is not worth taking for less than its length.
        due = [
            each
            for each, claim in claims.items()
            if claim - each.control.spent > TURN * (each not in self._running)
        ]
        if self._slots > 1:
            return first or [anchor, *entered]
        return first or due or [anchor]

    def _hand_over(self, chosen: list[Contestant[T]]) -> None:
        for contestant in self._running:
            if contestant not in chosen:
                contestant.control.pause()
        self._running = chosen
        for contestant in chosen:
            contestant.control.resume()
            if not contestant.thread:
                self._start(contestant)

    def _start(self, contestant: Contestant[T]) -> None:
        def work() -> None:
            try:
                answer = contestant.work(contestant.control)
            except BaseException as error:
                contestant.control.stop_clock()
                self._jobs.put(partial(self._fail, contestant, error))
            else:
                contestant.control.stop_clock()
                self._jobs.put(partial(self._finish, contestant, answer))

        log.debug("%s joins the race", contestant.control.name)
        contestant.thread = threading.Thread(target=work, name="rph-race")
        contestant.thread.start()

    def _finish(self, contestant: Contestant[T], answer: T) -> None:
        self._answers.append(answer)
        self._left.remove(contestant)

    def _fail(self, contestant: Contestant[T], error: BaseException) -> None:
        self._left.remove(contestant)
        if isinstance(error, SolveError | MemoryError | WithdrawnError):
            log.info("%s has left the race: %s", contestant.control.name, error)
            self._errors += [error] if isinstance(error, SolveError | MemoryError) else []
        elif not isinstance(error, Dropped | KeyboardInterrupt):
            raise error

    def _drop_all(self) -> None:
        started = [(each.control, each.thread) for each in self._all if each.thread]
        for control, _ in started:
            control.end("drop")
        for _, thread in started:
            while thread.is_alive():
                with suppress(KeyboardInterrupt):
                    thread.join()
