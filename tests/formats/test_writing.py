"""Written files, read back by rph and by an extensive form that shares no code with it."""

import gzip
import json
import math

import cvxpy as cp
import numpy as np
import pytest
from random_graphs import RandomGraph
from slow import sweep
from sof_files import optimum
from stage_models import by_grid, one_state, reservoir

import rph
from rph import PolicyGraph


@pytest.fixture
def written(tmp_path):
    """The problem as it is read back, and the file's document."""

    def write(problem):
        rph.write_stochoptformat(problem, path := tmp_path / "out.sof.json")
        document = json.loads(path.read_text(), parse_constant=pytest.fail)
        return rph.read_stochoptformat(path), document

    return write


@pytest.mark.parametrize("seed", sweep(range(200), 8))
def test_random_graphs(seed, written, by_sddp):
    graph = RandomGraph(seed, spread=seed % 3)
    graph.cvar, graph.is_open, graph.is_strict = None, False, False
    assert by_sddp(written(graph.problem())[0]) == pytest.approx(graph.optimum(), rel=2e-7)


def test_names_and_shared_subproblems(written):
    problem, document = written(reservoir(6))
    assert optimum(written(reservoir(3))[1]) == pytest.approx(by_grid(3)[0][-1])
    assert (list(document["nodes"]), len(document["subproblems"])) == (list("012345"), 3)
    assert '"name": "supply"' in json.dumps(document)
    decided = rph.solve(problem, threads=1).decide(5, {"level": 10}, {"inflow": 25})
    assert decided == pytest.approx({"level": 0, "hydro": 35, "thermal": 115})


def test_a_markov_chain(written, by_sddp):
    graph = PolicyGraph.markov([[[0.3, 0.7]], [[0.9, 0.1], [0.2, 0.8]]], discount=0.9)
    original = reservoir(graph=graph, initial=50.0)
    problem, document = written(original)
    assert [by_sddp(problem), by_sddp(original)] == pytest.approx([optimum(document)] * 2)


def test_a_cycle(written):
    def stage(node, before, after):
        return cp.Minimize(after + node.stage), [after >= before]

    problem, _ = written(one_state(PolicyGraph.cyclic(2, discount=0.5), stage, 3.0, [0, 9]))
    assert rph.solve(problem, threads=1).bound == pytest.approx((3 + 2) / (1 - 0.25), rel=1e-4)


TERMS = {
    "squares": lambda y, w: (cp.sum_squares(y - w) + cp.square(y[0] + y[1]), []),
    "random squares": lambda y, w: (w[0] * cp.square(y[0]) + cp.sum_squares(y), []),
    "a random form": lambda y, w: (cp.square(w @ y) + cp.square(y[1]), []),
    "a norm": lambda y, w: (cp.norm(cp.multiply(w, y) - 1), []),
    "an exponential": lambda y, w: (cp.sum(cp.exp(y - w)), []),
    "a power": lambda y, w: (y[0], [cp.PowCone3D(y[0], w[0] + 1, y[1], 0.3)]),
    "an eigenvalue": lambda y, w: (cp.lambda_max(cp.bmat([[y[0], w[0]], [w[0], y[1]]])), []),
    "integers": lambda y, w: (w @ y, [y == 0.7 * cp.Variable(2, integer=True)]),
    "a product of parameters": lambda y, w: (w[0] * w[1] * y[0] + y[1], [y[1] == w[1] ** 2]),
}
TABLE = np.array([[0.0, 1.0], [2.0, 0.5]])


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_other_stages(name, sense, written, by_sddp, by_tree):
    sign = 1 if sense is cp.Minimize else -1

    def model(before, after, w):
        cost, rules = TERMS[name](y := cp.Variable(2, nonneg=True), w)
        return cost + 0.1 * after, [*rules, after == before + cp.sum(y) - 3, after >= 0]

    def stage(node, before, after):
        cost, rules = model(before, after, w := cp.Parameter(2, nonneg=True))
        return sense(sign * cost), rules, {w: TABLE if node.stage else TABLE[1:]}

    first, rules = model(0, kept := cp.Variable(), TABLE[1])
    later = [model(kept, cp.Variable(), row) for row in TABLE]
    whole = cp.Minimize(first + sum(cost for cost, _ in later) / 2)
    whole = cp.Problem(whole, rules + later[0][1] + later[1][1])
    expected = sign * whole.solve(cp.SCIPY if name == "integers" else cp.CLARABEL)
    problem, document = written(one_state(PolicyGraph.linear(2), stage))
    assert [by_sddp(problem, 1e-7), by_tree(problem), optimum(document)] == pytest.approx(
        [expected] * 3, rel=1e-6
    )


def test_a_bound_that_only_some_outcomes_have(written, by_sddp):
    def stage(node, before, after):
        cap, floor = cp.Parameter(name="cap"), cp.Parameter(name="floor")
        sold, bought = cp.Variable(bounds=[0, cap]), cp.Variable(bounds=[1, 9])
        rules = [sold <= 7, bought + after >= floor, after == 0]
        return cp.Maximize(sold - bought), rules, {cap: [2, math.inf], floor: [-math.inf, 3]}

    problem, document = written(one_state(PolicyGraph.linear(2), stage))
    assert [by_sddp(problem), optimum(document)] == pytest.approx([(2 - 1) + (7 - 3)] * 2)


def test_names_that_clash(written, by_sddp):
    def build(node):
        before, after, made = cp.Variable(), cp.Variable(), cp.Variable(2)
        rules = [made >= (cost := cp.Parameter(name="x_in")), after == before + 1]
        model = cp.Problem(cp.Minimize(cp.sum(made) + after), rules)
        decisions = {"x_in": made[0], "x_out": made[1]}
        return rph.Stage(model, {"x": (before, after)}, {cost: [1, 3]}, decisions=decisions)

    graph = PolicyGraph.from_edges({(None, 1): 1, (1, "1"): 1})
    problem, document = written(rph.StagewiseProblem(graph, build, initial={"x": 0}))
    assert [by_sddp(problem), optimum(document)] == pytest.approx([4 + 1 + 4 + 2] * 2)


def test_gzip(tmp_path):
    for name in "a.sof.json", "a.sof.json.gz":
        rph.write_stochoptformat(reservoir(), tmp_path / name)
    assert gzip.decompress((tmp_path / name).read_bytes()) == (tmp_path / name[:-3]).read_bytes()


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (lambda: reservoir().with_risk(rph.Nested(rph.CVaR(0.5))), "cannot hold the risk measure"),
        (lambda: reservoir().to_tree(), "holds an rph.StagewiseProblem"),
    ],
)
def test_a_refusal_leaves_the_earlier_file(problem, cause, tmp_path):
    (path := tmp_path / "out.sof.json").write_text("earlier")
    with pytest.raises(rph.ModelError, match=cause):
        rph.write_stochoptformat(problem(), path)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["earlier"]
