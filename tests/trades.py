"""Two-stage models whose scenarios differ in their numbers, in as many ways as possible.

Each takes a scenario's random generator, and returns the shared variable, the cost and the
constraints.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rph

FIXED = np.random.default_rng(0).uniform(0.2, 1, (120, 120))
TRADES = {}


def trade(model):
    TRADES[model.__name__] = model
    return model


def builder(model):
    def build(scenario):
        shared, cost, constraints = model(np.random.default_rng(scenario.index))
        return rph.Subproblem(cp.Problem(cp.Minimize(cost), constraints), [{"x": shared}, {}])

    return build


@trade
def newsvendor(rng):
    order, sold = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    return order, 2 * order - 5 * sold, [sold <= order, sold <= rng.uniform(40, 90)]


@trade
def inventory(rng):
    """A loop over periods, with scalars of either sign inside `pos` and `neg`."""
    orders, level, cost = cp.Variable(8, bounds=[0, 30]), 5.0, 0
    for period, demand in enumerate(rng.normal(6, 8, 8)):
        level = level + orders[period] - demand
        cost += orders[period] + 0.3 * cp.pos(level) + rng.uniform(3, 5) * cp.neg(level)
    return orders, cost, []


@trade
def farm(rng):
    land, crop = cp.Variable(5, nonneg=True), rng.uniform(2, 4, 5)
    lacking = cp.pos(200 * FIXED[0, :5] - cp.multiply(crop, land))
    return land, FIXED[1, :5] @ land + rng.uniform(1, 3, 5) @ lacking, [cp.sum(land) <= 150]


@trade
def production(rng):
    """A large fixed matrix, beside few numbers that vary."""
    made = cp.Variable(120, nonneg=True)
    return made, FIXED[0] @ made, [FIXED @ (made - rng.uniform(0, 1, 120)) >= 1]


@trade
def blending(rng):
    """Data multiply and divide data."""
    bought, grades = cp.Variable(12, nonneg=True), rng.uniform(0.1, 1, (6, 12))
    blend = rng.uniform(0.8, 1) * (grades @ (bought - rng.uniform(0, 0.1, 12)))
    cost = cp.sum(cp.multiply(rng.uniform(1, 2, 12), bought)) / rng.uniform(0.9, 1.1)
    return bought, cost, [rng.uniform(0, 1, (3, 6)) @ blend >= 5]


@trade
def network(rng):
    """Sparse losses, arcs that fail, and capacities as bounds."""
    tails = np.arange(60) % 20
    heads = (tails + 1 + np.arange(60) // 20) % 20
    gains = rng.uniform(0.9, 1, 60) * (rng.random(60) > 0.1)
    into = sp.csr_array((gains, (heads, np.arange(60))))
    out = sp.csr_array((np.ones(60), (tails, np.arange(60))))
    supply, flow = cp.Variable(20, nonneg=True), cp.Variable(60, bounds=[0, rng.uniform(1, 5, 60)])
    lacking = cp.pos(rng.uniform(0, 5, 20) - supply - (into - out) @ flow)
    return supply, FIXED[0, :20] @ supply + 3 * cp.sum(lacking), []


@trade
def portfolio(rng):
    """A covariance matrix for each scenario."""
    held, factors = cp.Variable(20, nonneg=True), rng.normal(size=(20, 30))
    risk = cp.quad_form(held, factors @ factors.T / 30)
    return held, rng.uniform(1, 2) * risk - rng.normal(0.1, 0.2, 20) @ held, [cp.sum(held) == 1]


@trade
def risk_limit(rng):
    """The same matrix in a constraint, where CVXPY factorises it."""
    held, factors = cp.Variable(10, nonneg=True), rng.normal(size=(10, 30))
    limit = cp.quad_form(held, factors @ factors.T / 30) <= 0.5
    return held, -rng.normal(0.1, 0.2, 10) @ held, [cp.sum(held) <= 1, limit]


@trade
def control(rng):
    """Varying dynamics, and a quadratic cost in each period."""
    push, state = cp.Variable((6, 2), bounds=[-1, 1]), cp.Variable((7, 3))
    dynamics = 0.9 * np.eye(3) + 0.05 * rng.normal(size=(3, 3))
    cost, rules = 0, [state[0] == 1]
    for t in range(6):
        moved = dynamics @ state[t] + FIXED[:3, :2] @ push[t] + rng.normal(0, 0.1, 3)
        rules.append(state[t + 1] == moved)
        cost += cp.sum_squares(state[t + 1]) + 0.1 * cp.sum_squares(push[t])
    return push, cost, rules


@trade
def regression(rng):
    weights, features = cp.Variable(10), rng.normal(size=(25, 10))
    misses = features @ weights - features @ FIXED[0, :10] + rng.normal(size=25)
    loss = cp.sum(cp.huber(misses, rng.uniform(1, 2))) + cp.quad_over_lin(
        weights, rng.uniform(1, 2)
    )
    return weights, loss + 0.1 * cp.norm1(weights), []


@trade
def location(rng):
    site, customers = cp.Variable(2), rng.normal(size=(6, 2))
    lengths = [cp.norm(site - customer) for customer in customers]
    return site, rng.uniform(1, 2, 6) @ cp.hstack(lengths) + cp.max(cp.hstack(lengths)), []


@trade
def growth(rng):
    """Exponential cones."""
    bet = cp.Variable(8, nonneg=True)
    utility = cp.log(rng.lognormal(0, 0.3, 8) @ bet) + 0.01 * cp.sum(cp.entr(bet))
    return bet, 0.1 * cp.log_sum_exp(rng.normal(size=(4, 8)) @ bet) - utility, [cp.sum(bet) == 1]


@trade
def advertising(rng):
    """Power cones, exact and as towers of second-order cones."""
    spent = cp.Variable(6, nonneg=True)
    reach = rng.uniform(1, 2, 6) @ cp.power(spent + rng.uniform(0, 1, 6), 0.4, approx=False)
    return spent, cp.sum(spent) - reach - cp.geo_mean(cp.multiply(rng.random(3), spent[:3])), []


@trade
def facilities(rng):
    """Integers, and vectors broadcast against matrices."""
    built, served = cp.Variable(4, boolean=True), cp.Variable((7, 4), nonneg=True)
    demand = rng.uniform(1, 3, 7)
    rules = [served <= 3 * built, cp.sum(served, axis=1) == demand]
    cost = cp.sum(cp.multiply(served, rng.uniform(1, 2, 4))) + 5 * FIXED[0, :4] @ built
    return built, cost, rules


@trade
def dispatch(rng):
    """Broadcasting, together with a long sum of numbers that vary."""
    output = cp.Variable((12, 3), nonneg=True)
    cost = cp.sum(cp.multiply(rng.uniform(1, 2, 3), output - rng.random((12, 3))))
    return output, cost, [cp.sum(output, axis=1) >= rng.uniform(2, 4, 12), output <= [1, 2, 3]]


@trade
def design(rng):
    """A semidefinite cone."""
    areas, load = cp.Variable(3, nonneg=True), rng.normal(size=(3, 3))
    return areas, cp.sum(areas) + 2 * cp.pos(cp.lambda_max(load + load.T - cp.diag(areas))), []


@trade
def parameters(rng):
    stock, demand = cp.Variable(10, nonneg=True), cp.Parameter(10, value=rng.uniform(0, 9, 10))
    price = cp.Parameter(nonneg=True, value=rng.uniform(2, 3))
    return stock, cp.sum(stock) + price * cp.sum(cp.abs(demand - stock)), []
