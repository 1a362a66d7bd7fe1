"""The core and time files. HiGHS's own MPS reader is the independent answer."""

import highspy
import numpy as np
import pytest
from scipy import sparse

import rph

CORE = """NAME EVERYTHING
OBJSENSE
    {sense}
ROWS
 N GAIN
 L R1
 G R2
 N IDLE
 E R3
 E R4
 L R5
COLUMNS
 A GAIN 1 R1 2
 B GAIN -2 R2 3
 B IDLE 7
 M 'MARKER' 'INTORG'
 C R3 1 R4 4
 D R5 1
 M 'MARKER' 'INTEND'
 E R1 1
 F R2 1
 G R3 1
 H R4 1
 I R5 1
 J R5 2
RHS
 B R1 10 R2 -1
 B R3 3 R4 4
 B GAIN 12.5
RANGES
 R R1 -4 R2 5
 R R3 2 R4 -3
BOUNDS
 LO X A -1
 UP X A 1e30
 MI X B
 UP X B 4
 UP X D 9
 FX X E 2
 FR X F
 PL X G
 BV X H
 LI X I 2
 UI X J 7
{quadratic}ENDATA
"""
QUADRATIC = {
    "none": "",
    "QUADOBJ": "QUADOBJ\n A A {s}2\n A B {s}1\n B B {s}4\n",
    "QMATRIX": "QMATRIX\n A A {s}2\n A B {s}1\n B A {s}1\n B B {s}4\n",
    "QSECTION": "QSECTION GAIN\n A A {s}2\n A B {s}1\n B B {s}4\n",
}


@pytest.mark.parametrize("section", QUADRATIC)
@pytest.mark.parametrize(("sense", "sign"), [("MIN", 1), ("MAX", -1)])
def test_every_section_against_highs(pellets, arrays, sense, sign, section):
    quadratic = QUADRATIC[section].format(s="-" if sign < 0 else "")
    files = pellets.but(
        cor=CORE.format(sense=sense, quadratic=quadratic),
        tim="A R1 T1\nE R3 T2",
        sto="INDEP\n B R5 0 T2 1",
    )
    paths = files.write(extensions=(".mps", ".tim", ".sto"))
    problem = rph.read_smps(*paths)
    found = arrays(problem)

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(paths[0]))
    lp, hessian = highs.getLp(), highs.getModel().hessian_
    matrix = lp.a_matrix_
    expected = {
        "cost": sign * np.array(lp.col_cost_),
        "constant": [sign * lp.offset_],
        "matrix": sparse.csc_array((matrix.value_, matrix.index_, matrix.start_)).toarray(),
        "row_lower": lp.row_lower_,
        "row_upper": lp.row_upper_,
        "lower": lp.col_lower_,
        "upper": lp.col_upper_,
    }
    if quadratic:
        lower = sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), (10, 10))
        expected["hessian"] = sign * lower.toarray().T
    for part, values in expected.items():
        np.testing.assert_array_equal(found[part][0], values, err_msg=part)
    assert found["integer"].tolist() == [
        k == highspy.HighsVarType.kInteger for k in lp.integrality_
    ]
    assert problem._compiled.layout.maximize == (sign < 0)


def test_a_maximisation_with_a_constant_solves_to_its_own_value(pellets):
    files = pellets.but(
        cor="OBJSENSE MAXIMIZE\nOBJNAME GAIN\nROWS\n N OTHER\n N GAIN\n L STOCK\n L DEMAND\n"
        "COLUMNS\n ORDER GAIN -2 STOCK -1\n SOLD GAIN 5 STOCK 1\n SOLD DEMAND 1 OTHER 9\n"
        "RHS\n GAIN -7",
        tim="ORDER GAIN T1\nSOLD STOCK T2",
        sto="INDEP\n D DEMAND 40 .3\n D DEMAND 60 .4\n D DEMAND 90 .3",
    )
    result = rph.ExtensiveSolver().run(files.read())
    assert (result.objective, result.decision()["ORDER"]) == pytest.approx((157, 60))


def test_set_names_may_be_left_out(pellets, arrays):
    bare = pellets.but(cor=pellets.cor.replace("    RHS  ", "").replace("BND", ""))
    np.testing.assert_equal(arrays(bare.read()), arrays(pellets.read()))


def test_a_negative_upper_bound_frees_only_a_default_lower_bound(pellets, arrays):
    files = pellets.edit("cor", "ENDATA", " UP BND BUY1 -1\n UP BND SILO -1\n LO BND SILO -5")
    assert arrays(files.read())["lower"][0, :2].tolist() == [-5, -np.inf]


@pytest.mark.parametrize(("need", "bought"), [(0, 0), (1, 3), (4, 4)])
def test_a_semicontinuous_column_is_zero_or_within_its_bounds(pellets, need, bought):
    files = pellets.but(
        cor="ROWS\n N C\n G NEED\nCOLUMNS\n X C 1 NEED 1\n Y C 9 NEED 1\n"
        "BOUNDS\n SC B X 5\n LO B X 3",
        tim="X C T1\nY NEED T2",
        sto=f"INDEP\n RHS NEED 0 .5\n RHS NEED {need} .5",
    )
    assert rph.ExtensiveSolver().run(files.read()).decision() == pytest.approx({"X": bought})


def test_explicit_periods_need_no_order(pellets):
    files = pellets.but(
        tim="TIME\nPERIODS EXPLICIT\n SUMMER\n AUTUMN\n WINTER\n"
        "COLUMNS\n BUY3 WINTER\n SILO AUTUMN\n BUY1 SUMMER\n BUY2 AUTUMN\n STOCK2 AUTUMN\n"
        " SHORT3 WINTER\nROWS\n BALANCE3 WINTER\n SPACE1 AUTUMN\n SPACE2 AUTUMN\n BALANCE2 AUTUMN"
    )
    result = rph.ExtensiveSolver().run(files.read())
    assert list(result.decision(0)) == ["BUY1"]
    for scenario in range(9):
        autumn = result.decision(1, scenario)
        assert autumn["SILO"] == pytest.approx(max(result.decision(0)["BUY1"], autumn["STOCK2"]))
    with pytest.raises(rph.ModelError, match="no period for column 'SILO'"):
        files.edit("tim", " SILO AUTUMN\n", "").read()
