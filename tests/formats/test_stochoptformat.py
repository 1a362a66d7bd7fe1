"""Reading StochOptFormat, against extensive forms that share no code with rph."""

import gzip
import json

import numpy as np
import pytest
from sof_files import function, optimum, shop, vector, within

import rph

PRICED = [("price", "buy", 1)]
WITH_Y = function(0, PRICED, stock=0.1, y=1)
Y, BUY, STOCK = function(y=1), function(buy=1), function(stock=1)


LINEAR = {
    "plain": shop(),
    "maximised": shop(function(2, [("buy", "price", -1)], stock=-0.1), sense="max"),
    "repeated terms": shop(function(0, [("price", "buy", 0.4), ("buy", "price", 0.6)], buy=1)),
    "random constants": shop(
        function(1, [*PRICED, ("price", "price", 3), ("price", "demand", 2)], demand=5)
    ),
    "a random entry": shop(
        WITH_Y, within(function(-9, [("y", "price", 2)], stock=1), "GreaterThan", lower=1)
    ),
    "a range": shop(None, within(function(1, buy=1, price=-1), "Interval", lower=0, upper=4.5)),
    "bounds twice": shop(
        None, within("stock", "LessThan", upper=2), within("stock", "LessThan", upper=3)
    ),
    "a bound on the incoming state": shop(None, within("before", "Interval", lower=0.5, upper=2)),
    "a bound on a random variable": shop(None, within("price", "GreaterThan", lower=0)),
    "orthants": shop(
        function(0, PRICED, y=1, z=1),
        within(
            vector(function(y=1, stock=-0.2), function(4, stock=-1)), "Nonnegatives", dimension=2
        ),
        within(vector(function(-5, buy=1)), "Nonpositives", dimension=1),
        within(vector(function(1, z=1, price=-1)), "Zeros", dimension=1),
    ),
    "a box": shop(
        None,
        within(
            {"type": "VectorOfVariables", "variables": ["buy", "stock"]},
            "HyperRectangle",
            lower=[1, 0],
            upper=[5, 3],
        ),
    ),
}
OTHERS = {
    "squares": shop(
        function(0, [*PRICED, ("buy", "buy", 1), ("stock", "stock", 2), ("buy", "stock", 0.5)])
    ),
    "concave squares": shop(function(0, [("buy", "buy", -1), ("buy", "price", -1)]), sense="max"),
    "a quadratic constraint": shop(
        WITH_Y,
        within(
            function(
                3, [("buy", "buy", 2), ("buy", "demand", -2), ("demand", "demand", 2)], y=-1, buy=1
            ),
            "LessThan",
            upper=4,
        ),
    ),
    "a concave constraint": shop(
        WITH_Y,
        within(
            function(
                0, [("buy", "buy", -1), ("stock", "buy", 0.5), ("stock", "stock", -1)], y=1, price=1
            ),
            "GreaterThan",
            lower=-2,
        ),
    ),
    "second order": shop(
        WITH_Y,
        within(
            vector(Y, function(buy=1, demand=-1), function(1, [("price", "stock", 1)])),
            "SecondOrderCone",
            dimension=3,
        ),
    ),
    "rotated": shop(
        WITH_Y,
        within(vector(Y, function(price=1), BUY, STOCK), "RotatedSecondOrderCone", dimension=4),
    ),
    "exponential": shop(WITH_Y, within(vector(BUY, function(price=2), Y), "ExponentialCone")),
    "power": shop(WITH_Y, within(vector(Y, function(2), BUY), "PowerCone", exponent=0.4)),
    "semidefinite": shop(
        WITH_Y,
        within(
            vector(Y, BUY, function(demand=1), STOCK, function(), function(3)),
            "PositiveSemidefiniteConeTriangle",
            side_dimension=3,
        ),
    ),
    "integers": shop(
        WITH_Y,
        within("buy", "Integer"),
        within("y", "ZeroOne"),
        within(function(buy=1, y=-9), "LessThan", upper=0),
    ),
    "a whole incoming state": shop(None, within("before", "Integer")),
    "a whole sum": shop(None, within(function(buy=0.5), "Integer")),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_stages(name, read, by_sddp, by_tree):
    problem, expected = read(LINEAR[name]), optimum(LINEAR[name])
    assert (by_sddp(problem), by_tree(problem)) == pytest.approx((expected, expected), rel=1e-7)


@pytest.mark.parametrize("name", OTHERS)
def test_other_stages(name, read, by_sddp, by_tree):
    problem, expected = read(OTHERS[name]), optimum(OTHERS[name])
    assert [by_sddp(problem, 1e-7), by_tree(problem)] == pytest.approx([expected] * 2, rel=1e-6)


@pytest.mark.parametrize("kind", ["Parameter", "EqualTo"])
def test_a_fixed_variable_is_a_number_in_a_product(kind, read, by_sddp):
    document = shop(function(0, [("z", "buy", 1), ("z", "z", 2)], z=1), within("z", kind, value=3))
    assert by_sddp(read(document)) == pytest.approx(optimum(shop(function(12, buy=3))))


def test_the_value_that_a_writer_left_in_a_random_variable_is_replaced(read, by_sddp):
    left = [within("demand", "EqualTo", value=0), within("before", "Parameter", value=0)]
    assert by_sddp(read(shop(None, *left))) == pytest.approx(optimum(shop()))


def test_states_that_are_random_or_pass_through(read, by_sddp):
    document = shop(function(0, [*PRICED, ("price", "z", 1)], y=2))
    document["root"]["state_variables"] |= {"last": 7, "z": 5}
    document["subproblems"]["shop"]["state_variables"] |= {
        "last": {"in": "y", "out": "demand"},
        "z": {"in": "z", "out": "z"},
    }
    assert by_sddp(read(document)) == pytest.approx(optimum(document))


def test_a_node_without_an_objective_has_no_sense(read, by_sddp):
    document = shop(function(0, [("price", "buy", -1)]), sense="max")
    document["subproblems"]["free"] = free = shop(function(), sense="max")["subproblems"]["shop"]
    document["nodes"]["a"]["subproblem"] = "free"
    expected = optimum(document)
    for objective in {"sense": "feasibility"}, {"sense": "min", "function": function(buy=0)}:
        free["subproblem"]["objective"] = objective
        assert by_sddp(read(document)) == pytest.approx(expected)


def test_a_cycle(read):
    document = shop(function(buy=2, stock=9))
    document["root"]["state_variables"]["stock"] = 0
    document["nodes"]["c"]["successors"] = {"a": 0.5}
    each = 2 * (0.25 * 2 + 0.75 * 4.5)
    policy = rph.solve(read(document), threads=1, seed=0)
    assert policy.bound == pytest.approx(each * 2.9 / (1 - 0.45), rel=1e-4)


def test_nodes_that_cannot_be_reached(read, by_sddp):
    document = shop()
    document["nodes"]["d"] = document["nodes"]["b"]
    with pytest.warns(rph.ModelWarning, match="no path leads to 'd'"):
        assert by_sddp(read(document)) == pytest.approx(optimum(shop()))
    document["root"]["successors"]["d"] = 0
    assert [node.name for node in read(document).graph] == ["a", "b", "c"]


def as_version(document, minor):
    """0.1 with the spellings of MathOptFormat 0.4; 0.2; or 0.3."""
    document["version"] = {"major": 0, "minor": minor}
    if minor < 3:
        document["root"]["state_variables"] = {"stock": {"initial_value": 1}}
    if minor > 1:
        return document
    text = json.dumps(document.pop("subproblems")["shop"])
    text = text.replace('"Variable", "name"', '"SingleVariable", "variable"')
    document["root"]["name"], document["edges"] = "0", []
    for name, node in [("0", document["root"]), *document["nodes"].items()]:
        for child, p in node.pop("successors", {}).items():
            document["edges"].append({"from": name, "to": child, "probability": p})
        node |= json.loads(text.replace('"type"', '"head"')) if name != "0" else {}
    return document


@pytest.mark.parametrize("minor", [1, 2, 3])
def test_earlier_versions(minor, read, by_sddp):
    assert by_sddp(read(as_version(shop(), minor))) == pytest.approx(optimum(shop()))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32-be"])
def test_gzip_and_encodings(encoding, tmp_path):
    text = json.dumps(shop(), indent=1).replace('"a"', '"été"').replace("\n", "\r\n")
    (path := tmp_path / "shop.json").write_bytes(gzip.compress(text.encode(encoding)))
    assert [node.name for node in rph.read_stochoptformat(path).graph] == ["été", "b", "c"]


def test_names_and_outcomes_off_the_table(read):
    policy = rph.solve(problem := read(shop()), threads=1)
    decided = policy.decide("c", {"stock": 1}, {"demand": 7, "price": 2})
    assert decided == pytest.approx({"stock": 0, "buy": 6, "y": 0, "z": 0})
    assert len({stage.family.structure for stage in problem._program().stages}) == 1


def test_infeasibility_is_in_the_files_names(read):
    rule = within(function(buy=1, stock=1), "LessThan", upper=1) | {"name": "cramped"}
    assert "'cramped'" in rph.solve(read(shop(None, rule)), threads=1).message


class TestValidation:
    """Stock is too dear to keep, so each stage buys its demand."""

    COSTS = np.array([(3 - 1) * 2 + 9 * 1 + 0.9 * 5 * 3, (6 - 1) * 1])

    def document(self, objective=None):
        document = shop(objective or function(0, PRICED, stock=50))
        paths = [[("a", 3, 2), ("b", 9, 1), ("c", 5, 3)], [("a", 6, 1)]]
        document["validation_scenarios"] = [
            [{"node": node, "support": {"demand": d, "price": p}} for node, d, p in path]
            for path in paths
        ]
        return document

    def weighted(self, *chances):
        document = as_version(self.document(), 1)
        pairs = zip(chances, document.pop("validation_scenarios"), strict=True)
        return document | {"test_scenarios": [{"probability": p, "scenario": s} for p, s in pairs]}

    def simulated(self, problem, **options):
        return rph.simulate(problem, rph.solve(problem, threads=1), "validation", **options)

    def test_they_are_followed(self, read):
        problem = read(self.document())
        simulation = self.simulated(problem)
        assert simulation.scenario_costs == pytest.approx(self.COSTS)
        assert simulation.path("buy", 0) == pytest.approx([2, 9, 5])
        assert self.simulated(problem, stages=1).scenario_costs == pytest.approx([4, 5])

    @pytest.mark.parametrize("weight", [0, 1])
    def test_they_are_written(self, weight, read, tmp_path):
        """Also where a product of random variables makes a stage not affine in them."""
        products = [*PRICED, ("price", "demand", weight)][: 1 + weight]
        problem = read(self.document(function(0, products, stock=50)))
        rph.write_stochoptformat(problem, path := tmp_path / "again.sof.json")
        expected = self.COSTS + weight * np.array([6 + 9 + 0.9 * 15, 6])
        for own in problem, rph.read_stochoptformat(path):
            assert self.simulated(own).scenario_costs == pytest.approx(expected)

    def test_the_probabilities_of_test_scenarios(self, read, tmp_path):
        problem, path = read(self.weighted(0.4, 0.6)), tmp_path / "again.sof.json"
        rph.write_stochoptformat(problem, path)
        for own in problem, rph.read_stochoptformat(path):
            assert self.simulated(own).objective == pytest.approx(self.COSTS @ [0.4, 0.6])
        with pytest.raises(rph.ModelError, match="cannot hold the unequal probabilities"):
            rph.write_stochoptformat(read(self.weighted(1 / np.pi, 1 - 1 / np.pi)), path)
        assert len(json.loads(path.read_text())["validation_scenarios"]) == 5

    def test_a_problem_without_any(self, read):
        with pytest.raises(rph.ModelError, match="no validation scenarios"):
            self.simulated(read(shop()))
