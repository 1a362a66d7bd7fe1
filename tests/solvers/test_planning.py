"""Planners' models in real units, which must end optimal and show an honest gap on the way."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import slow
from checks import assert_non_anticipative, assert_proved
from optional import absent
from planning import BRAZIL, CASES

import rph
from rph._solvers.hedging.loop import Loop


def hedge(problem, **options):
    return Loop(problem._compiled, rph.AsyncSolver(seed=0, **options)._settings).run()


@pytest.mark.parametrize(
    "name", [name for name in CASES if name != "savings"] + slow.marked(["savings"])
)
def test_the_cases_end_optimal(name):
    if name == "brazil" and not BRAZIL.is_dir():
        absent(f"the data of this model are not in {BRAZIL}; see docs/reference/instances.md")
    make, optimum = CASES[name]
    problem, solvers = make(), [rph.solve]
    # Alone, so that hedging and the interior-point method must each do it.
    solvers += [partial(hedge, max_passes=1000), rph.ExtensiveSolver(oracle="interior").run]
    if not name.startswith(("portfolio", "heating")):
        solvers.append(rph.BendersSolver(seed=0).run)
    for solve in solvers:
        result = solve(problem)
        assert_proved(result, optimum)
        assert_non_anticipative(result)


@pytest.mark.parametrize("name", slow.sweep(["plants", "capacity", "heating_cvar"], quick=1))
def test_the_gap_narrows_all_along(name):
    history = rph.PHSolver(threads=1).run(CASES[name][0]()).history
    assert np.isfinite(history[0].incumbent)
    assert history[len(history) // 2].gap < 0.1


@pytest.mark.parametrize("name", slow.sweep(["portfolio_soc", "savings"], quick=1))
def test_classical_passes_do_not_depend_on_the_threads(name):
    problem = CASES[name][0]()
    one, two = (rph.PHSolver(threads=n, groups=40, max_passes=8).run(problem) for n in (1, 2))
    assert [entry.objective for entry in one.history] == [entry.objective for entry in two.history]


@pytest.mark.parametrize("groups", slow.sweep(["auto", None], quick=1))
def test_cvar_gets_a_bound_though_every_scenario_is_unbounded_alone(groups):
    losses = np.random.default_rng(3).uniform(-40, 45, (400, 5)) + np.array([2, -1, 0, 1, -3])
    bought, loss = cp.Variable(5, nonneg=True), cp.Parameter(5)
    floor = [cp.sum(bought) >= 40]
    optimum = cp.Problem(cp.Minimize(cp.cvar(losses @ bought, 0.95)), floor).solve("CLARABEL")
    model = rph.Subproblem(cp.Problem(cp.Minimize(loss @ bought), floor), [{"bought": bought}, {}])
    problem = rph.Problem.from_parameters(
        rph.ScenarioTree.from_branching([400]), model, {loss: losses}
    )
    assert_proved(rph.PHSolver(groups=groups).run(problem.with_risk(rph.CVaR(0.95))), optimum)
