"""Small integer models whose answers come from enumeration."""

import cvxpy as cp
import numpy as np
from models import fan, two_stage

import rph


def whole(data, model, probabilities=None):
    return two_stage(data, model, probabilities, integer=True)


def crates(price=1.0, p=(0.3, 0.4, 0.3), offset=0.0):
    """Crates of 7 are ordered, and single items sold."""

    def model(x, y, demand):
        return cp.Maximize(price * (5 * y - 14 * x) + offset), x >= 0, y <= 7 * x, y <= demand

    return whole([40.5, 60.5, 90.5], model, p)


def crate_profits(x):
    return 5 * np.minimum(7 * x, [40, 60, 90]) - 14 * x


def best_profit(p):
    return max(crate_profits(x) @ p for x in range(20))


def mixed_units(size):
    """A plant costs 100, and makes up to 50 units that earn 3 each."""

    def build(scenario):
        plants, made = cp.Variable(integer=True), cp.Variable(nonneg=True)
        sold = cp.Variable(bounds=[0, size * [40, 110, 160][scenario.index]])
        cost = 100 * plants + (made - 5 * sold) / size
        model = cp.Problem(cp.Minimize(cost), [made <= 50 * size * plants, sold <= made])
        return rph.Subproblem(model, [{"plants": plants, "made": made}, {"sold": sold}])

    return rph.Problem(fan(3), build)


def allowed(sets):
    """In each scenario x must be one of its own few values."""

    def build(scenario):
        values = np.array(sets[scenario.index])
        x, pick = cp.Variable(), cp.Variable(len(values), boolean=True)
        model = cp.Problem(cp.Minimize(x), [x == values @ pick, cp.sum(pick) == 1])
        return rph.Subproblem(model, [{"x": x}, {}])

    return rph.Problem(fan(len(sets)), build)


def parity(**kind):
    """Each scenario pays 1 for the wrong parity. The optimum is 1.5, the dual bound 1."""

    def build(scenario):
        x, half, odd = cp.Variable(2, **kind), cp.Variable(integer=True), cp.Variable(boolean=True)
        cost = 1 + (odd if scenario.index else 1 - odd)
        model = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 2 * half + odd, x >= 0, x <= 1])
        return rph.Subproblem(model, [{"x": x}, {}])

    return rph.Problem(fan(2), build)


def odd_total():
    def build(scenario):
        x, y = cp.Variable(boolean=True), cp.Variable(integer=True, bounds=[0, 9])
        model = cp.Problem(cp.Minimize(x + y), [2 * x + 2 * y == 2 + scenario.index])
        return rph.Subproblem(model, [{"x": x}, {"y": y}])

    return rph.Problem(fan(2, [0.9, 0.1]), build)


def cover(needs, probabilities=None):
    return whole(
        needs, lambda x, y, d: (cp.Minimize(x + y), x >= d, x <= 10, y >= 0), probabilities
    )


def slopes(values, probabilities=None):
    return whole(values, lambda x, y, d: (cp.Minimize(x + d * y), x >= 0.5, y >= 0), probabilities)


USUAL = np.array([0.3, 0.4, 0.3])
SOLVABLE = {
    "maximise": (crates, best_profit(USUAL)),
    "constant term": (lambda: crates(offset=-1000), best_profit(USUAL) - 1000),
    "costs 1e6": (lambda: crates(1e6), 1e6 * best_profit(USUAL)),
    "costs 1e-6": (lambda: crates(1e-6), 1e-6 * best_profit(USUAL)),
    "quantities 1e6": (lambda: mixed_units(1e6), -100),
    "quantities 1e-6": (lambda: mixed_units(1e-6), -100),
    "probability 0": (lambda: crates(p=[0, 0.5, 0.5]), best_profit([0, 0.5, 0.5])),
    "probability 0 binds": (lambda: cover([1, 2, 6.5], [0.5, 0.5, 0]), 7),
    "probability 1e-12 binds": (lambda: cover([1, 6.5], [1 - 1e-12, 1e-12]), 7),
    "probability 0, unbounded alone": (lambda: slopes([1, -1], [1, 0]), 1),
    "no complete recourse": (lambda: cover([1, 4.2, 3]), 5),
    "one common value": (lambda: allowed([[0, 3, 5, 9], [1, 4, 5, 8], [2, 5, 7]]), 5),
    "zero": (lambda: cover([0, 0]), 0),
    "one scenario": (lambda: cover([2.5]), 3),
    "duality gap, binary": (lambda: parity(boolean=True), 1.5),
    "duality gap, continuous": (parity, 1.5),
    "duality gap, whole numbers": (lambda: parity(integer=True), 1.5),
    "unbounded alone": (
        lambda: whole([0, 4], lambda x, y, d: (cp.Minimize(d * y - x), y >= x - 1, y >= 0, x >= 0)),
        -1,
    ),
    "a penalty of 1e9": (
        lambda: whole(
            [1, 2.5], lambda x, y, d: (cp.Minimize(x + 1e9 * y), x + y >= d, y >= 0, x >= 0)
        ),
        3,
    ),
}


FAULTY = {
    "infeasible scenario": (lambda: cover([1, 2, 10.5]), "infeasible", "scenario 2"),
    "no whole number fits": (
        lambda: whole([2, 3], lambda x, y, d: (cp.Minimize(x), 2 * x + 2 * y == d, x >= 0, x <= 9)),
        "infeasible",
        "scenario 1",
    ),
    "no whole number fits, after a binary": (odd_total, "infeasible", "scenario 1"),
    "conflict": (lambda: allowed([[0, 1], [2, 3]]), "infeasible", "conflict"),
    "conflict within the hulls": (lambda: allowed([[0, 2], [1, 3]]), "infeasible", "conflict"),
    "unbounded recourse": (lambda: slopes([1, -1]), "unbounded", "scenario 1"),
    "unbounded first stage": (
        lambda: whole([1, -3], lambda x, y, d: (cp.Minimize(d * x + y), x >= 0, y >= 0)),
        "unbounded",
        "shared",
    ),
}


def check_honest(result, optimum, sign=1):
    room = 1e-7 * abs(optimum) + 1e-12
    assert sign * result.bound <= sign * optimum + room
    assert sign * result.objective >= sign * optimum - room
    assert result.status == ("optimal" if result.gap <= 1e-4 else "stalled")


def market_split():
    def build(scenario):
        # Branch and bound takes hours on this.
        weights = np.random.default_rng(scenario.index).integers(0, 100, (6, 50))
        x = cp.Variable(50, boolean=True)
        model = cp.Problem(cp.Minimize(cp.norm1(weights @ x - weights.sum(axis=1) // 2)))
        return rph.Subproblem(model, [{"x": x[:5]}, {}])

    return rph.Problem(fan(2), build)


def knapsacks():
    """Taking nothing is feasible, but no one scenario is solved within seconds."""
    weights = np.random.default_rng(0).integers(1, 1000, (15, 150))

    def build(scenario):
        worth = weights.mean(axis=0) + np.random.default_rng(scenario.index).uniform(0, 300, 150)
        now, later = cp.Variable(50, boolean=True), cp.Variable(100, boolean=True)
        taken = cp.hstack([now, later])
        model = cp.Problem(cp.Maximize(worth @ taken), [weights @ taken <= weights.sum(axis=1) / 3])
        return rph.Subproblem(model, [{"now": now}, {"later": later}])

    return rph.Problem(fan(3), build), weights


def check_against(model, result, may_be_unfinished=False):
    """Against the extensive form of a `RandomInteger`, which also has to confirm the policy."""
    status, optimum = model.reference()
    assert result.status == status or (may_be_unfinished and status == "optimal")
    if status == "optimal":
        # SciPy's own tolerances move its optimum by this much.
        room = 1e-5 * (1 + abs(optimum))
        assert (result.gap <= 1e-4) == (result.status == "optimal") and np.isfinite(result.gap)
        assert model.sign * (result.bound - optimum) <= room
        assert model.sign * (optimum - result.objective) <= room
        assert model.sign * (model.reference(result.x)[1] - result.objective) <= room
        whole = result.x[:, model.integer[model.listed]]
        assert (whole == whole.round()).all()


DEMANDS = np.array([2.2, 4.6, 7.3])


def crews(probabilities, listed=True, most_miss=None):
    """Hire whole crews now at 1 each or later at 3, and pay for missing the demand."""

    def build(scenario):
        now, later = (cp.Variable(integer=True, bounds=[0, 9]) for _ in range(2))
        miss = now + later - DEMANDS[scenario.index]
        limits = [] if most_miss is None else [cp.square(miss) <= most_miss**2]
        model = cp.Problem(cp.Minimize(now + 3 * later + 5 * cp.square(miss)), limits)
        return rph.Subproblem(model, [{"now": now}, {"later": later} if listed else {}])

    return rph.Problem(rph.ScenarioTree.from_branching([3], probabilities=probabilities), build)


def crew_costs():
    """The least cost for each number hired now (a row) in each scenario."""
    now, later, demand = np.meshgrid(range(10), range(10), DEMANDS, indexing="ij")
    return (now + 3 * later + 5 * (now + later - demand) ** 2).min(axis=1)
