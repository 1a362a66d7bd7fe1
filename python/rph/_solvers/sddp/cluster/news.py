"""What the processes tell each other."""

from __future__ import annotations

import pickle
from typing import NamedTuple

from rph._types import Floats


class News(NamedTuple):
    """`rph_core::sddp::News`: what one process has done in a slice of time."""

    futures: list[int]
    """Each cut's."""
    rows: Floats
    costs: list[float]
    """Each pass's."""
    solves: int
    work: float
    is_coarse: bool

    def pack(self) -> bytes:
        return pickle.dumps(tuple(self))

    @classmethod
    def unpack(cls, packed: bytes) -> News:
        return cls(*pickle.loads(packed))
