"""One mixed-integer program, by the core's branch and bound and by HiGHS after it."""

import itertools

import numpy as np
import pytest

from rph._backends import mip
from rph._backends.highs import core_program
from rph._program.scaling import natural_scaling
from rph._types import never

POINTS = np.array(list(itertools.product(range(-1, 3), repeat=6)))


@pytest.mark.parametrize("entries", [0, 1000], ids=["highs", "core"])
@pytest.mark.parametrize("seed", range(25))
def test_against_enumeration(monkeypatch, entries, seed):
    monkeypatch.setattr(mip, "NATIVE_ENTRIES", entries)
    random = np.random.default_rng(seed)
    matrix, cost = random.integers(-5, 6, (4, 6)), random.normal(size=6)
    low = random.integers(-8, 4, 4)
    high, units = low + random.integers(0, 6, 4), 10.0 ** random.integers(-4, 5, 4)
    rows, columns = np.nonzero(matrix)
    program = core_program(
        (matrix[rows, columns] * units[rows], rows, columns),
        cost,
        np.r_[np.full(6, -1.0), low * units],
        np.r_[np.full(6, 2.0), high * units],
    )
    program.integer[:] = True
    found = mip.solve_mip(program, natural_scaling(program), mip.MipLimits(), never)

    levels = POINTS @ matrix.T
    feasible = POINTS[((low <= levels) & (levels <= high)).all(axis=1)]
    assert found.outcome == ("solved" if len(feasible) else "infeasible")
    assert found.bound == pytest.approx((feasible @ cost).min(initial=np.inf))
    assert all((feasible == x).all(axis=1).any() for x in found.points)
    assert not found.points or cost @ found.points[0] == pytest.approx(found.bound)
