"""Models for mpi-sppy: the examples that it ships, against its own extensive form."""

import importlib
import json
import subprocess
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import assert_proved
from optional import require
from pyomo_models.cases import node, solved_by_scip
from readers import highs_optimum, scip_smps_optimum

import rph
from rph._cli import main

AIRCOND = {"branching_factors": [3, 2, 2], "start_seed": 3, "mu_dev": 0, "sigma_dev": 60}


def example(name):
    require("mpisppy")
    return importlib.import_module(f"mpisppy.tests.examples.{name}")


def names(count):
    return [f"scen{k}" for k in range(count)]


def their_optimum(creator, scenarios, folder, **keywords):
    require("mpisppy")
    from mpisppy.utils.sputils import create_EF

    form = create_EF(scenarios, creator, keywords, suppress_warnings=True)
    return solved_by_scip(form, folder)


def assert_same(creator, scenarios, folder, **keywords):
    optimum = their_optimum(creator, scenarios, folder, **keywords)
    problem = rph.Problem.from_mpisppy(creator, scenarios, **keywords)
    solvers = [rph.solve, rph.ExtensiveSolver().run, rph.AsyncSolver().run]
    if problem._compiled.model_class.kind == "convex" and problem._compiled.families[0].is_linear:
        solvers += [rph.BendersSolver().run, rph.PHSolver().run]
    for solve in solvers:
        result = solve(problem)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(optimum, rel=1e-4)
    return problem, optimum


@pytest.mark.parametrize(
    ("name", "count", "keywords"),
    [
        ("farmer", 3, {"num_scens": 3}),
        ("farmer", 12, {"crops_multiplier": 2, "sense": pyo.maximize}),
        ("farmer", 6, {"use_integer": True}),
        ("apl1p", 20, {"num_scens": 20}),
        ("aircond", 12, AIRCOND),
        ("aircond", 12, AIRCOND | {"start_ups": True}),
        ("aircond", 12, AIRCOND | {"QuadShortCoeff": 0.3, "Capacity": 150}),
        ("aircondB", 12, AIRCOND),
        ("aircondMulti", 12, AIRCOND),
    ],
)
def test_an_example(name, count, keywords, tmp_path):
    problem, optimum = assert_same(
        example(name).scenario_creator, names(count), tmp_path, **keywords
    )
    rph.write_mps(problem, tmp_path / "out.mps")
    rph.write_smps(problem, tmp_path / "out")
    assert highs_optimum(tmp_path / "out.mps") == pytest.approx(optimum)
    assert rph.solve(rph.read_smps(tmp_path / "out")).objective == pytest.approx(optimum, rel=1e-4)
    if problem.tree.num_stages == 2:
        assert scip_smps_optimum(tmp_path / "out") == pytest.approx(optimum)


def test_the_hydro_example(tmp_path):
    """The package has the model without its data files."""
    scalars = "nb_etap 3, betaGt 1, betaGh 0, betaDns 10, PgtMax 100, PgtMin 0, PghMin 0, "
    scalars += "PghMax 100, VMin 0, VMax 90, V0 55, T 8760"
    scenarios = [f"Scen{k + 1}" for k in range(6)]
    for k, name in enumerate(scenarios):
        lists = {"A": (45, 20 + 40 * (k // 3), 30 + 25 * (k % 3)), "D": (80, 150, 120)}
        lists |= {"u": (0.6, 0.6, 1.2), "duracion": (168, 168, 336)}
        lines = [pair.replace(" ", " := ") for pair in scalars.split(", ")]
        lines += [f"{key} := 1 {a} 2 {b} 3 {c}" for key, (a, b, c) in lists.items()]
        (tmp_path / f"{name}.dat").write_text("".join(f"param {line};\n" for line in lines))
    creator, keywords = example("hydro.hydro").scenario_creator, {"branching_factors": [2, 3]}
    problem, _ = assert_same(creator, scenarios, tmp_path, data_path=str(tmp_path), **keywords)
    result = rph.solve(problem)
    assert list(result.decision(1)) == ["Pgt[2]", "Pgh[2]", "PDns[2]", "Vol[2]"]
    assert result.path("Pgt") + result.path("Pgh") + result.path("PDns") == pytest.approx(
        [80, 150, 120]
    )
    # Stage costs are variables that no node lists, and yet their rows belong to the nodes.
    assert [result.dual("StageCostConstraint[1]", s) for s in range(6)] == pytest.approx([1] * 6)


def test_the_sizes_example(tmp_path, monkeypatch):
    """The package has the model without its data files."""
    sizes = example("sizes.sizes")
    (folder := tmp_path / "SIZES3").mkdir()
    monkeypatch.setattr(sizes, "__file__", str(tmp_path / "sizes.py"))
    for k, name in enumerate(scenarios := ["Scenario1", "Scenario2", "Scenario3"]):
        (folder / f"{name}.dat").write_text(
            "param NumSizes := 3; param UnitReductionCost := 0.02; param Capacity := 90;\n"
            "param: DemandsFirstStage DemandsSecondStage UnitProductionCosts SetupCosts :=\n"
            f"1 10 {6 + 5 * k} 0.7 9  2 20 {30 - 9 * k} 0.8 9  3 8 {4 + 7 * k} 0.95 9;\n"
        )
    assert_same(sizes.scenario_creator, scenarios, tmp_path, scenario_count=3)


def test_the_farmers_published_answers():
    problem = rph.Problem.from_mpisppy(example("farmer").scenario_creator, names(3))
    result = rph.ExtensiveSolver().run(problem)
    acres = {"CORN0": 80, "SUGAR_BEETS0": 250, "WHEAT0": 170}
    assert {n: float(x) for n, x in result.decision().items()} == pytest.approx(
        {f"DevotedAcreage[{crop}]": area for crop, area in acres.items()}
    )
    assert result.decision(1, 0)["QuantityPurchased[CORN0]"] == pytest.approx(48)
    assert result.dual("ConstrainTotalAcreage") == pytest.approx(-275)
    assert rph.evpi(problem, tol=1e-7).value == pytest.approx(7015.56, abs=0.02)
    assert rph.vss(problem, tol=1e-7).value == pytest.approx(1150, abs=0.02)


def test_a_gap_interval_and_a_simulation():
    creator = example("farmer").scenario_creator

    def sample(size, generator):
        first = 3 * int(generator.integers(1, 10**6))
        return rph.Problem.from_mpisppy(creator, [f"scen{first + k}" for k in range(size)])

    result = rph.solve(problem := sample(12, np.random.default_rng(0)))
    interval = rph.gap_interval(sample, result, sample=12, replications=4)
    assert 0 <= interval.upper < 0.02 * abs(result.objective)
    other = sample(9, np.random.default_rng(1))
    tried = rph.evaluate(other, result).objective
    assert rph.simulate(problem, result, other).objective == pytest.approx(tried, rel=1e-4)


def chain(name, nodes, chance=None):
    """Three variables track the number in the scenario's name. `nodes(m, s)` gives its nodes."""
    s, m = int(name[4:]), pyo.ConcreteModel()
    m.x, m.miss = pyo.Var(range(3)), pyo.Var(range(3))
    m.over = pyo.Constraint(range(3), rule=lambda m, t: m.miss[t] >= m.x[t] - s)
    m.under = pyo.Constraint(range(3), rule=lambda m, t: m.miss[t] >= (t + 2) * (s - m.x[t]))
    m.cost = pyo.Objective(expr=sum(m.miss.values()))
    m._mpisppy_node_list = nodes(m, s)
    if chance is not None:
        m._mpisppy_probability = chance(s)
    return m


def real(name, m, variables, **more):
    require("mpisppy")
    from mpisppy.scenario_tree import ScenarioNode

    return ScenarioNode(name, None, 1 + name.count("_"), 0, variables, m, **more)


def with_surrogate(m, place):
    first = real("ROOT", m, [m.x])
    first.surrogate_vardatas.add(m.x[place])
    return first


ODD_TREES = {
    "uneven depth": lambda m, s: [real("ROOT", m, [m.x[0]]), real("ROOT_0", m, [m.x[1]])][
        : 1 + (s < 3)
    ],
    "other variables by node": lambda m, s: [
        real("ROOT", m, [m.x[0]]),
        real(f"ROOT_{s % 2}", m, [m.x[1], m.x[2]][s % 2 :]),
    ],
    "listed again": lambda m, s: [
        real("ROOT", m, [m.x[0], m.x[0]]),
        real(f"ROOT_{s // 2}", m, [m.x[0], m.x[1]]),
    ],
    "supplementary": lambda m, s: [real("ROOT", m, [m.x[0]], nonant_ef_suppl_list=[m.x[2]])],
    "surrogate": lambda m, s: [real("ROOT", m, [m.x[0]], surrogate_nonant_list=[m.x[2]])],
    "surrogates at other places": lambda m, s: [with_surrogate(m, s % 3)],
    "supplementary in some": lambda m, s: [
        real("ROOT", m, [m.x[0]], nonant_ef_suppl_list=[m.x[2]][: s % 2])
    ],
    "slices": lambda m, s: [real("ROOT", m, m.x[:])],
    "nothing shared": lambda m, s: [real("ROOT", m, [])],
}


@pytest.mark.parametrize("kind", ODD_TREES)
def test_whatever_their_extensive_form_takes(kind, tmp_path):
    keywords = {"nodes": ODD_TREES[kind], "chance": lambda s: (s + 1) / 15}
    optimum = their_optimum(chain, names(5), tmp_path, **keywords)
    problem = rph.Problem.from_mpisppy(chain, names(5), **keywords)
    for solver in rph.ExtensiveSolver, rph.AsyncSolver, rph.BendersSolver:
        assert_proved(solver().run(problem), optimum)
    rph.write_smps(problem, tmp_path / "out")
    assert_proved(rph.solve(rph.read_smps(tmp_path / "out")), optimum)


def root(m, _):
    return [node("ROOT", [m.x[0]])]


def test_a_scenarios_own_variable_may_be_integer_in_it_alone(tmp_path):
    def nodes(m, s):
        m.x[2].domain = pyo.Integers if s else pyo.Reals
        m.x[2].setlb(s + 0.5)
        return root(m, s)

    rph.write_smps(rph.Problem.from_mpisppy(chain, names(2), nodes=nodes), tmp_path / "out")
    assert scip_smps_optimum(tmp_path / "out") == pytest.approx(0.5 + (0.5 + 1) / 2)


def test_variables_of_other_names_are_tied_by_their_places():
    def nodes(m, s):
        m.add_component(f"own{s}", own := pyo.Var())
        m.same = pyo.Constraint(expr=own == m.x[0])
        return [node("ROOT", [own])]

    result = rph.solve(rph.Problem.from_mpisppy(chain, names(2), nodes=nodes))
    assert (result.objective, result.decision()) == (0.5, {"own0": 1})


@pytest.mark.parametrize(
    "chance", [None, lambda s: "uniform", lambda s: 0.333, lambda s: np.float32(1 / 3)]
)
def test_equal_probabilities(chance):
    problem = rph.Problem.from_mpisppy(chain, iter(names(3)), nodes=root, chance=chance)
    assert problem.tree.probabilities == pytest.approx([1 / 3] * 3)


def test_conditional_probabilities_that_disagree_get_a_warning():
    def nodes(m, s):
        return [*root(m, s), node(f"ROOT_{s // 2}", [m.x[1]], cond_prob=[0.8, 0.2][s // 2])]

    with pytest.warns(rph.ModelWarning, match="'ROOT_0' has the cond_prob 0.8.* 0.5") as caught:
        rph.Problem.from_mpisppy(chain, names(4), nodes=nodes)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        rph.Problem.from_mpisppy(chain, names(4), nodes=nodes, chance=lambda s: [0.4, 0.1][s // 2])


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"chance": lambda s: 0.2}, "sum to 0.6"),
        ({"chance": lambda s: s - 1 / 3}, "scenario 'scen0': _mpisppy_probability is -0.3"),
        ({"chance": lambda s: "equal"}, "or 'uniform'"),
        ({"nodes": lambda m, s: None}, "no _mpisppy_node_list"),
        ({"nodes": lambda m, s: [m.x]}, "not a ScenarioNode"),
        ({"nodes": lambda m, s: [node("ROOT", [m.cost])]}, "lists 'cost'"),
        ({"nodes": lambda m, s: [node(f"R{s}", [])]}, "'scen1': its first node is 'R1'"),
        ({"nodes": lambda m, s: [node("ROOT", [*m.x.values()][s:])]}, "has 2 .* but 3"),
        ({"nodes": lambda m, s: [node("ROOT", [m.x[s], m.x[s - 1 & 1]])]}, "same order"),
        ({"nodes": lambda m, s: [node("ROOT", [m.x[0], m.x[1], m.x[s % 2]])]}, "repeats other"),
        ({"nodes": lambda m, s: [*root(m, s), node(f"A{s}", []), node("B", [])]}, "'B' follows"),
    ],
)
def test_mistakes_in_the_nodes(keywords, cause):
    with pytest.raises(rph.ModelError, match=cause):
        rph.Problem.from_mpisppy(chain, names(3), **{"nodes": root} | keywords)


def test_mistakes_in_the_arguments():
    for creator, scenarios, cause in [
        (json, names(2), "module.scenario_creator"),
        (chain, 3, "give a list"),
        (chain, "scen0", "give a list"),
        (chain, [], "at least one"),
        (chain, ["scen0"] * 2, "'scen0' 2 times"),
        (lambda name: None, names(2), "must be a pyomo.environ.ConcreteModel, not NoneType"),
    ]:
        with pytest.raises(rph.ModelError, match=cause):
            rph.Problem.from_mpisppy(creator, scenarios)
    with pytest.raises(TypeError) as failure:
        rph.Problem.from_mpisppy(chain, names(2))
    assert failure.value.__notes__ == ["raised while building scenario 'scen0'"]


def region(name, shared):
    m = pyo.ConcreteModel()
    for own in shared:
        m.add_component(own, pyo.Var(bounds=(0, 5)))
    m.first = pyo.Var(bounds=(0, 9))
    slope = {"R1": 1, "R2": -3, "R3": 2}[name]
    m.cost = pyo.Objective(expr=slope * sum(map(m.component, shared)) - m.first)
    return m


def test_the_wrapper_for_admm_is_refused():
    require("mpisppy")
    from mpisppy import MPI
    from mpisppy.utils.admmWrapper import AdmmWrapper

    shared = {"R1": ["a"], "R2": ["a", "b"], "R3": ["b"]}
    wrapper = AdmmWrapper(
        {}, list(shared), lambda name: region(name, shared[name]), shared, 1, MPI.COMM_WORLD, {}
    )
    with pytest.raises(rph.ModelError, match="ADMM"):
        rph.Problem.from_mpisppy(lambda name: wrapper.admmWrapper_scenario_creator(name), shared)


def test_a_guest_model_is_refused():
    require("mpisppy")
    from mpisppy.agnostic.agnostic import Agnostic

    first = {("ROOT", 0): 0}
    guest = dict.fromkeys(["nonants", "nonant_start", "nonant_fixedness"], first)
    guest |= {"sense": pyo.minimize, "BFs": None, "probability": "uniform"}
    host = Agnostic(SimpleNamespace(scenario_creator=lambda name: guest), None)
    with pytest.raises(rph.ModelError, match="guest model"):
        rph.Problem.from_mpisppy(host.scenario_creator, names(2))


def command(*arguments, before=""):
    code = f"import sys\n{before}\nfrom rph._cli import main\nsys.exit(main())"
    line = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_the_command_starts_no_mpi(tmp_path):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py" / "__init__.py").touch()
    (tmp_path / "mpi4py" / "MPI.py").write_text("import os; os._exit(77)")
    arguments = "solve", example("farmer").__file__, "--scenarios", 3, "--json"
    status, out, _ = command(*arguments, before=f"sys.path.insert(0, {str(tmp_path)!r})")
    assert status == 0
    assert json.loads(out)["first_stage"]["DevotedAcreage[CORN0]"] == pytest.approx(80)


def test_the_command_passes_the_models_options(tmp_path):
    module = example("aircond")
    settings = "branching_factors=3,2,2", "start-seed=3", "sigma_dev=60", "start_ups=true"
    options = [word for setting in settings for word in ("--set", setting)]
    optimum = their_optimum(module.scenario_creator, names(12), tmp_path, start_ups=True, **AIRCOND)
    status, out, _ = command("solve", module.__file__, *options, "--json")
    assert status == 0 and json.loads(out)["objective"] == pytest.approx(optimum, rel=1e-4)
    assert command("convert", module.__file__, tmp_path / "out.mps", *options)[0] == 0
    assert highs_optimum(tmp_path / "out.mps") == pytest.approx(optimum)
    status, _, err = command("solve", module.__file__, *options, "--set", "sigma_de=3")
    assert status == 2 and "no option 'sigma_de'" in err and "sigma_dev" in err


BARE = """
from types import SimpleNamespace
import pyomo.environ as pyo
from neighbour import PRICE

def scenario_creator(name, num_scens, scale=1):
    print("building", name)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(scale / int(name[-1]), 9))
    m.cost = pyo.Objective(expr=PRICE * m.x)
    m._mpisppy_probability = 1 / num_scens
    m._mpisppy_node_list = [SimpleNamespace(name="ROOT", nonant_vardata_list=[m.x])]
    return m

if __name__ == "__main__":
    raise SystemExit("the main block ran")
"""


TYPED = """
from __future__ import annotations
import json

def inparser_adder(config):
    for name, domain in {"flag": bool, "count": int, "rate": float, "label": str}.items():
        config.add_to_config(name, name, domain, None)
    config.add_branching_factors()

def kw_creator(config):
    return {"options": {name: config[name] for name in config}}

def scenario_creator(_, options, year: str | None = None, sizes: list[float] = (), on=False, k=1):
    raise KeyError(json.dumps(options | {"year": year, "sizes": sizes, "on": on, "k": k}))
"""


@pytest.mark.parametrize(
    ("setting", "outcome"),
    [
        ("flag=No", '"flag": false'),
        ("flag=maybe", "give true or false"),
        ("count=1.9", "give a whole number"),
        ("count=007", '"count": 7'),
        ("rate=1e-3", '"rate": 0.001'),
        ("label=1.10", '"label": "1.10"'),
        ("label=true, 2 ", '"label": "true, 2 "'),
        ("branching_factors=2 1", '"branching_factors": [2, 1]'),
        ("branching_factors=[2, 1]", '"branching_factors": [2, 1]'),
        ("branching_factors=2.5,1", "branching_factors=2.5"),
        ("year=2030", '"year": "2030"'),
        ("sizes=3", '"sizes": [3.0]'),
        ("on=OFF", '"on": false'),
        ("k=1.5", '"k": 1.5'),
        ("k=1,5", "give a number"),
    ],
)
def test_a_setting_is_read_as_its_declared_type(setting, outcome, tmp_path, capsys, monkeypatch):
    require("mpisppy")
    monkeypatch.setattr(sys, "path", [*sys.path])
    (path := tmp_path / "typed_model.py").write_text(TYPED)
    assert main(["solve", str(path), "--scenarios", "2", "--set", setting]) == 2
    assert outcome in capsys.readouterr().err


def test_a_files_own_problem_comes_before_its_creator(tmp_path):
    own = "import rph\nproblem = rph.Problem.from_mpisppy(scenario_creator, ['Y1'], num_scens=1)"
    (path := tmp_path / "model.py").write_text(BARE + own)
    (tmp_path / "neighbour.py").write_text("PRICE = 3")
    assert json.loads(command("solve", path, "--json")[1])["objective"] == 3
    assert json.loads(command("solve", path, "--scenarios", "Y2", "--json")[1])["objective"] == 1.5


def test_a_file_with_only_a_creator(tmp_path):
    (path := tmp_path / "my model.py").write_text(BARE)
    (tmp_path / "neighbour.py").write_text("PRICE = 3")
    status, out, _ = command("solve", path, "--scenarios", "Y2,Y4", "--set", "scale=8", "--json")
    assert (status, json.loads(out)["objective"]) == (0, 12)
    status, out, err = command("solve", path, "--scenarios", 2)
    assert (status, out) == (2, "")
    assert "line 9: ZeroDivisionError" in err and "'scen0'" in err and "Traceback" not in err
    assert "--scenarios N" in command("solve", path)[2]
