"""One worker as any run's driver sees it: whether it has joined, and whether it answers."""

import asyncio
from contextlib import suppress
from typing import Any

from rph._execution.dask.link import Link, LostError, RemoteError
from rph._execution.dask.registry import Service


class Member:
    def __init__(self, number: int, link: Link, threads: int) -> None:
        self.number, self.link, self.threads = number, link, threads
        self.registered = False
        self.silence = 0.0
        self.given_up_after: float | None = None
        """While the worker counts as frozen, the timeout that it outlasted."""
        self.tasks: list[asyncio.Task[None]] = []
        self._opening: asyncio.Task[None] | None = None

    @property
    def active(self) -> bool:
        return self.registered and self.given_up_after is None

    async def register(self, kind: type[Service], lease: float, direct: bool) -> None:
        """Starts the run's service on the worker, even if this call is cancelled meanwhile."""
        self._opening = asyncio.create_task(self.link.open(kind, self.threads, lease, direct))
        self._opening.add_done_callback(ignore_outcome)
        await asyncio.shield(self._opening)
        self.registered = True

    async def leave(self) -> None:
        """Ends that service. A message that came before its start would be lost."""
        if self._opening:
            await asyncio.wait([self._opening])
            await self.tell("leave")

    async def tell(self, verb: str, **arguments: Any) -> None:
        """Sends a message whose loss does no harm."""
        with suppress(LostError, RemoteError, TimeoutError):
            await asyncio.wait_for(self.link.send(verb, **arguments), 1.0)


def ignore_outcome(task: asyncio.Task[Any]) -> None:
    """Keeps asyncio from logging the exception of a task that nobody awaits."""
    if not task.cancelled():
        task.exception()
