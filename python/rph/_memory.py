"""How much memory there is to spare, and a cap on what a process takes."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress

from rph._limits import kilobytes, memory_left


def spare_memory() -> float:
    """In bytes; infinite where the system does not say."""
    known = [math.inf, *kilobytes("meminfo", "MemAvailable"), *memory_left(), *_left_by_ulimit()]
    with suppress(OSError, ValueError, AttributeError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return max(min(known), 0.0)


def cap_memory(more: float) -> None:
    """Makes this process's allocations fail once it has taken so many more bytes, where it can."""
    with suppress(ImportError, OSError, ValueError, OverflowError):
        import resource

        limit = int(min([more, *_left_by_ulimit()]) + sum(kilobytes("self/status", "VmData")))
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


def _left_by_ulimit() -> Iterator[int]:
    with suppress(ImportError):
        import resource

        for kind, field in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - sum(kilobytes("self/status", field))
