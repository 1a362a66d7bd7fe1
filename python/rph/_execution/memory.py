"""How much memory there is to spare, and a cap on what a process takes."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


def spare_memory() -> float:
    """In bytes; infinite where the system does not say."""
    known = [math.inf]
    with suppress(OSError, ValueError, AttributeError):
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    known += _kilobytes("/proc/meminfo", "MemAvailable")
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limit = int(Path("/sys/fs/cgroup", name).read_text())
            known.append(limit - sum(_kilobytes("/proc/self/status", "VmRSS")))
    return min(known)


def cap_memory(more: float) -> None:
    """Makes this process's allocations fail once it has taken so many more bytes, where it can."""
    with suppress(ImportError, OSError, ValueError, OverflowError):
        import resource

        limit = int(more + sum(_kilobytes("/proc/self/status", "VmData")))
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


def _kilobytes(path: str, field: str) -> list[int]:
    """In bytes, if the file has the field."""
    with suppress(OSError):
        found = re.findall(rf"^{field}:\s*(\d+) kB", Path(path).read_text(), re.MULTILINE)
        return [1024 * int(number) for number in found]
    return []
