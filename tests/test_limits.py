"""The default threads and the spare memory, under limits that are written in a temporary folder."""

import os
import resource

import pytest

import rph
from rph import _limits
from rph._memory import spare_memory

MB = 1 << 20


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """It has 64 cores and 900 MB to spare. The function sets its groups and writes their files."""
    monkeypatch.setattr(_limits, "PROC", tmp_path / "proc")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    def contain(groups, mounts, files):
        lines = [
            f"3 2 0:9 {root} {tmp_path}/{folder} rw shared:4 - {kind} none rw,{options}"
            for root, folder, kind, options in mounts
        ]
        write({"proc/self/cgroup": groups, "proc/self/mountinfo": "\n".join(lines)} | files)

    status = "VmSize:\t 204800 kB\nVmRSS:\t 10240 kB\nVmData:\t 51200 kB"
    write({"proc/meminfo": "MemAvailable:  921600 kB", "proc/self/status": status})
    return contain


def limits():
    return rph.AsyncSolver()._settings.threads, spare_memory() / MB


def test_no_limits():
    assert limits() == (64, 900)


def test_the_affinity_of_a_cpuset(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 5, 6})
    assert limits() == (3, 900)


@pytest.mark.parametrize("group", ["my groups", "my groups/pod", "my groups/pod/job"])
@pytest.mark.parametrize(("quota", "cores"), [(400_000, 4), (150_000, 2), (1000, 1), ("max", 64)])
def test_version_2_at_any_depth(machine, group, quota, cores):
    files = {"my groups/pod/job/cpu.max": "max 100000", "my groups/pod/job/memory.max": "max"}
    files |= {
        f"{group}/cpu.max": f"{quota} 100000",
        f"{group}/memory.max": 500 * MB,
        f"{group}/memory.current": 480 * MB,
        f"{group}/memory.stat": f"file {400 * MB}\ninactive_file {300 * MB}\nactive_file {80 * MB}",
    }
    machine("0::/pod/job", [("/", r"my\040groups", "cgroup2", "nsdelegate")], files)
    assert limits() == (cores, 400)


@pytest.mark.parametrize(("root", "inner"), [("/", "/docker/a"), ("/docker/a", ""), ("/other", "")])
@pytest.mark.parametrize(("quota", "cores"), [(150_000, 3), (-1, 64)])
def test_version_1(machine, root, inner, quota, cores):
    stat = f"hierarchical_memory_limit {300 * MB}\ninactive_file 1\ntotal_inactive_file {50 * MB}"
    files = {
        f"cpu{inner}/cpu.cfs_quota_us": quota,
        f"cpu{inner}/cpu.cfs_period_us": 50_000,
        f"memory{inner}/memory.limit_in_bytes": 9223372036854771712,
        f"memory{inner}/memory.usage_in_bytes": 150 * MB,
        f"memory{inner}/memory.stat": stat,
    }
    mounts = [(root, "cpu", "cgroup", "cpu,cpuacct"), (root, "memory", "cgroup", "memory")]
    machine("5:cpuset:/\n4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n0::/", mounts, files)
    assert limits() == (cores, 200)


def test_a_group_past_its_limit_has_nothing_to_spare(machine):
    files = {"groups/memory.high": MB, "groups/memory.current": 2 * MB}
    machine("0::/", [("/", "groups", "cgroup2", "")], files)
    assert limits() == (64, 0)


@pytest.mark.parametrize(("kind", "left"), [(resource.RLIMIT_AS, 100), (resource.RLIMIT_DATA, 250)])
def test_ulimit(monkeypatch, kind, left):
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda own: (300 * MB if own == kind else none, none)
    )
    assert limits() == (64, left)


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "100"}, (4, 390)),
        ({"CPUS_ON_NODE": "16", "MEM_PER_NODE": "200"}, (16, 190)),
        ({"CPUS_PER_TASK": "128", "MEM_PER_NODE": "0"}, (64, 900)),
        ({"CPUS_PER_TASK": "", "MEM_PER_NODE": "plenty"}, (64, 900)),
    ],
)
def test_slurm(monkeypatch, job, expected):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert limits() == expected
