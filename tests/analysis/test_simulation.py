import cvxpy as cp
import models
import numpy as np
import pytest
import reservoirs
import slow
from optional import require
from reservoirs import UNEVEN, dams, inflows
from scipy import stats

import rph

Tree = rph.ScenarioTree
RISK = rph.CVaR(level=0.72, weight=0.6)


def unseen(count, seed=5):
    return inflows(Tree.from_branching([count, 1, 1]), seed)


def paths_of(data, **options):
    return reservoirs.problem(Tree.from_branching([len(data), 1, 1]), data, **options)


def on(tree):
    return reservoirs.problem(tree, tree.values)


def solved(problem):
    return problem, rph.solve(problem, tol=1e-8)


def outlook(tree, path, stage, taken, risk, threshold, **options):
    """In CVXPY alone, the best value of a path's view of the future with these decisions taken.
    Every node of the tree's stage must have the same future."""
    view = np.flatnonzero(tree._nodes[:, stage] == tree._nodes[0, stage])
    copies = [dams(np.r_[path[: stage + 1], tree.values[s, stage + 1 :]], **options) for s in view]
    rules = [rule for copy in copies for rule in copy[1]]
    for s, copy in zip(view, copies, strict=True):
        for t, own in enumerate(copy[2]):
            first = copies[np.argmax(tree._nodes[view, t] == tree._nodes[s, t])][2][t]
            if own is not first:
                rules += [own[name] == first[name] for name in own]
            elif t < len(taken):
                rules += [cp.abs(own[name] - taken[t][name]) <= 1e-6 for name in own]
    costs = cp.hstack([copy[0] for copy in copies])
    total = cp.mean(costs)
    if risk and stage < 3:
        tail = threshold + cp.mean(cp.pos(costs - threshold)) / (1 - risk.level)
        total = (1 - risk.weight) * total + risk.weight * tail
    return cp.Problem(cp.Minimize(total), rules).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    ("kind", "risk"), [("linear", None), ("quadratic", None), ("linear", RISK)]
)
def test_each_decision_is_optimal_for_what_is_known_by_then(kind, risk):
    draws = np.random.default_rng(1).uniform(8, 38, (3, 3, 2))
    tree = Tree.from_outcomes([[[17.0, 11.0]], draws[0], draws[1, :2], draws[2, :2]])
    problem, data = reservoirs.problem(tree, tree.values, kind=kind), unseen(3)
    problem, result = solved(problem.with_risk(risk) if risk else problem)
    tried = rph.simulate(problem, result, paths_of(data, kind=kind))
    for path, cost in enumerate(tried.scenario_costs):
        taken = [tried.decision(stage, path) for stage in range(4)]
        for stage in range(1, 4):
            best, own = (
                outlook(tree, data[path], stage, taken[:end], risk, result.value_at_risk, kind=kind)
                for end in (stage, stage + 1)
            )
            assert own == pytest.approx(best, rel=1e-6)
        assert cost == pytest.approx(own, rel=1e-6)


@pytest.mark.parametrize("solver", [rph.ExtensiveSolver, rph.BendersSolver, rph.AsyncSolver])
@pytest.mark.parametrize("maximize", [False, True])
def test_the_trees_own_paths_give_back_the_result(solver, maximize):
    problem = reservoirs.problem(maximize=maximize)
    result = solver().run(problem)
    same = rph.simulate(problem, result, problem)
    assert same.objective == pytest.approx(result.objective, rel=1e-12)
    assert np.array_equal(same.x, result.x) and same.feasible.all()


@pytest.mark.parametrize("kind", ["linear", "quadratic", "conic", "integer"])
@pytest.mark.parametrize("ways", [("parameters",) * 2, ("build",) * 2, ("build", "parameters")])
def test_paths_next_to_the_trees_own_are_solved_to_the_same_costs(kind, ways):
    problem, result = solved(reservoirs.problem(kind=kind, way=ways[0]))
    data = inflows(UNEVEN)
    data[:, 1:] += 1e-6
    near = rph.simulate(problem, result, paths_of(data, kind=kind, way=ways[1]), tol=1e-8)
    assert near.scenario_costs == pytest.approx(result.scenario_costs, rel=1e-4)


@pytest.mark.parametrize("branching", [[3, 2, 2], [4, 1, 1], [1, 1, 1], [2, 1, 3]])
@pytest.mark.parametrize("stage", [1, 2, 3])
@pytest.mark.parametrize("count", slow.sweep([9, 1], quick=1))
def test_later_data_never_change_an_earlier_decision(branching, stage, count):
    problem, result = solved(on(Tree.from_paths(inflows(Tree.from_branching(branching)))))
    data, changed = unseen(count), unseen(count)
    changed[:, stage:] = unseen(count, seed=6)[:, stage:]
    one, other = (
        rph.simulate(problem, result, on(Tree.from_paths(own))) for own in (data, changed)
    )
    earlier = result._layout.widths[:stage].sum()
    assert np.array_equal(one.x[:, :earlier], other.x[:, :earlier])
    assert (one.x[:, earlier:] != other.x[:, earlier:]).any(axis=1).all()
    assert one.feasible.all() and other.feasible.all()


def stall(demands, prices=None, listed=True):
    order, sold = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    wanted, cost = cp.Parameter(), cp.Parameter()
    model = cp.Problem(cp.Maximize(5 * sold - cost * order), [sold <= order, sold <= wanted])
    own = rph.Subproblem(model, [{"order": order}, {"sold": sold} if listed else {}])
    values = {wanted: demands, cost: prices or [2] * len(demands)}
    return rph.Problem.from_parameters(models.fan(len(demands)), own, values)


@pytest.mark.parametrize("listed", [True, False])
def test_a_plan_for_the_mean_sees_no_path_in_advance(listed):
    plan = solved(stall([60], listed=listed))
    tried = rph.simulate(*plan, stall([10, 200], [9, 1], listed))
    assert tried.x[:, 0] == pytest.approx(60)
    assert tried.scenario_costs == pytest.approx([50 - 9 * 60, 300 - 60])
    # One price for all paths may be today's, or one that comes as a surprise.
    with pytest.raises(rph.ModelError, match="reveal the cost of 'order' of stage 0"):
        rph.simulate(*plan, stall([10, 200], [9, 9], listed))


@pytest.mark.parametrize("weight", [1, 0.4])
def test_the_risk_measure_is_reported_beside_the_mean(weight):
    problem = stall([40, 60, 90])
    assert rph.simulate(*solved(problem), stall([10, 50])).risk is None
    problem = problem.with_risk(rph.CVaR(level=0.7, weight=weight))
    tried = rph.simulate(problem, rph.evaluate(problem, {"order": 50}), stall([10, 30, 50, 70]))
    # The profits are -50, 50, 150 and 150.
    assert tried.objective == pytest.approx(75)
    assert tried.risk == pytest.approx(weight * (-50 * 0.25 + 50 * 0.05) / 0.3 + (1 - weight) * 75)
    assert f"CVaR(level=0.7, weight={weight:.1f}) is {tried.risk:.8g}" in str(tried)


def test_the_mean_and_its_interval():
    demands = np.random.default_rng(0).uniform(0, 100, 400)
    tried = rph.simulate(*solved(stall([40, 60, 90])), stall(demands), threads=2)
    profits = 5 * np.minimum(demands, 60) - 120
    low, high = stats.t.interval(0.95, 399, profits.mean(), stats.sem(profits))
    assert (tried.objective, tried.error) == pytest.approx((profits.mean(), (high - low) / 2))
    assert f"{tried.objective:.8g} ±" in str(tried)


def test_paths_that_share_their_first_draw_count_as_one():
    problem, result = solved(reservoirs.problem())
    sampled = rph.read_smps("examples/smps/pellets", sample=36)
    for tried in (
        rph.simulate(problem, result, reservoirs.problem(Tree.from_branching([6, 3, 2]))),
        rph.simulate(*solved(rph.read_smps("examples/smps/pellets")), sampled),
    ):
        means = tried.scenario_costs.reshape(6, 6).mean(axis=1)
        assert tried.error == pytest.approx(stats.t.ppf(0.975, 5) * stats.sem(means))


def test_the_nearest_node_gives_the_view_of_the_future():
    # A high first price announces a high second one, so that it pays to buy ahead.
    def buyer(prices):
        price, bought = cp.Parameter(3), cp.Variable(3, nonneg=True)
        model = cp.Problem(cp.Minimize(price @ bought), [bought[1] + bought[2] == 1])
        own = rph.Subproblem(model, [{"bought": bought[t]} for t in range(3)])
        return rph.Problem.from_parameters(Tree.from_paths(prices), own, {price: prices})

    problem = buyer([[1, 10, 4], [1, 10, 6], [1, 20, 28], [1, 20, 32]])
    tried = rph.simulate(*solved(problem), buyer([[1, 14, 99], [1, 16, 1]]))
    assert tried.scenario_costs == pytest.approx([99, 16])


def test_a_forecast_that_is_only_in_the_trees_values_picks_the_node():
    def shop(values):
        tree, wanted = Tree.from_paths(values), cp.Parameter()
        order, sold = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        model = cp.Problem(cp.Maximize(5 * sold - 2 * order), [sold <= order, sold <= wanted])
        own = rph.Subproblem(model, [{}, {"order": order}, {"sold": sold}])
        return rph.Problem.from_parameters(tree, own, {wanted: tree.values[:, 2]})

    problem, result = solved(shop([[0, -1, 10], [0, -1, 20], [0, 1, 70], [0, 1, 80]]))
    tried = rph.simulate(problem, result, shop([[0, 0.8, 5], [0, -0.7, 500]]))
    assert tried.x[:, 0] == pytest.approx([80, 20])
    assert rph.simulate(problem, result, problem).objective == pytest.approx(result.objective)


def tank(uses):
    """Filling is cheapest early, at most 5 a stage, and never in the last."""
    use, level, fill = cp.Parameter(3), cp.Variable(3, nonneg=True), cp.Variable(3, bounds=[0, 5])
    rules = [level == cp.hstack([0, level[:-1]]) + fill - use, fill[2] == 0]
    model = cp.Problem(cp.Minimize(np.array([2, 1, 1]) @ fill), rules)
    own = rph.Subproblem(model, [{"level": level[t], "fill": fill[t]} for t in range(3)])
    return rph.Problem.from_parameters(Tree.from_paths(uses), own, {use: uses})


def test_an_infeasible_path_is_reported_and_not_dropped():
    problem, result = solved(tank([[0, 1, 2], [0, 1, 4], [0, 3, 2], [0, 3, 4]]))
    tried = rph.simulate(problem, result, tank([[0, 2, 3], [0, 9, 0], [0, 2, 5], [0, 6, 1]]))
    # The last path cannot meet the tree's worst future, but its own is milder.
    assert tried.feasible.tolist() == [True, False, False, True]
    assert tried.scenario_costs == pytest.approx([8, np.inf, np.inf, 9])
    assert np.isnan(tried.path("level", 1)).tolist() == [False, True, True]
    assert np.isnan(tried.path("level", 2)).tolist() == [False, False, True]
    assert tried.objective == tried.error == np.inf
    assert "2 of 4 paths, first on path 1 at stage 1; on the others" in str(tried)


def test_another_present_is_planned_for_again():
    uses = np.array([[0, 1, 2], [0, 1, 4], [0, 3, 2], [0, 3, 4]])
    tried = rph.simulate(*solved(tank(uses)), tank(uses + np.array([2, 0, 0])))
    assert tried.decision()["fill"] == pytest.approx(4)
    assert tried.objective == pytest.approx(rph.solve(tank(uses + np.array([2, 0, 0]))).objective)


def bets(tree, coins):
    """Each is paid by the next stage's coin, so none can be better than its mean."""
    coin, bet = cp.Parameter(4), cp.Variable(3, bounds=[0, 1])
    model = cp.Problem(cp.Maximize(coin[1:] @ bet))
    own = rph.Subproblem(model, [*({"bet": bet[t]} for t in range(3)), {}])
    return rph.Problem.from_parameters(tree, own, {coin: coins})


@pytest.mark.parametrize("branchings", range(4))
@pytest.mark.parametrize(("count", "has_values"), [(1, False), (40, False), (40, True)])
def test_data_that_follow_a_decision_are_not_seen_by_it(branchings, count, has_values):
    tree = Tree.from_outcomes([[0]] + [[-1.1, 1]] * branchings + [[-0.05]] * (3 - branchings))
    coins = np.c_[np.zeros(count), np.random.default_rng(1).uniform(0.1, 1, (count, 3))]
    fan = Tree.from_paths(coins) if has_values else Tree.from_branching([count, 1, 1])
    plan = solved(bets(tree, tree.values))
    if has_values or branchings == 3:
        assert rph.simulate(*plan, bets(fan, coins)).x == pytest.approx(0)
    else:
        with pytest.raises(rph.ModelError, match="reveal the cost of 'bet'"):
            rph.simulate(*plan, bets(fan, coins))


def running_total(tree, demand):
    """No variable holds the stock, so the model's numbers are sums of demands."""
    given, order = cp.Parameter(4), cp.Variable(3, bounds=[0, 15])
    stocks = [2 + cp.sum(order[: t + 1] - given[1 : t + 2]) for t in range(3)]
    cost = cp.sum(order) + sum(cp.pos(stock) / 2 + 4 * cp.neg(stock) for stock in stocks)
    own = rph.Subproblem(cp.Problem(cp.Minimize(cost)), [*({"order": o} for o in order), {}])
    return rph.Problem.from_parameters(tree, own, {given: demand})


@pytest.mark.parametrize("count", [1, 9])
def test_a_plan_for_the_mean_orders_before_each_demand(count):
    mean, rng = np.array([[0, 7.0, 7, 7]]), np.random.default_rng(2)
    demand = np.c_[np.zeros(count), rng.uniform(3, 11, (count, 3))]
    plan = solved(running_total(Tree.from_paths(mean), mean))
    tried = rph.simulate(*plan, running_total(Tree.from_paths(demand), demand))
    assert tried.decision(0)["order"] == pytest.approx(5)
    if count > 1:
        assert tried.x[:, 1:] == pytest.approx(demand[:, 1:3], abs=1e-5)
    later = np.c_[demand[:, :2], demand[:, 2:] + rng.uniform(0, 2, (count, 2))]
    other = rph.simulate(*plan, running_total(Tree.from_paths(later), later))
    assert np.array_equal(other.x[:, :2], tried.x[:, :2])


def depot(tree, opening=2.0, safety=None, lead=0):
    """The stock is not listed. An order arrives after the `lead` time."""

    def build(scenario):
        count = tree.num_stages - lead
        order, stock = cp.Variable(count, nonneg=True), cp.Variable(count)
        used = 5 if safety else scenario.data[lead:]
        rules = [stock == cp.hstack([opening, stock[:-1]]) + order - used]
        rules.append(stock >= (scenario.data if safety else 0))
        stages = [{"order": order[t]} for t in range(count)] + [{}] * lead
        return rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(order + stock / 2)), rules), stages)

    return rph.Problem(tree, build)


def test_an_unlisted_stock():
    tree, mean = Tree.from_outcomes([[5.0], [3, 11], [4, 11]]), Tree.from_paths([[5.0, 7, 7.5]])
    for opening in 1.0, 4.0:
        tried = rph.simulate(*solved(depot(tree)), depot(tree, opening))
        assert tried.scenario_costs == pytest.approx(tree.values.sum(axis=1) - opening)
    tried = rph.simulate(*solved(depot(mean, safety=True)), depot(tree, safety=True))
    assert tried.scenario_costs == pytest.approx(rph.solve(depot(tree, safety=True)).scenario_costs)
    # Orders for the mean come before the demand, and so fall short of the higher one.
    ahead = rph.simulate(*solved(depot(mean, lead=1)), depot(tree, lead=1))
    assert ahead.x[:, 0] == pytest.approx(5) and ahead.feasible.tolist() == [True] + [False] * 3


def test_demand_that_is_announced_a_stage_ahead():
    def announced(tree, demands):
        def build(scenario):
            order, stock = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
            rule = stock == cp.hstack([0, stock[:-1]]) + order - demands[scenario.index]
            stages = [{}, {"o": order[0]}, {"o": order[1], "s": stock[0]}, {"s": stock[1]}]
            return rph.Subproblem(cp.Problem(cp.Minimize(cp.sum(order + stock)), [rule]), stages)

        return rph.Problem(tree, build)

    tree, demands = Tree.from_branching([2, 2, 1]), np.array([[3, 4], [3, 11], [9, 4], [9, 11.0]])
    problem, result = solved(announced(tree, demands))
    drawn = np.random.default_rng(0).uniform(1, 15, (8, 2))
    stated = Tree.from_paths(np.pad(drawn, [(0, 0), (1, 1)]))
    tried = rph.simulate(problem, result, announced(stated, drawn))
    assert tried.scenario_costs == pytest.approx(drawn.sum(axis=1))
    with pytest.raises(rph.ModelError, match="reveal the constant term of constraint 0"):
        rph.simulate(problem, result, announced(Tree.from_branching([8, 1, 1]), drawn))


@pytest.mark.parametrize("planned", [[1, 2.0, 3], [1, 4.0, 4]])
def test_atoms_that_happen_to_be_equal_in_some_paths(planned):
    def build(scenario):
        size, hired = cp.Variable(bounds=[0, 2]), cp.Variable(2)
        rules = [hired[t] >= cp.pos(scenario.data[t + 1] - size) for t in range(2)]
        stages = [{"size": size}, {"hired": hired[0]}, {"hired": hired[1]}]
        return rph.Subproblem(cp.Problem(cp.Minimize(size + 3 * cp.sum(hired)), rules), stages)

    paths = rph.Problem(Tree.from_paths([[1, 5, 1], [1, 3, 9], [1, 4, 4]]), build)
    tried = rph.simulate(*solved(rph.Problem(Tree.from_paths([planned]), build)), paths)
    assert tried.scenario_costs == pytest.approx([11, 26, 14])


def test_a_fixed_first_stage_can_be_followed():
    problem = stall([40, 60, 90])
    tried = rph.simulate(problem, rph.evaluate(problem, {"order": 50}), stall([45, 70]))
    assert tried.scenario_costs == pytest.approx([125, 150])
    problem = reservoirs.problem()
    result = rph.evaluate(problem, {"gas": 3})
    assert rph.simulate(problem, result, paths_of(unseen(2))).path("gas")[0] == 3


def test_smps_samples_and_a_loaded_result(tmp_path):
    problem = rph.read_smps("examples/smps/pellets")
    rph.solve(problem).save(tmp_path / "plan.rph")
    result = rph.Result.load(tmp_path / "plan.rph")
    tried = rph.simulate(problem, result, rph.read_smps("examples/smps/pellets", sample=400))
    assert set(tried.scenario_costs) <= set(result.scenario_costs)


def test_threads_do_not_change_the_decisions(capsys):
    problem, result = solved(reservoirs.problem())
    paths = paths_of(unseen(300))
    one, two = (rph.simulate(problem, result, paths, threads=n, progress=n > 1) for n in (1, 2))
    assert np.array_equal(one.x, two.x)
    assert "simulating 300 paths: stage 3 of 3, 100%" in capsys.readouterr().err


def test_the_table():
    require("pandas")
    problem, result = solved(reservoirs.problem())
    assert rph.simulate(problem, result, problem).to_frame().equals(result.to_frame())
    tried = rph.simulate(problem, result, paths_of(unseen(5)))
    gas = tried.to_frame().query("variable == 'gas' and stage == 2")
    assert gas.value.tolist() == [tried.path("gas", path)[2] for path in range(5)]


def test_refusals():
    problem, result = solved(reservoirs.problem())
    paths = paths_of(unseen(3))

    def reordered(scenario):
        own = reservoirs.subproblem(unseen(3)[scenario.index])
        return rph.Subproblem(
            cp.Problem(own.model.objective, own.model.constraints[::-1]), own.stages
        )

    for arguments, message in (
        ((problem, paths, result), "result is a Problem"),
        ((problem, result, unseen(3)), "expected an rph.Problem"),
        ((paths, result, problem), "not an answer to this problem"),
        ((problem, result, stall([1, 2])), "2 stages, not 4"),
        ((problem, result, paths_of(unseen(3), maximize=True)), "one maximises"),
        ((problem, result, paths_of(unseen(3), kind="conic")), "constraints differ"),
        ((problem, result, rph.Problem(paths.tree, reordered)), "constraints differ"),
        ((*solved(paths_of(unseen(1))), rph.Problem(paths.tree, reordered)), "they differ in"),
        ((*solved(stall([-1, 2])), stall([1])), "no policy to follow"),
    ):
        with pytest.raises(rph.ModelError, match=message):
            rph.simulate(*arguments)
    with pytest.raises(rph.ModelError, match="no option 'mu'"):
        rph.simulate(problem, result, paths, mu=1)
