"""Statuses, bounds, prices and costs are true whatever the units. The right values are worked out
by hand, or by CVXPY on the same model in tame units."""

import math
import threading
from fractions import Fraction

import cvxpy as cp
import models
import numpy as np
import pytest
from scipy.linalg import expm

import rph
from rph._backends import direct
from rph._backends.base import Claim
from rph._program.flat import FlatProgram
from rph._program.shift import shifted_program
from rph._solvers.finish.verdict import verdict

EXACT = {
    "solve": lambda problem: rph.solve(problem, threads=1),
    "extensive": rph.ExtensiveSolver(threads=1).run,
}
HEDGING = {
    "ph": rph.PHSolver(threads=1, max_passes=400).run,
    "async": rph.AsyncSolver(threads=1, seed=0, max_passes=400).run,
}
BENDERS = {"benders": rph.BendersSolver(threads=1, seed=0).run}


def solvers(*tables):
    merged = {name: run for table in tables for name, run in table.items()}
    return pytest.mark.parametrize("solve", merged.values(), ids=merged)


def assert_true(result, right, sign=1):
    slack = 1e-6 * abs(right)
    assert sign * result.bound <= sign * right + slack
    assert sign * result.objective >= sign * right - 20 * slack
    if result.status == "optimal":
        assert result.objective == pytest.approx(right, 1.01e-4, 0)
        assert result.gap <= 1e-4
    assert result.status not in ("infeasible", "unbounded")


def assert_proved(result, right, sign=1):
    assert result.status == "optimal"
    assert_true(result, right, sign)


def planned(base, swing=(-30.0, 0.0, 60.0)):
    """With the trims at +-10 the misses are 30, 0 and 40 at the base, so the plan is 10 above."""

    def build(scenario):
        plan, trim = cp.Variable(nonneg=True), cp.Variable(bounds=[-10, 10])
        miss = cp.square(plan + trim - (base + swing[scenario.index]))
        return rph.Subproblem(cp.Problem(cp.Minimize(miss)), [{"plan": plan}, {"trim": trim}])

    return rph.Problem(models.fan(3), build)


# The misses at a plan of base + d, for d above 10, are d + 20, d - 10 and 50 - d. Below 10 the
# second is 0, and the slope 2 (d + 20) - 2 (50 - d) is still negative. So 3 d = 40.
PLANNED = ((40 / 3 + 20) ** 2 + (40 / 3 - 10) ** 2 + (50 - 40 / 3) ** 2) / 3


@solvers(EXACT, HEDGING)
@pytest.mark.parametrize("base", [1e2, 1e5, 1e7, 1e9, 1e12])
def test_a_square_around_a_large_demand(solve, base):
    result = solve(planned(base))
    assert_proved(result, PLANNED)
    assert result.decision()["plan"] - base == pytest.approx(40 / 3, abs=0.5)
    misses = result.x.sum(axis=1) - base - [-30, 0, 60]
    assert result.scenario_costs == pytest.approx(misses**2, abs=1e-2)


def test_a_run_far_from_the_origin_goes_on_from_its_checkpoint(tmp_path):
    path, problem = tmp_path / "run.rph", planned(1e8)
    rough = rph.PHSolver(threads=1, max_passes=2, checkpoint=path).run(problem)
    assert rph.Result.load(path).x == pytest.approx(rough.x, abs=1e-6)
    assert abs(rough.x[0, 0] - 1e8) < 100
    assert_proved(rph.PHSolver(threads=1, checkpoint=path).run(problem), PLANNED)
    assert_proved(rph.PHSolver(threads=1, start=rough).run(planned(3e8)), PLANNED)


@solvers(EXACT, HEDGING, BENDERS)
def test_a_stock_far_from_the_origin_has_its_prices(solve):
    level, sold, demand = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    stock = sold <= level - 1e9
    profit = cp.Maximize(5 * sold - 2 * (level - 1e9))
    model = cp.Problem(profit, [stock, sold <= demand, level >= 1e9, level <= 1e9 + 500])
    stall = rph.Subproblem(model, [{"level": level}, {"sold": sold}], duals={"stock": stock})
    tree = models.fan(3, [0.3, 0.4, 0.3])
    result = solve(rph.Problem.from_parameters(tree, stall, {demand: [40, 60, 90]}))
    assert_proved(result, 150, sign=-1)
    assert [result.dual("stock", s) for s in range(3)] == pytest.approx([0, 1.25, 5], abs=1e-3)


@solvers(EXACT, HEDGING, BENDERS)
@pytest.mark.parametrize("size", [1e7, 3e8, 1e10])
def test_each_scenario_has_its_own_large_level(solve, size):
    levels, needs = size * np.array([1, 1.37, 1.74, 1.01]), [40, 60, 90, 55]

    def build(scenario):
        added, short, total = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable()
        level, need = levels[scenario.index], needs[scenario.index]
        rules = [total <= level + added, total + short >= level + need]
        model = cp.Problem(cp.Minimize(added + 3 * short), rules)
        return rph.Subproblem(model, [{"added": added}, {"total": total}])

    result = solve(rph.Problem(models.fan(4), build))
    assert_true(result, 60 + 3 * 30 / 4)
    assert result.status == "optimal" or result.method in ("ph", "async", "benders")


@pytest.mark.parametrize("level", [0, 1e8, 1e11])
def test_a_slight_conflict_far_from_the_origin_is_named(level):
    def model(x, y, d):
        return cp.Minimize(y), x + y >= level + d, y >= 0, x >= level + 50, x <= level + 48

    problem = models.two_stage([40, 50, 60], model)
    assert rph.solve(problem).status == "infeasible"
    assert [member.name.split(" `")[0] for member in rph.conflict(problem)] == [
        "constraint 2",
        "constraint 3",
    ]


@solvers(EXACT, BENDERS)
@pytest.mark.parametrize("level", [1e7, 1e9, 1e10])
def test_equations_that_agree_only_to_rounding_do_not_conflict(solve, level):
    rng = np.random.default_rng(3)
    prices, base = rng.uniform(1, 5, (3, 4)), level * rng.uniform(1, 2, (3, 4))
    swings = rng.uniform(-9, 9, (3, 3, 4))

    def transport(base, swing):
        flow, wanted = cp.Variable((3, 4), bounds=[base - 20, base + 20]), base + swing
        sums = [flow.sum(axis) == wanted.sum(axis) for axis in (0, 1)]
        return flow, cp.Problem(cp.Minimize(cp.sum(cp.multiply(prices, flow - base))), sums)

    def build(scenario):
        flow, model = transport(base, swings[scenario.index])
        return rph.Subproblem(model, [{}, {"flow": flow}])

    right = np.mean([transport(0 * base, swing)[1].solve("CLARABEL") for swing in swings])
    assert_true(solve(rph.Problem(models.fan(3), build)), right)


def test_a_change_of_origin_is_exact_where_plain_sums_are_not():
    problem = models.two_stage([0.7], lambda x, y, d: (cp.Minimize(0.1 * x - 0.3 * y + d),))
    family = problem._compiled.families[0]
    program, origin = FlatProgram.of(family.structure, family.numbers(0)), np.zeros(2)
    origin[family.structure.listed] = 3e15, 1e15
    right = Fraction(0.1) * 3 * 10**15 - Fraction(0.3) * 10**15 + Fraction(0.7)
    assert shifted_program(program, origin).constant == pytest.approx(float(right), 1e-12)
    assert program.value(origin) != pytest.approx(float(right), 1e-3)


@solvers(HEDGING)
def test_a_square_under_a_steep_slope_is_not_unbounded(solve):
    def model(x, y, d):
        return cp.Minimize(cp.square(y) - 2e12 * y), y == x + d

    assert_true(solve(models.two_stage([-30, 0, 60], model)), -1e24)


def penalised(price, risk=None, squared=False):
    """The newsvendor must serve 30, and pays the price for each unit that he does not."""
    order, sold, short = (cp.Variable(nonneg=True) for _ in range(3))
    demand, cost = cp.Parameter(), 2 * order - 5 * sold + price * short
    rows = {"stock": sold <= order, "market": sold <= demand, "duty": sold + short >= 30}
    model = cp.Problem(cp.Minimize(cost + squared * cp.square(order) / 120), list(rows.values()))
    stall = rph.Subproblem(model, [{"order": order}, {"sold": sold}], duals=rows)
    tree = models.fan(3, [0.3, 0.4, 0.3])
    problem = rph.Problem.from_parameters(tree, stall, {demand: [40, 60, 90]})
    return problem.with_risk(risk) if risk else problem


@solvers(EXACT, BENDERS)
@pytest.mark.parametrize("price", [1e6, 1e10, 1e13])
@pytest.mark.parametrize("risk", [None, rph.CVaR(0.0, 0.3)], ids=["mean", "cvar"])
def test_a_penalty_that_is_not_paid_changes_no_value_or_price(solve, price, risk):
    result = solve(penalised(price, risk))
    assert_true(result, -150)
    assert result.status == "optimal" or result.method == "benders"
    assert [result.dual("stock", s) for s in range(3)] == pytest.approx([0, 1.25, 5], abs=1e-2)
    assert [result.dual("duty", s) for s in range(3)] == pytest.approx([0, 0, 0], abs=1e-2)


@solvers(EXACT, HEDGING)
@pytest.mark.parametrize("price", [1e9, 1e12])
def test_a_penalty_beside_a_square_gives_no_false_bound(solve, price):
    result = solve(penalised(price, squared=True))
    assert_true(result, -150 + 30)
    assert result.status == "optimal" or result.method in ("ph", "async")


def gated(big):
    """Opening costs 5, after which a unit costs 1 instead of 10. The mean need is 1.5."""

    def build(scenario):
        opened, made, bought = cp.Variable(boolean=True), *cp.Variable(2, nonneg=True)
        rules = [made <= big * opened, made + bought >= scenario.index + 1]
        model = cp.Problem(cp.Minimize(5 * opened + made + 10 * bought), rules)
        return rph.Subproblem(model, [{"opened": opened}, {"made": made}])

    return rph.Problem(models.fan(2), build)


@solvers(EXACT, BENDERS, HEDGING)
@pytest.mark.parametrize("big", [1e6, 1e11, 1e12])
def test_a_big_m_lets_nothing_through(solve, big):
    result = solve(gated(big))
    assert_true(result, 6.5)
    assert result.status == "optimal" or result.method in ("ph", "async")
    assert result.decision()["opened"] == 1 or not result.x[:, 1].any()


def test_a_big_m_that_is_needed_is_not_cut_short():
    def build(scenario):
        opened, made = cp.Variable(boolean=True), cp.Variable(nonneg=True)
        rules = [made <= 1e12 * opened, 1e-8 * made <= scenario.index + 1]
        model = cp.Problem(cp.Minimize(5 * opened - 1e-7 * made), rules)
        return rph.Subproblem(model, [{"opened": opened}, {"made": made}])

    assert_proved(rph.ExtensiveSolver().run(rph.Problem(models.fan(2), build)), 5 - 15)


@solvers(EXACT, HEDGING)
def test_a_power_with_a_large_optimum_has_no_false_bound(solve):
    def model(x, y, d):
        return cp.Maximize(d * cp.power(y, 0.9) - x), y <= x, x >= 0

    result = solve(models.two_stage([6, 8, 10], model))
    assert_true(result, 8 * 7.2**9 - 7.2**10, sign=-1)


@solvers(EXACT, HEDGING)
@pytest.mark.parametrize("size", [1e6, 1e9])
def test_a_logarithm_with_a_large_optimum_is_not_unbounded(solve, size):
    def model(x, y, d):
        return cp.Maximize(d * cp.log(y) - x / size), y <= x

    assert_true(solve(models.two_stage([1, 2, 3], model)), 2 * math.log(2 * size) - 2, sign=-1)


@solvers(EXACT, HEDGING, BENDERS)
def test_a_slight_slope_over_a_long_way_is_not_missed(solve):
    def model(x, y, d):
        return cp.Minimize(x - (1 + 2.0**-30) * y + d), y <= x, x <= 2.0**32, y >= 0

    assert_true(solve(models.two_stage([1, 2, 3], model)), 2 - 4)


@solvers(EXACT, HEDGING)
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("loss", [cp.abs, cp.square])
def test_an_optimum_of_zero_is_proved(solve, unit, loss):
    def model(x, y, d):
        return (cp.Minimize(loss(x - 3 * unit) + loss(x + y - d * unit)),)

    result = solve(models.two_stage([1, 2, 7], model))
    assert (result.status, result.gap) == ("optimal", 0)
    assert abs(result.objective) <= 1e-6 * loss(unit).value


@pytest.mark.parametrize(
    ("claimed", "objective", "bound", "status"),
    [
        ("optimal", 1094.0, 822.0, "stalled"),
        ("optimal", 100.0, 101.0, "stalled"),
        ("optimal", math.inf, 1.0, "stalled"),
        ("time_limit", 100.0, 99.999, "optimal"),
        ("time_limit", 100.0, 99.0, "time_limit"),
        ("stalled", 1e-12, -1e-12, "optimal"),
    ],
)
def test_the_status_follows_from_the_numbers(claimed, objective, bound, status):
    found = verdict(claimed, objective, bound, lambda: 1e-9, 1e-4)
    assert found.status == status
    assert found.bound == (bound if bound <= objective else -math.inf)


def test_a_stall_names_its_cause():
    def model(x, y, d):
        return (cp.Minimize(cp.square(x) - 2e9 * x + 1e18 + d + cp.square(y)),)

    result = rph.ExtensiveSolver().run(models.two_stage([1000, 2000, 3000], model))
    assert result.status == "stalled" and "a difference of terms" in result.message


@solvers(EXACT, HEDGING, BENDERS)
def test_pure_cvar_reports_the_costs_of_its_own_policy(solve):
    def model(x, y, d):
        # The first scenario alone could gain without end.
        return cp.Minimize(x + d * y), x >= 1, y >= 2 - x, y >= 0

    result = solve(models.two_stage([-1, 2, 3], model).with_risk(rph.CVaR(0.7, 1.0)))
    assert_proved(result, 2)
    own = result.x[:, 0] + [-1, 2, 3] * result.x[:, 1]
    assert result.scenario_costs == pytest.approx(own, abs=1e-5)


@solvers(EXACT, HEDGING, BENDERS)
def test_the_dust_of_a_matrix_exponential_does_no_harm(solve):
    rooms, needs = 14, [1.0, 2.0, 4.0]
    flow = expm(0.02 * (np.eye(rooms, k=1) + np.eye(rooms, k=-1) - 2 * np.eye(rooms)))
    assert 0 < abs(flow[flow != 0]).min() < 1e-25

    def scenario(heat, need):
        boost = cp.Variable(rooms, nonneg=True)
        warm = flow @ (flow @ heat + boost) >= need * np.linspace(1, 2, rooms)
        return boost, cp.sum(heat) + 2.5 * cp.sum(boost), [warm]

    def build(own):
        boost, cost, rules = scenario(heat := cp.Variable(rooms, nonneg=True), needs[own.index])
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{"h": heat}, {"b": boost}])

    heat = cp.Variable(rooms, nonneg=True)
    _, costs, rules = zip(*(scenario(heat, need) for need in needs), strict=True)
    whole = cp.Problem(cp.Minimize(sum(costs) / 3), [rule for own in rules for rule in own])
    assert_proved(solve(rph.Problem(models.fan(3), build)), whole.solve("CLARABEL"))


@solvers(EXACT, HEDGING, BENDERS)
@pytest.mark.parametrize("step", [0.02, 0.5])
def test_far_bounds_on_a_dense_model_leave_its_proof(solve, step):
    cells, losses = 25, [-2.0, 0.0, 1.0]
    flow = expm(step * (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2.1 * np.eye(cells)))

    def scenario(first, loss, far):
        heats, level, rules = [first, cp.Variable(5)], np.full(cells, 10.0), []
        for heat, change in zip(heats, [0.0, loss], strict=True):
            before, level = level, cp.Variable(cells)
            inflow = np.repeat(np.eye(5), 5, axis=0) @ heat + change * np.linspace(0, 1, cells)
            rules += [level == flow @ before + inflow, level >= 10, heat >= 0]
            rules += [level <= far, heat <= far]
        return heats, cp.sum(heats[0]) + 3 * cp.sum(heats[1]), rules

    def build(own):
        heats, cost, rules = scenario(cp.Variable(5), losses[own.index], 1e15)
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), [{"h": h} for h in heats])

    first = cp.Variable(5)
    _, costs, rules = zip(*(scenario(first, loss, 100) for loss in losses), strict=True)
    whole = cp.Problem(cp.Minimize(sum(costs) / 3), [rule for own in rules for rule in own])
    assert_proved(solve(rph.Problem(models.fan(3), build)), whole.solve("CLARABEL"))


def test_a_search_that_overruns_its_limit_leaves_its_incumbent_and_bound(monkeypatch):
    search, is_over = direct.call_highs, threading.Event()

    def overrunning(program, tol, tight, threads, deadline):
        claim = search(program, tol, tight, threads, deadline)
        if program.integer.any():
            assert deadline.so_far is not None
            deadline.so_far = Claim("point", "still running", deadline.so_far.x, bound=0.0)
            is_over.wait(60)
        return claim

    monkeypatch.setattr(direct, "call_highs", overrunning)
    weights = np.random.default_rng(0).integers(10, 60, (3, 25))

    def build(scenario):
        taken, short = cp.Variable(25, boolean=True), cp.Variable(nonneg=True)
        rules = [weights[scenario.index] @ taken + short >= 301]
        model = cp.Problem(cp.Minimize(weights.mean(axis=0) @ taken + 9 * short), rules)
        return rph.Subproblem(model, [{"taken": taken}, {"short": short}])

    try:
        result = rph.ExtensiveSolver(threads=1, max_time=3).run(rph.Problem(models.fan(3), build))
    finally:
        is_over.set()
    taken = result.decision()["taken"]
    least = weights.mean(axis=0) @ taken + 9 * (301 - weights @ taken).clip(min=0).mean()
    assert result.status == "time_limit" and -1 < result.bound <= 0
    assert least - 1e-6 <= result.objective < math.inf
