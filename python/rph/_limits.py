"""Reading the limits that a container or a Slurm job sets on this process."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

PROC = Path("/proc")


def core_limits() -> Iterator[int]:
    """Without a cpuset's, since the kernel keeps the process's affinity within that."""
    yield from _slurm_cores()
    for group in _cgroups(PROC, "cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        quota = [number for name in names for number in _numbers(group / name)]
        # No quota is written as "max" or as -1.
        if len(quota) == 2 and min(quota) > 0:
            yield math.ceil(quota[0] / quota[1])


def memory_left() -> Iterator[int]:
    """The bytes under each limit. The page cache counts as free, since the kernel reclaims it."""
    cores = min(_slurm_cores(), default=1)
    for megabytes in _slurm("MEM_PER_NODE") + [cores * each for each in _slurm("MEM_PER_CPU")]:
        yield (megabytes << 20) - sum(kilobytes("self/status", "VmRSS"))
    for group in _cgroups(PROC, "memory"):
        stat = _text(group / "memory.stat")
        second = _numbers(group / "memory.max") + _numbers(group / "memory.high")
        # This field also has the limits of groups that a container's mount does not show.
        first = _numbers(group / "memory.limit_in_bytes") + _field(
            stat, "hierarchical_memory_limit"
        )
        for limits, usage, prefix in (second, "current", ""), (first, "usage_in_bytes", "total_"):
            if limits:
                cached = sum(_field(stat, f"{prefix}(?:in)?active_file"))
                yield min(limits) - max(sum(_numbers(group / f"memory.{usage}")) - cached, 0)


def kilobytes(file: str, name: str) -> list[int]:
    """In bytes, if that file of /proc has the field."""
    return [1024 * number for number in _field(_text(PROC / file), f"{name}:")]


def _slurm_cores() -> list[int]:
    return _slurm("CPUS_PER_TASK") + _slurm("CPUS_ON_NODE")


def _slurm(name: str) -> list[int]:
    """Slurm need not enforce what it allots. A job that asks for a memory of 0 gets all of it."""
    text = os.environ.get(f"SLURM_{name}", "")
    return [int(text)] if text.isdecimal() and int(text) else []


@cache
def _cgroups(proc: Path, controller: str) -> list[Path]:
    """The folders of this process's groups, in cgroup v1 and v2, and of the groups around them."""
    paths = {}
    for controllers, path in re.findall(r"^\d+:(.*?):(.*)", _text(proc / "self/cgroup"), re.M):
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    groups = []
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)"
    for *folders, kind, options in re.findall(mounts, _text(proc / "self/mountinfo"), re.M):
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            # A container's mount may show only a part of the hierarchy, from `root` down.
            root, mount = (Path(re.sub(r"\\([0-7]{3})", _unescaped, own)) for own in folders)
            inner = paths[kind].relative_to(root) if paths[kind].is_relative_to(root) else Path()
            groups += [mount / part for part in (inner, *inner.parents) if ".." not in part.parts]
    return groups


def _unescaped(octal: re.Match[str]) -> str:
    return chr(int(octal[1], 8))


def _field(text: str, name: str) -> list[int]:
    return [int(number) for number in re.findall(rf"^{name}\s+(\d+)", text, re.M)]


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in re.findall(r"-?\d+", _text(path))]


def _text(path: Path) -> str:
    """Empty if there is no such file."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
