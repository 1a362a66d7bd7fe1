"""Groups change how a problem is solved, and nothing of what the answer means."""

import cvxpy as cp
import models
import numpy as np
import pytest
import slow
from checks import assert_non_anticipative, assert_proved, assert_true_policy
from random_problems import KINDS, random_problem, random_tree

import rph
from rph._tree.partition import group_labels, partition

SOLVERS = [rph.PHSolver, rph.RandomizedSolver, rph.ParallelSolver, rph.AsyncSolver]


def subproblems(result):
    return result.solves // result.passes


def count_groups(problem, **options):
    return rph.PHSolver(max_passes=1, threads=1, **options).run(problem).solves


OPTIMA = {}


class Factory:
    """Two products, made in either of two shifts and stored, on an uneven and shuffled tree.

    Only the stock links the stages. The shifts tie at one price, and `pos` and the norm bring
    unlisted variables and cones.
    """

    def __init__(self, cones=False, probabilities=None):
        rng = np.random.default_rng(0)
        paths = [(0, a, b, c) for a in range(4) for b in range(1 + a) for c in range(2 + b)]
        paths = rng.permutation(paths)
        weights = rng.uniform(1, 3, len(paths)) if probabilities is None else probabilities
        self.tree = rph.ScenarioTree.from_paths(paths, weights / weights.sum())
        self.nodes, self.cones = self.tree._nodes, cones
        self.demand = rng.uniform(20, 90, (self.nodes.max() + 1, 2))

    @staticmethod
    def variables():
        return {name: cp.Variable(2, nonneg=True) for name in ("day", "night", "bought", "stock")}

    def model(self, stages, scenario):
        cost, rules, before = 0, [], 0
        for own, node in zip(stages, self.nodes[scenario], strict=True):
            made = own["day"] + own["night"]
            rules.append(own["stock"] == before + made + own["bought"] - self.demand[node])
            rules.append(cp.norm(made, 2 if self.cones else 1) <= (80 if self.cones else 115))
            cost += np.array([3, 4]) @ made + 11 * cp.sum(own["bought"])
            cost, before = (
                cost + cp.sum(0.2 * own["stock"] + cp.pos(own["stock"] - 15)),
                own["stock"],
            )
        return cost, rules

    def problem(self):
        def build(scenario):
            stages = [self.variables() for _ in range(4)]
            cost, rules = self.model(stages, scenario.index)
            return rph.Subproblem(cp.Problem(cp.Minimize(cost), rules), stages)

        return rph.Problem(self.tree, build)

    def optimum(self, level=0.0):
        """Of half the mean and half the CVaR, by an extensive form in CVXPY."""
        key = self.cones, self.tree.probabilities.tobytes(), level
        return OPTIMA.get(key) or OPTIMA.setdefault(key, self._solved(level))

    def _solved(self, level):
        at = [self.variables() for _ in self.demand]
        parts = [self.model([at[node] for node in path], s) for s, path in enumerate(self.nodes)]
        costs, p = cp.hstack([cost for cost, _ in parts]), self.tree.probabilities
        threshold, excess = cp.Variable(bounds=[0, 1e4]), cp.Variable(len(p), nonneg=True)
        risk = threshold + p @ excess / (1 - level)
        rules = [rule for _, own in parts for rule in own] + [costs <= threshold + excess]
        whole = cp.Problem(cp.Minimize((p @ costs + risk) / 2), rules)
        return whole.solve("CLARABEL" if self.cones else "HIGHS")

    def check(self, result):
        """Each scenario's decisions are feasible, and cost what the result says."""
        assert_non_anticipative(result)
        for scenario, claimed in enumerate(result.scenario_costs):
            stages = [result.decision(stage, scenario=scenario) for stage in range(4)]
            stages = [{name: cp.Constant(value) for name, value in own.items()} for own in stages]
            cost, rules = self.model(stages, scenario)
            assert cost.value == pytest.approx(claimed, rel=1e-5)
            assert max(np.max(rule.violation()) for rule in rules) < 1e-5


@pytest.mark.parametrize("seed", range(20))
def test_any_number_of_groups_forms_a_tree(seed):
    rng = np.random.default_rng(seed)
    nodes = random_tree(rng, 40)._nodes
    for count in range(1, len(nodes) + 1):
        groups = partition(nodes, rng.normal(size=(len(nodes), 2)), count)
        assert len(groups) == count
        assert sorted(np.concatenate(groups)) == list(range(len(nodes)))
        labels = group_labels(nodes, groups)
        for a in range(count):
            for b in range(a):
                shared = np.intersect1d(nodes[groups[a]], nodes[groups[b]])
                assert shared.tolist() == labels[a][labels[a] == labels[b]].tolist()


def test_groups_resemble_each_other():
    data = np.random.default_rng(0).normal(size=(1000, 2))
    groups = partition(models.fan(1000)._nodes, data, 10)
    means = np.array([data[group].mean(axis=0) for group in groups])
    # Random groups of 100 would have a deviation of 0.1.
    assert means.std(axis=0).max() < 0.05


@pytest.mark.parametrize("cones", [False, True])
@pytest.mark.parametrize("groups", slow.sweep(["auto", 3, None, 1, 10, 29], quick=3))
def test_the_answer_is_the_scenarios(groups, cones):
    factory = Factory(cones)
    problem, optimum = factory.problem(), factory.optimum()
    for solver in SOLVERS:
        result = solver(groups=groups, seed=0).run(problem)
        assert_proved(result, optimum)
        assert result.x.shape == (30, 32)
        assert result.objective == pytest.approx(factory.tree.probabilities @ result.scenario_costs)
    factory.check(result)


@pytest.mark.parametrize("cones", [False, True])
def test_risk_is_measured_over_the_scenarios(cones):
    factory = Factory(cones)
    result = rph.AsyncSolver(groups=9, seed=0).run(factory.problem().with_risk(rph.CVaR(0.8, 0.5)))
    assert_proved(result, factory.optimum(0.8))
    factory.check(result)
    assert np.isclose(result.scenario_costs, result.value_at_risk).any()


@pytest.mark.parametrize("oracle", ["auto", "clarabel"])
@pytest.mark.parametrize("groups", [2, 8])
def test_tiny_probabilities_beside_large_ones_prove_no_false_bound(groups, oracle):
    factory = Factory(True, np.where(np.arange(30) % 3, 1e-12, 1.0))
    result = rph.PHSolver(groups=groups, oracle=oracle).run(factory.problem())
    assert_proved(result, factory.optimum())
    factory.check(result)


@pytest.mark.parametrize("seed", slow.sweep(range(8), quick=3))
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems(kind, seed):
    problem, optimum = random_problem(kind, seed, most=50)
    result = rph.AsyncSolver(groups=2 + 2 * seed, seed=seed).run(problem)
    assert_proved(result, optimum)
    assert_non_anticipative(result)
    if kind == "no complete recourse":
        assert_true_policy(problem, result)


def test_scenarios_of_different_structure():
    needs = np.arange(1.0, 21)

    def build(scenario):
        x, need = cp.Variable(nonneg=True), needs[scenario.index]
        miss = cp.abs(x - need) if scenario.index % 2 else cp.norm(cp.hstack([x - need, 0]))
        return rph.Subproblem(cp.Problem(cp.Minimize(miss)), [{"x": x}, {}])

    result = rph.PHSolver(groups=6).run(rph.Problem(models.fan(20), build))
    assert_proved(result, 5)
    assert result.scenario_costs == pytest.approx(abs(result.x[:, 0] - needs), abs=1e-5)


def test_unlikely_scenarios_get_their_best_recourse():
    demand, p = np.linspace(40, 90, 20), np.r_[0, 1e-12, np.ones(18)]
    result = rph.PHSolver(groups=4).run(models.newsvendor(demand=demand, p=p / p.sum()))
    assert result.status == "optimal"
    assert result.x[:2, 1] == pytest.approx(demand[:2])


def test_integer_variables():
    needs = np.arange(12) + 0.5

    def build(scenario):
        trucks, hired = cp.Variable(integer=True), cp.Variable(integer=True)
        rules = [trucks + hired >= needs[scenario.index], trucks >= 0, hired >= 0]
        model = cp.Problem(cp.Minimize(2 * trucks + 5 * hired), rules)
        return rph.Subproblem(model, [{"trucks": trucks}, {"hired": hired}])

    optimum = min(2 * n + 5 * np.maximum(np.ceil(needs) - n, 0).mean() for n in range(13))
    result = rph.AsyncSolver(groups=4).run(rph.Problem(models.fan(12), build))
    assert_proved(result, optimum)
    assert (result.x.sum(axis=1) >= needs).all()


@pytest.mark.parametrize("scenarios", [3, 8, 9, 200])
def test_there_are_at_least_eight_unless_asked(scenarios):
    problem = models.newsvendor(demand=np.linspace(40, 90, scenarios), p=None)
    assert min(scenarios, 8) <= count_groups(problem) <= min(scenarios, 20)
    assert count_groups(problem, groups=2) == 2
    assert count_groups(problem, groups=1000) == count_groups(problem, groups=None) == scenarios


def test_the_papers_options_turn_automatic_groups_off():
    problem = models.newsvendor(demand=np.linspace(40, 90, 30), p=None)
    assert count_groups(problem, mu=1.0) == 30
    assert count_groups(problem, mu=1.0, groups=5) == 5
    weights = np.arange(1.0, 31)
    assert rph.RandomizedSolver(sampling=weights, max_passes=1).run(problem).solves == 30
    result = rph.RandomizedSolver(sampling=weights, groups=5, seed=0).run(problem)
    assert result.status == "optimal" and result.solves == 5 * result.passes
    with pytest.raises(rph.ModelError, match="29 sampling weights for 30"):
        rph.RandomizedSolver(sampling=weights[1:], groups=5).run(problem)


@pytest.mark.parametrize("groups", [None, 4])
def test_solve_passes_the_option_on(groups):
    problem = models.newsvendor(demand=np.linspace(40, 90, 30), p=None)
    result = rph.solve(problem, groups=groups, max_passes=1)
    assert (result.method, result.solves) == ("async", groups or 30)


@pytest.mark.parametrize("groups", [0, -1, 2.5, True, "many", [[0, 1], [2]]])
def test_bad_values_are_refused(groups):
    with pytest.raises(rph.ModelError, match="groups"):
        rph.AsyncSolver(groups=groups)


def test_a_users_oracle_cannot_be_grouped():
    problem = rph.Problem.from_oracle(models.fan(20), [1, 0], lambda s, c, w: (c, 0.0))
    with pytest.raises(rph.ModelError, match="cannot be joined since the problem has its own"):
        rph.PHSolver(groups=4).run(problem)


def test_an_infeasible_scenario_is_named():
    needs = np.where(np.arange(40) == 27, 11.0, 3.0)
    result = rph.PHSolver(groups=8).run(models.covering(needs))
    assert result.status == "infeasible" and "scenario 27 is infeasible" in result.message


def test_an_unbounded_scenario_is_named():
    prices = np.where(np.arange(40) == 13, -1.0, 1.0)
    problem = models.two_stage(prices, lambda x, y, d: (cp.Minimize(x + d * y),), nonneg=True)
    result = rph.PHSolver(groups=8).run(problem)
    assert result.status == "unbounded" and "scenario 13 is unbounded" in result.message


@pytest.mark.filterwarnings("ignore::rph.ModelWarning")
@pytest.mark.parametrize("groups", [2, 8])
def test_scenarios_that_conflict_within_a_group_are_not_blamed(groups):
    problem = models.two_stage(np.arange(16.0), lambda x, y, d: (cp.Minimize(y), x == d, y >= 0))
    result = rph.PHSolver(groups=groups).run(problem)
    assert result.status == "infeasible" and "conflict" in result.message


@pytest.mark.parametrize("risk", [None, rph.CVaR(0.8, 0.5)])
@pytest.mark.parametrize("first", slow.sweep([5, None, "auto"], quick=1))
@pytest.mark.parametrize("second", [None, 12, "auto"])
def test_a_checkpoint_goes_on_under_any_groups(tmp_path, first, second, risk):
    factory, path = Factory(), tmp_path / "run.rph"
    problem = factory.problem().with_risk(risk) if risk else factory.problem()
    early = rph.PHSolver(groups=first, checkpoint=path, max_passes=3, tol=1e-6).run(problem)
    factory.check(rph.Result.load(path))
    idle = rph.PHSolver(groups=second, start=early, max_passes=0).run(problem)
    assert idle.objective == early.objective and np.array_equal(idle.x, early.x)
    result = rph.PHSolver(groups=second, checkpoint=path, tol=1e-6).run(problem)
    assert_proved(result, factory.optimum(0.8 if risk else 0), 1e-6)
    assert result.history[0].incumbent <= early.history[-1].incumbent
    assert subproblems(result) == (subproblems(early) if second == "auto" else second or 30)
    factory.check(result)
