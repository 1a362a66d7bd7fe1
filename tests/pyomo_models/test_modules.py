"""`rph solve` on modules for mpi-sppy's `generic_cylinders`, and on models for PySP."""

import json
import sys
import textwrap
from pathlib import Path

import pytest
from optional import require

from rph._cli import main

MODEL = """
import pyomo.environ as pyo
from mpisppy.utils import sputils

def make(name, price):
    m = pyo.ConcreteModel()
    m.order, m.rush = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.need = pyo.Constraint(expr=m.order + m.rush >= int(name[-1]))
    m.obj = pyo.Objective(expr=price * m.order + m.rush)
    sputils.attach_root_node(m, m.order, [m.order])
    return m
"""
HELPER = """
def inparser_adder(cfg):
    cfg.num_scens_optional()
    cfg.add_to_config("price", "", float, 2.0)

class Helper:
    def __init__(self, cfg):
        self.price = cfg.price
    def scenario_creator(self, name, markup):
        return make(name, self.price * markup)
    def kw_creator(self, cfg):
        return {"markup": 1}
    def scenario_names_creator(self, count, start=None):
        return [f"day{k}" for k in range(count or 7)]

def get_mpisppy_helper_object(cfg):
    return Helper(cfg)
"""
COUNTING = """
def inparser_adder(cfg):
    {}

def kw_creator(cfg):
    {}
    return {{}}

def scenario_names_creator(count):
    return [f"scen{{k}}" for k in range(count)]

def scenario_creator(name):
    return make(name, 2)
"""
ADDING = 'cfg.add_and_assign("num_scens", "", int, None, {})'


@pytest.fixture
def solve(tmp_path, capsys, monkeypatch):
    require("mpisppy")
    capsys.readouterr()
    monkeypatch.setattr(sys, "path", [*sys.path])

    def run(text, *arguments, name="module_for_test.py"):
        (path := tmp_path / name).write_text(text)
        status, (out, err) = main(["solve", str(path), "--json", *arguments]), capsys.readouterr()
        for loaded in path.stem, f"_rph_model_{path.stem}":
            sys.modules.pop(loaded, None)
        if status:
            assert status == 2 and not out
            return err
        return json.loads(out)["scenarios"], pytest.approx(json.loads(out)["objective"])

    return run


def test_a_helper_object(solve):
    assert solve(MODEL + HELPER) == (7, 3)
    assert solve(MODEL + HELPER, "--scenarios", "3") == (3, 1)
    assert solve(MODEL + HELPER, "--set", "num_scens=3", "--set", "price=0.1") == (3, 0.2)
    assert solve(MODEL + HELPER, "--scenarios", "day4,day6", "--set", "markup=0.05") == (2, 0.6)
    assert "no option 'prize'" in solve(MODEL + HELPER, "--set", "prize=1")
    assert "no scenario_creator" in solve(MODEL + HELPER.replace("Helper(cfg)", "None"))


@pytest.mark.parametrize(
    ("declared", "setting"),
    [
        ("cfg.num_scens_optional()", "cfg.num_scens = 5"),
        ("pass", ADDING.format(5)),
        ("pass", 'cfg.quick_assign("num_scens", int, 5)'),
        ('cfg.add_to_config("num_scens", "", int, 5)', "pass"),
        ("cfg.add_branching_factors()", "cfg.branching_factors = [5]"),
    ],
)
def test_the_module_sets_the_number_of_scenarios(solve, declared, setting):
    text = MODEL + COUNTING.format(declared, setting)
    assert solve(text) == (5, 2)
    assert solve(text, "--scenarios", "5") == (5, 2)


def test_counts_that_are_missing_or_disagree(solve):
    text = MODEL + COUNTING.format("cfg.add_branching_factors()", ADDING.format(4))
    assert solve(text, "--set", "branching_factors=2,2") == (4, 1.5)
    assert "num_scens is set to 4; leave out --scenarios" in solve(text, "--scenarios", "3")
    for setting in "pass", "cfg.num_scens + 1":
        text = MODEL + COUNTING.format("cfg.num_scens_required()", setting)
        assert "add --scenarios N" in solve(text)


REFERENCE = """
import pyomo.environ as pyo

model = pyo.AbstractModel()
model.demand = pyo.Param()
model.order, model.rush = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
model.need = pyo.Constraint(rule=lambda m: m.order + m.rush >= m.demand)
model.First = pyo.Expression(rule=lambda m: m.order)
model.Second = pyo.Expression(rule=lambda m: 3 * m.rush)
model.obj = pyo.Objective(rule=lambda m: m.First + m.Second)
"""
STRUCTURE = """
set Stages := Early Late ;
set Nodes := Root LowNode HighNode ;
param NodeStage := Root Early LowNode Late HighNode Late ;
set Children[Root] := LowNode HighNode ;
param ConditionalProbability := Root 1.0 LowNode 0.75 HighNode 0.25 ;
set Scenarios := Low High ;
param ScenarioLeafNode := Low LowNode High HighNode ;
set StageVariables[Early] := order ;
set StageVariables[Late] := rush ;
param StageCost := Early First Late Second ;
"""


@pytest.mark.parametrize(("models", "data"), [(".", "."), ("models", "scenariodata")])
def test_the_advice_for_pysp_works(solve, tmp_path, models, data):
    for folder in models, data:
        (tmp_path / folder).mkdir(exist_ok=True)
    (tmp_path / data / "ScenarioStructure.dat").write_text(STRUCTURE)
    for name, demand in ("Low", 2), ("High", 10):
        (tmp_path / data / f"{name}.dat").write_text(f"param demand := {demand} ;")
    advice = solve(REFERENCE, name=f"{models}/ReferenceModel.py")
    lines = [line for line in advice.splitlines() if line.startswith("    ")]
    assert solve(textwrap.dedent("\n".join(lines))) == (2, 2 + 0.25 * 3 * 8)
    if models != data:
        guide = (Path(__file__).parents[2] / "docs" / "guides" / "pyomo.md").read_text()
        assert solve(guide.split("```py\n")[1].split("```")[0]) == (2, 8)


def test_the_advice_for_pysp_without_a_tree(solve, tmp_path):
    (tmp_path / "far" / "away").mkdir(parents=True)
    advice = solve(REFERENCE, name="far/away/ReferenceModel.py")
    assert "PySPModel" in advice and "path must be that of your ScenarioStructure.dat" in advice
    assert "defines neither" in solve(REFERENCE)
