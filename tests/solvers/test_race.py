"""The race behind `rph.solve` and `ExtensiveSolver`."""

import logging
import os
import signal
import subprocess
import threading
import time
from types import SimpleNamespace

import models
import numpy as np
import pytest
import slow
from checks import assert_non_anticipative, assert_proved, assert_valid, workers
from planning import PLANNING
from reference import optimum_of

import rph
from rph._backends import interior
from rph._backends.answer import Answer
from rph._solvers.auto import contestants
from rph._solvers.benders.loop import Loop as BendersLoop
from rph._solvers.extensive import apart
from rph._solvers.extensive import contestants as direct
from rph._solvers.hedging.loop import Loop as HedgingLoop
from rph._solvers.race import field, scheduler

PLANTS, SAVINGS = 343_738.363540, 0.312698273838


@pytest.mark.slow
def test_those_optima_are_the_extensive_forms():
    problems = PLANNING["plants"](600), PLANNING["savings"]([8, 6, 5, 4])
    assert list(map(optimum_of, problems)) == pytest.approx([PLANTS, SAVINGS], rel=1e-10)


@pytest.fixture(scope="module")
def case():
    problem = PLANNING["plants"](600)
    return problem, PLANTS


@pytest.fixture(autouse=True)
def leaves_nothing_behind(monkeypatch):
    children, start = [], subprocess.Popen

    def watched(*arguments, **options):
        children.append(start(*arguments, **options))
        return children[-1]

    monkeypatch.setattr(subprocess, "Popen", watched)
    yield children
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("rph")]
    assert all(child.returncode is not None for child in children) and not workers()


@pytest.fixture
def crowded(monkeypatch):
    """The iterative methods have the first turns together, and turns are short."""
    monkeypatch.setattr(contestants, "HEAD_START", 0.0)
    monkeypatch.setattr(scheduler, "TURN", 0.002)
    monkeypatch.setattr(field, "RESERVE_SECONDS", 0.0)
    monkeypatch.setattr(field, "OPERATION", 1e-7)


def fail(*_, **__):
    raise rph.SolveError("no luck")


@pytest.fixture
def without_interior(monkeypatch):
    monkeypatch.setattr(interior._core, "Interior", SimpleNamespace(analysed=fail))


def hang(monkeypatch, *loops):
    def work(self, _):
        while not self._is_late():
            time.sleep(0.002)

    for loop in loops:
        monkeypatch.setattr(loop, "_work", work)


def test_a_rival_that_gets_nowhere_is_overtaken(case, monkeypatch):
    hang(monkeypatch, BendersLoop, HedgingLoop)
    result = rph.solve(case[0], threads=1, callback=lambda _: None)
    assert_proved(result, case[1])
    assert result.method == "extensive"
    assert result.stats["contestants"].keys() == {"interior", "benders"}


def test_an_anchor_that_gets_nowhere_is_overtaken(case, monkeypatch):
    def stuck(problem, job, deadline, *_):
        while not deadline.stopped:
            time.sleep(0.002)
        return Answer("interrupted"), None, None

    monkeypatch.setattr(direct, "solve_form", stuck)
    monkeypatch.setattr(field, "OPERATION", 1e-15)
    result = rph.solve(case[0], threads=1)
    assert_proved(result, case[1])
    assert result.method != "extensive" and result.stats["contestants"]["interior"] > 0


def test_the_display_names_the_method_before_any_pass(case, monkeypatch, capsys):
    hang(monkeypatch, BendersLoop)
    rph.solve(case[0], progress=True, callback=lambda _: None)
    rows = [line.split() for line in capsys.readouterr().err.splitlines()]
    assert rows[0][-1] == "method" and {"benders", "interior"} <= {row[-1] for row in rows}


def test_a_checkpoint_does_not_keep_out_the_fastest_method(case, monkeypatch, tmp_path):
    hang(monkeypatch, BendersLoop)
    first = rph.solve(case[0], checkpoint=tmp_path / "run")
    assert_proved(first, case[1])
    assert rph.Result.load(tmp_path / "run").objective == first.objective
    monkeypatch.setattr(direct, "solve_form", fail)
    again = rph.solve(case[0], checkpoint=tmp_path / "run")
    assert (again.status, again.objective, again.solves) == ("optimal", first.objective, 0)
    with pytest.raises(rph.ModelError, match="belongs to another problem"):
        rph.solve(PLANNING["plants"](601), checkpoint=tmp_path / "run")


def test_async_takes_one_group_where_hedging_gets_nowhere(case, monkeypatch):
    hang(monkeypatch, HedgingLoop)
    result = rph.AsyncSolver().run(case[0])
    assert_proved(result, case[1])
    assert result.method == "async" and "one group" in result.message


@pytest.mark.parametrize(
    "option", [{"groups": 8}, {"groups": None}, {"mu": 1.0}, {"stepsize": 0.5}]
)
def test_a_tuned_async_solver_only_hedges(case, option):
    result = rph.AsyncSolver(max_passes=2, **option).run(case[0])
    assert "contestants" not in result.stats and result.passes > 0


def test_a_method_that_fails_leaves_the_race(case, monkeypatch, caplog):
    monkeypatch.setattr(BendersLoop, "_work", fail)
    with caplog.at_level(logging.INFO, logger="rph"):
        assert_proved(rph.solve(case[0], callback=lambda _: None), case[1])
    assert "benders has left the race: no luck" in caplog.text
    monkeypatch.setattr(HedgingLoop, "_work", fail)
    monkeypatch.setattr(direct, "solve_form", fail)
    with pytest.raises(rph.SolveError, match="no luck"):
        rph.solve(case[0])


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize("threads", [1, 2])
def test_all_contestants_make_one_history(threads):
    problem, seen = PLANNING["savings"]([8, 6, 5, 4]), []

    def callback(now):
        assert threading.current_thread() is threading.main_thread()
        seen.append(now)

    result = rph.solve(problem, threads=threads, callback=callback)
    assert_proved(result, SAVINGS)
    assert_non_anticipative(result)
    assert tuple(seen) == result.history
    assert [now.passes for now in seen] == list(range(1, result.passes + 1))
    assert [now.bound for now in seen] == sorted((now.bound for now in seen), reverse=True)
    assert sum(result.stats["seconds"].values()) == pytest.approx(result.seconds, abs=0.05)


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize("end", ["pass_limit", "callback", "ctrl-c", "time_limit"])
def test_an_unfinished_race_gives_the_best_policy_and_bound(end, monkeypatch):
    problem = PLANNING["savings"]([8, 6, 5, 4])
    monkeypatch.setattr(contestants, "form_contestants", lambda *_: [])
    options = {
        "pass_limit": {"max_passes": 3},
        "callback": {"callback": lambda now: now.passes == 3},
        "ctrl-c": {"callback": lambda now: now.passes == 3 and os.kill(os.getpid(), signal.SIGINT)},
        "time_limit": {"max_time": 2, "callback": lambda now: now.passes == 3 and time.sleep(2)},
    }
    result = rph.solve(problem, tol=1e-9, **options[end])
    assert result.status == (end if end.endswith("limit") else "interrupted")
    assert result.passes == 3 or end == "time_limit"
    assert result.objective >= max(now.incumbent for now in result.history) - 1e-9
    assert result.bound <= min(now.bound for now in result.history) + 1e-9
    assert_valid(result, SAVINGS)


def test_a_second_ctrl_c_soon_after_loses_nothing(monkeypatch):
    report = BendersLoop._report

    def interrupted_again(*arguments, **options):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)
        return report(*arguments, **options)

    monkeypatch.setattr(BendersLoop, "_report", interrupted_again)
    problem = PLANNING["savings"]([8, 6, 5, 4])
    result = rph.solve(problem, callback=lambda _: os.kill(os.getpid(), signal.SIGINT))
    assert (
        result.status == "interrupted"
        and result.objective >= result.history[-1].incumbent > -np.inf
    )


@pytest.mark.usefixtures("crowded")
def test_an_exception_in_a_callback_comes_through():
    with pytest.raises(ZeroDivisionError):
        rph.solve(PLANNING["savings"]([8, 6, 5, 4]), callback=lambda now: 1 / 0)


@pytest.mark.usefixtures("without_interior")
@pytest.mark.parametrize("is_apart", [False, True])
def test_highs_and_clarabel_are_in_reserve(case, is_apart, monkeypatch, leaves_nothing_behind):
    monkeypatch.setattr(direct, "PROCESS_ENTRIES", 0 if is_apart else np.inf)
    assert_proved(rph.ExtensiveSolver().run(case[0]), case[1])
    assert len(leaves_nothing_behind) == 2 * is_apart


@pytest.mark.usefixtures("without_interior")
def test_without_processes_highs_solves_the_form_here(case, monkeypatch):
    def refuse(*_, **__):
        raise OSError("no more processes")

    monkeypatch.setattr(direct, "PROCESS_ENTRIES", 0)
    monkeypatch.setattr(subprocess, "Popen", refuse)
    assert_proved(rph.ExtensiveSolver().run(case[0]), case[1])


@pytest.mark.usefixtures("without_interior")
def test_a_process_that_runs_out_of_memory_is_dropped(monkeypatch, caplog):
    problem = PLANNING["plants"](30_000)
    monkeypatch.setattr(apart, "spare_memory", lambda: 1e6)
    work = BendersLoop._work

    def late(self, stack):
        while caplog.text.count("out of memory") < 2 and not self._is_late():
            time.sleep(0.01)
        work(self, stack)

    monkeypatch.setattr(BendersLoop, "_work", late)
    hang(monkeypatch, HedgingLoop)
    with caplog.at_level(logging.INFO, logger="rph"):
        result = rph.solve(problem)
    assert (result.status, result.method) == ("optimal", "benders")


@pytest.mark.parametrize("megabytes", slow.sweep([4, 20, 1, 8, 12, 40], quick=2))
@pytest.mark.usefixtures("without_interior")
def test_a_lack_of_memory_at_any_point_only_costs_the_process(case, monkeypatch, megabytes):
    monkeypatch.setattr(direct, "PROCESS_ENTRIES", 0)
    monkeypatch.setattr(apart, "spare_memory", lambda: 1e6 * megabytes / apart.MEMORY_SHARE)
    assert_proved(rph.ExtensiveSolver(max_time=120).run(case[0]), case[1])


def test_a_method_that_would_not_fit_in_memory_is_not_started(case, monkeypatch, caplog):
    for module in contestants, field:
        monkeypatch.setattr(module, "spare_memory", lambda: 1e5)
    with caplog.at_level(logging.INFO, logger="rph"):
        assert_proved(rph.solve(case[0]), case[1])
    assert "racing benders\n" in caplog.text


@pytest.mark.parametrize("case", models.TRICKY[-8:], ids=lambda case: case.name)
def test_a_proof_that_there_is_no_solution_wins(case):
    assert rph.solve(case.problem(), callback=lambda _: None).status == case.status


def test_a_linear_problem_starts_from_a_result_of_hedging():
    problem = models.newsvendor()
    result = rph.solve(problem, start=rph.PHSolver(max_passes=2).run(problem))
    assert (result.status, abs(result.objective)) == ("optimal", pytest.approx(150, 1e-4))
