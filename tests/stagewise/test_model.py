"""Writing a stage-wise problem: graphs, stages, mistakes, and `to_tree`."""

import re

import cvxpy as cp
import numpy as np
import pytest
from optional import require
from stage_models import by_grid, one_state, reservoir

import rph
from rph import PolicyGraph
from rph._graph import cvxpy_compiler as compiler

LINE = PolicyGraph.linear(3)


def test_the_nodes_of_each_kind_of_graph():
    def described(graph):
        return [(node.name, node.stage, node.markov_state) for node in graph]

    assert described(PolicyGraph.cyclic(2, discount=0.5)) == [(0, 0, 0), (1, 1, 0)]
    chain = PolicyGraph.markov([[[0, 1]], [[1, 0, 0], [0, 0.5, 0.5]]])
    assert described(chain) == [((0, 1), 0, 1), ((1, 1), 1, 1), ((1, 2), 1, 2)]
    edges = {("a", "b"): 0.5, (None, "a"): 1, ("b", "a"): 1, ("a", "never"): 0}
    assert described(PolicyGraph.from_edges(edges)) == [("a", 0, 0), ("b", 1, 0)]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: PolicyGraph.linear(0), "stages is 0"),
        (lambda: PolicyGraph.linear(10**9), "at most"),
        (lambda: PolicyGraph.linear(2, discount=5), "discount is 5"),
        (lambda: PolicyGraph.cyclic(2, discount=1), "node 1 is on a cycle without discount"),
        (lambda: PolicyGraph.markov([]), "empty"),
        (lambda: PolicyGraph.markov([np.eye(2)]), "the root alone"),
        (lambda: PolicyGraph.markov([[[0.5, 0.5]], [[1]]]), "each of the 2 states"),
        (lambda: PolicyGraph.markov([[[0.5, 0.4]]]), "row 0 of transitions[0]"),
        (lambda: PolicyGraph.from_edges({("a", "b"): 1}), "no edge leaves the root"),
        (lambda: PolicyGraph.from_edges({(None, "a"): 1, ("A", "b"): 1}), "'A' cannot be reached"),
        (lambda: PolicyGraph.from_edges({(None, "a"): 1, (None, "b"): 1}), "sum to 2"),
        (lambda: PolicyGraph.from_edges({(None, "a"): 0.5, ("a", "a"): 1}), "'a' is on a cycle"),
        (lambda: PolicyGraph.from_edges({(None, "a"): np.nan}), "probability"),
        (lambda: rph.StagewiseProblem(3, print, initial={}), "PolicyGraph"),
    ],
)
def test_a_mistaken_graph(make, words):
    with pytest.raises(rph.ModelError, match=re.escape(words)):
        make()


def mistaken(mistake):
    def build(node):
        x, y, p, q = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter(name="q")
        given = {"model": cp.Problem(cp.Minimize(y), [y >= x + p]), "outcomes": {p: [1, 2]}}
        given |= {"states": {"x": (x, y)}} | (mistake(x, y, p, q) if node.stage == 2 else {})
        return rph.Stage(**given)

    return rph.StagewiseProblem(LINE, build, initial={"x": 0})


def minimising(cost):
    return {"model": cp.Problem(cp.Minimize(cost))}


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda x, y, p, q: {"states": {}}, "the state 'x' is missing"),
        (lambda x, y, p, q: {"states": {"x": (x, y), "z": (x, y)}}, "'z' has no initial value"),
        (lambda x, y, p, q: {"states": {"x": y}}, "must be a pair"),
        (lambda x, y, p, q: {"states": {"x": (x, 2 * y)}}, "cp.Variable or a slice"),
        (lambda x, y, p, q: {"states": {"x": (x, cp.Variable(2))}}, "one shape"),
        (lambda x, y, p, q: {"states": {"x": [cp.Variable(2)] * 2}}, "in the first node"),
        (lambda x, y, p, q: {"outcomes": {p: [1, 2], q: [1, 2, 3]}}, "different lengths"),
        (lambda x, y, p, q: {"outcomes": {p: 3}}, "a row for each outcome"),
        (lambda x, y, p, q: {"outcomes": {p: []}}, "a row for each outcome"),
        (lambda x, y, p, q: {"outcomes": {p: [1, np.nan]}}, "outcome 1: the parameter"),
        (lambda x, y, p, q: {"outcomes": {p: [1, np.inf]}}, "infinite"),
        (lambda x, y, p, q: {"outcomes": {p: [[1, 2]]}}, "shape"),
        (lambda x, y, p, q: {"outcomes": {p: [1], q: [1]}}, "does not use the parameter q"),
        (lambda x, y, p, q: {"outcomes": {"p": [1]}}, "cp.Parameter itself"),
        (lambda x, y, p, q: {"outcomes": None}, "has no value"),
        (lambda x, y, p, q: {"probabilities": [0.5, 0.6]}, "sums to 1.1"),
        (lambda x, y, p, q: {"decisions": {"x": x}}, "both a state and a decision"),
        (lambda x, y, p, q: {"duals": {"cap": y <= 1}}, "not among the model's constraints"),
        (lambda x, y, p, q: minimising(x * y + p), "not by another variable"),
        (lambda x, y, p, q: minimising((1.5 - p) * cp.abs(y)), "must be convex"),
        (lambda x, y, p, q: minimising(p + np.nan * y), "NaN"),
        (lambda x, y, p, q: {"model": cp.Problem(cp.Maximize(p - y))}, "one sense"),
    ],
)
def test_a_mistaken_stage_is_named(mistake, words):
    with pytest.raises(rph.ModelError, match=f"^node 2.*{re.escape(words)}"):
        rph.solve(mistaken(mistake))


@pytest.mark.parametrize(
    ("initial", "words"), [([1, 2], "shape"), (np.nan, "NaN"), ("a", "number")]
)
def test_a_mistaken_initial_state(initial, words):
    with pytest.raises(rph.ModelError, match=words):
        rph.solve(reservoir(initial=initial))


def test_each_kind_of_problem_is_sent_to_its_solver():
    with pytest.raises(rph.ModelError, match="to_tree"):
        rph.AsyncSolver().run(reservoir())
    with pytest.raises(rph.ModelError, match="StagewiseProblem"):
        rph.SDDPSolver().run(reservoir().to_tree())
    with pytest.raises(rph.ModelError, match="StagewiseProblem"):
        rph.ScenarioTree.from_outcomes([[0], *[range(5)] * 11])
    with pytest.raises(rph.ModelError, match="no option 'mu'"):
        rph.solve(reservoir(), mu=1.0)


def test_a_bare_cvar_is_the_total_costs():
    problem = reservoir().with_risk(rph.CVaR(level=0.5))
    with pytest.raises(rph.ModelError, match="Nested"):
        rph.solve(problem)
    total = rph.solve(problem.to_tree(), tol=1e-6).objective
    assert total == pytest.approx(
        rph.solve(reservoir().to_tree().with_risk(problem._risk)).objective, rel=2e-4
    )
    assert total < 0.99 * rph.solve(problem.with_risk(rph.Nested(problem._risk))).bound


def test_stages_that_differ_in_numbers_compile_together(monkeypatch):
    calls, alone = [], compiler.compile_scenario
    monkeypatch.setattr(compiler, "compile_scenario", lambda *a: calls.append(a) or alone(*a))
    reservoir(120)._program()
    assert len(calls) == 2


@pytest.mark.parametrize(
    "term",
    [
        lambda p, q, y: p * q * y,
        lambda p, q, y: y / p + cp.exp(q),
        lambda p, q, y: p * cp.pos(q - y) + cp.abs(y - p),
        lambda p, q, y: cp.pos(p - 2) * y + cp.maximum(y, q),
        lambda p, q, y: (p + 3 * q) * y + p,
    ],
)
def test_any_function_of_the_outcome(term):
    """The outcome is seen first, and y is then best at 1, or at 2 or 3."""
    outcomes = np.array([[1.0, 3], [3, 2], [4, 1]])

    def stage(_, before, after):
        p, q = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        return cp.Minimize(term(p, q, after)), [], {p: outcomes[:, 0], q: outcomes[:, 1]}

    least = [min(term(p, q, cp.Constant(y)).value for y in (1, 2, 3)) for p, q in outcomes]
    policy = rph.solve(one_state(LINE, stage, bounds=[1, 3]), tol=1e-9)
    assert policy.objective == pytest.approx(3 * np.mean(least))


def test_an_outcome_may_be_a_bound_or_the_lack_of_one():
    def stage(_, before, after):
        cap = cp.Parameter()
        sold = cp.Variable(bounds=[0, cap])
        return cp.Maximize(sold), [sold <= after], {cap: [1, np.inf]}

    assert rph.solve(one_state(LINE, stage, bounds=[0, 5])).objective == pytest.approx(9)


def test_build_may_reuse_its_model_and_its_arrays():
    before, after, price, table = cp.Variable(), cp.Variable(1), cp.Parameter(), np.zeros(2)
    noise, floor = cp.Parameter(), np.zeros(1)

    def build(node):
        price.value, table[:], floor[:] = node.stage + 1, [node.stage, 3 * node.stage], node.stage
        extra = cp.Variable(1, bounds=[floor, floor + 1])
        model = cp.Problem(cp.Minimize(price * after[0] + extra[0]), [after == before + noise])
        return rph.Stage(model, {"x": (before, after[0])}, {noise: table})

    for stages in 2, 6:
        problem = rph.StagewiseProblem(PolicyGraph.linear(stages), build, initial={"x": 0})
        value = sum((t + 1) ** 2 * t + t for t in range(stages))
        assert rph.solve(problem).objective == pytest.approx(value)


def test_states_of_any_shape_that_overlap():
    """Two lags of a matrix: the older comes out as the newer went in."""
    weights = np.arange(6.0).reshape(2, 3)

    def build(node):
        lags, noise = cp.Variable((3, 2, 3)), cp.Parameter((2, 3), name="noise")
        model = cp.Problem(cp.Minimize(cp.sum(cp.multiply(weights, lags[0]))), [lags[2] == noise])
        table = [weights * node.stage, weights.T.reshape(2, 3)]
        return rph.Stage(model, {"lags": (lags[:2], lags[1:])}, {noise: table})

    initial = {"lags": [weights + 1, -weights]}
    policy = rph.solve(rph.StagewiseProblem(LINE, build, initial=initial))
    assert policy.objective == pytest.approx(np.sum(weights * (1 + weights.T.reshape(2, 3) / 2)))
    decided = policy.decide(0, initial, {"noise": weights**2})["lags"]
    np.testing.assert_allclose(decided, [-weights, weights**2])
    np.testing.assert_allclose(policy.value(0, initial)[1]["lags"], [weights, weights])


def test_a_problem_without_states():
    def build(node):
        return rph.Stage(cp.Problem(cp.Minimize(cp.Variable(bounds=[node.stage, 9]))), {})

    policy = rph.solve(problem := rph.StagewiseProblem(LINE, build, initial={}))
    assert policy.objective == rph.simulate(problem, policy, 2).objective == pytest.approx(3)
    assert rph.solve(problem.to_tree()).objective == pytest.approx(3)


def test_labelled_tables_are_matched_or_refused():
    pd = require("pandas")

    def stage(_, before, after):
        p = cp.Parameter()
        chances = pd.Series({"wet": 0.9, "dry": 0.1})
        return cp.Minimize(p), [], {p: pd.Series({"dry": 10.0, "wet": 0.0})}, chances

    with pytest.raises(rph.ModelError, match="different orders"):
        rph.solve(one_state(LINE, stage))


def test_columns_are_matched_across_nodes_and_with_later_data(tmp_path):
    pd = require("pandas")
    table = pd.DataFrame({"north": [1.0, 3.0], "south": [10.0, 30.0]})

    def build(node):
        before, after, rain = cp.Variable(2), cp.Variable(2), cp.Parameter(2, name="rain")
        model = cp.Problem(cp.Minimize(after[0]), [after == before + rain])
        return rph.Stage(
            model, {"x": (before, after)}, {rain: table.iloc[:, :: 1 - node.stage % 2 * 2]}
        )

    rph.solve(rph.StagewiseProblem(LINE, build, initial={"x": 0})).save(tmp_path / "policy.rph")
    policy, turned = rph.Policy.load(tmp_path / "policy.rph"), pd.Series({"south": 7, "north": 1})
    assert policy.objective == pytest.approx(2 + 4 + 6)
    assert policy.decide(0, {"x": turned}, {"rain": turned})["x"] == pytest.approx([2, 14])


class TestToTree:
    @pytest.mark.parametrize("solver", [rph.PHSolver, rph.AsyncSolver, rph.BendersSolver])
    def test_other_solvers_take_it(self, solver):
        result = solver().run(tree := reservoir(4).to_tree())
        assert (tree.tree.num_stages, len(tree.tree)) == (5, 81)
        assert result.objective == pytest.approx(by_grid(4)[0][-1], rel=1e-4)
        assert list(result.decision(1)) == ["level", "hydro", "thermal"]

    def test_the_analyses_and_duals_take_it(self):
        tree = reservoir(inflows=[20]).to_tree()
        result = rph.solve(tree)
        assert rph.evpi(tree, result).value == pytest.approx(0, abs=1)
        np.testing.assert_allclose(result.dual("supply"), [50, 100, 100], rtol=1e-3)

    def test_draws(self):
        problem = reservoir(5)
        first, again, other = (problem.to_tree(2, seed=seed) for seed in (1, 1, 2))
        assert len(first.tree) == 3 * 2**4
        assert first._compiled.fingerprint == again._compiled.fingerprint
        assert first._compiled.fingerprint != other._compiled.fingerprint
        assert len(problem.to_tree([4, 1, 2, 1]).tree) == 24

    def test_a_cycle_needs_a_horizon(self):
        problem = reservoir(graph=PolicyGraph.cyclic(3, discount=0.5), inflows=[100], initial=0)
        with pytest.raises(rph.ModelError, match="horizon"):
            problem.to_tree(2)
        assert rph.solve(problem.to_tree([1])).objective == pytest.approx(5000, rel=1e-4)

    def test_a_huge_tree_is_refused(self):
        for branching in None, 2:
            with pytest.raises(rph.ModelError, match=r"rph\.solve"):
                reservoir(120).to_tree(branching)

    def test_cones_and_integers(self):
        def stage(node, before, after):
            step, target = cp.Variable(integer=True), cp.Parameter()
            cost = cp.norm(cp.hstack([after - target, 1]))
            return cp.Minimize(cost), [after == before + step, cp.abs(step) <= 1], {target: [2.0]}

        result = rph.solve(one_state(LINE, stage, initial=-0.5).to_tree())
        assert result.objective == pytest.approx(np.hypot([1.5, 0.5, 0.5], 1).sum(), rel=2e-4)
