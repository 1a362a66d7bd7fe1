"""SDDP and `to_tree` against answers that share no code with rph."""

import math

import cvxpy as cp
import numpy as np
import pytest
from optional import absent
from planning import BRAZIL, stagewise, textbook
from random_graphs import RandomGraph
from slow import sweep
from stage_models import one_state, reservoir

import rph
from rph import PolicyGraph


def assert_proves(policy, optimum, tol):
    assert policy.status == "optimal"
    assert policy.error == 0
    assert (policy.objective, policy.bound) == pytest.approx((optimum, optimum), rel=tol)


@pytest.mark.parametrize("name", stagewise.SHORT)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_short_case_matches_its_extensive_form(name):
    if "brazil" in name and not BRAZIL.is_dir():
        absent(f"the Brazilian data are not in {BRAZIL}")
    problem, is_linear = (case := stagewise.SHORT[name]()).problem(), "squared" not in name
    optimum = textbook.extensive(case, cp.SCIPY if is_linear else cp.CLARABEL)
    assert rph.solve(problem.to_tree(), tol=1e-6).objective == pytest.approx(optimum, rel=2e-6)
    tol = 1e-8 if is_linear else 1e-7
    assert_proves(rph.solve(problem, tol=tol, seed=0), optimum, 2 * tol)


@pytest.mark.parametrize(
    "case",
    [
        lambda: stagewise.network(3, buses=6, blocks=2, outcomes=3),
        lambda: stagewise.network(2, buses=12, blocks=8, outcomes=3),
        lambda: stagewise.pension(4, assets=3, outcomes=3),
        lambda: stagewise.caverns(3, stores=3, outcomes=4),
    ],
    ids=["presolved", "too large for the dense method", "random entries", "random costs"],
)
def test_other_kinds_of_stage(case):
    optimum = textbook.extensive(case(), cp.SCIPY)
    assert_proves(rph.solve(case().problem(), tol=1e-7, seed=0), optimum, 2e-7)


@pytest.mark.parametrize("seed", sweep(range(500), 30))
def test_a_random_graph_in_any_units(seed):
    graph = RandomGraph(seed, spread=seed % 7)
    optimum, problem = graph.optimum(), graph.problem()
    try:
        policy = rph.solve(problem, tol=1e-7, seed=seed, threads=1 + seed % 2)
    except rph.ModelError as error:
        assert graph.is_open and "needs every node bounded" in str(error)
        return
    result = rph.solve(problem.to_tree(), tol=1e-6, threads=1)
    if math.isinf(optimum):
        status = "infeasible" if graph.sign * optimum > 0 else "unbounded"
        assert (policy.status, result.status) == (status, status)
    else:
        assert_proves(policy, optimum, 2e-7)
        assert result.objective == pytest.approx(optimum, rel=2e-6)
        early = rph.solve(problem, max_passes=2, seed=seed)
        assert graph.sign * (early.bound - optimum) <= 1e-9 * abs(optimum)
        assert graph.sign * (optimum - early.objective) <= 1e-9 * abs(optimum)


@pytest.mark.parametrize("passes", sweep([20, 3, 100], 1))
def test_the_intervals_hold_the_policys_value(passes):
    """The exact value comes from following the policy along every branch."""
    problem = (case := stagewise.warehouse(17, products=2, outcomes=2)).problem()
    every = np.array(np.meshgrid([0], *[[0, 1]] * 16)).reshape(17, -1)
    tables = [next(iter(case.stage(t, 0)["outcomes"].values())) for t in range(17)]
    paths = np.stack([table[rows] for table, rows in zip(tables, every, strict=True)], axis=1)
    policy = rph.solve(problem, max_passes=passes, seed=0, threads=1)
    exact = rph.simulate(problem, policy, {"param0": paths}).objective
    assert policy.bound <= exact
    valued = [rph.solve(problem, start=policy, max_passes=0, seed=seed) for seed in range(60)]
    assert all(own.error > 0 for own in valued)
    # Eight misses of a 95% interval have a chance of 1%.
    assert sum(abs(own.objective - exact) > own.error for own in valued) < 8
    assert abs(np.mean([own.objective for own in valued]) - exact) < valued[0].error / 4


def test_a_rare_outcome_is_not_missed():
    def stage(node, before, after):
        need, short = cp.Parameter(), cp.Variable(nonneg=True)
        rules = [after <= before + (10 if node.stage == 0 else 0), short >= need - before]
        outcomes = {need: [0, 5]} if node.stage == 3 else {need: [0, 0]}
        return cp.Minimize(after + 1e10 * short + 1), rules, outcomes, [1 - 1e-9, 1e-9]

    policy = rph.solve(one_state(PolicyGraph.linear(4), stage, bounds=[0, 10]), tol=1e-7)
    assert_proves(policy, 4 + 3 * 5, 1e-6)


@pytest.mark.parametrize(("stores", "heaters", "stages"), [(4, 2, 24), (6, 2, 24), (4, 1, 40)])
def test_a_thin_set_of_feasible_states(stores, heaters, stages):
    """Leaky stores share a few heaters, and must end where they began."""
    rng, keep = np.random.default_rng(0), np.linspace(0.8, 0.98, stores)
    gains, prices = rng.uniform(0, 1, (stores, heaters)), rng.uniform(1, 3, (stages, heaters))
    first = gains.sum(axis=1) / 2 / (1 - keep)

    def step(stage, before):
        level, heat = cp.Variable(stores), cp.Variable(heaters)
        rules = [level == cp.multiply(keep, before) + gains @ heat, heat >= 0, heat <= 1]
        rules += [level >= 0.7 * first, level <= 1.3 * first]
        rules += [level == first] * (stage == stages - 1)
        return cp.Problem(cp.Minimize(prices[stage] @ heat), rules), level

    def build(node):
        model, level = step(node.stage, before := cp.Variable(stores))
        return rph.Stage(model, {"level": (before, level)})

    level = first
    whole = sum((own := step(stage, level), level := own[1])[0][0] for stage in range(stages))
    problem = rph.StagewiseProblem(PolicyGraph.linear(stages), build, initial={"level": first})
    assert_proves(rph.solve(problem, seed=0, threads=1), whole.solve(cp.SCIPY), 1e-4)


def test_a_run_of_bad_outcomes_that_meets_a_huge_penalty():
    """Only after five dry stages in a row is anything short, for a chance of 1e-5."""

    def stage(_, before, after):
        rain, short = cp.Parameter(), cp.Variable(nonneg=True)
        rules = [after <= before + rain - 1 + short]
        return cp.Minimize(1 + 1e6 * short), rules, {rain: [0, 5]}, [0.1, 0.9]

    policy = rph.solve(one_state(PolicyGraph.linear(40), stage, 4, [0, 4]), seed=0, threads=1)
    assert policy.bound == pytest.approx(40 + 36 * 10, rel=2e-4)


def test_a_state_that_grows_by_ten_decades():
    def stage(_, before, after):
        return cp.Maximize(1.1 * before - after), [after <= 1.1 * before]

    problem = one_state(PolicyGraph.linear(250), stage, 1, [0, np.inf])
    assert_proves(rph.solve(problem), 1.1**250, 1e-4)


def test_a_walk_deeper_than_a_stack():
    before, after = cp.Variable(), cp.Variable()
    stage = rph.Stage(cp.Problem(cp.Minimize(after), [after == before]), {"x": (before, after)})
    problem = rph.StagewiseProblem(PolicyGraph.linear(30_000), lambda _: stage, initial={"x": 2})
    assert_proves(rph.solve(problem), 60_000, 1e-6)


class TestPublishedCases:
    """The values are those in SDDP.jl's manual."""

    def test_its_first_example(self):
        assert_proves(rph.solve(reservoir()), 8333.333, 1e-4)

    def test_the_financial_plan_of_birge_and_louveaux(self):
        def build(node):
            before, held = cp.Variable(2), cp.Variable(2, nonneg=True)
            growth = np.array([[1.25, 1.14], [1.06, 1.12]])[node.markov_state]
            wealth, cost = growth @ before if node.stage else 55, 0
            if node.stage == 3:
                cost = cp.maximum(80 - wealth, 4 * (80 - wealth))
            model = cp.Problem(cp.Minimize(cost), [cp.sum(held) == wealth])
            return rph.Stage(model, {"held": (before, held)})

        graph = PolicyGraph.markov([[[1]], [[0.5, 0.5]], *[np.full((2, 2), 0.5)] * 2])
        policy = rph.solve(rph.StagewiseProblem(graph, build, initial={"held": 0}))
        assert policy.objective == pytest.approx(1.514, abs=1e-4)

    def test_production_whose_first_cuts_leave_it_unbounded(self):
        def build(node):
            before, made, sold = cp.Variable(2), *(cp.Variable(2, nonneg=True) for _ in range(2))
            demand, cost = (
                cp.Parameter(),
                np.array([0.2, 0.7]) @ made - np.array([2.33, 2.54]) @ sold,
            )
            model = cp.Problem(cp.Minimize(cost), [sold <= before, cp.sum(sold) <= demand])
            return rph.Stage(model, {"x": (before, made)}, {demand: [2, 10] if node.stage else [0]})

        problem = rph.StagewiseProblem(PolicyGraph.linear(3), build, initial={"x": [0, 0]})
        assert_proves(rph.solve(problem), -23.96, 1e-4)

    def test_the_stock_problem(self):
        def stage(node, before, after):
            control, noise = cp.Variable(bounds=[0, 0.5]), cp.Parameter()
            cost = (math.sin(3 * node.stage + 3) - 1) * control
            return (
                cp.Minimize(cost),
                [after == before - control + noise],
                {noise: np.arange(10) / 30},
            )

        policy = rph.solve(one_state(PolicyGraph.linear(5), stage, 0.5, [0, 1]))
        assert policy.status == "optimal"
        assert policy.objective == pytest.approx(-1.471, abs=1e-3)

    def test_a_reservoir_for_ever(self):
        def stage(_, before, after):
            use, seen = cp.Variable(3, nonneg=True), cp.Parameter(2)
            rules = [after == before - use[0] - use[1] + seen[0], use[0] + use[2] == seen[1]]
            return cp.Minimize(10 * use[1] + use[2]), rules, {seen: [[0, 7.5], [5, 5], [10, 2.5]]}

        graph = PolicyGraph.from_edges({(None, "week"): 1, ("week", "week"): 0.9})
        policy = rph.solve(one_state(graph, stage, 10, [5, 15]), seed=0)
        assert (policy.bound, policy.objective) == pytest.approx((119.167, 119.167), abs=0.02)


class TestCycles:
    def check(self, problem, value):
        policy = rph.solve(problem, seed=0, threads=1)
        sign = 1 if not problem._program().maximize else -1
        assert policy.status == "optimal"
        assert -1e-9 <= sign * (value - policy.bound) / abs(value) <= 1e-4
        assert -1e-9 <= sign * (policy.objective - value) / abs(value) <= 1e-4
        return policy

    @pytest.mark.parametrize("discount", [0.5, 0.99])
    def test_seasons_of_constant_cost(self, discount):
        def stage(node, before, after):
            return cp.Minimize(node.stage - 3), [after == before]

        value = (-3 - 2 * discount - discount**2) / (1 - discount**3)
        self.check(one_state(PolicyGraph.cyclic(3, discount=discount), stage), value)

    @pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
    def test_a_state_without_any_bound(self, sense):
        def stage(_, before, after):
            noise = cp.Parameter()
            return sense(after), [after == 0.5 * before + noise], {noise: [-1, 3]}

        policy = self.check(one_state(PolicyGraph.cyclic(1, discount=0.9), stage, 6), 13 / 0.55)
        assert policy.value(0, {"x": 1})[1]["x"] == pytest.approx(0.45 / 0.55)

    def test_selling_a_stock_that_has_no_cap(self):
        """It is sold at the first high price, so a unit is worth v = (3 + 0.9 v) / 2."""

        def stage(_, before, after):
            price = cp.Parameter()
            return cp.Maximize(price * (before - after)), [after <= before], {price: [1, 3]}

        graph = PolicyGraph.cyclic(1, discount=0.9)
        self.check(one_state(graph, stage, 10, [0, np.inf]), 30 / 1.1)

    def test_a_markov_chain_under_nested_risk(self):
        """The worst half is always the dear node."""
        edges = {(a, b): 0.4 for a in "ab" for b in "ab"} | {(None, "a"): 1}

        def stage(node, before, after):
            return cp.Minimize(1 if node.name == "a" else 5), [after == before]

        problem = one_state(PolicyGraph.from_edges(edges), stage)
        self.check(problem, 1 + 3 * 4)
        self.check(problem.with_risk(rph.Nested(rph.CVaR(level=0.5))), 1 + 5 * 4)

    def test_a_steep_discount_and_a_huge_penalty(self):
        """From the fourth stage on, a unit is short."""

        def stage(_, before, after):
            short = cp.Variable(nonneg=True)
            return cp.Minimize(1 + 1e6 * short), [after <= before - 1 + short]

        problem = one_state(PolicyGraph.cyclic(1, discount=0.01), stage, 3, [0, 3])
        self.check(problem, (1 + 1e6 * 0.01**3) / 0.99)

    def test_a_stock_that_must_last_for_ever(self):
        def stage(_, before, after):
            return cp.Minimize(0), [after == before - 1]

        policy = rph.solve(one_state(PolicyGraph.cyclic(2, discount=0.9), stage, 30, [0, 50]))
        assert policy.status == "infeasible"

    @pytest.mark.parametrize("seed", sweep(range(100), 6))
    def test_a_random_cycle_is_consistent_with_its_simulation(self, seed):
        graph = RandomGraph(seed, spread=seed % 4, is_cyclic=True)
        graph.cvar, graph.is_strict = None, False
        policy = rph.solve(problem := graph.problem(), seed=seed, threads=1)
        paths = rph.simulate(problem, policy, 1000, stages=60, seed=seed)
        assert policy.status in ("optimal", "converged")
        assert policy.gap < 1e-3
        assert abs(paths.objective - policy.bound) <= 2.5 * paths.error + 1e-3 * abs(policy.bound)


class TestNoSolution:
    def test_the_cause_of_infeasibility_is_named(self):
        def stage(node, before, after):
            demand, made = cp.Parameter(name="demand"), cp.Variable(name="made")
            rules = [balance := after == before + made - demand, cp.abs(made) <= 2]
            outcomes = {demand: [1, 30, 2] if node.stage == 7 else [1]}
            return cp.Minimize(made), rules, outcomes, None, None, {"balance": balance}

        policy = rph.solve(one_state(PolicyGraph.linear(10), stage, bounds=[0, 100]))
        assert (policy.status, policy.bound, policy.objective) == ("infeasible", math.inf, math.inf)
        for words in (
            "node 7 under outcome 1",
            "demand = 30",
            "'balance'",
            "abs(made)",
            "bounds of x",
        ):
            assert words in policy.message
        with pytest.raises(rph.ModelError, match="left no policy"):
            policy.decide(0, {"x": 0})

    @pytest.mark.parametrize("rule", ["crossed", "incoming"])
    def test_bounds_alone_can_be_the_cause(self, rule):
        def stage(node, before, after):
            late = {"crossed": [after >= 3, after <= 2], "incoming": [before >= 11]}[rule]
            return cp.Minimize(after), late if node.stage == 2 else []

        policy = rph.solve(one_state(PolicyGraph.linear(4), stage, bounds=[0, 10]))
        assert policy.status == "infeasible"
        assert policy.message.startswith("node 2 is infeasible")

    def test_a_profit_across_stages_is_unbounded(self):
        def stage(node, before, after):
            cost = [after, 0, -2 * before][node.stage]
            return cp.Minimize(cost), [after == before] * (node.stage > 0)

        policy = rph.solve(one_state(PolicyGraph.linear(3), stage, bounds=[0, np.inf]))
        assert (policy.status, policy.bound) == ("unbounded", -math.inf)
        assert "node 0" in policy.message

    def test_an_unbounded_node_does_not_hide_an_infeasible_one(self):
        def stage(node, before, after):
            need = cp.Parameter()
            rules = [before >= need * (node.name == "b")]
            return cp.Minimize(cp.Variable() * (node.name == "a")), rules, {need: [0] * 20 + [2]}

        graph = PolicyGraph.from_edges({(None, "s"): 1, ("s", "a"): 0.5, ("s", "b"): 0.5})
        assert rph.solve(one_state(graph, stage, bounds=[0, 1])).status == "infeasible"

    def test_a_far_limit_is_not_taken_for_none(self):
        def stage(node, before, after):
            return cp.Minimize(cp.maximum(-2 * before, before - 3e7) if node.stage else after), []

        assert_proves(
            rph.solve(one_state(PolicyGraph.linear(2), stage, 1, [0, np.inf])), -1e7, 1e-4
        )

    def test_a_late_and_rare_loss_is_not_taken_for_none(self):
        """Each unit earns 1, but under one rare branch those beyond 5 cost much, stages later."""
        edges = {(None, "buy"): 1, ("buy", "safe"): 1 - 1e-6, ("buy", "rare"): 1e-6}

        def stage(node, before, after):
            cost = {"buy": -after, "loss": 1e7 * cp.pos(before - 5)}.get(node.name, 0)
            return cp.Minimize(cost), [after == before] * (node.stage > 0)

        graph = PolicyGraph.from_edges(edges | {("rare", "wait"): 1, ("wait", "loss"): 1})
        assert_proves(rph.solve(one_state(graph, stage, bounds=[0, np.inf])), -5, 1e-4)

    def test_a_long_random_horizon_can_be_unbounded(self):
        def stage(node, before, after):
            demand, bought = cp.Parameter(), cp.Variable()
            cost = (2 + (node.stage == 30)) * bought + 0.01 * cp.abs(after - 5)
            return cp.Minimize(cost), [after == before + bought - demand], {demand: range(9)}

        policy = rph.solve(one_state(PolicyGraph.linear(50), stage, bounds=[0, np.inf]))
        assert policy.status == "unbounded"

    def test_an_unbounded_outcome_that_does_not_count_is_refused(self):
        def stage(_, before, after):
            price = cp.Parameter()
            return cp.Minimize(price * after), [], {price: [1, -1]}

        problem = one_state(PolicyGraph.linear(1), stage, bounds=[0, np.inf])
        with pytest.raises(rph.ModelError, match="outside the measure's tail"):
            rph.solve(problem.with_risk(rph.Nested(rph.CVaR(level=0.5))))

    def test_an_entry_whose_cut_overflows_is_refused(self):
        def stage(node, before, after):
            return cp.Minimize(after), [5e-324 * before - after == 2] * node.stage

        with pytest.raises(rph.ModelError, match="very different sizes"):
            rph.solve(one_state(PolicyGraph.linear(2), stage, bounds=[0, np.inf]))

    def test_a_cycle_without_a_bound_is_refused(self):
        problem = one_state(
            PolicyGraph.cyclic(1, discount=0.5), lambda _, a, b: (cp.Minimize(b), [])
        )
        with pytest.raises(rph.ModelError, match=r"node 0.*no bound"):
            rph.solve(problem)
