"""What runs in a worker process."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection

from rph import _core
from rph._oracles.local import local_oracle


def serve(link: Connection, driver: int, job: bytes) -> None:
    os.set_inheritable(link.fileno(), False)
    _end_with(driver)
    try:
        local = local_oracle(*pickle.loads(job))
    except Exception as error:
        _send(link, None, error)
        return
    oracle, never = local.oracle, _core.Stop()
    memory = getattr(oracle, "memory", {})
    _send(link, (local.units, local.cost_unit, local.convex))
    with suppress(EOFError, OSError):
        while True:
            questions, starts = link.recv()
            calls = _core.Calls(questions)
            memory.clear()
            memory.update(starts)
            try:
                oracle.solve(0, calls, never)
            except Exception as error:
                _send(link, None, error)
            else:
                _send(link, (calls.answers(), memory))
    os.killpg(0, signal.SIGKILL)


def _send(link: Connection, reply: object, error: Exception | None = None) -> None:
    failure = None
    if error is not None:
        import cloudpickle

        pickled = b""
        with suppress(Exception):
            pickled = cloudpickle.dumps(error)
        summary = " ".join(line.strip() for line in traceback.format_exception_only(error))
        failure = (pickled, "".join(traceback.format_exception(error)), summary)
    # The process is killed at the end, which would lose what the oracle has printed.
    with suppress(Exception):
        sys.stdout.flush()
    with suppress(OSError):
        link.send((reply, failure))


def _end_with(driver: int) -> None:
    """See to it that this process does not outlive the driver, however that ends."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
