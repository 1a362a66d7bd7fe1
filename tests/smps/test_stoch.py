import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rph

TREE = """SCENARIOS
 SC A 'ROOT' 0.1 SUMMER
  RHS BALANCE2 60 BALANCE3 120
  BUY3 COST 1
 SC B A 0.3 WINTER
  RHS BALANCE3 200
 SC C B 0.2 AUTUMN
  RHS BALANCE2 160
 SC D C 0.4 WINTER
  BUY3 COST 2
 SC E ROOT 0 WINTER
"""


def test_indep_and_blocks_multiply_out_in_time_order(pellets, arrays):
    indep, blocks = pellets.sto.removesuffix("ENDATA\n").split("BLOCKS")
    found = arrays(pellets.but(sto="BLOCKS" + blocks + indep.split("\n", 1)[1]).read())
    assert_array_equal(found["nodes"], rph.ScenarioTree.from_branching([3, 3])._nodes)
    assert_allclose(found["probabilities"], np.kron([0.3, 0.4, 0.3], [0.25, 0.5, 0.25]))
    assert_array_equal(found["row_upper"][:, 1], np.repeat([60, 100, 160], 3))
    assert_array_equal(found["row_lower"][:, 3], np.tile([120, 200, 320], 3))
    assert_array_equal(found["cost"][:, 4], np.tile([230, 280, 380], 3))


def test_without_a_period_an_entry_is_revealed_in_its_own(pellets, arrays):
    bare = pellets.but(sto=pellets.sto.replace("AUTUMN", "").replace("WINTER", ""))
    np.testing.assert_equal(arrays(bare.read()), arrays(pellets.read()))


def test_a_named_period_decides_when_an_entry_is_revealed(pellets):
    tree = pellets.but(sto=pellets.sto.replace("WINTER", "AUTUMN")).read().tree
    assert_array_equal(tree._nodes, rph.ScenarioTree.from_branching([9, 1])._nodes)


def test_scenarios_inherit_from_their_parents(pellets, arrays):
    found = arrays(pellets.but(sto=TREE).read())
    assert found["row_lower"][:, 1].tolist() == [60, 60, 160, 160, 100]
    assert found["row_lower"][:, 3].tolist() == [120, 200, 200, 200, 200]
    assert found["cost"][:, 4].tolist() == [1, 1, 1, 2, 280]
    assert found["nodes"][:, 1].tolist() == [1, 1, 2, 2, 3]


def test_scenarios_combine_with_independent_entries(pellets, arrays):
    sto = TREE + "INDEP\n BUY2 COST 7 .5\n BUY2 COST 8 .5"
    found = arrays(pellets.but(sto=sto).read())
    history = np.c_[found["row_lower"][:, 1], found["cost"][:, 2]]
    same = (history[:, None] == history).all(axis=2)
    assert_array_equal(found["nodes"][:, 1, None] == found["nodes"][:, 1], same)
    assert len(set(found["nodes"][:, 2])) == 10


def test_a_blocks_outcomes_inherit_from_the_first(pellets, arrays):
    sto = """BLOCKS
     BL B WINTER .33
      BUY3 COST 1 BALANCE3 2
     BL B WINTER .33
      BUY3 COST 3
      SHORT3 COST 4
     BL B WINTER .33
      BUY3 BALANCE3 5
    """
    found = arrays(pellets.but(sto=sto).read())
    assert found["cost"][:, 4:].tolist() == [[1, 500], [3, 4], [1, 500]]
    assert found["matrix"][:, 3, 4].tolist() == [2, 2, 5]
    assert_allclose(found["probabilities"], 1 / 3)


# With values 2 and 3: the part and place that change, the core file's value, and how it shows.
TARGETS = {
    "BUY3 COST": ("cost", (4,), 280, lambda v: v),
    "RHS COST": ("constant", (0,), 0, lambda v: -v),
    "STOCK2 BALANCE3": ("matrix", (3, 3), 0.98, lambda v: v),
    "BUY1 BALANCE3": ("matrix", (3, 1), 0, lambda v: v),
    "RHS BALANCE3": ("row_upper", (3,), 200, lambda v: v + 10),
    "WIDE BALANCE3": ("row_upper", (3,), 10, lambda v: 200 + v),
    "UP BND BUY3": ("upper", (4,), 100, lambda v: v),
    "LO BUY3": ("lower", (4,), 0, lambda v: v),
    "FX BND BUY3": ("upper", (4,), 0, lambda v: v),
}
MODES = {"": lambda _, v: v, "REPLACE": lambda _, v: v, "add": np.add, "MULTIPLY": np.multiply}
SECTIONS = {
    "INDEP": " {0} 2 WINTER .5\n {0} 3 WINTER .5",
    "BLOCKS": " BL B WINTER .5\n {0} 2\n BL B WINTER .5\n {0} 3",
    "SCENARIOS": " SC A ROOT .5 SUMMER\n {0} 2\n SC B A .5 WINTER\n {0} 3",
}


@pytest.mark.parametrize("section", SECTIONS)
@pytest.mark.parametrize("target", TARGETS)
def test_each_kind_of_entry_in_each_mode(pellets, arrays, section, target):
    part, place, core_value, shows = TARGETS[target]
    files = pellets.edit("cor", "BOUNDS", "RANGES\n WIDE BALANCE3 10\nBOUNDS")
    for mode, combine in MODES.items():
        sto = f"{section} DISCRETE {mode}\n" + SECTIONS[section].format(target)
        found = arrays(files.but(sto=sto).read())
        assert_allclose(found[part][:, *place], shows(combine(core_value, np.array([2, 3]))))
        assert found["nodes"].tolist() == [[0, 1, 2], [0, 1, 3]]


def test_random_costs_of_a_maximisation_are_negated(pellets, arrays):
    found = arrays(pellets.edit("cor", "ROWS", "OBJSENSE\n MAX\nROWS").read())
    assert found["cost"][:3, 4].tolist() == [-230, -280, -380]


def test_a_family_holds_only_the_random_numbers(pellets):
    (family,) = pellets.read()._compiled.families
    assert family.values.shape == (9, 4)
    assert (np.diff(family.positions) > 0).all()


NAMED = """SCENARIOS
 SC MILD ROOT 0.5 AUTUMN
 RHS BALANCE2 60
 SC HARSH ROOT 0.3 AUTUMN
 RHS BALANCE2 160
 SC LATE MILD 0.2 WINTER
 RHS BALANCE3 290
"""


def test_listed_scenarios_have_their_names(pellets, tmp_path):
    result = rph.solve(pellets.but(sto=NAMED).read())
    result.save(tmp_path / "result.rph")
    assert len(np.unique(result.x, axis=0)) == 3
    for own in result, rph.Result.load(tmp_path / "result.rph"):
        for place, name in enumerate(["MILD", "HARSH", "LATE"]):
            assert own.decision(2, name) == result.decision(2, place)
            assert own.dual("BALANCE3", name) == result.dual("BALANCE3", place)


def test_other_scenarios_than_those_listed_have_no_names(pellets):
    crossed = "INDEP DISCRETE\n RHS BALANCE3 100 WINTER 0.5\n RHS BALANCE3 200 WINTER 0.5"
    more = pellets.but(sto=NAMED.replace(" RHS BALANCE3 290\n", "") + crossed)
    for problem in pellets.but(sto=NAMED).read(sample=3), more.read():
        with pytest.raises(rph.ModelError, match="MILD"):
            rph.solve(problem).decision(2, "MILD")
