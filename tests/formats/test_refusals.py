"""Damaged files, and those past a limit: each refusal names the place and the cause."""

import gzip
import io
import json
import random
import tarfile
import zipfile

import msp_files
import pytest
from slow import sweep
from sof_files import function, shop, vector, within

import rph
from rph._formats import limits

GONE = object()
MODEL = "subproblems shop subproblem"


def changed(document, path, value):
    *steps, last = [int(key) if key.isdigit() else key for key in path.split()]
    holder = document
    for step in steps:
        holder = holder[step]
    if value is GONE:
        del holder[last]
    else:
        holder[last] = value
    return document


def refusal(read, *arguments):
    with pytest.raises(rph.ModelError) as caught:
        read(*arguments)
    return str(caught.value)


def visiting(*nodes, support=None):
    support = {"demand": 1, "price": 1} if support is None else support
    return [[{"node": node, "support": support} for node in nodes]]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("version major", 2, "at version: rph reads versions 0.1 to 1.x"),
        ("validation_scenario", [], "did you mean 'validation_scenarios'"),
        ("nodes a successor", {}, "at nodes.a: the key 'successor' is unknown"),
        ("nodes a successors", {"d": 1}, "at nodes.a.successors.d: 'd' is not one of the nodes"),
        ("nodes a successors", {"b": 1, "c": 0.5}, "at nodes.a: the edges from here sum to 1.5"),
        (
            "nodes a successors b",
            True,
            "successors.b: expected a probability from 0 to 1, but found true",
        ),
        ("nodes b successors", {"a": 0.5, "b": 0.5, "c": 0}, "on a cycle without discount"),
        ("root successors", {}, "at root: no edge"),
        ("edges", [{}], "both 'edges' and 'successors'"),
        ("nodes a subproblem", "store", "at nodes.a.subproblem: 'store' is not"),
        ("nodes a realizations", GONE, "at nodes.a: 'demand' is random here"),
        ("nodes a realizations 1", GONE, "at nodes.a.realizations: the probabilities sum to 0.25"),
        ("nodes a realizations 0 support price", GONE, "support: the key 'price' is missing"),
        ("nodes a realizations 0 support buy", 1, "'buy' is not among the node's random"),
        (
            "nodes a realizations 0 support price",
            "1",
            "price: expected a number, but found the text",
        ),
        ("nodes a realizations 0 support price", float("nan"), "support.price: JSON has no NaN"),
        ("root state_variables stock", 10**400, "stock: expected a number below 1e+20"),
        ("root state_variables", {}, "state_variables.stock: the root has no such state"),
        ("root state_variables cash", 0, "shop.state_variables: the key 'cash' is missing"),
        (f"{MODEL} variables 3 name", "z", "variables[4]: there are two variables called 'z'"),
        (f"{MODEL} constraints 2 function name", "by", "constraints[2].function.name: 'by' is not"),
        (
            f"{MODEL} constraints 2 set type",
            "Semicontinuous",
            "constraints[2].set: the set 'Semicontinuous' is not supported",
        ),
        (
            f"{MODEL} constraints 2 set lower",
            1e30,
            "constraints[2].set: no number lies in this set",
        ),
        (
            f"{MODEL} objective function type",
            "ScalarNonlinearFunction",
            "'ScalarNonlinearFunction' is not supported",
        ),
        (f"{MODEL} objective function", vector(function()), "expected a scalar function"),
        (
            f"{MODEL} objective function",
            function(0, [("before", "buy", 1)]),
            "objective: the objective is not convex",
        ),
        (
            f"{MODEL} objective function",
            function(0, [("price", "buy", 9e19)]),
            "node 'a': the cost of 'buy' comes to 2.7e+20",
        ),
        (
            f"{MODEL} constraints 2",
            within(function(0, [("y", "y", 1)]), "EqualTo", value=1),
            "constraints[2]: this quadratic constraint is not convex",
        ),
        (
            f"{MODEL} constraints 2",
            within(function(0, [("y", "y", 1)]), "GreaterThan", lower=1),
            "is not convex",
        ),
        (
            f"{MODEL} constraints 2",
            within(vector(function(y=1)), "Zeros", dimension=1e12),
            "dimension 1e+12, but its function has 1",
        ),
        (
            f"{MODEL} constraints 2",
            within(vector(*[function(y=1)] * 3), "PowerCone", exponent=2),
            "set.exponent: expected a number above 0",
        ),
        ("validation_scenarios", visiting("a", "c"), "[0][1].node: 'c' cannot follow 'a'"),
        (
            "validation_scenarios",
            visiting("a", support={}),
            "[0][0].support: the key 'demand' is missing",
        ),
        ("validation_scenarios", [[]], "validation_scenarios[0]: this scenario visits no node"),
    ],
)
def test_stochoptformat(path, value, message, read):
    text = refusal(read, changed(shop(), path, value))
    assert "shop.sof.json" in text
    assert message in text


def test_mixed_senses(read):
    document = changed(shop(), "subproblems other", shop(sense="max")["subproblems"]["shop"])
    text = refusal(read, changed(document, "nodes c subproblem", "other"))
    assert "other.subproblem.objective.sense: this is 'max'" in text


def nested(depth):
    return [{"ADD": nested(depth - 1)}] if depth else [1]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("problem maximize", "false", "at maximize: expected true or false"),
        ("problem variables 1 name", "order", "variables[1]: stage 0 has two variables"),
        ("problem variables 1 stage", 10**9, "variables[1].stage: expected a whole number"),
        ("problem variables 1 type", "SEMI", "variables[1].type: 'SEMI' is not"),
        ("problem variables 1 obj", [1, 2], "variables[1].obj[0]: expected one step"),
        ("problem variables 1 obj", [{"DIV": 2}], "variables[1].obj[0]: expected one step"),
        ("problem variables 1 obj", [], "variables[1].obj: expected a number"),
        ("problem variables 1 obj", nested(60), "nesting is deeper than the limit of 100"),
        ("problem variables 1 obj", ["inf"], "node 0: the cost of 'stock' comes to inf"),
        ("problem variables 1 ub", [{"ADD": "inf"}, {"MUL": 0}], "bound of 'stock' comes to nan"),
        (
            "problem constraints 1 lhs 0 name",
            "stok",
            "constraints[1].lhs[0]: stage 1 has no variable",
        ),
        ("problem constraints 1 lhs", [], "constraints[1]: a constraint without variables"),
        ("lattice 1.1 state price", GONE, "at ['1.1'].state: this node lacks 'price'"),
        ("lattice 1.0 state price", GONE, "at ['1.0'].state: this node lacks 'price'"),
        ("lattice 1.1 state price", None, "state.price: expected a number, but found null"),
        ("lattice 1.1 probability", 1, "at ['1.1']: the key 'probability' is unknown"),
        ("lattice 1.1 successors", GONE, "at ['1.1']: the key 'successors' is missing"),
        ("lattice 1.1 successors", {}, "at ['1.1'].successors: this node is in stage 1"),
        ("lattice 1.1 successors", {"0.0": 1}, "leads to the stages [0]"),
        ("lattice 1.1 successors 2.0", GONE, "successors: the probabilities sum to 0.833"),
        ("lattice 1.1 successors 2.0", -1, "successors['2.0']: expected a probability"),
        ("lattice 1.1", GONE, "'1.1' is not a node"),
    ],
)
def test_mspformat(path, value, message, tmp_path):
    files = {"problem": msp_files.shop(), "lattice": msp_files.dense()}
    saved = msp_files.saved(*changed(files, path, value).values(), tmp_path)
    text = refusal(rph.read_mspformat, saved)
    assert f"shop.{path.split()[0]}.json" in text
    assert message in text


def archive(kind, data):
    buffer = io.BytesIO()
    if kind == "ZIP":
        with zipfile.ZipFile(buffer, "w") as own:
            own.writestr("shop.problem.json", data)
    else:
        with tarfile.open(fileobj=buffer, mode="w:gz") as own:
            own.addfile(tarfile.TarInfo("shop.problem.json"))
    return buffer.getvalue()


@pytest.fixture(params=["sof", "lattice"])
def reader(request, tmp_path):
    """A sound file's bytes, and a function that reads others in its place."""
    problem = msp_files.saved(msp_files.shop(), {}, tmp_path)
    path = tmp_path / f"shop.{request.param}.json"

    def read(data):
        path.write_bytes(data)
        is_sof = request.param == "sof"
        return rph.read_stochoptformat(path) if is_sof else rph.read_mspformat(problem)

    return json.dumps(shop() if request.param == "sof" else msp_files.dense()).encode(), read


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "line 1, column 1: the file ends"),
        (lambda data: data[:-1], "the file ends before its JSON does"),
        (lambda data: data + b"\n{}", "line 2, column 1: not valid JSON: there is more"),
        (lambda data: data[:-1] + b",\n}", "not valid JSON"),
        (
            lambda data: data.replace(b'"price": 1', b'"price": 1, "price": 2'),
            "'price' is given twice",
        ),
        (lambda data: data[:-1] + b"," + data[1:], "twice|two nodes"),
        (lambda data: data.replace(b"2,", b"[" * 10**5, 1), r"column \d+: the nesting is deeper"),
        (lambda data: data.replace(b"price", b"pr\xefce"), "saved as UTF-8"),
        (lambda data: gzip.compress(data)[:-9], "cannot read .* ended before"),
        (lambda data: archive("ZIP", data), "is a ZIP archive"),
        (lambda data: archive("tar", data), "is a tar archive"),
        (lambda data: gzip.compress(data + b" " * 10**6), "more than the limit|longer than"),
    ],
)
def test_damaged_bytes(damage, message, reader, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 500_000)
    monkeypatch.setattr(limits, "MAX_MEMBER_BYTES", 500_000)
    data, read = reader
    with pytest.raises(rph.ModelError, match=message):
        read(damage(data))


@pytest.mark.parametrize(
    "limit",
    [
        "MAX_VALUES",
        "MAX_LATTICE_BYTES",
        "MAX_MEMBER_BYTES",
        "MAX_EDGES",
        "MAX_STATES",
        "MAX_NUMBERS",
    ],
)
def test_limits(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, 5)
    path = msp_files.saved(msp_files.shop(), msp_files.dense(), tmp_path)
    assert "the limit of" in refusal(rph.read_mspformat, path)


@pytest.mark.parametrize("path", [None, 3, "absent.sof.json", ".", "a\0b"])
def test_paths(path):
    assert "path" in (text := refusal(rph.read_stochoptformat, path)) or "cannot read" in text


ODD = None, True, -1, 0, 0.5, 3, 1e19, 1e300, "", "inf", "a", "buy", "price", [], {}, [[]], GONE


def places(value, path=""):
    keys = value if isinstance(value, dict) else range(len(value) if type(value) is list else 0)
    return [own for key in keys for own in [f"{path} {key}", *places(value[key], f"{path} {key}")]]


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::rph.ModelWarning")
@pytest.mark.parametrize("seed", sweep(range(40), 1))
def test_any_value_in_any_place_is_read_or_refused(seed, read, tmp_path):
    rng, refused = random.Random(seed), 0
    cone = within(vector(function(y=1), function(buy=1)), "SecondOrderCone", dimension=2)
    square = within(function(0, [("z", "z", 1)], buy=1), "LessThan", upper=9)
    for _ in range(150):
        files = {
            "sof": shop(None, cone, square) | {"validation_scenarios": visiting("a", "b")},
            "msp": [msp_files.shop(3), msp_files.dense(3, 2)],
        }
        path = rng.choice([own for own in places(files) if len(own.split()) > 2])
        changed(files, path, rng.choice(ODD))
        try:
            if path.split()[0] == "sof":
                read(files["sof"])
            else:
                rph.read_mspformat(msp_files.saved(*files["msp"], tmp_path))
        except rph.ModelError as error:
            assert str(tmp_path) in str(error)
            refused += 1
    assert 75 < refused < 150
