import cvxpy as cp
import numpy as np
import pytest

from rph._oracles.mixed_integer import ScenarioSummary
from rph._solvers.hedging.integer.hull import Hull


def empty_hull(cost, constant, shared):
    summary = ScenarioSummary(cost, constant, *[None] * 6)
    return Hull(summary, np.arange(shared))


@pytest.mark.parametrize("rays", [0, 2])
@pytest.mark.parametrize(
    ("price", "stiffness"), [(1, 1), (1e6, 1e6), (1e-6, 1e-6), (1, 1e4), (1, 1e-3)]
)
def test_a_step_is_the_proximal_point_of_the_hull(price, stiffness, rays):
    random = np.random.default_rng(3)
    cost, points = random.normal(size=7), random.integers(0, 4, (25, 7)).astype(float)
    directions = random.normal(size=(rays, 7))
    linear, weight, center = random.normal(size=4), random.uniform(1, 3, 4), random.normal(size=4)
    hull = empty_hull(price * cost, 0.0, 4)
    for point in points:
        hull.add(point)
    for direction in directions:
        hull.add_ray(direction)
    found = hull.step(0.5, price * linear, stiffness * weight, center)

    shares = cp.Variable(25 + rays, nonneg=True)
    x = shares @ np.vstack([points, directions])

    def objective(x):
        pull = weight @ cp.square(x[:4] - center) * stiffness / price / 2
        return 0.5 * cost @ x + linear @ x[:4] + pull

    best = cp.Problem(cp.Minimize(objective(x)), [cp.sum(shares[:25]) == 1]).solve(cp.CLARABEL)
    assert objective(found).value == pytest.approx(best, rel=1e-6)


def test_of_two_points_with_the_same_shared_part_the_cheaper_stays():
    hull = empty_hull(np.array([0.0, 1.0]), 10.0, 1)
    for point in ([1, 5], [1, 2], [1, 3]):
        hull.add(np.array(point, dtype=float))
    assert hull.least(2.0, np.array([1.0])) == 25


def test_only_what_lies_in_the_box_counts():
    hull, slope = empty_hull(np.array([-1.0]), 0.0, 1), np.zeros(1)
    for value in 0.0, 2.0, 5.0:
        hull.add(np.array([value]))
    hull.add_ray(np.ones(1))
    assert hull.least(1.0, slope) == -np.inf
    hull.confine(np.array([-np.inf]), np.array([4.0]))
    assert hull.least(1.0, slope) == -2
    hull.confine(np.array([3.0]), np.array([4.0]))
    assert not hull
