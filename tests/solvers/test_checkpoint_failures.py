"""A checkpoint that cannot be written costs the run nothing."""

import errno
import os
import shutil
from dataclasses import replace

import models
import pytest
import reservoirs
from checks import assert_proved

import rph
from rph._results.duals import Duals
from rph._solvers.benders.loop import Loop as BendersLoop
from rph._solvers.loop import resume

SOLVERS = [rph.PHSolver, rph.BendersSolver]


@pytest.fixture(autouse=True)
def saves_every_pass(monkeypatch):
    monkeypatch.setattr(resume.Checkpoint, "is_due", lambda _: True)


def fill_disk(monkeypatch, is_full):
    """`is_full` gets the number of the save, from 1."""
    saves, fsync = [], os.fsync

    def failing(file):
        saves.append(file)
        if is_full(len(saves)):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(file)

    monkeypatch.setattr(os, "fsync", failing)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("is_full", "left"),
    [
        (lambda save: save == 1, "optimal"),
        (lambda save: save in (2, 3), "optimal"),
        (lambda save: save > 1, "interrupted"),
        (lambda save: True, None),
    ],
)
def test_a_full_disk(solver, is_full, left, tmp_path, monkeypatch):
    fill_disk(monkeypatch, is_full)
    with pytest.warns(RuntimeWarning, match="run.rph could not be saved.*No space") as caught:
        result = solver(checkpoint=tmp_path / "run.rph").run(models.farmer())
    assert_proved(result, models.FARMER)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert [rph.Result.load(file).status for file in tmp_path.iterdir()] == [left] * bool(left)


@pytest.mark.parametrize("comes_back", [False, True])
def test_a_removed_folder(comes_back, tmp_path):
    (folder := tmp_path / "runs").mkdir()

    def callback(now):
        if now.passes == 1:
            shutil.rmtree(folder)
        if now.passes == 3 and comes_back:
            folder.mkdir()

    with pytest.warns(RuntimeWarning, match="No such file"):
        result = rph.PHSolver(checkpoint=folder / "run", callback=callback).run(models.farmer())
    assert_proved(result, models.FARMER)
    assert folder.exists() == comes_back
    assert not comes_back or rph.Result.load(folder / "run").objective == result.objective


def test_another_method_takes_over_from_benders_without_the_file(tmp_path, monkeypatch):
    (folder := tmp_path / "runs").mkdir()
    report = BendersLoop._report

    def stalling(*arguments, **options):
        shutil.rmtree(folder, ignore_errors=True)
        return replace(report(*arguments, **options), status="stalled")

    monkeypatch.setattr(BendersLoop, "_report", stalling)
    with pytest.warns(RuntimeWarning) as caught:
        result = rph.solve(models.farmer(), checkpoint=folder / "run")
    assert_proved(result, models.FARMER)
    assert len(caught) == 1 and result.method != "benders"


def test_a_failure_in_the_duals_costs_only_them(tmp_path, monkeypatch):
    monkeypatch.setattr(Duals, "table", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        result = rph.solve(reservoirs.problem(), checkpoint=tmp_path / "run")
    saved = rph.Result.load(tmp_path / "run")
    assert result.status == saved.status == "optimal" and result.objective == saved.objective


@pytest.mark.parametrize("name", ["no/run", ".", "x" * 300, "locked/run"])
def test_an_unusable_path_is_refused_before_any_work(name, tmp_path):
    (tmp_path / "locked").mkdir(mode=0o500)
    if name == "locked/run" and os.access(tmp_path / "locked", os.W_OK):
        name = "locked"  # Nothing is locked against the superuser.
    problem = rph.Problem(models.fan(2), lambda _: pytest.fail("it was built"))
    with pytest.raises(rph.ModelError):
        rph.solve(problem, checkpoint=tmp_path / name)
    with pytest.raises(rph.ModelError):
        rph.PHSolver(checkpoint=tmp_path / name).run(problem)
