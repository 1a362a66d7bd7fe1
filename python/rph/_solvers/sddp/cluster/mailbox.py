"""The news that waits for one worker."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from rph._solvers.sddp.cluster.parameters import MAILBOX_BYTES


@dataclass
class Mailbox:
    has_overflowed: bool = False
    """Whether news has been dropped."""
    _news: list[bytes] = field(default_factory=list)
    _size: int = 0

    def put(self, news: bytes) -> None:
        if self._size > MAILBOX_BYTES:
            self.take()
            self.has_overflowed = True
        self._news.append(news)
        self._size += len(news)

    def take(self) -> list[bytes]:
        taken, self._news, self._size = self._news, [], 0
        return taken

    def copy(self) -> Mailbox:
        return replace(self, _news=self._news.copy())
