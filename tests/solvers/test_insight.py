"""`result.method`, `result.stats` and the log."""

import json
import logging

import models
import pytest
from facility_location import facility_location

import rph
from rph._backends import direct
from rph._backends.base import Claim

SOLVERS = {
    "extensive": rph.ExtensiveSolver,
    "ph": rph.PHSolver,
    "randomized": rph.RandomizedSolver,
    "parallel": rph.ParallelSolver,
    "async": rph.AsyncSolver,
}
COUNTS = {"solves", "certificate_solves", "fallbacks", "lost_workers"}


def assert_accounts_for_the_run(result):
    assert result.stats.keys() - {"contestants"} == {"seconds", *COUNTS}
    assert json.loads(json.dumps(result.stats)) == result.stats
    seconds = result.stats["seconds"].values()
    assert min(seconds) >= 0 and sum(seconds) == pytest.approx(result.seconds, abs=0.05)
    assert result.stats["solves"] == result.solves


@pytest.mark.parametrize("problem", [models.farmer, lambda: facility_location(4, 8, 6)])
@pytest.mark.parametrize("method", SOLVERS)
def test_every_solver_names_itself_and_accounts_for_its_time(method, problem):
    result = SOLVERS[method]().run(problem())
    assert result.method == method
    assert_accounts_for_the_run(result)
    phases = {"solve"} if method == "extensive" else {"first_pass", "steps", "bounds", "policies"}
    assert result.stats["seconds"].keys() >= phases | {"compile", "setup", "verify"}
    assert (result.stats["certificate_solves"] > 0) == (method != "extensive")
    assert result.stats["lost_workers"] == 0


@pytest.mark.parametrize("method", SOLVERS)
def test_a_run_without_an_answer_has_them_too(method):
    stopped = SOLVERS[method](max_time=0).run(models.farmer())
    for result in (stopped, SOLVERS[method]().run(models.conflict())):
        assert result.method == method
        assert_accounts_for_the_run(result)
    assert "diagnosis" not in stopped.stats["seconds"]


@pytest.mark.parametrize("oracle", ["highs", "clarabel"])
def test_confirming_infeasibility_is_no_fallback(oracle):
    result = rph.ExtensiveSolver(oracle=oracle).run(models.conflict())
    assert (result.status, result.stats["fallbacks"]) == ("infeasible", 0)


def test_callbacks_checkpoints_and_polishing_have_their_own_phases(tmp_path):
    solver = rph.PHSolver(callback=lambda _: None, checkpoint=tmp_path / "run")
    result = solver.run(models.farmer().with_risk(rph.CVaR(0.5)))
    assert result.stats["seconds"].keys() >= {"callback", "checkpoints", "polish"}
    assert_accounts_for_the_run(result)
    stored = rph.Result.load(tmp_path / "run")
    assert (stored.method, stored.stats) == ("ph", result.stats)


@pytest.mark.parametrize(
    ("options", "method", "reason"),
    [
        ({}, "extensive", "won the race"),
        ({"oracle": "highs"}, "extensive", "entries"),
        ({"mu": 3}, "async", "only hedging takes mu"),
    ],
)
def test_solve_says_what_it_chose_and_why(caplog, options, method, reason):
    with caplog.at_level(logging.INFO, logger="rph"):
        result = rph.solve(models.farmer(), **options)
    assert result.method == method
    assert_accounts_for_the_run(result)
    said = next(record for record in caplog.records if reason in record.message)
    assert said.name == "rph" and repr(method) in said.message


def test_fallbacks_are_counted_and_logged(caplog):
    solver = rph.PHSolver(threads=1, oracle="osqp", oracle_options={"max_iter": 1})
    with caplog.at_level(logging.INFO, logger="rph"):
        result = solver.run(models.farmer())
    assert result.objective == pytest.approx(models.FARMER, rel=1e-4)
    assert result.stats["fallbacks"] >= result.solves
    assert f"{result.stats['fallbacks']} solves" in caplog.records[-1].message


def test_a_retried_extensive_form_is_counted_and_logged(caplog, monkeypatch):
    claims, highs = [Claim("point", "HiGHS: Unknown")], direct.call_highs
    monkeypatch.setattr(direct, "call_highs", lambda *a: claims.pop() if claims else highs(*a))
    with caplog.at_level(logging.INFO, logger="rph"):
        result = rph.ExtensiveSolver().run(models.newsvendor())
    assert (result.status, result.stats["fallbacks"]) == ("optimal", 1)
    assert "failed" in caplog.records[-1].message


def test_a_sound_run_logs_no_warning(caplog):
    rph.AsyncSolver().run(models.farmer())
    assert not caplog.records and not logging.getLogger("rph").handlers
