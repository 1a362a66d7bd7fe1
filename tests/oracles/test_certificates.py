"""The check of a solver's claim that a program is infeasible or unbounded."""

import math

import numpy as np
import pytest
from scipy.sparse import csr_array

from rph import _core
from rph._program.family import Cone
from rph._program.flat import FlatProgram

INF, ROOT = math.inf, math.sqrt(2)


def program(matrix, row_lower, row_upper, lower, upper, cost=None, hessian=None, cones=()):
    n = len(lower)
    sides = (np.array(side, dtype=float) for side in (row_lower, row_upper, lower, upper))
    hessian = csr_array(np.diag(np.array(hessian or [0] * n, dtype=float)))
    cost, matrix = np.array(cost or [0] * n, dtype=float), csr_array(np.array(matrix, dtype=float))
    return FlatProgram(cost, 0.0, hessian, matrix, *sides, np.zeros(n, dtype=bool), cones)


def proves(program, duals):
    return _core.proved_violation(program, np.array(duals, dtype=float)) > 0


def is_ray(program, direction):
    return _core.is_ray(program, np.array(direction, dtype=float))


def test_a_large_solution_is_not_mistaken_for_none():
    def rows(entry):
        return program([[1, entry], [1, 0]], [2, -INF], [INF, 1], [-INF, 0], [INF, INF])

    assert proves(rows(0), [1, -1])
    assert not proves(rows(1e-14), [1, -1])
    assert not any(proves(rows(0), duals) for duals in ([-1, 1], [0, 0], [1, np.nan], [INF, -1]))


def test_noise_beside_a_certificate_is_cleared():
    rows = program([[1, 0], [0, 1]], [2, 0], [INF, INF], [0, 0], [1, INF], cost=[0, -1])
    assert proves(rows, [1, 1e-9])
    assert is_ray(rows, [1e-9, 1])


def test_a_large_optimum_is_not_mistaken_for_a_ray():
    def rows(entry, curvature):
        return program([[entry]], [-INF], [1], [0], [INF], cost=[-1], hessian=[curvature])

    assert is_ray(rows(-1, 0), [1])
    assert not is_ray(rows(1e-14, 0), [1])
    assert not is_ray(rows(-1, 1e-14), [1])


@pytest.mark.parametrize(
    ("cone", "inside", "outside", "dual"),
    [
        (Cone("soc", 3), [5, 3, 4], [5, 3, 4.001], [5, -3, -4]),
        (Cone("exp", 3), [1, 1, math.e], [1, 1, 2.717], [-1, 0, 1 / math.e]),
        (Cone("pow", 3, 0.5), [1, 4, 2], [1, 4, 2.001], [1, 0.25, -1]),
        (Cone("psd", 3), [1, 2 * ROOT, 4], [1, 2.001 * ROOT, 4], [4, -2 * ROOT, 1]),
    ],
)
def test_each_cone_to_its_boundary(cone, inside, outside, dual):
    for point, is_inside in (inside, True), (outside, False):
        sides = np.array(point)[:, None], [0] * 3, [INF] * 3
        assert is_ray(program(*sides, [0], [INF], cost=[-1], cones=(cone,)), [1]) == is_inside
        assert proves(program(*sides, [1], [1], cones=(cone,)), dual) != is_inside
    # Duals outside the dual cone would make a feasible point seem infeasible.
    feasible = program(np.array(inside)[:, None], [0] * 3, [INF] * 3, [1], [1], cones=(cone,))
    assert not proves(feasible, np.array(dual) - 0.01 * np.array(inside))
