"""What follows a solve, in CPU time on one thread: a warm start after a 1% change in the data
against a cold run, the duals against the run, and a simulation of 1,000 paths."""

import argparse
import math
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import harness
import numpy as np
import planning_cases

import rph

CASES = ["savings", "plants", "brazil", "cascade", "capacity", "tail_loss"]
CASES += ["portfolio_qp", "portfolio_soc", "heating"]


def timed(job: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median CPU time, and the last answer."""
    seconds = []
    for _ in range(repeats):
        started, answer = harness.cpu_time(), job()
        seconds.append(harness.cpu_time() - started)
    return statistics.median(seconds), answer


def values_of(problem: rph.Problem) -> dict[Any, np.ndarray]:
    tables = problem._compiled.risk_neutral.source._given
    return {parameter: table.block(slice(None)) for parameter, table in tables.items()}


def changed(values: np.ndarray) -> np.ndarray:
    """Each distinct number moves by up to 1%, so that scenarios which shared one still do."""
    distinct, places = np.unique(values, return_inverse=True)
    factors = np.random.default_rng(1).uniform(0.99, 1.01, len(distinct))
    return values * factors[places].reshape(values.shape)


def afresh(problem: rph.Problem, values: dict[Any, np.ndarray], tree: Any = None) -> rph.Problem:
    model = problem._compiled.risk_neutral.source.model
    plain = rph.Problem.from_parameters(tree or problem.tree, model, values)
    return plain.with_risk(problem._compiled.risk.measure) if problem._compiled.risk else plain


def warm_start(problem: rph.Problem, solve: Callable[..., rph.Result], repeats: int) -> float:
    """The warm run's time over the cold one's, each with the making of its problem."""
    start, values = solve(problem), {key: changed(own) for key, own in values_of(problem).items()}
    cold, expected = timed(lambda: solve(afresh(problem, values)), repeats)
    warm, found = timed(lambda: solve(problem.with_values(values), start=start), repeats)
    assert found.status == expected.status == "optimal"
    assert harness.error(found.objective, expected.objective) <= harness.TOL
    return warm / cold


def moved_cuts(problem: rph.Problem, repeats: int) -> tuple[float, float]:
    """Nested Benders's warm time over its cold: with moved cuts, and with trial states alone."""

    def solve(problem: rph.Problem, start: Any = None, moves: bool = True) -> rph.Result:
        if start and not moves:
            start = replace(start, _state={k: v for k, v in start._state.items() if k != "recipes"})
        return rph.BendersSolver(threads=1, seed=0, start=start).run(problem)

    return warm_start(problem, solve, repeats), warm_start(
        problem, partial(solve, moves=False), repeats
    )


def with_all_duals(name: str) -> rph.Problem:
    def named(model: Any, stages: Any, plain: Any = rph.Subproblem) -> Any:
        return plain(model, stages, {str(k): rule for k, rule in enumerate(model.constraints)})

    with mock.patch.object(rph, "Subproblem", named):
        return harness.load(name)


def duals(name: str) -> float:
    """Their time over the run's."""
    run, result = timed(partial(rph.solve, with_all_duals(name), threads=1), 1)
    return timed(lambda: result.dual(result._duals.names[0][0]), 1)[0] / run


def simulation(problem: rph.Problem, count: int) -> float:
    """Each path is one of the tree's scenarios, with about 3% of noise on its random numbers."""
    rng, values = np.random.default_rng(0), {}
    for parameter, own in values_of(problem).items():
        noise = np.where(
            (own != own[0]).any(axis=0), rng.lognormal(0, 0.03, (count, *own.shape[1:])), 1
        )
        values[parameter] = own[rng.integers(len(own), size=count)] * noise
    fan = rph.ScenarioTree.from_branching([count] + [1] * (problem.tree.num_stages - 2))
    result, paths = rph.solve(problem), afresh(problem, values, fan)
    return timed(lambda: rph.simulate(problem, result, paths, threads=1), 1)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case")
    quick = parser.parse_args().quick
    repeats, count = (1, 20) if quick else (5, 1000)
    harness.warm_up(True)
    solvers: list[Callable[..., rph.Result]] = [
        partial(rph.solve, threads=1),
        lambda problem, **options: rph.AsyncSolver(threads=1, **options).run(problem),
    ]
    harness.header("case", "warm, `rph.solve`", "warm, `AsyncSolver`", "duals", f"{count:,} paths")
    ratios = []
    for name in harness.available(["plants"] if quick else CASES):
        problem = harness.load(name)
        ratios.append([warm_start(problem, solve, repeats) for solve in solvers] + [duals(name)])
        harness.row(name, *(f"{r:.2f}" for r in ratios[-1]), f"{simulation(problem, count):.2g} s")
    harness.row("geometric mean", *(f"{math.exp(m):.2f}" for m in np.log(ratios).mean(axis=0)), "")
    for name in [] if quick else harness.available(["brazil", "cascade"]):
        moved, trials = moved_cuts(harness.load(name), repeats)
        print(f"\n{name}: {moved:.2f} with moved cuts, {trials:.2f} with trial states alone")
    if not quick and planning_cases.BRAZIL.is_dir():
        print(f"\nbrazil([6, 6, 6]): {simulation(planning_cases.brazil([6, 6, 6]), count):.2g} s")
    for name in [] if quick else harness.of_kind("large"):
        print(f"duals of {name}: {duals(name):.2f} times the run")


if __name__ == "__main__":
    main()
