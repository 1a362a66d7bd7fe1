"""Mixed-integer scenarios: Frank-Wolfe Progressive Hedging, and a search for integral policies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from rph._errors import ModelError
from rph._model.problem import Problem
from rph._oracles.base import Opened, Request
from rph._oracles.integer.crew import Crew
from rph._oracles.integer.oracle import HullOracle
from rph._oracles.integer.rounds import Rounds
from rph._oracles.integer.scenario import scenario_models
from rph._oracles.integer.sharing import Sharing

__all__ = ["open_integer"]


@contextmanager
def open_integer(
    problem: Problem, request: Request, stop: Callable[[], bool]
) -> Iterator[Opened | None]:
    """Yields None if `stop()` came true before the oracle was ready."""
    if request.name not in ("auto", "highs"):
        raise ModelError(
            f"oracle={request.name!r} cannot be used with integer variables; use 'auto' or 'highs'"
        )
    if not problem._compile(stop):
        yield None
        return
    for family in problem._families:
        if family.structure.cones or family.part("hessian").any():
            raise ModelError(
                "the model has integer variables together with quadratic or conic terms, which "
                "HiGHS does not solve; make those terms piecewise linear (cp.abs, cp.maximum), "
                "or the variables continuous"
            )
    sharing = Sharing(problem.tree, problem._source.layout.widths)
    models = scenario_models(problem._families, sharing.lengths, request.tol, stop)
    if models is None:
        yield None
        return
    oracle = HullOracle(models, request.workers)
    units = models[0].units
    with closing(Crew(request.workers)) as crew:
        rounds = Rounds(problem, sharing, oracle, crew, request.tol)
        yield Opened(
            oracle,
            units.columns[models[0].listed],
            units.objective,
            lambda: problem._fingerprint,
            rounds.after_pass,
        )
