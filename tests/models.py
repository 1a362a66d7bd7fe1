"""Reference models, and models that trip up solvers, each with an answer known independently."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from farmer import farmer
from hydro import hydro, hydro_from_parameters

import rph

__all__ = ["farmer", "hydro", "hydro_from_parameters"]

HYDRO = {(5, 5): 180.996875, (6, 20): 2396.51875, (11, 20): 2672.51875}
FARMER, FARMER_ACRES, FARMER_EVPI, FARMER_VSS = 108_390, [170, 80, 250], 7015.56, 1150
THREE_SCENARIOS = 0.8125
PELLETS = 83478.77551  # tests/smps checks it against an extensive form written by hand
THREE_SCENARIOS_X = [[1.75, 1, 1], [1.75, 2.5, 2], [1.75, 2.5, 3]]


class Case(NamedTuple):
    name: str
    problem: Callable[[], rph.Problem]
    status: str
    value: float | None = None
    message: str = ""
    """A pattern that the result's message must contain."""


def fan(scenarios, probabilities=None):
    return rph.ScenarioTree.from_branching([scenarios], probabilities)


def three_scenarios():
    partitions = [[[0, 1, 2]], [[0], [1, 2]], [[0], [1], [2]]]
    return tracking(rph.ScenarioTree.from_partitions(partitions, [0.5, 0.25, 0.25]), [1, 2, 3], 3)


def tracking(tree, targets, cap=None):
    """Each stage's optimum is its bundle's mean target, so the value is a sum of variances."""

    def build(scenario):
        y = cp.Variable(tree.num_stages)
        objective = cp.Minimize(cp.sum_squares(y - targets[scenario.index]))
        model = cp.Problem(objective, [] if cap is None else [y <= cap])
        return rph.Subproblem(model, [{"y": y[t]} for t in range(tree.num_stages)])

    return rph.Problem(tree, build)


def two_stage(data, model, probabilities=None, **attributes):
    """`model(x, y, datum)` gives the objective and the constraints; y is the recourse."""

    def build(scenario):
        x, y = cp.Variable(**attributes), cp.Variable(**attributes)
        objective, *constraints = model(x, y, data[scenario.index])
        return rph.Subproblem(cp.Problem(objective, constraints), [{"x": x}, {"y": y}])

    return rph.Problem(fan(len(data), probabilities), build)


def newsvendor(price=1.0, quantity=1.0, offset=0.0, demand=(40, 60, 90), p=(0.3, 0.4, 0.3)):
    """By default, order 60 for a profit of 150."""

    def model(order, sold, demand):
        profit = price * (5 * sold - 2 * order) + offset
        return cp.Maximize(profit), sold <= order, sold <= quantity * demand

    return two_stage(demand, model, p, nonneg=True)


def two_newsvendors(price, quantity, linked=False):
    """Two products in their own units; each earns 150 times its price and quantity."""
    price, quantity = np.array(price), np.array(quantity)

    def model(order, sold, demand):
        budget = [cp.sum(order) <= 70 * quantity.sum()] if linked else []
        profit = price @ (5 * sold - 2 * order)
        return cp.Maximize(profit), sold <= order, sold <= quantity * demand, *budget

    return two_stage([40, 60, 90], model, [0.3, 0.4, 0.3], shape=2, nonneg=True)


def one_stage():
    return tracking(rph.ScenarioTree.from_branching([]), [5], cap=3)


def uneven_tree():
    partitions = [[[0, 1, 2, 3]], [[3, 0, 2], [1]], [[2], [0, 3], [1]]]
    return tracking(rph.ScenarioTree.from_partitions(partitions), [0, 8, 1, 2])


def empty_stage(first):
    def build(scenario):
        x = cp.Variable()
        model = cp.Problem(cp.Minimize(cp.square(x - scenario.index)))
        return rph.Subproblem(model, [{}, {"x": x}, {}] if first else [{"x": x}, {}, {}])

    return rph.Problem(rph.ScenarioTree.from_branching([2, 2]), build)


def unmentioned():
    def model(x, y, datum):
        return (cp.Minimize(y - x), y >= 2 * x - 4) if datum else (cp.Minimize(y), y >= 1)

    return two_stage([False, True], model, bounds=[0, 10])


def covering(needs, probabilities=None, most=10):
    """No recourse at all: x must cover every scenario's need."""
    return two_stage(
        needs, lambda x, y, d: (cp.Minimize(x + y), x >= d, x <= most), probabilities, nonneg=True
    )


def unbounded_alone():
    """Scenario 0 alone would raise x for ever; together, x = 1."""
    return two_stage([0, 4], lambda x, y, d: (cp.Minimize(d * y - x), y >= x - 1), nonneg=True)


def slopes(values, probabilities=None):
    return two_stage(
        values, lambda x, y, d: (cp.Minimize(x + d * y), x >= 1), probabilities, nonneg=True
    )


def conflict(scale=1.0):
    return two_stage(
        [0, 3], lambda x, y, d: (cp.Minimize(x), x + y == d * scale, y <= scale), nonneg=True
    )


REFERENCE = [
    Case("three scenarios", three_scenarios, "optimal", THREE_SCENARIOS),
    Case("hydro 5x5", lambda: hydro(5, 5), "optimal", HYDRO[5, 5]),
    Case("hydro 6x20", lambda: hydro_from_parameters(6, 20), "optimal", HYDRO[6, 20]),
    Case("farmer", farmer, "optimal", FARMER),
]

_MIXED = ([1e6, 1e-6], [1e-6, 1e6])
_SOLVABLE = {
    "maximise": (newsvendor, 150),
    "constant term": (lambda: newsvendor(offset=-1000), -850),
    "zero by cancellation": (lambda: newsvendor(offset=-150), 0),
    "zero at the origin": (lambda: covering([0, 0]), 0),
    "zero, quadratic": (lambda: tracking(fan(2), [3, 3]), 0),
    "no objective": (lambda: two_stage([1, 2], lambda x, y, d: (cp.Minimize(0), x + y == d)), 0),
    "costs 1e6": (lambda: newsvendor(price=1e6), 150e6),
    "costs 1e-6": (lambda: newsvendor(price=1e-6), 150e-6),
    "quantities 1e6": (lambda: newsvendor(quantity=1e6), 150e6),
    "quantities 1e-6": (lambda: newsvendor(quantity=1e-6), 150e-6),
    "both 1e6": (lambda: newsvendor(1e6, 1e6), 150e12),
    "both 1e-6": (lambda: newsvendor(1e-6, 1e-6), 150e-12),
    "mixed units": (lambda: two_newsvendors(*_MIXED), 300),
    "mixed units in one row": (lambda: two_newsvendors(*_MIXED, linked=True), 300),
    "mixed costs": (lambda: two_newsvendors([1e6, 1e-6], [1, 1]), 150e6 + 150e-6),
    "quadratic 1e6": (lambda: tracking(fan(2), [1e6, 3e6]), 1e12),
    "quadratic 1e-6": (lambda: tracking(fan(2), [1e-6, 3e-6]), 1e-12),
    "quadratic far from the origin": (lambda: tracking(fan(2), [1e6 - 1, 1e6 + 1]), 1),
    "rounded probabilities": (lambda: newsvendor(p=[0.333] * 3), 5 * 160 / 3 - 120),
    "probability 0": (lambda: newsvendor(p=[0, 0.5, 0.5]), 195),
    "probability 0 still binds": (lambda: covering([1, 2, 7], [0.5, 0.5, 0]), 7),
    "probability 0, unbounded alone": (lambda: slopes([1, -1], [1, 0]), 1),
    "probability 1e-12": (lambda: newsvendor(p=[1e-12, 0.5, 0.5 - 1e-12]), 195),
    "probability 1e-12 still binds": (lambda: covering([1, 7], [1 - 1e-12, 1e-12]), 7),
    "one scenario": (lambda: newsvendor(demand=[40], p=[1]), 120),
    "one stage": (one_stage, 4),
    "uneven tree": (uneven_tree, (38.75 + 2 + 2) / 4),
    "empty first stage": (lambda: empty_stage(first=True), 0.25),
    "empty later stages": (lambda: empty_stage(first=False), 1.25),
    "unmentioned variable": (unmentioned, -0.5),
    "unbounded alone": (unbounded_alone, -1),
    "no complete recourse": (lambda: covering([1, 5, 3]), 5),
    "a fair bet": (
        lambda: two_stage([0.1, 0.2, -0.3], lambda x, y, d: (cp.Minimize(d * x + y), y >= 1)),
        1,
    ),
    "1e12 for no bound": (
        lambda: two_stage(
            [1, 3], lambda x, y, d: (cp.Minimize(y), x + y >= d, x <= 1), bounds=[0, 1e12]
        ),
        1,
    ),
    "a penalty of 1e9": (
        lambda: two_stage(
            [1, 3], lambda x, y, d: (cp.Minimize(x + 1e9 * y), x + y >= d), nonneg=True
        ),
        3,
    ),
    "infinite bound": (lambda: newsvendor(demand=[40, 60, np.inf]), 150),
}

TRICKY = [
    *(Case(name, problem, "optimal", value) for name, (problem, value) in _SOLVABLE.items()),
    Case("unbounded", lambda: slopes([1, -1]), "unbounded", None, "scenario 1"),
    Case("unbounded, rarely", lambda: slopes([1, -1], [1 - 1e-12, 1e-12]), "unbounded"),
    Case(
        "unbounded first stage",
        lambda: two_stage([1, -3], lambda x, y, d: (cp.Minimize(d * x + y),), nonneg=True),
        "unbounded",
    ),
    Case("infeasible scenario", lambda: covering([1, 2, 11]), "infeasible", None, "scenario 2"),
    Case(
        "infeasible at probability 0",
        lambda: covering([11, 2], [0, 1]),
        "infeasible",
        None,
        "scenario 0",
    ),
    Case("conflict", conflict, "infeasible", None, "conflict"),
    Case("conflict 1e-6", lambda: conflict(1e-6), "infeasible", None, "conflict"),
    Case("conflict 1e6", lambda: conflict(1e6), "infeasible", None, "conflict"),
]
