"""Core files in LP format."""

import random

import cvxpy as cp
import numpy as np
import pytest

import rph

CORE = r"""\* a depot *\
Maximise
 profit: - 4 inflow - 3 bin[1,a] + 9 sold(1)
   + -2 spare - 6 open + 5 - 0 debt
Subject To
 room: inflow + 2 bin[1,a] =< 14.5  \ cubic metres
 stock:
   sold(1) - inflow - 1.5bin[1,a] - spare
   <= 0
 market: sold(1) - 20 open + debt < 0
 cap: sold(1) <= 8
 owed: debt = -1
Bounds
 1 <= inflow <= +inf
 3 >= spare >= 2
 debt free
Generals
 bin[1,a]
Binaries
 open
Semi-Continuous
 spare
End
"""
TIME = """PERIODS EXPLICIT
 TIME1
 TIME2
ROWS
 profit TIME1
 room TIME1
 stock TIME2
 market TIME2
 cap TIME2
 owed TIME2
COLS
 inflow TIME1
 bin[1,a] TIME1
 sold(1) TIME2
 spare TIME2
 open TIME2
 debt TIME2
"""
STOCH = """BLOCKS DISCRETE REPLACE
 BL BLOCK1 PERIOD2 0.3
  RHS cap 1.2
  sold(1) profit 7
 BL BLOCK1 PERIOD2 0.7
  RHS cap 13
  sold(1) profit 9
"""
SMALL = "min\n cost: 3 x + 7 y\nst\n shelf: x <= 30\n demand: x + y >= 6\nend\n"


@pytest.fixture
def depot(pellets):
    return pellets.but(cor=CORE, tim=TIME, sto=STOCH)


@pytest.fixture
def small(pellets):
    time, stoch = "x shelf T1\ny demand T2", "INDEP\n RHS demand 6 .6\n RHS demand 16 .4"
    return pellets.but(cor=SMALL, tim=time, sto=stoch)


def solved(problem):
    return rph.ExtensiveSolver(tol=1e-8).run(problem).objective


def test_against_an_extensive_form(depot):
    inflow, bins = cp.Variable(), cp.Variable(integer=True)
    sold, spare = cp.Variable(2, nonneg=True), cp.Variable(2)
    opened, has_spare = cp.Variable(2, boolean=True), cp.Variable(2, boolean=True)
    later = cp.multiply([7, 9], sold) - 2 * spare - 6 * opened
    constraints = [
        *(inflow >= 1, bins >= 0, inflow + 2 * bins <= 14.5),
        *(sold <= inflow + 1.5 * bins + spare, sold <= 20 * opened + 1, sold <= [1.2, 13]),
        *(2 * has_spare <= spare, spare <= 3 * has_spare),
    ]
    profit = 5 - 4 * inflow - 3 * bins + np.array([0.3, 0.7]) @ later
    expected = cp.Problem(cp.Maximize(profit), constraints).solve(solver=cp.HIGHS)
    assert solved(depot.read()) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "terms",
    [
        "+ [ x^2 + x * y + 2 y ^ 2 ] / 2",
        "- [ - x * x - 3 y * x + 2 x * y ] / 2 + 4 + [ 2 y ^ 2 ] / 2 - 4",
    ],
)
def test_quadratic_terms(small, terms):
    files = small.edit("cor", "7 y", f"7 y {terms}")
    x, y = cp.Variable(nonneg=True), cp.Variable(2, nonneg=True)
    # x^2 + xy + 2y^2, with the square completed.
    later = 7 * y + (cp.square(x + y / 2) + 1.75 * cp.square(y)) / 2
    model = cp.Problem(cp.Minimize(3 * x + np.array([0.6, 0.4]) @ later), [x + y >= [6, 16]])
    assert solved(files.read()) == pytest.approx(model.solve(solver=cp.CLARABEL), rel=1e-6)


def test_the_conventions_of_mps_do_not_apply(small, arrays):
    found = arrays(small.edit("cor", "end", "bounds\n y free\ngeneral x\nbinary y\nend").read())
    assert (found["lower"][0].tolist(), found["upper"][0].tolist()) == ([0, 0], [np.inf, 1])


def test_a_tiny_coefficient_is_kept(small, arrays):
    found = arrays(small.edit("cor", "x + y", "1e-13 x + y").read())
    assert 1e-13 in found["matrix"][0]


def test_rows_need_no_names(small):
    files = small.edit("cor", "cost:", "").edit("cor", "shelf:", "").edit("tim", "shelf", "obj")
    assert solved(files.read()) == pytest.approx(46)


def test_an_lp_file_is_the_core_only_where_there_is_no_other(small, pellets):
    small.write(extensions=(".lp", ".tim", ".sto"))
    for named in (small.folder, small.folder / "pellets", small.folder / "pellets.lp"):
        assert len(rph.read_smps(named).tree) == 2
    pellets.write()
    for named in (small.folder, small.folder / "pellets", small.folder / "pellets.sto"):
        assert len(rph.read_smps(named).tree) == 9


def test_a_stem_may_end_in_lp(pellets):
    pellets.write(extensions=(".lp.cor", ".lp.tim", ".lp.sto"))
    assert len(rph.read_smps(pellets.folder / "pellets.lp").tree) == 9


# What to replace in the core file, with what, and the message. The faulty line holds the mark "@".
FAULTS = [
    ("x + y", "x + y + 2@", "constant on its left"),
    ("x + y", "1 <= x + y@", "two sides"),
    (">= 6", ">= y@", "column on its right"),
    (">= 6", ">= 6 - y@", "a new line after the right-hand side"),
    (">= 6", ">= 6,5@", "a new line after the right-hand side"),
    (">= 6", ">= inf@", "cannot have the right-hand side inf"),
    (">= 6", "= 1 -> y >= 2@", "indicator constraints"),
    ("x + y", "x y@", "expected a term"),
    ("x + y", "x + y/2@", "expected a term"),
    ("x + y", "x + y + x@", "'x' has two terms"),
    ("x + y", "x + [ y ^ 2 ]@", "quadratic constraints"),
    ("demand:", "shelf:@", "declared twice"),
    ("7 y", "1e30 y@", "must be finite"),
    ("7 y", "7,5 y@", "expected a term"),
    ("7 y", "[ y ^ 2 ]@", "write quadratic terms as"),
    ("min\n cost: 3 x", "min@\n cost: [ - x ^ 2 ] / 2", "not convex"),
    ("min", "min: x;@", "CPLEX's LP format"),
    ("st\n", "max@\n y\nst\n", "second objective"),
    ("6\nend", "6@", "must finish with the word 'end'"),
    ("end", "end\n x >= 1@", "more after 'end'"),
    ("end", "SOS@\nend", "'SOS' is not supported"),
    ("end", "Lazy Constraints@\nend", "is not supported"),
    ("end", "bounds\n y <= -1@\nend", "negative upper bound"),
    ("end", "bounds\n 1 <= y >= 2@\nend", "<= on both"),
    ("end", "bounds\n y >= inf@\nend", "lower bound inf"),
    ("end", "bounds\n 2 y <= 1@\nend", "expected a bound"),
    ("end", "bounds\n y <= 5\nbinary\n y@\nend", "outside"),
    ("end", "semi\n y@\nend", "semi-continuous column needs finite bounds"),
    ("end", " gen <= 4\ngeneral\n gen@\nend", "both a keyword and a column"),
]


@pytest.mark.parametrize(("old", "new", "message"), FAULTS)
def test_faults_are_named_with_file_and_line(small, old, new, message):
    marked = small.edit("cor", old, new).cor
    line = marked[: marked.index("@")].count("\n") + 1
    with pytest.raises(rph.ModelError, match=rf"pellets\.cor, line {line}: .*{message}"):
        small.but(cor=marked.replace("@", "")).read()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 x", "z + 3 x", "column 'z' is in this period or an earlier one"),
        ("7 y", "7 z", "column 'z' is in this period or an earlier one"),
        ("x + y >=", "x + y + z >=", "column 'z' .* the objective omits it"),
        ("end", "bounds\n z <= 1\nend", "column 'z' .* the objective omits it"),
        ("x <= 30", "x + y <= 30", "column 'y' starts this period, but a row of an earlier one"),
    ],
)
def test_an_implicit_time_file_must_determine_each_period(small, old, new, message):
    with pytest.raises(rph.ModelError, match=f"tim, line 2: .*{message}.*EXPLICIT"):
        small.edit("cor", old, new).read()


@pytest.mark.parametrize(
    ("old", "new", "first", "second"),
    [
        ("3 x + 7 y", "7 y + 3 x", "x", "y"),
        ("3 x + 7 y", "3 x", "x", "y"),
        ("x <= 30", "x + z <= 30", "xz", "y"),
        ("3 x", "3 x + 0 z", "xz", "y"),
        ("7 y", "7 y + 0 z", "x", "yz"),
        ("7 y\nst\n shelf: x", "7 y + z\nst\n shelf: x + z", "xz", "y"),
    ],
)
def test_periods_that_the_files_determine(small, old, new, first, second):
    result = rph.ExtensiveSolver().run(small.edit("cor", old, new).read())
    assert ["".join(result.decision(stage)) for stage in (0, 1)] == [first, second]


def test_a_column_that_a_middle_period_uses_first_may_be_earlier(pellets):
    files = pellets.but(
        cor="min\n x + y + z\nst\n a: x >= 1\n b: y + w >= 2\n c: z - w >= 0\nend\n",
        tim="x a T1\ny b T2\nz c T3",
        sto="INDEP\n RHS b 2 .5\n RHS b 4 .5",
    )
    with pytest.raises(rph.ModelError, match=r"line 2: .*column 'w'"):
        files.read()


def test_a_misspelt_column_is_not_taken_for_the_right_hand_side(small):
    with pytest.raises(rph.ModelError, match="'Y' is not a column"):
        small.but(sto="INDEP\n Y demand 2 1").read()


def test_fuzzed_files_give_a_problem_or_an_error_with_the_cause(depot, capfd):
    rng = random.Random(0)
    words = [*CORE.split(" "), "", "\n", "[", "]/2", "^2", "*", "->", ":", "1e999", "nan", "é"]
    accepted = 0
    for _ in range(500):
        fields = CORE.split(" ")
        for _ in range(rng.choice([1, 1, 3])):
            fields[rng.randrange(len(fields))] = rng.choice(words)
        try:
            depot.but(cor=" ".join(fields)).read()
            accepted += 1
        except rph.ModelError as error:
            assert "pellets." in str(error) and "cannot read" not in str(error)
    assert accepted > 10
    assert capfd.readouterr() == ("", "")
