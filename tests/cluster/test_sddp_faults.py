"""SDDP with workers that die, freeze, return or join."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cluster.problems import at_pass
from planning import stagewise
from stage_models import by_grid, reservoir
from waiting import eventually

import rph
from rph._solvers.sddp.cluster import mailbox, relay
from rph._solvers.sddp.cluster.passes import Passes


def solve(cluster, callback=None, **options):
    policy = rph.solve(reservoir(30), client=cluster.client, callback=callback, tol=1e-6, **options)
    assert (policy.status, policy.bound) == ("optimal", pytest.approx(by_grid(30)[0][-1]))
    return policy


@pytest.fixture(scope="module")
def valley():
    """It finds new cuts for ever."""
    return stagewise.valley(20, dams=10, outcomes=10).problem()


def runs(cluster):
    """The passes of each worker that has made any."""

    def look(dask_worker):
        registry = getattr(dask_worker.handlers.get("rph"), "__self__", None)
        services = registry._services.values() if registry else []
        return [own._passes._made for own, _ in services if own._passes]

    return {worker: own[0] for worker, own in cluster.client.run(look).items() if own and own[0]}


def test_a_worker_is_killed(cluster, caplog):
    def kill():
        eventually(lambda: len(runs(cluster)) == 2)
        cluster.kill(cluster.workers[0])
        eventually(lambda: cluster.workers[0] in caplog.text)

    assert solve(cluster, at_pass(2, kill)).stats["lost_workers"] == 1
    assert not cluster.leftovers(seconds=10)


def test_all_workers_are_gone_for_a_while(cluster, valley):
    def replace():
        for address in cluster.workers:
            cluster.kill(address)
        eventually(lambda: not cluster.client.nthreads())
        cluster.add()

    def callback(now):
        at_pass(2, replace)(now)
        return now.passes % 20 == 0 and bool(runs(cluster))

    assert rph.solve(valley, client=cluster.client, callback=callback).status == "interrupted"


@pytest.fixture
def starts(monkeypatch):
    """With room for next to no news: the cuts in each start that workers have needed."""
    monkeypatch.setattr(mailbox, "MAILBOX_BYTES", 100_000)
    seen, renew = [], relay.Relay.renew

    def spy(own, start):
        seen.append(sum(map(len, start.tables)))
        renew(own, start)

    monkeypatch.setattr(relay.Relay, "renew", spy)
    return seen


def test_a_late_worker_starts_from_the_drivers_cuts(cluster, valley, starts):
    late = []

    def callback(now):
        if now.passes == 100:
            late.append(cluster.add())
        return now.passes > 100 and now.passes % 20 == 0 and late[0] in runs(cluster)

    policy = rph.solve(valley, client=cluster.client, callback=callback, tol=1e-9)
    assert policy.status == "interrupted" and starts[-1] > 500


def test_a_frozen_worker_is_left_behind_and_catches_up(cluster, valley, impatient, starts, caplog):
    victim, before = cluster.workers[0], []

    def callback(now):
        if now.passes == 2:
            eventually(lambda: len(runs(cluster)) == 2)
            cluster.freeze(victim)
        if not before and "stopped answering" in caplog.text:
            before.append(len(starts))
            cluster.thaw(victim)
        return bool(before) and len(starts) > before[0]

    policy = rph.solve(valley, client=cluster.client, callback=callback, tol=1e-9)
    assert (policy.status, policy.stats["lost_workers"]) == ("interrupted", 1)
    assert not cluster.leftovers(seconds=10)


def test_workers_wait_for_a_driver_that_is_far_behind(cluster, valley, monkeypatch):
    monkeypatch.setattr(relay, "MAILBOX_BYTES", 0)

    def are_waiting(dask_worker):
        registry = getattr(dask_worker.handlers.get("rph"), "__self__", None)
        return bool(registry) and all(own._unsent.full() for own, _ in registry._services.values())

    pause = at_pass(2, lambda: eventually(lambda: any(cluster.client.run(are_waiting).values())))
    policy = rph.solve(valley, client=cluster.client, callback=pause, max_passes=100)
    assert (policy.status, policy.passes) == ("pass_limit", 100)


def test_a_lost_cluster_ends_the_run_and_the_checkpoint_resumes(
    cluster, valley, impatient, tmp_path
):
    kill = at_pass(2, lambda: [cluster.kill(address) for address in cluster.workers])
    path = tmp_path / "run.rph"
    with pytest.raises(rph.SolveError, match="no workers for 3 s"):
        rph.solve(valley, client=cluster.client, callback=kill, checkpoint=path, tol=1e-9)
    saved = rph.Policy.load(path).bound
    assert rph.solve(valley, checkpoint=path, max_passes=5).history[0].bound >= saved


def test_a_dead_driver_leaves_nothing_on_the_workers(cluster):
    script = f"""
import os, dask.config, rph
from distributed import Client
from stage_models import reservoir
dask.config.set({{"distributed.comm.timeouts.connect": "2s"}})
die = lambda now: now.passes == 5 and os._exit(7)
rph.solve(reservoir(30), client=Client({cluster.address!r}), callback=die)
"""
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": paths})
    assert done.returncode == 7
    assert cluster.leftovers()
    assert not cluster.leftovers(seconds=20)


def test_a_worker_with_another_version_is_refused(cluster, caplog):
    def age(address):
        cluster.client.run(lambda: setattr(rph._core, "__version__", "0.0.1"), workers=[address])

    try:
        age(cluster.workers[0])
        solve(cluster, at_pass(1, lambda: eventually(lambda: "has rph 0.0.1" in caplog.text)))
        age(cluster.workers[1])
        with pytest.raises(rph.ModelError, match=r"has rph 0\.0\.1; install"):
            solve(cluster)
        assert not cluster.leftovers(seconds=10)
    finally:
        for address in cluster.workers:
            cluster.kill(address)


def test_a_program_that_kills_every_worker_ends_the_run(cluster, valley, monkeypatch):
    monkeypatch.setattr(relay, "MAX_CRASHES", 2)

    def doom(delay):
        Passes.advance = lambda *_: [time.sleep(delay), os._exit(1)]

    for delay, address in enumerate(cluster.workers):
        cluster.client.run(doom, delay, workers=[address])
    with pytest.raises(rph.SolveError, match="2 workers in a row died before"):
        rph.solve(valley, client=cluster.client)
