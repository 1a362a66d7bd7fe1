"""Workers that die, freeze, return or join cost time, and never the answer."""

import ctypes
import os
import signal
import threading
import time

import cvxpy as cp
import models
import numpy as np
import pytest
import slow
from cluster.harness import Cluster
from cluster.problems import assert_matches, at_pass, shares, sleepy
from distributed import Client, LocalCluster
from reference import optimum_of

import rph


@pytest.fixture(scope="module")
def optimum():
    return optimum_of(models.hydro(5, 5))


def solve(cluster, callback, solver=rph.AsyncSolver, **options):
    options |= {"client": cluster.client, "callback": callback, "tol": 1e-6}
    return solver(**options).run(models.hydro(5, 5))


@pytest.mark.parametrize(
    "solver", slow.sweep([rph.AsyncSolver, rph.PHSolver, rph.ParallelSolver], quick=2)
)
def test_a_worker_is_killed(cluster, optimum, solver, caplog):
    result = solve(cluster, at_pass(2, lambda: cluster.kill(cluster.workers[0])), solver)
    assert result.passes > 2
    assert result.stats["lost_workers"] == 1 and cluster.workers[0] in caplog.text
    assert_matches(result, optimum, 1e-6)
    assert not cluster.leftovers(seconds=10)


def test_a_worker_freezes_for_good(cluster, optimum, impatient):
    result = solve(cluster, at_pass(2, lambda: cluster.freeze(cluster.workers[1])))
    assert result.passes > 2 and result.stats["lost_workers"] == 1
    assert_matches(result, optimum, 1e-6)
    cluster.thaw(cluster.workers[1])
    assert not cluster.leftovers(seconds=15)


def test_a_thawed_workers_late_answer_is_not_applied(cluster, impatient):
    """Classical passes repeat exactly, so one stray step would show in every later one."""
    problem, victim = sleepy([4, 4], seconds=0.005)[0], cluster.workers[0]
    options = {"client": cluster.client, "max_passes": 20, "tol": 1e-12, "mu": 20.0}
    calm = rph.PHSolver(**options).run(problem)

    def callback(progress):
        if progress.passes == 2:
            cluster.freeze(victim)
        if progress.passes == 4:
            cluster.thaw(victim)
        if progress.passes == 16:
            shares(cluster)

    troubled = rph.PHSolver(callback=callback, **options).run(problem)
    assert troubled.solves == calm.solves
    objectives = [[entry.objective for entry in run.history] for run in (troubled, calm)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-12)
    assert shares(cluster)[victim]


def test_every_worker_restarts_at_its_old_address(cluster, optimum):
    def restart():
        for address in cluster.workers:
            cluster.kill(address)
        while cluster.client.nthreads():
            time.sleep(0.01)
        for address in cluster.workers:
            assert cluster.add(port=int(address.rpartition(":")[2])) == address

    result = solve(cluster, at_pass(2, restart))
    assert result.passes > 2
    assert_matches(result, optimum, 1e-6)


@pytest.mark.slow
def test_nannies_restart_their_workers_under_tls(optimum):
    """Dask's own launcher, as users have it. Its HTTP servers take the address of `host`."""
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "security": True, "scheduler_kwargs": scheduler}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        before = client.run(os.getpid)
        kill = at_pass(2, lambda: [os.kill(pid, signal.SIGKILL) for pid in before.values()])
        result = rph.AsyncSolver(client=client, callback=kill, tol=1e-6).run(models.hydro(5, 5))
        assert_matches(result, optimum, 1e-6)
        assert result.passes > 2
        assert all(address.startswith("tls://127.0.0.1") for address in before)


def test_a_worker_that_joins_gets_a_share(cluster, optimum):
    def held(dask_worker):
        registry = getattr(dask_worker.handlers.get("rph"), "__self__", None)
        return bool(registry) and any(service._shards for service, _ in registry._services.values())

    def join():
        address = cluster.add()
        while not cluster.client.run(held)[address]:
            time.sleep(0.02)

    result = solve(cluster, at_pass(2, join))
    assert result.passes > 2
    assert_matches(result, optimum, 1e-6)


def test_a_long_solve_that_holds_the_gil_is_waited_for_in_the_end(cluster, impatient):
    def hog(scenario):
        if scenario.index == 0 and not os.environ.get("HOGGED"):
            ctypes.PyDLL(None).usleep(2_200_000)

    problem, optimum = sleepy([4], before=hog)
    relent = at_pass(1, lambda: cluster.client.run(lambda: os.environ.update(HOGGED="yes")))
    assert_matches(rph.AsyncSolver(client=cluster.client, callback=relent).run(problem), optimum)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda c: c.kill(c.address), "scheduler was lost"),
        (lambda c: [c.freeze(c.address), time.sleep(3.5)], "scheduler was lost"),
        (lambda c: [c.kill(w) for w in c.workers], "no workers for 3 s"),
        (lambda c: [c.freeze(w) for w in c.workers], "workers has answered for 3 s"),
        (lambda c: [c.client.close(), time.sleep(0.5)], "client closed"),
    ],
    ids=["scheduler killed", "scheduler frozen", "all killed", "all frozen", "client closed"],
)
def test_a_lost_cluster_ends_the_run_and_the_checkpoint_resumes(
    cluster, shared, optimum, impatient, tmp_path, fault, message
):
    def strike():
        fault(cluster)
        time.sleep(0.3)

    path = tmp_path / "run.rph"
    with pytest.raises(rph.SolveError, match=message):
        solve(cluster, at_pass(2, strike), rph.PHSolver, checkpoint=path)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("rph")]
    assert rph.Result.load(path).passes > 0
    assert_matches(solve(shared, None, rph.PHSolver, checkpoint=path), optimum, 1e-6)


def test_a_scenario_that_kills_every_worker_is_named():
    def crash(scenario):
        if scenario.index == 0:
            time.sleep(0.3)
            os._exit(1)

    with Cluster(6) as cluster, pytest.raises(rph.SolveError, match=r"in a row died.*scenario 0"):
        rph.AsyncSolver(client=cluster.client).run(sleepy([6], before=crash)[0])


def test_a_scenario_that_changes_when_it_moves_is_refused(cluster):
    def build(scenario):
        x = cp.Variable()
        model = cp.Problem(cp.Minimize(cp.square(x - np.random.default_rng().normal())))
        return rph.Subproblem(model, [{"x": x}, {}])

    kill = at_pass(1, lambda: cluster.kill(cluster.workers[0]))
    with pytest.raises(rph.ModelError, match="same model every time"):
        rph.PHSolver(client=cluster.client, callback=kill).run(rph.Problem(models.fan(4), build))
