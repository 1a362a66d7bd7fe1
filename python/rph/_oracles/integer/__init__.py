"""Mixed-integer scenarios: Frank-Wolfe Progressive Hedging, and a search for integral policies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import NamedTuple

from rph._errors import ModelError
from rph._model.problem import Problem
from rph._model.program import Family
from rph._oracles.base import Opened, Request
from rph._oracles.integer.crew import Crew
from rph._oracles.integer.highs import Found, Halt
from rph._oracles.integer.oracle import HullOracle
from rph._oracles.integer.programs import Outline, Question, scenario_programs
from rph._oracles.integer.rounds import Rounds
from rph._oracles.integer.scenario import ScenarioModel
from rph._oracles.integer.sharing import Sharing


class Scenarios(NamedTuple):
    """A problem's scenarios, in this process or on a cluster."""

    outlines: list[Outline]
    ask: Callable[[int, Question, Halt], Found]
    threads: Callable[[], int]
    """How many questions to ask at once. It may grow."""
    families: list[Family]
    """Every scenario, or none if they are too large to bring together."""
    fingerprint: Callable[[], str]


@contextmanager
def open_integer(
    problem: Problem, request: Request, stop: Callable[[], bool]
) -> Iterator[Opened | None]:
    """Yields None if `stop()` came true before the oracle was ready."""
    check_oracle(request.name)
    programs = scenario_programs(problem._families, request.tol, stop)
    if programs is None:
        yield None
        return
    scenarios = Scenarios(
        [programs[scenario].outline() for scenario in range(len(programs))],
        lambda scenario, question, halt: question(programs[scenario], halt),
        lambda: request.workers,
        problem._families,
        lambda: problem._fingerprint,
    )
    with open_hulls(problem, scenarios, request.tol) as opened:
        yield opened


@contextmanager
def open_hulls(problem: Problem, scenarios: Scenarios, tol: float) -> Iterator[Opened]:
    sharing = Sharing(problem.tree, problem._source.layout.widths)
    models = [
        ScenarioModel(outline, partial(scenarios.ask, s), int(sharing.lengths[s]), tol)
        for s, outline in enumerate(scenarios.outlines)
    ]
    oracle, first = HullOracle(models, scenarios.threads), scenarios.outlines[0]
    with closing(Crew(scenarios.threads)) as crew:
        rounds = Rounds(scenarios.families, sharing, oracle, crew, tol)
        yield Opened(oracle, first.units, first.cost_unit, scenarios.fingerprint, rounds.after_pass)


def check_oracle(name: str) -> None:
    if name not in ("auto", "highs"):
        raise ModelError(
            f"oracle={name!r} cannot be used with integer variables; use 'auto' or 'highs'"
        )
