"""A simulation uses a number once it is known to be revealed, and otherwise refuses."""

import cvxpy as cp
import numpy as np
import pytest

import rph

Tree = rph.ScenarioTree
TREES = {
    "mean": [[5], [5], [5], [5]],
    "once": [[5], [4, 5, 6], [5], [5]],
    "twice": [[5], [4, 5, 6], [4, 5, 6], [5]],
    "gap": [[5], [4, 5, 6], [5], [4, 5, 6]],
    "full": [[5], [4, 5, 6], [4, 5, 6], [4, 5, 6]],
}
LAWS = {
    "copy": lambda speeds: speeds[:, 1:],
    "affine": lambda speeds: 2 * speeds[:, 1:] - 1,
    "cube": lambda speeds: speeds[:, 1:] ** 3 / 10,
    "clipped": lambda speeds: speeds[:, 1:].clip(max=5.2),
    # The first bid is settled by the last wind too.
    "spread": lambda speeds: speeds[:, 1:] + [1, 0, 0] * (speeds[:, 3:] - 5),
}


def market(wind):
    """Each bid is made a stage before its wind is known."""
    bid = cp.Variable(4, nonneg=True)
    model = cp.Problem(cp.Minimize(cp.sum(cp.abs(bid[:3] - wind)) + bid[3]))
    return rph.Subproblem(model, [{"bid": bid[t]} for t in range(4)])


def by_parameters(law):
    def make(tree, speeds=None):
        wind, speeds = cp.Parameter(3), tree.values if speeds is None else speeds
        return rph.Problem.from_parameters(tree, market(wind), {wind: law(speeds)})

    return make


def by_build(law):
    return lambda tree: rph.Problem(tree, lambda s: market(law(s.data[None])[0]))


def drawn(count, seed=0):
    return np.c_[np.full(count, 5.0), np.random.default_rng(seed).uniform(3, 7, (count, 3))]


def planned(make, tree):
    problem = make(Tree.from_outcomes(TREES[tree]) if isinstance(tree, str) else tree)
    return problem, rph.ExtensiveSolver().run(problem)


def assert_blind(tried, law, speeds):
    """The winds are independent, so the best bids are the medians, whatever has been seen."""
    best = law(np.full((1, 4), 5.0))
    assert tried.x[:, 1:3] == pytest.approx(np.repeat(best[:, 1:], len(speeds), axis=0))
    costs = abs(law(speeds) - tried.x[:, :3]).sum(axis=1)
    assert tried.scenario_costs == pytest.approx(costs, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*share their node:rph.ModelWarning")
@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("count", [1, 12])
def test_bids_are_blind_or_the_timing_is_asked_for(tree, name, count):
    make, speeds = by_parameters(law := LAWS[name]), drawn(count)
    plan, paths = planned(make, tree), make(Tree.from_paths(speeds))
    is_affine = name in ("affine", "spread") and count > 1
    if tree == "full" or name == "copy" or is_affine:
        assert_blind(rph.simulate(*plan, paths), law, speeds)
    else:
        with pytest.raises(rph.ModelError, match=r"the paths reveal .*'bid'.*timing=make"):
            rph.simulate(*plan, paths)
    assert_blind(rph.simulate(*plan, paths, timing=make), law, speeds)


@pytest.mark.parametrize("tree", ["mean", "twice"])
@pytest.mark.parametrize("count", [1, 7])
def test_a_build_function_of_the_scenarios_data_needs_no_timing(tree, count):
    make, speeds = by_build(law := LAWS["cube"]), drawn(count)
    assert_blind(rph.simulate(*planned(make, tree), make(Tree.from_paths(speeds))), law, speeds)


@pytest.mark.parametrize("tree", ["mean", "once", "twice", "gap"])
@pytest.mark.parametrize("name", ["copy", "spread"])
def test_paths_without_values_need_a_tree_that_shows_the_timing(tree, name):
    make = by_parameters(law := LAWS[name])
    plan, full = planned(make, tree), Tree.from_outcomes(TREES["full"])
    with pytest.raises(rph.ModelError, match="nothing shows"):
        rph.simulate(*plan, make(Tree.from_branching([9, 1, 1]), drawn(9)))
    paths = make(Tree.from_branching([3, 3, 3]), full.values)
    assert_blind(rph.simulate(*plan, paths), law, full.values)


def test_scaled_copies_of_one_path_do_not_announce_their_future():
    make = by_parameters(law := LAWS["affine"])
    speeds = np.c_[np.full(9, 5.0), np.outer(np.linspace(0.7, 1.3, 9), [4, 5, 6])]
    paths = make(Tree.from_paths(speeds))
    assert_blind(rph.simulate(*planned(make, "full"), paths), law, speeds)
    with pytest.raises(rph.ModelError, match="nothing shows"):
        rph.simulate(*planned(make, "mean"), paths)


@pytest.mark.parametrize("seed", range(20))
def test_a_few_paths_that_agree_by_chance(seed):
    rng, make = np.random.default_rng(seed), by_parameters(law := LAWS["cube"])
    speeds = np.c_[np.full(4, 5.0), [4, 4, 6, 6], rng.choice([4, 6], (4, 2))]
    try:
        tried = rph.simulate(*planned(make, "mean"), make(Tree.from_paths(speeds)))
    except rph.ModelError as error:
        assert "nothing shows" in str(error)
    else:
        assert_blind(tried, law, speeds)


def test_a_tree_that_branches_in_another_quantity():
    """Its wind persists, so that it seems to know each wind from the start."""

    def make(tree):
        return by_parameters(LAWS["cube"])(tree, tree.values[:, :, 0])

    values = Tree.from_outcomes(TREES["full"]).values
    winds = np.c_[values[:, 0], np.repeat(values[:, 1:2], 3, axis=1)]
    plan = planned(make, Tree.from_paths(np.dstack([winds, values])))
    paths = make(Tree.from_paths(np.dstack([drawn(9), drawn(9, 1)])))
    with pytest.raises(rph.ModelError, match="nothing shows"):
        rph.simulate(*plan, paths)
    tried = rph.simulate(*plan, paths, timing=make)
    assert np.isin(tried.x[:, 1].round(6), [6.4, 12.5, 21.6]).all()


def test_data_from_outside_the_tree_are_not_timed_by_it():
    make, speeds, gusts = by_parameters(LAWS["cube"]), drawn(9), drawn(9, 1)
    plan, tree = planned(make, "mean"), Tree.from_paths(speeds)

    def mixed(tree):
        return make(tree, tree.values + gusts)

    by_index = rph.Problem(tree, lambda s: market(s.data[:3] * gusts[s.index, 1:]))
    for paths, timing in (mixed(tree), mixed), (by_index, None):
        with pytest.raises(rph.ModelError, match="nothing shows"):
            rph.simulate(*plan, paths, timing=timing)
    for paths, timing in (make(tree), 1), (make(Tree.from_branching([9, 1, 1]), speeds), make):
        with pytest.raises(rph.ModelError, match="timing needs a function and paths with values"):
            rph.simulate(*plan, paths, timing=timing)
    with pytest.raises(rph.ModelError, match="on another tree"):
        rph.simulate(*plan, make(tree), timing=lambda _: plan[0])


def test_a_forecast_does_not_give_away_the_truth_behind_it():
    def make(truth, noise):
        wind, error = cp.Parameter(), cp.Parameter()
        seen, bid, miss = cp.Variable(), cp.Variable(), cp.Variable()
        model = cp.Problem(cp.Minimize(cp.abs(miss)), [seen == wind + error, miss == bid - wind])
        own = rph.Subproblem(model, [{}, {"seen": seen, "bid": bid}, {"miss": miss}])
        tree = Tree.from_branching([len(truth), 1])
        return rph.Problem.from_parameters(tree, own, {wind: truth, error: noise})

    truth, noise = np.random.default_rng(0).integers(-20, 20, (2, 12)).astype(float)
    plan = planned(lambda _: make([0.0], [0.0]), "mean")
    one, other = (rph.simulate(*plan, make(*pair)) for pair in ((truth, noise), (noise, truth)))
    assert one.x[:, :2] == pytest.approx(other.x[:, :2], abs=1e-6)


CORE = """ROWS
 N cost
 L first
 L second
 L third
COLUMNS
 x0 cost 1 first 1
 x1 cost 0.1 second 1
 x2 cost 1 third 1
RHS
 RHS first 1 second 1
 RHS third 1
"""
PRICES = {
    "drawn": "INDEP UNIFORM\n x1 cost -1 {} 1.2",
    "listed": "INDEP\n x1 cost -1 {0} 0.5\n x1 cost 1.2 {0} 0.5",
    "one": "INDEP\n x1 cost -1 {} 1",
    "scenarios": "SCENARIOS\n SC a ROOT 0.5 {0}\n x1 cost -1\n SC b ROOT 0.5 {0}\n x1 cost 1.2",
}


@pytest.mark.parametrize("kind", PRICES)
@pytest.mark.parametrize("period", ["T1", "T2"])
def test_smps_files_give_each_numbers_period(kind, period, tmp_path):
    (core := tmp_path / "bet.cor").write_text(CORE)
    (time := tmp_path / "bet.tim").write_text("x0 first T0\nx1 second T1\nx2 third T2")
    (tmp_path / "mean.sto").write_text("STOCH\nENDATA\n")
    (tmp_path / "paths.sto").write_text(PRICES[kind].format(period))
    mean = rph.read_smps(core, time, tmp_path / "mean.sto")
    paths = rph.read_smps(core, time, tmp_path / "paths.sto", sample=9 if kind == "drawn" else None)
    tried = rph.simulate(mean, rph.solve(mean), paths)
    # A price that comes after the bet cannot move it.
    gain = rph.solve(paths).objective if period == "T1" else 0
    assert tried.objective == pytest.approx(gain, abs=1e-6) and (gain < 0) == (period == "T1")
