"""What every result must satisfy, checked from the problem's own numbers."""

import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from rph._program.flat import FlatProgram


def assert_proved(result, optimum, tol=1e-4):
    """Optimal, within `tol`, and with the optimum between the bound and the objective."""
    assert result.status == "optimal", result.message
    assert result.gap <= tol
    assert abs(result.objective - optimum) <= (tol * abs(optimum) or 1e-6)
    assert_valid(result, optimum)


def assert_valid(result, optimum):
    """No bound of the run passes the optimum, and no policy beats it."""
    sign, slack = result._layout.sign, 1e-7 * abs(optimum) or 1e-6
    for bound in [result.bound, *(entry.bound for entry in result.history)]:
        assert sign * (bound - optimum) <= slack
    for value in [entry.incumbent for entry in result.history]:
        assert sign * (optimum - value) <= slack


def assert_non_anticipative(result):
    nodes = result._tree._nodes
    for stage, block in enumerate(np.split(result.x, np.cumsum(result._layout.widths)[:-1], 1)):
        _, first, inverse = np.unique(nodes[:, stage], return_index=True, return_inverse=True)
        assert np.array_equal(block, block[first[inverse]])


def assert_true_policy(problem, result):
    """For a problem that lists all its columns: x is feasible, and costs what the result says."""
    assert_non_anticipative(result)
    costs = np.zeros(len(problem.tree))
    for family in problem._compiled.families:
        for member, scenario in enumerate(family.scenarios):
            program = FlatProgram.of(family.structure, family.numbers(member))
            x = np.zeros(family.structure.columns)
            x[family.structure.listed] = result.x[scenario]
            rows, slack = program.matrix @ x, 1e-7 * (10 + abs(program.matrix) @ abs(x))
            assert (program.row_lower - slack <= rows).all()
            assert (rows <= program.row_upper + slack).all()
            assert (program.lower - 1e-7 <= x).all() and (x <= program.upper + 1e-7).all()
            costs[scenario] = program.cost @ x + x @ program.hessian @ x / 2 + program.constant
    expected = result._layout.sign * problem.tree.probabilities @ costs
    assert np.isclose(result.objective, expected, rtol=1e-9, atol=0)


def workers():
    """The worker threads still alive. The kernel lists one for a moment after it is joined."""
    for _ in range(100):
        with suppress(OSError):
            names = [comm.read_text() for comm in Path("/proc/self/task").glob("*/comm")]
            if not any(name.startswith("rph-") for name in names):
                return []
        time.sleep(0.01)
    return names
