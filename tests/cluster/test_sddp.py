"""On a healthy cluster, SDDP gives what it gives on one machine."""

import itertools
import json
import math
import os
import re
import signal
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cluster.problems import at_pass
from distributed import Client, LocalCluster
from planning import stagewise, textbook
from random_graphs import RandomGraph
from slow import sweep
from stage_models import by_grid, one_state, reservoir
from waiting import eventually

import rph
from rph._cli import main
from rph._errors import StageError
from rph._solvers.sddp.cluster.driver import Driver
from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.passes import Passes
from rph._solvers.sddp.loop import Loop
from rph._solvers.sddp.options import Options
from rph._solvers.sddp.recipe import Recipe
from rph._solvers.sddp.start import Start


@pytest.fixture(scope="module")
def valley():
    return stagewise.valley(20, dams=10, outcomes=10).problem()


def assert_proves(policy, optimum):
    assert policy.status == "optimal", policy.message
    assert (policy.objective, policy.bound) == pytest.approx((optimum, optimum), rel=2e-7)


def assert_usable(problem, policy, status):
    assert policy.status == status
    simulation = rph.simulate(problem, policy, 200, seed=0)
    assert policy.bound <= simulation.objective + 2 * simulation.error < math.inf


@pytest.mark.parametrize("seed", sweep(range(200), 12))
def test_a_random_graph(client, seed):
    graph = RandomGraph(seed, spread=seed % 7)
    optimum = graph.optimum()
    try:
        policy = rph.solve(graph.problem(), client=client, tol=1e-7, seed=seed)
    except rph.ModelError as error:
        assert graph.is_open and "needs every node bounded" in str(error)
        return
    if math.isinf(optimum):
        assert policy.status == ("infeasible" if graph.sign * optimum > 0 else "unbounded")
    else:
        assert_proves(policy, optimum)


@pytest.mark.parametrize("name", ["battery_cvar", "warehouse_strict"])
def test_a_short_case_matches_its_extensive_form(client, name):
    case = stagewise.SHORT[name]()
    policy = rph.solve(case.problem(), client=client, tol=1e-7)
    assert_proves(policy, textbook.extensive(case, cp.SCIPY))


@pytest.mark.parametrize("risk", [None, rph.Nested(rph.CVaR(2 / 3, 1.0))])
def test_a_long_horizon_settles_at_its_optimum(client, risk):
    problem = reservoir(30).with_risk(risk) if risk else reservoir(30)
    policy = rph.solve(problem, client=client, tol=1e-6)
    assert policy.status == "optimal"
    assert policy.bound == pytest.approx(by_grid(30, measure=max if risk else np.mean)[0][-1])


def test_the_workers_hear_each_other_while_the_driver_is_busy(shared, client, valley):
    def spy():
        advance, Passes.heard = Passes.advance, []
        Passes.advance = lambda own, heard, *rest: (
            Passes.heard.extend(heard) or advance(own, heard, *rest)
        )
        Passes.restore = lambda: setattr(Passes, "advance", advance)

    def heard():
        return client.run(lambda: len(Passes.heard)).values()

    def stay_busy(_):
        eventually(lambda: min(heard()) >= 20)
        return True

    client.run(spy)
    try:
        assert rph.solve(valley, client=client, callback=stay_busy).status == "interrupted"
        news = [own for some in client.run(lambda: Passes.heard).values() for own in some]
    finally:
        client.run(lambda: Passes.restore())
    # With one seed, both workers would begin with the same path.
    costs = [cost for own in set(news) for cost in News.unpack(own).costs if cost < math.inf]
    assert len(set(costs)) == len(costs) >= 38


def test_a_limit_on_passes_with_a_callback_and_a_display(client, valley, capsys):
    seen = []
    policy = rph.solve(
        valley, client=client, max_passes=40, threads=1, callback=seen.append, progress=True
    )
    assert_usable(valley, policy, "pass_limit")
    assert [entry.passes for entry in seen] == list(range(1, 41))
    assert f"{policy.history[-1].bound:.9g}" in capsys.readouterr().err.splitlines()[-1]


def test_a_limit_on_time(client, valley):
    assert_usable(valley, rph.solve(valley, client=client, max_time=0.7, tol=1e-9), "time_limit")


def test_ctrl_c_and_a_callbacks_error(client, valley):
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    policy = rph.solve(valley, client=client, tol=1e-9, callback=at_pass(5, timer.start))
    assert_usable(valley, policy, "interrupted")
    with pytest.raises(ZeroDivisionError):
        rph.solve(valley, client=client, callback=at_pass(5, lambda: 1 / 0))
    assert not [thread for thread in threading.enumerate() if thread.name == "rph-cluster"]


def test_a_checkpoint_moves_between_a_cluster_and_one_machine(client, valley, tmp_path):
    options = {"checkpoint": tmp_path / "run.rph", "max_passes": 30}
    runs = [rph.solve(valley, client=place, **options) for place in (client, None, client)]
    for before, after in itertools.pairwise(runs):
        assert before.bound <= after.history[0].bound < after.bound


def test_a_start_on_other_data(client):
    start = rph.solve(reservoir(6, fuel=500))
    policy = rph.solve(reservoir(6), client=client, start=start, tol=1e-7)
    assert_proves(policy, by_grid(6)[0][-1])


def test_idle_passes_during_a_valuation_are_not_counted(client, monkeypatch):
    step, counted = Driver._step, []

    def long_valuation(driver, *_):
        monkeypatch.setattr(Driver, "_step", step)
        eventually(lambda: len(driver._relay.inbox) > 200)
        driver._was_valuing = True
        driver._hear(10**6)
        counted.append(len(driver._run.records(0)))

    monkeypatch.setattr(Driver, "_step", long_valuation)
    assert_proves(rph.solve(reservoir(3), client=client, tol=1e-7), by_grid(3)[0][-1])
    assert counted[0] < 50


def test_passes_that_are_broken_off_still_end(monkeypatch):
    """The core looks at the time every 20 ms, and a cut of this problem takes longer."""
    monkeypatch.setattr("rph._solvers.sddp.cluster.passes.LONGEST_SLICE", 1e-3)
    program = stagewise.network(2, outcomes=400).problem()._program()
    start = Start(anchors=np.tile(program.start, (2, 1)))
    options = Options(1e-4, False, 0, 1, program.cost_unit, 1e8)
    with closing(Passes(Recipe(program, None, start, options), 0, 1)) as passes:
        assert any(passes.advance([], 0.0)["passes"] for _ in range(50))
        assert passes._longest > 1e-3


def draining(stages):
    """Infeasible only if every stage takes the larger demand."""

    def stage(node, before, after):
        demand = cp.Parameter()
        return cp.Minimize(after), [after == before - demand], {demand: np.array([0.0, 1.0])}

    return one_state(rph.PolicyGraph.linear(stages), stage, stages - 0.5, bounds=[0, None])


def test_infeasibility_is_traced_to_its_node(client):
    policy = rph.solve(draining(12), client=client)
    assert policy.status == "infeasible"
    assert re.match(
        r"node 11 under outcome 1 .* The path is node 0 under outcome 1", policy.message
    )


def test_infeasibility_stands_if_its_cause_is_not_found(client, monkeypatch):
    monkeypatch.setattr(Loop, "_alone", lambda loop, *_: loop._report.empty("time_limit"))
    policy = rph.solve(draining(12), client=client)
    assert (policy.status, policy.bound) == ("infeasible", math.inf)
    assert "search for the cause" in policy.message


def test_a_failed_solve_on_a_worker_leaves_its_program(client, valley, monkeypatch, tmp_path):
    size = 900
    entries = np.ones(size) / 3, np.zeros(size, dtype=int), np.arange(size)
    program = entries, np.ones(size) / 7, np.zeros(size + 1), np.ones(size + 1) / 9

    def sabotage():
        advance = Passes.advance

        def fail(*_):
            raise StageError(3, program)

        def once(own, *arguments):
            Passes.advance = advance
            own._run = SimpleNamespace(hear=own._run.hear, close=own._run.close, advance=fail)
            return advance(own, *arguments)

        Passes.advance = once

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    client.run(sabotage, workers=[next(iter(client.nthreads()))])
    with pytest.raises(rph.SolveError, match="node 3: its linear program") as caught:
        rph.solve(valley, client=client, tol=1e-9)
    assert f"x{size - 1}" in Path(re.search(r"It is in (.*)", str(caught.value))[1]).read_text()


def test_workers_need_nothing_of_the_users(client):
    nodes = [rph.Node(stage, stage, data=threading.Lock()) for stage in range(2)]
    graph = rph.PolicyGraph(nodes, [((0, 1.0),), ((1, 1.0),), ()])
    assert_proves(rph.solve(reservoir(graph=graph), client=client, tol=1e-7), by_grid(2)[0][-1])


def test_two_runs_share_a_cluster(client):
    def solve(stages, **options):
        assert_proves(
            rph.solve(reservoir(stages), client=client, tol=1e-7, **options), by_grid(stages)[0][-1]
        )

    solve(7, callback=at_pass(3, lambda: solve(5)))


def test_workers_can_be_reached_through_the_scheduler(shared, client):
    with Client(shared.address, direct_to_workers=False, set_as_default=False) as indirect:
        assert_proves(rph.solve(reservoir(6), client=indirect, tol=1e-7), by_grid(6)[0][-1])


def test_workers_in_the_drivers_process():
    here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, processes=False, **here) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert_proves(rph.solve(reservoir(6), client=client, tol=1e-7), by_grid(6)[0][-1])
        eventually(lambda: not any(own.name.startswith("rph") for own in threading.enumerate()))


def test_only_a_client_will_do(shared):
    with pytest.raises(rph.ModelError, match="client is a str"):
        rph.solve(reservoir(), client=shared.address)


def test_the_command_line(shared, client, tmp_path, capsys):
    model = tmp_path / "model.py"
    model.write_text("from stage_models import reservoir\nproblem = reservoir()\n")
    assert main(["solve", str(model), "--scheduler", shared.address, "--json"]) == 0
    output = capsys.readouterr()
    assert json.loads(output.out)["objective"] == pytest.approx(by_grid(3)[0][-1], rel=1e-4)
    assert "no effect" not in output.err
