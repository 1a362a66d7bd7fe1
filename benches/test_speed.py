"""rph beside its peers, a group for each comparison: `pytest benches/test_speed.py`.

`-k quick` takes a few seconds. The large instances and mpi-sppy have scripts of their own.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pytest
from pytest_benchmark.fixture import BenchmarkFixture

sys.path.insert(0, str(Path(__file__).parent))
import harness
import mpisppy_hydro
import oracle_replay
import peers

QUICK = pytest.param("hydro-32", id="quick-hydro-32")
SOLVERS = {
    "rph": partial(harness.rph_job, method="AsyncSolver"),
    "rph.solve": partial(harness.rph_job, method="solve"),
    "highs": peers.highs,
    "clarabel": peers.clarabel,
}


def require(name: str) -> None:
    if name not in harness.HYDRO and name not in harness.index():
        pytest.skip(f"the public instances are not in {harness.FOLDER}")


def check(
    benchmark: BenchmarkFixture,
    name: str,
    prepare: Callable[[], harness.Job],
    tol: float = harness.TOL,
) -> None:
    # A new job each round, or a peer would start from its last answer.
    objective, _ = benchmark.pedantic(lambda job: job(), setup=lambda: ((prepare(),), {}), rounds=3)
    assert objective == pytest.approx(harness.optimum(name), rel=tol)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", [QUICK, "hydro-1024", "cargo-256", "pltexp-4-6", "storm-125"])
def test_solve(benchmark: BenchmarkFixture, name: str, solver: str) -> None:
    require(name)
    if (name, solver) == ("pltexp-4-6", "clarabel"):
        pytest.skip("Clarabel at its default settings stops 2e-4 from the optimum, so is not timed")
    benchmark.group = f"solve {name}"
    tol = harness.TOL if solver.startswith("rph") else peers.TOL
    check(benchmark, name, partial(SOLVERS[solver], name), tol)


@pytest.mark.parametrize("builder", ["hydro", "hydro_from_parameters"])
@pytest.mark.parametrize("name", [QUICK])
def test_build_and_solve(benchmark: BenchmarkFixture, name: str, builder: str) -> None:
    benchmark.group = f"build and solve {name}"
    check(benchmark, name, partial(mpisppy_hydro.rph_job, name, builder))


@pytest.mark.parametrize("oracle", ["default", "clarabel"])
@pytest.mark.parametrize("name", [pytest.param("hydro-16", id="quick-hydro-16"), "cargo-16"])
def test_replay(benchmark: BenchmarkFixture, name: str, oracle: str, recordings: dict) -> None:
    require(name)
    benchmark.group, problem = f"replay the steps of {name}", harness.load(name)
    if name not in recordings:
        recordings[name] = list(filter(oracle_replay.is_step, oracle_replay.record(problem)[1]))
    arguments = (problem, recordings[name], oracle == "default")
    replay = benchmark.pedantic(oracle_replay.replay, arguments, rounds=3)
    assert {answer.outcome for answer in replay.answers()} == {oracle_replay.SOLVED}


@pytest.fixture(scope="module")
def recordings() -> dict:
    """No two asynchronous runs are alike, and both oracles must get the same calls."""
    return {}
