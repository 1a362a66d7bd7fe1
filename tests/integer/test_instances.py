"""The public integer instances, against their published optima."""

import instances
import numpy as np
import pytest

import rph
from rph._program.flat import FlatProgram


def check_policy(problem, result):
    """These instances list every column, so the result's rows can be checked as they are."""
    assert (result.x == result.x[0])[:, : problem._source.layout.widths[0]].all()
    total = 0.0
    for family in problem._families:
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


@pytest.mark.parametrize("name", ["sslp-5-25-50", "sslp-15-45-5"])
def test_sslp_is_solved(name):
    problem, optimum = instances.load(name), instances.optimum(name)
    result = rph.AsyncSolver().run(problem)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum) and result.bound <= optimum + 1e-6
    check_policy(problem, result)


def test_dcap_stalls_within_one_percent():
    problem, optimum = instances.load("dcap233-200"), instances.optimum("dcap233-200")
    result = rph.AsyncSolver().run(problem)
    assert result.status == "stalled"
    assert 0.99 * optimum <= result.bound <= optimum <= result.objective + 1e-5 <= 1.01 * optimum
    check_policy(problem, result)
