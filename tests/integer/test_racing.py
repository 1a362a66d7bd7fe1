"""`rph.solve` and `ExtensiveSolver` on integer problems."""

import logging
import math
import threading

import models
import numpy as np
import pytest
from checks import assert_proved
from facility_location import facility_location
from integer.cases import FAULTY, SOLVABLE, check_honest
from reference import optimum_of

import rph
from rph._backends.answer import Answer
from rph._solvers.auto import choice, contestants
from rph._solvers.extensive import contestants as direct
from rph._solvers.extensive import reserve


@pytest.fixture(autouse=True)
def crowded(monkeypatch):
    monkeypatch.setattr(contestants, "HEAD_START", 0.0)
    yield
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("rph")]


@pytest.fixture(scope="module")
def depots():
    problem = facility_location(5, 10, 12)
    return problem, optimum_of(problem)


@pytest.mark.parametrize("name", SOLVABLE)
def test_finds_the_optimum(name):
    make, optimum = SOLVABLE[name]
    result = rph.solve(problem := make())
    check_honest(result, optimum, problem._compiled.layout.sign)
    assert result.status == "optimal"


@pytest.mark.parametrize("name", FAULTY)
def test_says_that_there_is_no_answer(name):
    make, status, _ = FAULTY[name]
    assert rph.solve(make()).status == status


@pytest.mark.parametrize("threads", [1, 2])
def test_every_method_that_can_takes_part(depots, caplog, threads):
    with caplog.at_level(logging.INFO, "rph"):
        assert_proved(rph.solve(depots[0], threads=threads), depots[1])
        assert_proved(rph.solve(models.hydro(5, 5, whole=True), threads=threads), 180.996875)
    assert "racing highs, benders, async" in caplog.messages
    assert "racing highs, async" in caplog.messages


def test_highs_in_a_process_of_its_own(depots, monkeypatch):
    monkeypatch.setattr(choice, "all_methods", contestants._direct)
    monkeypatch.setattr(direct, "PROCESS_ENTRIES", 0)
    result = rph.solve(depots[0], max_time=600)
    assert_proved(result, depots[1])
    assert result.method == "extensive"


def test_an_unfinished_race_has_a_policy_and_a_bound(depots):
    result = rph.solve(depots[0], callback=lambda now: math.isfinite(now.gap))
    assert result.bound <= depots[1] + 1e-9 <= result.objective + 2e-9 < math.inf
    assert np.isin(result.x, [0, 1]).all()


def test_the_extensive_form_has_a_policy_in_reserve(depots, monkeypatch):
    monkeypatch.setattr(reserve, "solve_form", lambda *_: (Answer("time_limit"), None, None))
    monkeypatch.setattr(reserve, "ENTRIES_A_SECOND", 0)
    monkeypatch.setattr(reserve, "RACED_FORM", 0)
    result = rph.ExtensiveSolver(max_time=600).run(depots[0])
    assert (result.status, result.method) == ("time_limit", "extensive")
    assert -math.inf < result.bound <= depots[1] <= result.objective + 1e-9 < math.inf
    assert np.isin(result.x, [0, 1]).all()
    assert result.scenario_costs.mean() == pytest.approx(result.objective)
