"""An oracle that passes each call to a worker process, and replaces those that die."""

import os
from typing import Any

import numpy as np

from rph import _core
from rph._errors import ModelError
from rph._execution.failures import LostWorkers
from rph._execution.processes.process import Died, Process
from rph._execution.shard import ShardSpec
from rph._oracles.base import AnyWorker
from rph._stats import Stats
from rph._types import Floats, Ints, StopCheck

_MAX_CRASHES = 3
"""The deaths in a row after which a scenario counts as their cause."""


class ProcessPool(AnyWorker):
    """Any process takes any scenario, whose warm start travels with the call. So none waits
    while there is work, and a death loses nothing."""

    def __init__(self, spec: ShardSpec, stats: Stats) -> None:
        if os.name != "posix":
            raise ModelError(
                "this oracle runs in worker processes, which need Linux or macOS; use WSL, or a "
                "Dask client"
            )
        self._job, self._scenarios = spec.pack(same_machine=True), spec.scenarios
        self._lost = LostWorkers(len(spec.scenarios), _MAX_CRASHES, stats)
        self._processes: list[Process | None] = [None] * spec.request.workers
        self._warm_starts: dict[int, Any] = {}

    def start(self, stop: StopCheck) -> tuple[Floats, float] | None:
        """The oracle's scale factors, or None if `stop()` comes first."""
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
        scales: tuple[Floats, float] | None = self._ask(0, None, self._scenarios, stop)
        return scales

    def workers(self) -> int:
        return len(self._processes)

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        for place, scenario in enumerate(calls.scenarios()):
            start = {scenario: self._warm_starts[scenario]} if scenario in self._warm_starts else {}
            message = (calls.questions([place]), start)
            reply = self._ask(worker, message, np.array([scenario]), stop.__bool__)
            if reply is None:
                return
            calls.set_answers(reply[0], [place])
            # Other calls return the old warm start, which must not replace a newer step's.
            if calls.question(place)["kind"] == "step":
                self._warm_starts.update(reply[1])

    def close(self) -> None:
        for process in self._processes:
            if process is not None:
                process.close()

    def _ask(self, worker: int, message: object, scenarios: Ints, stop: StopCheck) -> Any:
        """The reply to a message, or None after a stop. Without a message, the reply to the job."""
        while True:
            process = self._processes[worker]
            if process is None:
                self._processes[worker] = process = Process()
                process.begin(self._job)
            try:
                # A stop leaves the process at work, since the run may still need it afterwards.
                reply = process.receive(stop) if process.owes_reply else ()
                if reply is not None and message is not None:
                    process.send(message)
                    reply = process.receive(stop)
            except Died as death:
                self._processes[worker] = None
                self._lost.count_crash(scenarios, str(death), starting=message is None)
                self._lost.report(f"a worker process died with {death}")
            else:
                self._lost.count_success(scenarios)
                return reply
