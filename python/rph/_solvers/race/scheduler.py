"""Runs contestants in threads, and gives most turns to the one that should finish first."""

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
from rph._solvers.parameters import ENTRY_SHARE, INSISTENCE, RIVAL_SHARES, TURN
from rph._solvers.race.control import Control, Dropped
from rph._stats import log

T = TypeVar("T")


class WithdrawnError(Exception):
    """A contestant cannot take part after all."""


@dataclass(eq=False)
class Contestant(Generic[T]):
    control: Control
    work: Callable[[Control], T]
    weight: Callable[[], float] | None = None
    """If all have one, these set their shares of the time, and the forecasts do not."""
    allowance: float = 0.0
    """The seconds that it has been granted, used or not."""
    thread: threading.Thread | None = None


class Race(Generic[T]):
    """`slots` contestants run at once. The first has `head_start` seconds to itself."""

    def __init__(
        self,
        contestants: list[Contestant[T]],
        is_final: Callable[[T], bool],
        seconds: float,
        head_start: float,
        slots: int = 1,
    ) -> None:
        self._all, self._left, self._is_final = contestants, list(contestants), is_final
        self._end, self._head_start, self._slots = time.monotonic() + seconds, head_start, slots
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
        began = time.monotonic()
        if began >= self._end and not self._is_ending and self._all[0].thread:
            # Each has the same time limit, and ends by itself.
            self._let_finish()
        shares = {} if self._is_ending else self._shares()
        chosen = sorted(shares, key=lambda each: -self._credit(each, shares))[: self._slots]
        for contestant in shares:
            if contestant not in chosen:
                contestant.control.pause()
        for contestant in chosen:
            contestant.control.resume()
            if not contestant.thread:
                self._start(contestant)
        try:
            if self._left:
                self._jobs.get(timeout=TURN)()
        except queue.Empty:
            # Ctrl-C may have come between taking a contestant's last message and acting on it.
            ended = [each for each in self._left if each.thread and not each.thread.is_alive()]
            if self._jobs.empty():
                self._left = [each for each in self._left if each not in ended]
        for contestant, share in shares.items():
            contestant.allowance += share * (time.monotonic() - began)

    def _shares(self) -> dict[Contestant[T], float]:
        """The favourite gets most, and each rival less the longer it should take."""
        first = self._all[0]
        if first in self._left and first.control.spent < self._head_start:
            return {first: 1.0}
        fixed = {each: each.weight() for each in self._left if each.weight}
        if len(fixed) == len(self._left):
            # One that only has to report its answer goes first.
            fixed |= {each: 1e3 for each in fixed if each.control.distance == 0}
            order = sorted(fixed, key=fixed.__getitem__, reverse=True)
            return {each: fixed[each] / sum(fixed.values()) for each in order}
        forecasts = {each: each.control.forecast() for each in self._left}
        favourite = min(forecasts, key=forecasts.__getitem__)
        least, most, together = RIVAL_SHARES
        weights = {
            each: max(most * (forecasts[favourite] / forecast) ** 1.5, least)
            for each, forecast in forecasts.items()
            if each is not favourite
        }
        cap = min(together / max(sum(weights.values()), least), 1.0)
        weights = {favourite: 1.0} | {each: cap * weight for each, weight in weights.items()}
        return {each: weight / sum(weights.values()) for each, weight in weights.items()}

    def _credit(self, contestant: Contestant[T], shares: dict[Contestant[T], float]) -> float:
        """Setting up gains nothing by itself, so a rival starts only once it can pay for that."""
        if contestant.thread or contestant is next(iter(shares)):
            return contestant.allowance - contestant.control.spent + TURN * shares[contestant]
        can_pay = contestant.allowance >= ENTRY_SHARE * contestant.control.prior
        return contestant.allowance if can_pay else -math.inf

    def _start(self, contestant: Contestant[T]) -> None:
        def work() -> None:
            try:
                answer = contestant.work(contestant.control)
            except BaseException as error:
                self._jobs.put(partial(self._fail, contestant, error))
            else:
                self._jobs.put(partial(self._finish, contestant, answer))

        if contestant is not self._all[0]:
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
        times = ", ".join(f"{control.name} {control.spent:.2g} s" for control, _ in started)
        for control, _ in started:
            control.end("drop")
        for _, thread in started:
            while thread.is_alive():
                with suppress(KeyboardInterrupt):
                    thread.join()
        log.debug("the race took %s", times)
