"""The interior-point method on the whole tree, and as the oracle of large subproblems."""

import _thread
import logging
import math
import time

import cvxpy as cp
import instances
import models
import numpy as np
import pytest
import reservoirs
import slow
from checks import assert_non_anticipative, assert_proved, workers
from planning import grid
from random_problems import KINDS, random_problem
from reference import optimum_of

import rph
from rph._backends import interior
from rph._backends.deadline import Deadline
from rph._solvers.extensive import solver as extensive
from rph._solvers.forms import centring


def solve(problem, **options):
    return rph.ExtensiveSolver(oracle="interior", **options).run(problem)


@pytest.fixture
def alone(monkeypatch):
    """No other solver may come to its aid."""
    monkeypatch.setattr(extensive, "form_contestants", lambda *_: pytest.fail("it handed over"))


@pytest.fixture(scope="module")
def weather():
    problem = grid(3, 3, 48)
    return problem, optimum_of(problem)


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("seed", slow.sweep(range(60), quick=8))
@pytest.mark.parametrize("kind", KINDS)
def test_random_trees(kind, seed):
    problem, optimum = random_problem(kind, seed, most=20)
    result = solve(problem, threads=1 + seed % 2, tol=1e-6)
    assert_proved(result, optimum, 1e-6)
    assert_non_anticipative(result)


LOSSES = {
    "linear": lambda x, d: cp.sum(cp.abs(x - d)),
    "quadratic": lambda x, d: cp.sum_squares(x - d),
    "second-order": lambda x, d: cp.norm(x - d) + cp.quad_over_lin(x[1:], x[0]),
    "exponential": lambda x, d: cp.log_sum_exp(x - d) - d @ cp.log(x) / 5,
    "entropy": lambda x, d: cp.sum(cp.kl_div(x, d)),
    "power": lambda x, d: -d @ cp.power(x, 0.3, approx=False),
    "two-sided power": lambda x, d: cp.pnorm(x - d, 3, approx=False),
}


def stocks(loss, unit=1.0):
    """Three stages on an uneven tree, with the loss in each. The stocks are measured in `unit`."""
    tree = reservoirs.UNEVEN
    wanted = np.random.default_rng(0).uniform(1, 5, (tree._nodes.max() + 1, 4))

    def build(scenario):
        x = cp.Variable((tree.num_stages, 4), nonneg=True)
        path = wanted[tree._nodes[scenario.index]]
        cost = sum(LOSSES[loss](x[t] / unit, own) for t, own in enumerate(path))
        rules = [cp.sum(x, axis=1) <= 9 * unit, cp.abs(x[1:] - x[:-1]) <= unit]
        model = cp.Problem(cp.Minimize(cost), rules)
        return rph.Subproblem(model, [{"x": x[t]} for t in range(tree.num_stages)])

    return rph.Problem(tree, build)


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("risk", [None, rph.CVaR(0.7, 0.6)])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_cone_in_any_unit(loss, risk):
    problems = [stocks(loss, unit) for unit in (1.0, 1e-4, 1e6)]
    problems = [problem.with_risk(risk) if risk else problem for problem in problems]
    optimum = optimum_of(problems[0])
    for problem in problems:
        result = solve(problem)
        assert_proved(result, optimum)
        assert_non_anticipative(result)


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("name", ["lands", "env-15", "sgpf5y-3", "cargo-16", "storm-8", "fxm-3-6"])
def test_published_optima(name):
    assert_proved(solve(instances.load(name)), instances.optimum(name))


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_grid_in_real_units(weather, threads, tol):
    assert_proved(solve(weather[0], threads=threads, tol=tol), weather[1], tol)
    assert not workers()


@pytest.mark.usefixtures("alone")
def test_a_scenario_of_probability_zero_has_its_best_recourse():
    result = solve(models.newsvendor(p=(0.5, 0.0, 0.5)))
    assert_proved(result, 145)
    assert result.scenario_costs[1] == pytest.approx(120, abs=0.1)


def dispatch(built, demand, curved=False):
    """The cost and the rules of one scenario of a power system with a store."""
    hours, factors = demand.shape[0], np.random.default_rng(1).uniform(0.2, 1, (4, demand.shape[0]))
    made, stored, short = (cp.Variable(shape, nonneg=True) for shape in ((4, hours), hours, hours))
    supply = cp.sum(made, axis=0) + short + 0.95 * cp.hstack([stored[-1:], stored[:-1]]) - stored
    rules = [supply >= demand, made <= cp.multiply(factors, built[:4, None]), stored <= built[4]]
    running = cp.sum(np.arange(1, 5) @ made + 50 * short) + curved * cp.sum(made**2) / 10
    return np.linspace(3, 1, 5) @ built + running / hours, rules


def power_system(demands, probabilities=None, curved=False):
    def build(scenario):
        built = cp.Variable(5, nonneg=True)
        cost, rules = dispatch(built, demands[scenario.index], curved)
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{"built": built}, {}])

    return rph.Problem(models.fan(len(demands), probabilities), build)


DEMANDS = np.random.default_rng(0).gamma(8, 1, (8, 100))


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("chance", [1e-3, 1e-5])
def test_an_unlikely_scenario_is_solved_as_well_as_the_others(chance):
    result = solve(power_system(DEMANDS, [*[(1 - chance) / 7] * 7, chance]))
    cost, rules = dispatch(cp.Constant(result.decision()["built"]), DEMANDS[7])
    best = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
    assert result.scenario_costs[7] == pytest.approx(best, rel=2e-4)


@pytest.mark.usefixtures("alone")
def test_a_large_cone_among_many_bounds_does_not_jam_it():
    problem = power_system(DEMANDS, curved=True).with_risk(rph.CVaR(0.75, 0.5))
    built = cp.Variable(5, nonneg=True)
    costs, rules = zip(*(dispatch(built, demand, True) for demand in DEMANDS), strict=True)
    risk = (sum(costs) / 8 + cp.sum_largest(cp.hstack(costs), 2) / 2) / 2
    whole = cp.Problem(cp.Minimize(risk), [rule for own in rules for rule in own])
    assert_proved(solve(problem), whole.solve("CLARABEL"))


def test_a_run_that_goes_on_from_it_keeps_its_policy_and_bound(weather):
    first = solve(weather[0])
    later = rph.PHSolver(start=first, tol=1e-9, max_passes=1).run(weather[0])
    assert first.bound <= later.bound and later.objective <= first.objective * (1 + 1e-12)


def test_ctrl_c_leaves_a_policy_and_a_bound(weather, monkeypatch):
    def press(_, iterations):
        if iterations == 16:
            _thread.interrupt_main()
            while not deadlines[0].interrupted:
                time.sleep(0.001)

    def watched(*arguments, **options):
        deadlines.append(Deadline(*arguments, **options, on_work=press))
        return deadlines[-1]

    deadlines = []
    monkeypatch.setattr(extensive, "Deadline", watched)
    result = solve(weather[0], tol=1e-9)
    assert result.status == "interrupted" and not workers()
    assert 0 < result.bound <= weather[1] <= result.objective < math.inf


def test_a_model_that_will_not_fit_is_refused_or_left_to_others(weather, monkeypatch):
    monkeypatch.setattr(interior, "spare_memory", lambda: 1e6)
    with pytest.raises(rph.SolveError, match=r"does not fit.*GB.*rph\.solve"):
        solve(weather[0])
    assert_proved(rph.solve(weather[0]), weather[1])


def test_a_form_that_cannot_even_be_laid_out_is_refused_at_once(weather, monkeypatch):
    monkeypatch.setattr(extensive, "spare_memory", lambda: 1e5)
    monkeypatch.setattr(extensive, "solve_form", lambda *_: pytest.fail("it was laid out"))
    with pytest.raises(rph.SolveError, match="does not fit"):
        solve(weather[0])


def test_two_large_scenarios_that_agree_by_chance_are_not_centred(monkeypatch):
    monkeypatch.setattr(centring, "solve_program", lambda *_, **__: pytest.fail("a pilot solve"))
    problem = grid(2, 3, 336)
    assert centring._may_have_offsets(problem._compiled.families[0])
    assert_proved(solve(problem), 7_471_185_573)  # by PIQP


def test_a_large_scenario_with_true_offsets_is_centred(caplog):
    needs = np.random.default_rng(0).uniform(0, 10, (3, 4000))

    def build(scenario):
        plan, short = cp.Variable(4000), cp.Variable(4000, nonneg=True)
        rules = [plan + short >= 1e9 + needs[scenario.index], plan >= 1e9]
        model = cp.Problem(cp.Minimize(cp.sum(plan - 1e9) + 2 * cp.sum(short)), rules)
        return rph.Subproblem(model, [{"plan": plan}, {}])

    with caplog.at_level(logging.INFO, "rph"):
        result = solve(rph.Problem(models.fan(3), build))
    _, middle, most = np.sort(needs, axis=0)
    assert_proved(result, (middle + 2 / 3 * (most - middle)).sum())
    assert "measured from typical values" in caplog.text


def test_what_it_cannot_settle_is_handed_over(weather, monkeypatch):
    monkeypatch.setattr(interior._Bounds, "duals", lambda self, *_: np.zeros(len(self.kept)))
    result = solve(weather[0])
    assert_proved(result, weather[1])
    assert result.stats["fallbacks"] > 0 and "highs" in result.stats["contestants"]


def test_what_it_cannot_take_is_refused():
    def semidefinite(_):
        x = cp.Variable((2, 2), PSD=True)
        return rph.Subproblem(
            cp.Problem(cp.Minimize(cp.trace(x)), [x[0, 1] == 1]), [{"x": x[0]}, {}]
        )

    with pytest.raises(rph.ModelError, match="cannot keep variables integer"):
        solve(reservoirs.problem(kind="integer"))
    with pytest.raises(rph.ModelError, match="cannot take semidefinite"):
        solve(rph.Problem(models.fan(2), semidefinite))
    with pytest.raises(rph.ModelError, match="takes no oracle_options"):
        solve(models.farmer(), oracle_options={"steps": 3})
    with pytest.raises(rph.ModelError, match="use ExtensiveSolver"):
        rph.PHSolver(oracle="interior").run(models.farmer())


def test_solve_takes_its_name(weather):
    result = rph.solve(weather[0], oracle="interior")
    assert_proved(result, weather[1])
    assert result.method == "extensive"


@pytest.mark.parametrize("groups", [1, 2])
def test_it_answers_for_large_groups(groups):
    result = rph.PHSolver(groups=groups, max_passes=2).run(grid(5, 3, 96))
    optimum = 10_341_456_578  # by PIQP and Clarabel
    assert 0 < result.bound <= optimum * (1 + 1e-7) and optimum <= result.objective < math.inf
    assert groups > 1 or result.status == "optimal"
    assert result.stats["fallbacks"] == 0
