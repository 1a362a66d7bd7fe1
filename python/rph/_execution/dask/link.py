"""Messages to one worker's service, over Dask's connections and with the client's TLS settings."""

import asyncio
import pickle
from contextlib import suppress
from typing import Any

from rph import _core
from rph._errors import ModelError
from rph._execution.dask.parameters import DIRECT_TIMEOUT
from rph._execution.dask.registry import Reply, Service, install
from rph._execution.failures import unpack_error


class LostError(Exception):
    """The worker has gone, or no longer knows the run."""


class RemoteError(Exception):
    """Wraps a worker's exception, since a bare SystemExit would end the event loop."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


class Link:
    def __init__(self, pool: Any, scheduler: str, address: str, run: str, worker: int) -> None:
        self.address, self._pool, self._scheduler = address, pool, pool(scheduler)
        self._name, self._direct = {"run": run, "worker": worker}, False

    async def open(self, kind: type[Service], threads: int, lease: float, direct: bool) -> None:
        """Starts the service on the worker. Raises ModelError if that lacks this version of rph."""
        terms = {"threads": threads, "lease": lease + DIRECT_TIMEOUT}
        message = {
            "op": "run",
            "function": pickle.dumps(install),
            "args": pickle.dumps((_core.__version__, kind)),
            "kwargs": pickle.dumps(self._name | terms),
        }
        advice = f"install rph-rs {_core.__version__} on every worker"
        try:
            reply = await self._scheduler.proxy(worker=self.address, msg=message)
        except OSError as error:
            raise LostError from error
        except Exception as error:
            raise ModelError(f"worker {self.address} cannot run rph ({error}); {advice}") from error
        if (found := reply.get("result")) != _core.__version__:
            found = f"has rph {found}" if found else f"fails with {reply['exception_text']}"
            raise ModelError(f"worker {self.address} {found}; {advice}")
        self._direct = direct and await self._is_reachable()

    async def send(self, verb: str, **arguments: Any) -> Reply:
        message = self._name | {"verb": verb} | arguments
        try:
            if self._direct:
                reply = await self._pool(self.address).rph(**message)
            else:
                message["op"] = "rph"
                reply = await self._scheduler.proxy(worker=self.address, msg=message)
        except OSError as error:
            raise LostError from error
        if reply is None:
            raise LostError
        if "error" in reply:
            raised = unpack_error(*reply["error"])
            raised.add_note(f"raised on worker {self.address}")
            raise RemoteError(raised)
        return dict(reply)

    async def _is_reachable(self) -> bool:
        with suppress(OSError):
            ping = self._pool(self.address).rph(**self._name, verb="ping", wait=False)
            return await asyncio.wait_for(ping, DIRECT_TIMEOUT) is not None
        return False
