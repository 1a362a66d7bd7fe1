"""`integer=`, `boolean=` and `sparsity=` with indices name the entries that CVXPY means."""

import cvxpy as cp
import numpy as np
import pytest
from models import fan

import rph


def least(shape, curved, way="build", floor=0.5, **attributes):
    """The least x that is at least `floor`."""

    def subproblem(demand):
        x, y = cp.Variable(shape, **attributes), cp.Variable()
        cost = cp.sum(x) + (cp.abs(y) if curved else y)
        model = cp.Problem(cp.Minimize(cost), [x >= floor, y >= demand])
        return rph.Subproblem(model, [{"x": x}, {"y": y}])

    problem = rph.Problem(fan(6), lambda scenario: subproblem(1.0 + scenario.index))
    if way == "parameters":
        demand = cp.Parameter()
        problem = rph.Problem.from_parameters(fan(6), subproblem(demand), {demand: np.arange(6.0)})
    result = rph.ExtensiveSolver().run(problem)
    assert result.status == "optimal"
    return result.decision(0)["x"]


@pytest.mark.parametrize(
    ("shape", "given", "entries"),
    [
        ((2, 3), [(0, 1)], [(0, 1)]),
        ((2, 3), [(0, 1), (1, 0), (1, 2)], [(0, 1), (1, 0), (1, 2)]),
        ((2, 3), [(0, 1), (1, 2)], [(0, 1), (1, 2)]),
        ((2, 3), [(0, 2), (1, 2)], [(0, 2), (1, 2)]),
        ((2, 3), {(0, 0), (1, 2)}, [(0, 0), (1, 2)]),
        ((2, 3), [(0, 0, 1), (0, 2, 1)], [(0, 0), (0, 2), (1, 1)]),
        ((2, 3), ([0, 0], [1, 2]), [(0, 1), (0, 2)]),
        ((2, 3), [[0, 0], [1, 2]], [(0, 1), (0, 2)]),
        ((2, 3), np.nonzero([[0, 1, 1], [0, 0, 0]]), [(0, 1), (0, 2)]),
        ((2, 3), (1, [0, 2]), [(1, 0), (1, 2)]),
        ((2, 2, 2), [(0, 1, 1), (1, 0, 0)], [(0, 1, 1), (1, 0, 0)]),
        (4, [(0,), (2,)], [0, 2]),
        (4, [(0, 2)], [0, 2]),
        (4, [1, 3], [1, 3]),
        (2, np.True_, [0, 1]),
        (2, [], []),
        (2, None, []),
        ((), [(0,)], [()]),
    ],
)
@pytest.mark.parametrize(
    ("key", "curved", "way"),
    [("integer", False, "build"), ("boolean", True, "build"), ("integer", True, "parameters")],
)
def test_the_entries(shape, given, entries, key, curved, way):
    expected = np.full(shape, 0.5)
    for entry in entries:
        expected[entry] = 1
    np.testing.assert_allclose(least(shape, curved, way, **{key: given}), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "given", "cause"),
    [
        ((2, 3), [(0, 0), (1, 2)], "ambiguous"),
        ((2, 3), [0, 1], "does not name"),
        ((2, 3), [(0,)], "does not name"),
        ((2, 3), [(5, 1)], "does not name"),
        (3, [True, False, True], "does not name"),
        (3, [0.5], "does not name"),
        (3, 1, "does not name"),
        (3, "yes", "does not name"),
    ],
)
@pytest.mark.parametrize(("curved", "way"), [(False, "build"), (True, "parameters")])
def test_what_is_unclear_is_refused(shape, given, cause, curved, way):
    with pytest.raises(rph.ModelError, match=f"has integer=.*{cause}.*np.nonzero"):
        least(shape, curved, way, integer=given)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"symmetric": True, "integer": ([1], [0])}, [[0.5, 1, 0], [1, 0, 0], [0, 0, 0.5]]),
        ({"symmetric": True, "boolean": [(2, 2)]}, [[0.5, 0.5, 0], [0.5, 0, 0], [0, 0, 1]]),
        ({"diag": True, "integer": [(2, 2)]}, np.diag([0.5, 0, 1])),
        (
            {"sparsity": ([2, 0, 0], [2, 1, 0]), "integer": [(0, 1)]},
            [[0.5, 1, 0], [0] * 3, [0, 0, 0.5]],
        ),
        ({"sparsity": [(2, 0), (2, 1)]}, [[0, 0.5, 0], [0] * 3, [0, 0, 0.5]]),
        ({"sparsity": ([2, 0, 2], [2, 1, 2]), "integer": True}, [[0, 1, 0], [0] * 3, [0, 0, 1]]),
    ],
)
def test_a_variable_with_fewer_columns_than_entries(attributes, expected):
    floor = np.where(np.array(expected) > 0, 0.5, 0)
    np.testing.assert_allclose(least((3, 3), False, floor=floor, **attributes), expected, atol=1e-6)


def test_a_parameter_s_entries_are_checked_where_it_names_them():
    x, need = cp.Variable(), cp.Parameter((2, 2), integer=[(0, 1)])
    model = rph.Subproblem(cp.Problem(cp.Minimize(x), [x >= cp.sum(need)]), [{"x": x}, {}])
    fitting = np.array([[0.5, 1], [0.5, 0.5]])
    problem = rph.Problem.from_parameters(fan(3), model, {need: [fitting] * 3})
    assert rph.solve(problem).objective == pytest.approx(2.5)
    with pytest.raises(rph.ModelError, match="integer"):
        rph.Problem.from_parameters(fan(3), model, {need: [fitting, fitting.T, fitting]})
