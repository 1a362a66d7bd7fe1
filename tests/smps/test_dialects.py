"""The forms that other programs write, on a problem small enough to solve by hand.

Order up to 30 at a cost of 3, then cover a demand of 6 (probability 0.6) or 16 at a cost of 7. A
unit above 6 saves 0.4 * 7 < 3, so the best order is 6 and the optimum is 18 + 0.4 * 70 = 46.
"""

import pytest

import rph

CORE = """NAME shop
ROWS
 N cost
 L shelf
 G demand
COLUMNS
 order cost 3 shelf 1
 rush cost 7 demand 1
 order demand 1
RHS
 RHS shelf 30 demand 6
ENDATA
"""
TIME = "TIME shop\nPERIODS IMPLICIT\n order cost {}\n rush demand {}\nENDATA\n"
EXPLICIT = """PERIODS EXPLICIT
 {0}
 {1}
ROWS
 cost {0}
 shelf {0}
 demand {1}
COLS
 order {0}
 rush {1}
"""
STOCH = {
    "INDEP": "INDEP\n RHS demand 6 {0} .6\n RHS demand 16 {0} .4\n",
    "BLOCKS": "BLOCKS\n BL B {0} .6\n RHS demand 6\n BL B {0} .4\n RHS demand 16\n",
    "SCENARIOS": "SCENARIOS\n SC calm 'ROOT' .6 {0}\n SC busy 'ROOT' .4 {0}\n RHS demand 16\n",
}


@pytest.fixture
def shop(pellets):
    return pellets.but(cor=CORE, tim=TIME.format("T1", "T2"), sto=STOCH["SCENARIOS"].format("T2"))


def optimum(files, **options):
    result = rph.ExtensiveSolver().run(files.read(**options))
    assert result.status == "optimal"
    return pytest.approx(result.objective, rel=1e-9)


def with_bounds(files, lines):
    return files.edit("cor", "ENDATA", f"BOUNDS\n{lines}\nENDATA")


@pytest.mark.parametrize("time", [TIME, EXPLICIT], ids=["implicit", "explicit"])
@pytest.mark.parametrize("section", STOCH)
@pytest.mark.parametrize(
    ("first", "second", "in_stoch"),
    [
        ("TIME1", "TIME2", "PERIOD2"),
        ("now", "later", "STAGE-2"),
        ("T0", "T1", "PERIOD1"),
        ("Stage 0", "Stage 1", "Stage\t1"),
        ("the first one", "the next one", "the next one"),
    ],
)
def test_names_of_the_second_period(shop, time, section, first, second, in_stoch):
    assert (
        optimum(shop.but(tim=time.format(first, second), sto=STOCH[section].format(in_stoch))) == 46
    )


@pytest.mark.parametrize(
    ("stoch", "message"),
    [
        (STOCH["BLOCKS"].format("PERIOD1"), "line 2: .*looks like a name for the first"),
        (STOCH["BLOCKS"].format("PERIOD3"), "line 2: 'PERIOD3' is not a period.*'T1', 'T2'"),
        (STOCH["INDEP"].format("0.5"), "line 2: '0.5' is not a period"),
        (STOCH["INDEP"].format("shelf"), "line 2: 'shelf' is not a period"),
        (STOCH["INDEP"].format("MAY").replace("MAY", "JUNE", 1), "line 3: .*cannot both be"),
        (STOCH["SCENARIOS"].format("T2 high"), "line 2: 'T2 high' is not a period"),
    ],
)
def test_unclear_period_names_are_refused(shop, stoch, message):
    with pytest.raises(rph.ModelError, match=message):
        shop.but(sto=stoch).read()


@pytest.mark.parametrize("second", ["T2", "Stage 2"])
def test_a_bound_on_a_scenarios_cost_changes_nothing(shop, second):
    stoch = STOCH["SCENARIOS"].format(f"{second} -1e3")
    assert optimum(shop.but(tim=TIME.format("T1", second), sto=stoch)) == 46


@pytest.mark.parametrize("body", ["", "INDEP DISCRETE\n", "BLOCKS DISCRETE\n", "SCENARIOS\n"])
def test_nothing_random(shop, body):
    files = shop.but(sto=f"STOCH shop\n{body}ENDATA\n")
    assert len(files.read().tree) == 1
    assert optimum(files) == optimum(files, sample=3).expected == 18
    with pytest.raises(rph.ModelError, match=r"no distribution.*ENDATA"):
        shop.but(sto=f"STOCH shop\n{body}").read()


def test_every_set_of_bounds_applies(shop):
    files = with_bounds(shop, " LO A order 8\n UP B order 20\n LO C rush 1")
    assert optimum(files) == 3 * 8 + 7 * (0.6 * 1 + 0.4 * 8)


def test_sets_that_give_the_same_bound_are_refused(shop):
    with pytest.raises(rph.ModelError, match=r"line 14: .*'A' \(line 13\) and 'B' both give"):
        with_bounds(shop, " LO A order 8\n FX B order 9").read()


@pytest.mark.parametrize("entry", ["rush BND", "BND rush"])
@pytest.mark.parametrize(
    ("bounds", "value", "expected"),
    [
        (" UP BND rush 99", 4, 3 * 12 + 0.4 * 7 * 4),
        (" LO BND rush 0\n UP OTHER rush 99", 12, 3 * 6 + 0.4 * 7 * 12),
        (" FX BND rush 2", 11, 3 * 5 + 7 * (0.6 * 2 + 0.4 * 11)),
    ],
)
def test_a_random_bound_has_the_type_that_its_set_gives(shop, entry, bounds, value, expected):
    files = with_bounds(shop, bounds).but(sto=f"{shop.sto} {entry} {value}\n")
    assert optimum(files) == expected


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (" LO BND rush 1\n UP BND rush 9", "gives 'rush' bounds of types LO and UP"),
        (" UP BND order 9", "gives 'rush' no bound"),
        (" FR BND rush", "type FR cannot be random"),
    ],
)
def test_unclear_random_bounds_are_refused(shop, bounds, message):
    with pytest.raises(rph.ModelError, match=f"sto, line 5: .*{message}"):
        with_bounds(shop, bounds).but(sto=shop.sto + " rush BND 4\n").read()


@pytest.mark.parametrize(
    "stoch",
    [
        "SCENARIOS\n SC busy ROOT .4 T2\n RHS demand 16\n SC calm busy .6 T2\n",
        "BLOCKS\n BL B T2 .4\n RHS demand 16\n BL B T2 .6\n",
    ],
)
def test_omitted_entries(shop, stoch):
    files = shop.but(sto=stoch)
    assert optimum(files) == optimum(files, inherit="parent").expected == 3 * 16
    assert optimum(files, inherit="core") == 46


def test_a_first_stage_bound_that_is_revealed_later_comes_from_the_core(shop, arrays):
    stoch = "SCENARIOS\n SC a ROOT .5 T2\n UP B order 5\n SC b a .5 T2\n"
    assert arrays(shop.but(sto=stoch).read(inherit="core"))["upper"][:, 0].tolist() == [
        5,
        float("inf"),
    ]


def test_scenarios_share_the_data_of_their_nodes_under_either_rule(pellets, arrays):
    stoch = """SCENARIOS
     SC A ROOT .2 SUMMER
      SILO COST 9
      RHS BALANCE2 60 BALANCE3 120
     SC B A .2 WINTER
     SC C B .2 AUTUMN
      RHS BALANCE3 130
     SC D C .2 WINTER
      RHS BALANCE2 70
     SC E D .2 WINTER
    """
    found = arrays(pellets.but(sto=stoch).read(inherit="core"))
    assert found["cost"][:, 0].tolist() == [9] * 5
    assert found["row_lower"][:, 1].tolist() == [60, 60, 100, 70, 100]
    assert found["row_lower"][:, 3].tolist() == [120, 200, 130, 200, 200]
    assert found["nodes"][:, 1].tolist() == [1, 1, 2, 2, 2]


def test_an_unknown_rule_is_refused(shop):
    with pytest.raises(rph.ModelError, match="inherit is 'Core'; it must be 'parent' or 'core'"):
        shop.read(inherit="Core")
