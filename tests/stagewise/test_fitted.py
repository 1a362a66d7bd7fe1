"""Markov chains fitted to samples, and policies followed on real paths."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
from optional import require
from stage_models import one_state

import rph
from rph import PolicyGraph


def autoregression(paths, stages, seed):
    rng, values = np.random.default_rng(seed), np.zeros((paths, stages))
    for stage in range(1, stages):
        values[:, stage] = 0.9 * values[:, stage - 1] + rng.normal(0, 5, paths)
    return 50 + values


PRICES, REAL = autoregression(400, 4, seed=0), autoregression(30, 4, seed=1)
CHAIN = PolicyGraph.from_samples(PRICES, 4)
PAIRS = np.stack([PRICES, 1e-4 * autoregression(400, 4, seed=2)], axis=2)
REAL_PAIRS = np.stack([REAL, 1e-4 * autoregression(30, 4, seed=3)], axis=2)


def values_at(graph, stage):
    return np.array([node.data for node in graph if node.stage == stage])


def nearest(graph, samples, real):
    """The states, by distances in each entry's standard deviations."""
    states = np.zeros(real.shape[:2], dtype=int)
    for t in range(1, real.shape[1]):
        gaps = (real[:, t, None] - values_at(graph, t)) / samples[:, t].std(axis=0)
        states[:, t] = (gaps**2).reshape(*gaps.shape[:2], -1).sum(axis=2).argmin(axis=1)
    return states


def storage(graph, prices=lambda node: [node.data], is_constant=False):
    """It buys or sells a unit a stage, for a fee, and holds up to three."""

    def stage(node, before, after):
        price = prices(node)[0] if is_constant else cp.Parameter(name="price")
        outcomes = None if is_constant else {price: prices(node)}
        sold = before - after
        return cp.Maximize(price * sold - 2 * cp.abs(sold)), [cp.abs(sold) <= 1], outcomes

    return one_state(graph, stage, initial=1.0, bounds=[0, 3])


def paying(graph, **tables):
    """Its cost is the sum of its parameters."""

    def stage(node, *_):
        rows = {name: np.array(table(node)) for name, table in tables.items()}
        outcomes = {cp.Parameter(own.shape[1:], name=name): own for name, own in rows.items()}
        return cp.Minimize(sum(map(cp.sum, outcomes))), [], outcomes

    problem = one_state(graph, stage, bounds=[0, 1])
    return problem, rph.solve(problem, seed=0, threads=1)


def visited(simulation):
    return (
        simulation._nodes - simulation._graph._fit.counts.cumsum() + simulation._graph._fit.counts
    )


@pytest.fixture(scope="module")
def trading():
    return (problem := storage(CHAIN)), rph.solve(problem, seed=0, threads=1)


class TestFit:
    def test_it_counts_the_steps(self):
        graph = PolicyGraph.from_samples(
            [[5, 1, 2], [5, 1, 8], [5, 1, 8], [5, 7, 8]], 3, discount=0.5
        )
        nodes = [((0, 0), 5), ((1, 0), 1), ((1, 1), 7), ((2, 0), 2), ((2, 1), 8)]
        assert [(node.name, node.data) for node in graph] == nodes
        assert {type(node.data) for node in graph} == {float}
        problem, policy = paying(graph, price=lambda node: [node.data])
        assert sorted(problem.to_tree().tree.probabilities) == pytest.approx([0.25, 0.25, 0.5])
        assert policy.objective == pytest.approx(5 + 0.5 * 2.5 + 0.25 * 6.5)

    def test_it_keeps_each_stages_mean(self):
        graph, weights = PolicyGraph.from_samples(PAIRS, [9, 2, 3, 5]), [1, 1e4]
        assert [len(values_at(graph, t)) for t in range(4)] == [1, 2, 3, 5]
        policy = paying(graph, p=lambda node: [node.data * weights * 3**node.stage])[1]
        assert policy.objective == pytest.approx(PAIRS.mean(0) @ weights @ 3 ** np.arange(4))

    @pytest.mark.parametrize("units", [[1, 2.0**40], [2.0**600, 2.0**-600]])
    def test_units_do_not_count(self, units):
        one, other = (PolicyGraph.from_samples(PAIRS * own, 5) for own in ([1, 1], units))
        np.testing.assert_allclose(values_at(other, 3) / units, values_at(one, 3))

    def test_rounding_errors_make_no_states(self):
        assert len(PolicyGraph.from_samples([[0.3, 1], [0.1 + 0.2, 2]], 2)) == 3

    def test_nodes_with_arrays(self):
        samples = np.random.default_rng(0).normal(size=(50, 2, 2, 3))
        one, same, other = (PolicyGraph.from_samples(samples, 6, seed=k) for k in (1, 1, 2))
        assert list(one) == list(same) == list(pickle.loads(pickle.dumps(one))) != list(other)
        assert len({*one, *same}) == 12
        data = next(iter(one)).data
        assert data.shape == (2, 3)
        with pytest.raises(ValueError, match="read-only"):
            data *= 2

    @pytest.mark.parametrize(
        ("paths", "states", "words"),
        [
            ([1, 2, 3], 2, "non-empty table"),
            ([[1, 2], [1]], 2, "one shape"),
            ([[1, np.nan]], 2, "paths[0, 1] is missing"),
            ([[1e308], [-1e308]], 2, "the most is 1e+300"),
            ([[1, 2]], 0, "states is 0"),
            ([[1, 2]], 2.5, "states is 2.5"),
            ([[1, 2]], [2], "the first included"),
            ([[1, 2]], [1, None], "states[1] is None"),
            (np.arange(1_100_000).reshape(-1, 11), 10**9, "the number of nodes"),
        ],
    )
    def test_mistakes(self, paths, states, words):
        with pytest.raises(rph.ModelError, match=re.escape(words)):
            PolicyGraph.from_samples(paths, states)


class TestRealPaths:
    def test_it_beats_a_policy_that_assumes_independence(self):
        samples, real = autoregression(5000, 12, seed=4), autoregression(2000, 12, seed=5)
        quantiles = np.quantile(samples, (np.arange(20) + 0.5) / 20, axis=0)
        fitted = storage(PolicyGraph.from_samples(samples, 15))
        independent = storage(PolicyGraph.linear(12), lambda node: quantiles[:, node.stage])
        better, worse = (
            rph.simulate(own, rph.solve(own, seed=0, threads=1), {"price": real}, threads=1)
            for own in (fitted, independent)
        )
        gains = better.scenario_costs - worse.scenario_costs
        assert gains.mean() > 4 * gains.std() / np.sqrt(len(gains))

    @pytest.mark.parametrize("key", ["price", "node"])
    def test_the_real_price_is_paid_under_the_nearest_nodes_cuts(self, trading, key):
        real = np.vstack([REAL, [[51, 0, 1e4, 0]]])
        simulation = rph.simulate(*trading, {key: real})
        for path, states in enumerate(nearest(CHAIN, PRICES, real)):
            level, income = 1.0, 0.0
            for stage, price in enumerate(real[path]):
                after = trading[1].decide((stage, states[stage]), {"x": level}, {"price": price})
                level, income = (
                    after["x"],
                    income + price * (sold := level - after["x"]) - 2 * abs(sold),
                )
            assert simulation.scenario_costs[path] == pytest.approx(income)

    def test_a_step_that_the_chain_never_took(self):
        solved = paying(PolicyGraph.from_samples([[5, 1, 2], [5, 7, 8]], 2), p=lambda n: [n.data])
        names = [[(0, 0), (1, 0), (2, 1)]]
        assert rph.simulate(*solved, {"p": [[5, 0, 1e9]]}).objective == 5 + 1e9
        assert rph.simulate(*solved, {"node": names}).objective == 5 + 1 + 8

    def test_data_as_a_constant(self):
        policy = rph.solve(problem := storage(CHAIN, is_constant=True), seed=0, threads=1)
        by_value, by_state = (
            rph.simulate(problem, policy, {"node": own})
            for own in (REAL, nearest(CHAIN, PRICES, REAL))
        )
        np.testing.assert_array_equal(by_value.scenario_costs, by_state.scenario_costs)

    def test_a_function_of_the_data(self):
        graph = PolicyGraph.from_samples(np.log(PRICES), 4)
        solved = paying(graph, price=lambda node: [np.exp(node.data)] * 2, rain=lambda _: [0, 2])
        with pytest.raises(rph.ModelError, match=re.escape('add paths["node"]')):
            rph.simulate(*solved, {"price": REAL, "rain": REAL})
        given, states = (
            {"node": np.log(REAL), "rain": REAL},
            nearest(graph, np.log(PRICES), np.log(REAL)),
        )
        rounded = sum(np.exp(values_at(graph, t))[states[:, t]] for t in range(4))
        assert rph.simulate(*solved, given).scenario_costs == pytest.approx(rounded + REAL.sum(1))
        both = rph.simulate(*solved, given | {"price": REAL})
        assert both.scenario_costs == pytest.approx(2 * REAL.sum(1))

    def test_noise_around_the_data(self):
        solved = paying(CHAIN, price=lambda node: node.data + np.array([-3, 1, 2]))
        simulation = rph.simulate(*solved, {"price": REAL})
        np.testing.assert_array_equal(visited(simulation), nearest(CHAIN, PRICES, REAL))
        with pytest.raises(rph.ModelError, match="lacks 'price'"):
            rph.simulate(*solved, {"node": REAL})

    def test_an_array_over_several_parameters(self):
        graph = PolicyGraph.from_samples(PAIRS, 6)
        solved = paying(graph, rain=lambda n: [[7, n.data[1]]], price=lambda n: [n.data[0]])
        rain = np.stack([np.full(REAL.shape, 7), REAL_PAIRS[..., 1]], axis=2)
        for given in {"price": REAL, "rain": rain}, {"node": REAL_PAIRS}:
            simulation = rph.simulate(*solved, given)
            np.testing.assert_array_equal(visited(simulation), nearest(graph, PAIRS, REAL_PAIRS))
            assert simulation.scenario_costs == pytest.approx(28 + REAL_PAIRS.sum((1, 2)), rel=1e-9)
        with pytest.raises(rph.ModelError, match=re.escape("node.data[1] itself")):
            rph.simulate(*solved, {"price": REAL})
        with pytest.raises(rph.ModelError, match=re.escape("values of shape (2,)")):
            rph.simulate(*solved, {"price": REAL, "rain": REAL})
        with pytest.raises(rph.ModelError, match=re.escape("real values of shape (30, 4, 2)")):
            rph.simulate(*solved, {"node": REAL})

    def test_two_parameters_with_the_same_data(self):
        solved = paying(CHAIN, buy=lambda node: [node.data], sell=lambda node: [node.data])
        assert rph.simulate(*solved, {"buy": REAL}).scenario_costs == pytest.approx(2 * REAL.sum(1))
        with pytest.raises(rph.ModelError, match="from 'buy' or from 'sell'"):
            rph.simulate(*solved, {"buy": REAL, "sell": REAL - 9})

    def test_whole_numbers(self, trading):
        for states in [[0, 3, 0, 1]], [[0.0, 3.0, 0.0, 1.0]]:
            assert visited(rph.simulate(*trading, {"node": states})).tolist() == states
        assert visited(rph.simulate(*trading, {"node": [[50, 99, 9, 99]]})).tolist() == [
            [0, 3, 0, 3]
        ]
        with pytest.raises(rph.ModelError, match="states are 0 to 0"):
            rph.simulate(*trading, {"node": [[1, 4, 1, 2]]})

    def test_whole_numbers_that_could_be_either(self):
        solved = paying(PolicyGraph.from_samples([[0, 1], [0, 3]], 2), p=lambda n: [n.data])
        with pytest.raises(rph.ModelError, match="Markov states or real values"):
            rph.simulate(*solved, {"node": [[0, 1]]})
        assert rph.simulate(*solved, {"node": np.array([[0, 1]])[..., None]}).objective == 1
        assert rph.simulate(*solved, {"node": [[(0, 0), (1, 1)]]}).objective == 3
        assert rph.simulate(*solved, {"node": [[0, 2]]}).objective == 2

    def test_a_loaded_policy_on_the_problem_made_again(self, trading, tmp_path):
        trading[1].save(tmp_path / "policy.rph")
        again = (
            storage(PolicyGraph.from_samples(PRICES, 4)),
            rph.Policy.load(tmp_path / "policy.rph"),
        )
        before, after = (rph.simulate(*own, {"price": REAL}, stages=3) for own in (trading, again))
        np.testing.assert_array_equal(before.x, after.x)

    def test_frames_are_matched_by_label(self):
        pd = require("pandas")
        columns = pd.MultiIndex.from_product([["jan", "feb", "mar", "apr"], ["price", "rain"]])
        samples, real = (
            pd.DataFrame(own.reshape(-1, 8), columns=columns) for own in (PAIRS, REAL_PAIRS)
        )
        solved = paying(graph := PolicyGraph.from_samples(samples, 6), p=lambda node: [node.data])
        for key in "p", "node":
            simulation = rph.simulate(*solved, {key: real.iloc[:, ::-1]})
            np.testing.assert_array_equal(visited(simulation), nearest(graph, PAIRS, REAL_PAIRS))

    @pytest.mark.parametrize("samples", [PRICES, PAIRS])
    def test_a_policy_for_another_chain_is_refused(self, samples, tmp_path):
        chains = (PolicyGraph.from_samples(samples, count) for count in (4, 3))
        (same, policy), (other, _) = (paying(own, p=lambda node: [node.data]) for own in chains)
        policy.save(tmp_path / "policy.rph")
        loaded = rph.Policy.load(tmp_path / "policy.rph")
        assert rph.simulate(same, loaded, 2).feasible.all()
        with pytest.raises(rph.ModelError, match="same paths, states and seed"):
            rph.simulate(other, loaded, 2)
