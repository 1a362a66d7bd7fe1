"""The rule by which a race gives out turns, played through on a clock of its own."""

import math

import numpy as np
import pytest

from rph._solvers.parameters import FIRST_PASS_SHARE, LEAST_SHARE, TURN
from rph._solvers.race.control import Control
from rph._solvers.race.scheduler import Contestant, Race


def play(needs, forecast, progress, entries=None, limit=math.inf):
    """The seconds that each has had when one ends. `progress` takes a share of a rival's need."""
    controls = [Control(str(k), forecast * (k == 0)) for k in range(len(needs))]
    entries = entries or [0.0] * len(needs)
    field = [Contestant(*own) for own in zip(controls, controls, entries, strict=True)]
    race = Race(field, bool, limit)
    while all(control.spent < need for control, need in zip(controls, needs, strict=True)):
        race._running = race._in_order()[:1]
        control = race._running[0].control
        control._spent += TURN
        control.progress = progress(control.spent / needs[controls.index(control)])
    return [control.spent for control in controls]


@pytest.mark.parametrize("progress", [lambda _: 0.0, lambda done: done, lambda _: 0.99])
@pytest.mark.parametrize("seed", range(20))
def test_the_guarantees_hold_whatever_the_forecast_and_the_progress(seed, progress):
    rng = np.random.default_rng(seed)
    needs = 10 ** rng.uniform(0, 2, 2 + seed % 3)
    forecast = needs[0] * 10 ** rng.uniform(-1, 0.5)
    total = sum(play(needs, forecast, progress))
    assert total <= needs[0] + max(needs[0], forecast) + 5 * TURN
    if len(needs) == 2:
        assert total <= (1 + 1 / LEAST_SHARE) * (needs[1] + 2 * TURN)


def test_a_faster_rival_that_is_on_course_keeps_the_turn():
    assert play([10, 9], 10, lambda done: done)[0] == 0


def test_a_slower_rival_gets_only_its_least_share():
    assert play([10, 30], 10, lambda done: done)[1] == pytest.approx(10 * LEAST_SHARE, abs=TURN)


def test_a_reserve_enters_only_beside_a_slow_anchor():
    assert play([10, 1], 10, lambda _: 0.0, [0.0, 2.0])[1] == 0
    assert play([100, 1], 100, lambda _: 0.0, [0.0, 2.0])[0] == 0


def test_an_anchor_that_cannot_end_in_time_leaves_the_time_to_a_rival():
    assert play([100, 40], 100, lambda _: FIRST_PASS_SHARE, limit=45)[0] == 0
    assert play([20, 40], 1000, lambda _: 0.0, limit=45)[1] == pytest.approx(45 / 2, abs=TURN)
