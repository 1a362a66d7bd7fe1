"""The core's simplex method alone, against the HiGHS inside SciPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, milp
from scipy.sparse import csr_array

from rph import _core
from rph._backends.highs import optimal_basis
from rph._program.flat import FlatProgram

KINDS = ["general", "degenerate", "open", "network"]


def program_of(matrix, cost, rows, columns):
    n = len(cost)
    sides = (np.array(side, dtype=float) for side in (*rows, *columns))
    matrix = csr_array(np.array(matrix, dtype=float))
    return FlatProgram(
        np.array(cost, float), 0.0, csr_array((n, n)), matrix, *sides, np.zeros(n, bool)
    )


def random_program(kind, rng):
    """Feasible and bounded, unless it is "open". Whole numbers make ties in the ratio tests."""
    m, n = rng.integers(2, 40), rng.integers(2, 60)
    matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.25)
    cost, point, room = rng.normal(size=n), rng.normal(size=n), rng.random((2, m + n))
    if kind != "general":
        matrix, cost, point, room = (np.round(a) for a in (matrix, cost, point, room))
    if kind == "network":
        matrix = np.eye(m)[:, rng.integers(m, size=n)] - np.eye(m)[:, rng.integers(m, size=n)]
        room[:, :m] = 0
    room[:, :m][rng.random((2, m)) < 0.3 * (kind != "network")] = np.inf
    values = np.r_[matrix @ point, point]
    if kind == "open":
        room[:, m:][rng.random((2, n)) < 0.3] = np.inf
        values[:m] += rng.integers(-2, 3, m) * (rng.random(m) < 0.2)
    lower, upper = values - room[0], values + room[1]
    return program_of(matrix, cost, (lower[:m], upper[:m]), (lower[m:], upper[m:]))


def by_highs(program):
    """The outcome, and the optimum."""
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    options = {"constraints": rows, "bounds": program.bounds}
    if milp(0 * program.cost, **options).status == 2:
        return "infeasible", math.inf
    found = milp(program.cost, **options)
    return ("solved", found.fun) if found.status == 0 else ("unbounded", -math.inf)


def assert_right(program, answer):
    (outcome, values, duals, _), (expected, optimum) = answer, by_highs(program)
    assert outcome == expected
    if outcome == "unbounded":
        return
    n, duals = len(program.cost), np.array(duals)
    lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    proved = duals @ np.where(duals > 1e-9, lower, np.where(duals < -1e-9, upper, 0))
    balance = duals[:n] + program.matrix.T @ duals[n:]
    if outcome == "infeasible":
        assert proved > 1e-9 and balance == pytest.approx(0, abs=1e-9)
        return
    x = np.array(values[:n])
    values = np.r_[x, program.matrix @ x]
    assert (lower - 1e-8 <= values).all() and (values <= upper + 1e-8).all()
    assert [program.cost @ x, proved] == pytest.approx([optimum] * 2, rel=1e-7, abs=1e-7)
    assert balance == pytest.approx(program.cost, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_from_no_basis_and_from_any(kind):
    outcomes = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        program = random_program(kind, rng)
        for start in [], rng.integers(4, size=sum(program.matrix.shape)).tolist():
            answer = _core.Simplex(None).solve(program, start, math.inf)
            assert_right(program, answer)
            outcomes.add(answer[0])
    assert outcomes == ({"solved", "infeasible", "unbounded"} if kind == "open" else {"solved"})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keeps_factors", [False, True])
def test_a_series_of_similar_programs(kind, keeps_factors):
    for seed in range(8):
        rng, simplex = np.random.default_rng(seed), _core.Simplex(None)
        first = random_program(kind, rng)
        basis = simplex.solve(first, [], math.inf)[3]
        for _ in range(8):
            shift = first.matrix @ rng.normal(0, 0.1, len(first.cost))
            program = replace(
                first,
                cost=first.cost + rng.normal(0, 0.3, len(first.cost)) * rng.integers(2),
                row_lower=first.row_lower + shift,
                row_upper=first.row_upper + shift,
            )
            answer = simplex.solve(program, None if keeps_factors else basis, math.inf)
            assert_right(program, answer)
            basis = answer[3]


def test_it_does_not_cycle_on_beales_example():
    matrix, cost = [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]], [-0.75, 20, -0.5, 6]
    program = program_of(matrix, cost, ([-np.inf] * 3, [0, 0, 1]), ([0] * 4, [np.inf] * 4))
    assert linprog(cost, matrix, [0, 0, 1]).fun == pytest.approx(-1.25)
    assert_right(program, _core.Simplex(None).solve(program, [], math.inf))


def test_a_solve_that_fails_goes_on_from_the_fallbacks_basis():
    failed = 0
    for seed in range(20):
        program = random_program("general", np.random.default_rng(seed))
        failed += _core.Simplex(None).solve(program, [], 1.0)[0] == "failed"
        assert_right(program, _core.Simplex(optimal_basis).solve(program, [], 1.0))
    assert failed >= 15


@pytest.mark.parametrize("basis", [None, [], [1] * 500])
def test_a_fallback_without_the_answer_is_not_believed(basis):
    program = random_program("general", np.random.default_rng(0))
    assert _core.Simplex(lambda *_: basis).solve(program, [], 1.0)[0] == "failed"
