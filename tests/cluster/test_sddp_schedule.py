"""What keeps a cluster's passes from ending a run too soon, and its checks from costing much."""

import numpy as np
import pytest

from rph._solvers.sddp.cluster.news import News
from rph._solvers.sddp.cluster.schedule import Schedule

SAMPLED, WALKED = True, False


def news(passes, cuts=0, is_coarse=False):
    return News([1] * cuts, np.zeros(4 * cuts), [1.0] * passes, passes, float(passes), is_coarse)


def progress(gain=0.0, estimate=WALKED):
    return {"gain": (gain, 50), "is_sampled": estimate}


def test_no_check_comes_before_several_passes_of_each_thread():
    schedule = Schedule(1e-4)
    schedule.count(news(1000, is_coarse=True), False)
    schedule.count(news(100), False)
    assert schedule.allows_check(10, progress())
    assert not schedule.allows_check(100, progress())


def test_coarse_passes_count_only_until_the_first_fine_one():
    schedule = Schedule(1e-4)
    heard = [schedule.count(news(5, 3, own), False) for own in (True, False, True)]
    assert [(len(own.costs), len(own.futures)) for own in heard] == [(5, 3), (5, 3), (0, 3)]


@pytest.mark.parametrize(
    ("gain", "estimate", "more", "is_allowed"),
    [
        (0.1, WALKED, 0, True),
        (0.1, SAMPLED, 50, False),
        (0.1, SAMPLED, 200, True),
        (1e-4, SAMPLED, 20, False),
        (1e-4, SAMPLED, 50, True),
    ],
)
def test_only_a_simulation_that_cannot_end_the_run_is_put_off(gain, estimate, more, is_allowed):
    schedule = Schedule(1e-4)
    schedule.count(news(100), False)
    schedule.note_check(True, progress(gain, estimate))
    schedule.count(news(more), False)
    assert schedule.allows_check(2, progress(gain, estimate)) == is_allowed
