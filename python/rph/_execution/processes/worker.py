"""What runs in a worker process."""

import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection

from rph import _core
from rph._execution.failures import pack_error
from rph._execution.shard import ShardSpec
from rph._types import never


def serve(link: Connection, driver: int, job: bytes) -> None:
    os.set_inheritable(link.fileno(), False)
    _end_with(driver)
    try:
        spec = ShardSpec.unpack(job)
        model_class = spec.source.classify(spec.scenarios, never)
        shard = model_class and spec.open(model_class, never)
        assert shard and shard.oracle
    except Exception as error:
        _send(link, None, error)
        return
    oracle, stop = shard.oracle.oracle, _core.Stop()
    warm_starts = getattr(oracle, "warm_starts", {})
    _send(link, (shard.oracle.scales, shard.oracle.cost_scale))
    with suppress(EOFError, OSError):
        while True:
            questions, starts = link.recv()
            calls = _core.Calls(questions)
            warm_starts.clear()
            warm_starts.update(starts)
            try:
                oracle.solve(0, calls, stop)
            except Exception as error:
                _send(link, None, error)
            else:
                _send(link, (calls.answers(), warm_starts))
    os.killpg(0, signal.SIGKILL)


def call(link: Connection, driver: int, job: bytes) -> None:
    """Runs a pickled function, and sends its value."""
    _end_with(driver)
    # The driver reports a failure, such as one to allocate, in its own words.
    for stream in 1, 2:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    try:
        _send(link, pickle.loads(job)())
    except Exception as error:
        _send(link, None, error)


def _send(link: Connection, reply: object, error: Exception | None = None) -> None:
    failure = None if error is None else pack_error(error)
    # The process is killed at the end, which would lose what the oracle has printed.
    with suppress(Exception):
        sys.stdout.flush()
    with suppress(OSError):
        link.send((reply, failure))


def _end_with(driver: int) -> None:
    """Starts a thread that kills this process once the driver has gone."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
