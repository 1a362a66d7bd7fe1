"""The public integer instances, against their published optima."""

import instances
import numpy as np
import pytest
from checks import assert_proved

import rph
from rph._program.flat import FlatProgram


def check_policy(problem, result):
    """These instances list every column, so the result's rows can be checked as they are."""
    assert (result.x == result.x[0])[:, : problem._compiled.layout.widths[0]].all()
    total = 0.0
    for family in problem._compiled.families:
        for member, scenario in enumerate(family.scenarios):
            program = FlatProgram.of(family.structure, family.numbers(member))
            x = np.empty(family.structure.columns)
            x[family.structure.listed] = result.x[scenario]
            rows = program.matrix @ x
            assert (x == x.round())[program.integer].all()
            assert (program.lower <= x).all() and (x <= program.upper).all()
            assert (program.row_lower - 1e-6 <= rows).all()
            assert (rows <= program.row_upper + 1e-6).all()
            total += problem.tree.probabilities[scenario] * program.value(x)
    assert total == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("name", "solve"),
    [
        ("sslp-5-25-50", rph.AsyncSolver().run),
        ("sslp-5-25-50", rph.BendersSolver().run),
        ("sslp-15-45-5", rph.BendersSolver().run),
        ("sslp-15-45-5", rph.solve),
    ],
)
def test_sslp_is_solved(name, solve):
    problem, optimum = instances.load(name), instances.optimum(name)
    result = solve(problem)
    assert_proved(result, optimum)
    check_policy(problem, result)


def test_dcap_comes_within_one_percent():
    problem, optimum = instances.load("dcap233-200"), instances.optimum("dcap233-200")
    result = rph.PHSolver(tol=0.01).run(problem)
    assert_proved(result, optimum, 0.01)
    check_policy(problem, result)
