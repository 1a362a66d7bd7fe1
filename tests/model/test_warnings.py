"""Valid models that are very probably not what was meant get a warning, and sound ones get none."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
from checks import assert_proved

import rph

pytestmark = pytest.mark.filterwarnings("error::rph.ModelWarning")

TREE = rph.ScenarioTree.from_branching([2, 2])
DEMANDS = np.array([[100, *later] for later in itertools.product([100, 300], repeat=2)], float)
SOLVERS = [rph.ExtensiveSolver().run, rph.AsyncSolver(threads=2).run, rph.solve]


def each_stage(**variables):
    return [{name: variable[t] for name, variable in variables.items()} for t in range(3)]


def air_conditioners(listing, demands=DEMANDS, form="vector", tree=TREE, parameters=False):
    """Birge and Louveaux's production plan, whose optimum is 62,500."""
    count = demands.shape[1]

    def variable(name):
        if form == "scalars":
            return [cp.Variable(nonneg=True, name=f"{name}{t}") for t in range(count)]
        return cp.Variable(count, nonneg=True, name=name, integer=form == "integer")

    def model(demand):
        make, extra, stock = map(variable, ["make", "extra", "stock"])
        rules, cost = [], 0
        for t in range(count):
            supply = (stock[t - 1] if t else 0) + make[t] + extra[t] - demand[t]
            rules += [make[t] <= 200, stock[t] <= supply if form == "waste" else stock[t] == supply]
            cost += 100 * make[t] + 300 * extra[t] + 50 * stock[t]
        problem = cp.Problem(cp.Minimize(cost), rules)
        return rph.Subproblem(problem, listing(make=make, extra=extra, stock=stock))

    if parameters:
        demand = cp.Parameter(count)
        return rph.Problem.from_parameters(tree, model(demand), {demand: demands})
    return rph.Problem(tree, lambda scenario: model(demands[scenario.index]))


def whole_make(make, **others):
    return [stage | {"make": make} for stage in each_stage(**others)]


def only_extra(extra, **_):
    return each_stage(extra=extra)


def all_but_stock(stock, **others):
    return each_stage(**others)


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("parameters", [False, True])
def test_a_vector_listed_whole_in_every_stage(solve, parameters):
    problem = air_conditioners(lambda **all: [all] * 3, parameters=parameters)
    with pytest.warns(rph.ModelWarning) as caught:
        solve(problem)
    assert [str(item.message).split()[0] for item in caught] == ["'make'", "'extra'", "'stock'"]
    assert {item.filename for item in caught} == {__file__}
    with pytest.warns(rph.ModelWarning, match=r"'make' is listed whole.*make\[t\]"):
        result = solve(air_conditioners(whole_make, parameters=parameters))
    assert result.status == "optimal" and result.objective > 62_600


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("form", ["vector", "scalars", "waste", "integer"])
@pytest.mark.parametrize("listing", [only_extra, lambda **_: [{}, {}, {}]])
def test_unlisted_decisions_that_see_the_future(solve, form, listing):
    with pytest.warns(rph.ModelWarning, match="no stage lists .*make.*stock.*list in each stage"):
        result = solve(air_conditioners(listing, form=form))
    assert result.objective < 62_400


def test_a_sample_shows_foresight_in_a_large_tree():
    tree = rph.ScenarioTree.from_branching([3] * 7)
    demands = np.array([[100, *d] for d in itertools.product([100, 200, 300], repeat=7)], float)

    def listing(extra, **_):
        return [{"extra": extra[t]} for t in range(8)]

    problem = air_conditioners(listing, demands, tree=tree, parameters=True)
    with pytest.warns(rph.ModelWarning, match="no stage lists 'make', 'stock'"):
        rph.AsyncSolver(max_passes=1).run(problem.with_risk(rph.CVaR(0.5)))


def storage(listed, hours=4):
    """Prices are the only data, and a stage has several hours and two batteries."""
    rng = np.random.default_rng(0)
    first, second, third = (rng.uniform(10, 90, (n, hours)) for n in (1, 2, 4))
    prices = np.c_[first[[0] * 4], second[[0, 0, 1, 1]], third]

    def build(scenario):
        flow = cp.Variable((2, 3 * hours), bounds=[-1, 1])
        level = cp.Variable((2, 3 * hours + 1), bounds=[0, 6])
        rules = [level[:, 0] == 3, level[:, 1:] == level[:, :-1] + flow, level[:, -1] >= 3]
        model = cp.Problem(cp.Minimize(cp.sum(flow @ prices[scenario.index])), rules)
        return rph.Subproblem(model, [listed(flow, level, t * hours, hours) for t in range(3)])

    return rph.Problem(TREE, build)


def test_slips_in_a_matrix_over_hours():
    with pytest.warns(rph.ModelWarning, match=r"var\d+ \(of shape \(2, 12\), in constraint 1\)"):
        rph.solve(storage(lambda *_: {}))
    with pytest.warns(rph.ModelWarning, match=r"flow\[:, t\]"):
        rph.solve(storage(lambda flow, *_: {"flow": flow}))


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("order", [[0, 2, 1, 3], [0, 3, 1, 2]])
def test_data_in_the_wrong_order_explain_a_conflict(solve, order):
    with pytest.warns(rph.ModelWarning, match="scenarios 0 and 1 share their node at stage 1"):
        result = solve(air_conditioners(each_stage, DEMANDS[order]))
    assert result.status == "infeasible"
    assert "order of the tree's scenarios" in result.message and "slack" not in result.message


@pytest.mark.parametrize(("listing", "form"), [(each_stage, "waste"), (all_but_stock, "vector")])
def test_data_in_the_wrong_order_that_leave_the_model_feasible(listing, form):
    with pytest.warns(rph.ModelWarning, match="stage 1, but that stage's data for 'make'"):
        assert rph.solve(air_conditioners(listing, DEMANDS[[0, 2, 1, 3]], form)).status == "optimal"


def test_data_of_the_first_stage_that_differ():
    with pytest.warns(rph.ModelWarning, match="same data for stage 0"):
        rph.solve(air_conditioners(each_stage, DEMANDS[:, ::-1]))


def history(**variables):
    return [{name: item[: t + 1] for name, item in variables.items()} for t in range(3)]


def last_stage_unlisted(**variables):
    return [*each_stage(**variables)[:2], {}]


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("listing", [each_stage, all_but_stock, history, last_stage_unlisted])
@pytest.mark.parametrize("form", ["vector", "waste"])
def test_sound_listings_get_no_warning(solve, listing, form):
    result = solve(air_conditioners(listing, form=form))
    if (listing, form) != (all_but_stock, "waste"):
        assert_proved(result, 62_500)


def capacities(demand):
    """Three plants, listed again in each of three stages."""
    size, output = cp.Variable(3, nonneg=True), cp.Variable((3, 3), nonneg=True)
    rules = [output[t] <= size for t in range(3)] + [cp.sum(output, axis=1) >= demand]
    cost = [3, 2, 1] @ size + cp.sum(output @ [1, 2, 4])
    return cost, rules, [{"size": size, "output": output[t]} for t in range(3)]


def plan_ahead(demand):
    """All periods are contracted in stage 0, and each settles its own shortfall."""
    contract, short = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    cost = cp.sum(contract) + 1.5 * cp.sum(short)
    return cost, [contract + short >= demand], [{"contract": contract}, {}, {}]


def lost_sales(demand):
    """No equality fixes stock and sales, but selling at once is best."""
    make, stock, sold = (cp.Variable(3, nonneg=True) for _ in range(3))
    rules = [sold <= demand, make <= 150, stock == cp.hstack([0, stock[:-1]]) + make - sold]
    return cp.sum(make + 0.1 * stock - 5 * sold), rules, each_stage(make=make)


def order_then_see(demand):
    """Each order comes before the demand that it serves."""
    order, stock = cp.Variable(2, nonneg=True), cp.Variable(2)
    rules = [stock[0] == order[0] - demand[1], stock[1] == stock[0] + order[1] - demand[2]]
    cost = cp.sum(order + cp.pos(stock) + 4 * cp.neg(stock))
    return cost, rules, [{"order": order[0]}, {"order": order[1]}, {}]


def cover_every_case(demand):
    reserve = cp.Variable(2)
    rules = [reserve[0] >= demand[1], reserve[1] >= demand[2]]
    return cp.sum(reserve), rules, [{"reserve": reserve[0]}, {"reserve": reserve[1]}, {}]


def shipping_at_the_end(demand):
    """Supplies are known in stage 1 and demands in stage 2, when all is made and shipped."""
    size, made, ship = cp.Variable(3), cp.Variable(3), cp.Variable((3, 3), nonneg=True)
    idle, short = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    rules = [made + idle == demand[1] / 2, made <= size, made == cp.sum(ship, axis=1)]
    rules += [cp.sum(ship, axis=0) + short == demand[2] / 3]
    cost = cp.sum(size + 2 * made + 9 * short) + cp.sum(ship @ [1, 2, 3])
    return cost, rules, [{"size": size}, {}, {}]


def peak_charge(demand):
    """The threshold is chosen at the end, and each stage's excess follows from it."""
    shift, threshold, excess = cp.Variable(3), cp.Variable(), cp.Variable(3, nonneg=True)
    rules = [cp.abs(shift) <= 30, cp.cumsum(shift) >= -30, excess >= demand + shift - threshold]
    cost = 2 * threshold + cp.sum(excess) + cp.sum_squares(shift) / 1000
    return cost, rules, each_stage(shift=shift)


def after_a_forecast(demand):
    """Stage 1 brings no number of its own."""
    order, short = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    cost, rules = [1, 1.2] @ order + 5 * short, [cp.sum(order) + short >= sum(demand)]
    return cost, rules, [{"order": order[0]}, {"order": order[1]}, {}]


@pytest.mark.parametrize(
    "model",
    [
        capacities,
        plan_ahead,
        lost_sales,
        order_then_see,
        cover_every_case,
        shipping_at_the_end,
        peak_charge,
        after_a_forecast,
    ],
)
def test_sound_models_get_no_warning(model):
    assert rph.solve(problem_of(model)).status == "optimal"


def problem_of(model, tree=TREE, demands=DEMANDS):
    def build(scenario):
        cost, rules, stages = model(demands[scenario.index])
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), stages)

    return rph.Problem(tree, build)


def test_a_signal_that_shifts_only_probabilities_gets_no_warning():
    def model(demand):
        order, short = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
        stages = [{}, {"order": order[0]}, {"order": order[1]}, {}]
        return cp.sum(order + 3 * short), [order + short >= demand], stages

    tree = rph.ScenarioTree.from_branching([2, 2, 2], np.array([4, 4, 1, 1, 1, 1, 4, 4]) / 20)
    assert rph.solve(problem_of(model, tree, np.tile(DEMANDS[:, 1:], (2, 1)))).status == "optimal"


def one_sale(price):
    sold = cp.Variable(3, nonneg=True, name="sold")
    return -(price + np.array([180, 0, 0])) @ sold, [cp.sum(sold) <= 1], [{}, {}, {}]


def lot_sizes(demand):
    """Foresight is worth nothing once the set-ups may be fractions."""
    make, stock = cp.Variable(3, nonneg=True, name="make"), cp.Variable(3, nonneg=True)
    on = cp.Variable(3, boolean=True)
    rules = [make <= 1000 * on, stock == cp.hstack([0, stock[:-1]]) + make - demand]
    return cp.sum(200 * on + 0.4 * stock + 0.1 * make), rules, each_stage(on=on)


def expansion(demand):
    built, short = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    stages = [stage | {"built": built} for stage in each_stage(short=short)]
    return cp.sum(1.5 * built + 4 * short), [cp.cumsum(built) + short >= demand], stages


@pytest.mark.parametrize(
    ("model", "name"), [(one_sale, "sold"), (lot_sizes, "make"), (expansion, "built")]
)
def test_slips_in_other_forms(model, name):
    with pytest.warns(rph.ModelWarning, match=f"'{name}'"):
        rph.solve(problem_of(model))


def test_independent_paths_on_a_branching_tree():
    paths = np.c_[DEMANDS[:, 0], np.random.default_rng(0).uniform(100, 300, (4, 2))]
    with pytest.warns(rph.ModelWarning, match="share their node at stage 1"):
        rph.solve(air_conditioners(all_but_stock, paths))


def test_hours_within_a_stage_need_no_listing():
    by_flow = rph.solve(storage(lambda flow, _, at, hours: {"flow": flow[:, at : at + hours]}))
    by_level = rph.solve(storage(lambda _, level, at, hours: {"level": level[:, at + hours]}))
    assert by_level.objective == pytest.approx(by_flow.objective)


def test_a_warning_comes_with_each_run_that_has_time_for_the_check():
    problem = air_conditioners(only_extra)
    assert problem._compiled.classify(lambda: False)
    rph.AsyncSolver(max_time=0).run(problem)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert rph.solve(problem).objective == rph.solve(problem).objective
    assert len(caught) == 2
