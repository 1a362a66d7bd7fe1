"""An oracle that passes each call to a worker process, and replaces those that die."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from rph import _core
from rph._arrays import Floats
from rph._errors import ModelError, SolveError
from rph._oracles.pool.process import Died, Process

_TRIES = 3


class Pool:
    """Any process takes any scenario, whose warm start travels with the call. So none waits
    while there is work, and a death loses nothing."""

    def __init__(self, job: bytes, workers: int) -> None:
        """`job` is the pickled arguments of `local_oracle`."""
        if os.name != "posix":
            raise ModelError(
                "this oracle runs in worker processes, which need Linux or macOS; use WSL, or a "
                "Dask client"
            )
        self._job = job
        self._processes: list[Process | None] = [None] * workers
        self._memory: dict[int, Any] = {}

    def start(self, stop: Callable[[], bool]) -> tuple[Floats, float, bool] | None:
        """The oracle's units, cost unit and convexity, or None if `stop()` comes first."""
        started = []
        for worker in range(len(self._processes)):
            if stop():
                return None
            self._processes[worker] = process = Process()
            started.append(process)
        for process in started:
            if stop():
                return None
            process.begin(self._job)
        facts: tuple[Floats, float, bool] | None = self._ask(0, None, "starting", stop)
        return facts

    def workers(self) -> int:
        return len(self._processes)

    def placement(self) -> None:
        return None

    def batch(self, worker: int) -> int:
        return 1

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        for place, scenario in enumerate(calls.scenarios()):
            start = {scenario: self._memory[scenario]} if scenario in self._memory else {}
            message = (calls.questions([place]), start)
            reply = self._ask(worker, message, f"solving scenario {scenario}", stop.__bool__)
            if reply is None:
                return
            calls.set_answers(reply[0], [place])
            # Only a step sends one back that is new, and a certificate may overlap a step.
            if calls.question(place)["kind"] == "step":
                self._memory.update(reply[1])

    def close(self) -> None:
        for process in self._processes:
            if process is not None:
                process.close()

    def _ask(self, worker: int, message: object, doing: str, stop: Callable[[], bool]) -> Any:
        """The reply, or None after a stop. Without a message, the reply that is owed."""
        for _ in range(_TRIES):
            process = self._processes[worker]
            if process is None:
                self._processes[worker] = process = Process()
                process.begin(self._job)
            try:
                # A stop leaves the process at work, since the run may still need it afterwards.
                if process.owes_reply:
                    owed = process.receive(stop)
                    if owed is None or message is None:
                        return owed
                process.send(message)
                return process.receive(stop)
            except Died as death:
                self._processes[worker], how = None, str(death)
        raise SolveError(
            f"a worker process died {_TRIES} times in a row while {doing}, the last time with "
            f"{how}; look for a crash in the oracle or a lack of memory"
        )
