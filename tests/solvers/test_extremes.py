"""Random problems with huge penalties, far bounds, large offsets and big-Ms."""

import pytest
import slow
from random_extremes import HAZARDS, SOLVERS, sweep

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("count", slow.sweep([4, 20], quick=1))
@pytest.mark.parametrize("hazard", HAZARDS)
def test_no_claim_is_false_and_most_are_proved(hazard, count):
    seeds = range(HAZARDS.index(hazard), count * len(HAZARDS), len(HAZARDS))
    counts, false, _ = sweep(seeds, list(SOLVERS), max_time=3, max_passes=25)
    assert not false
    tried = sum(count for key, count in counts.items() if key[1] == "extensive")
    assert counts[hazard, "extensive", "right"] >= 0.8 * tried > 0


RARE = """
    139 165 363 366 422 525 868 1525 1717 1869 1969 4667 5781 11905 12060 13409 13540
    14691 14949 15723 15804 17025 17114 17691 17819 20382 22422 22587 23208 23291 24400
    30147 31728 32646 35946 42874 47707 48123 53659
"""


@pytest.mark.parametrize("seed", slow.sweep([int(seed) for seed in RARE.split()], quick=16))
def test_rare_combinations(seed):
    counts, false, _ = sweep(
        [seed], ["solve", "extensive", "interior", "benders"], max_time=30, max_passes=40
    )
    assert counts and not false and not any(status == "error" for *_, status in counts)
