"""Getting a Dask client, and checking one."""

import asyncio
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rph._errors import ModelError

_CONNECT = 10
"""Seconds for which the command line tries to reach a scheduler."""


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client for the command line, which reports a fault in one message."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("a cluster needs Dask; run `pip install distributed`") from None
    advice = "give a running Dask scheduler's address, such as tcp://head:8786"
    # Dask would fill in a missing address or host from its settings, or start a cluster.
    if not address.rpartition("://")[2].rsplit(":", 1)[0].strip():
        raise ModelError(f"the scheduler's address {address!r} names no host; {advice}")
    try:
        # A client that fails to start would hold up the process's exit, and print a traceback.
        if (kind := asyncio.run(_identify(address))) != "Scheduler":
            raise ValueError(f"that is a {kind}")
        client = Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = str(error) or "it is silent"
        raise ModelError(f"no scheduler answers at {address} ({cause}); {advice}") from error
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        yield client
    finally:
        # A lost scheduler cannot hear a goodbye, and the run's own error says more.
        with suppress(OSError):
            client.close(timeout=1)
        log.disabled = was_disabled


async def _identify(address: str) -> str:
    from distributed import Security, rpc

    security = Security().get_connection_args("client")
    async with rpc(address, timeout=_CONNECT, connection_args=security) as server:
        return str((await asyncio.wait_for(server.identity(), 2 * _CONNECT))["type"])


def check_client(client: Any) -> None:
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(client, distributed.Client):
        raise ModelError(
            f"client is a {type(client).__name__}; give a Dask client, such as "
            "distributed.Client(address) or distributed.Client(cluster)"
        )
    if client.status == "connecting" and not client.asynchronous:
        raise ModelError("the Dask client has lost its scheduler; restart that and connect anew")
    if client.status != "running" or client.scheduler is None:
        raise ModelError(f"the Dask client is {client.status}, not running; connect a new one")
    if client.asynchronous:
        raise ModelError(
            "the Dask client is asynchronous, and a run would block its event loop; give one "
            "made without asynchronous=True"
        )


def count_threads(client: Any) -> int:
    """Of all the workers that have joined so far."""
    check_client(client)
    return int(sum(client.nthreads().values()))
