"""Twelve models of a consultancy's kind, four of them in relief_cases.py. The data are seeded and
synthetic.

Each optimum is that of the extensive form, by HiGHS or Clarabel. For the integer cases it is
HiGHS's incumbent at a gap of 1e-4. Clarabel fails on `dro_kl`, whose value is the worst case of the
plan to which a sequence of reweighted linear programs converges.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from modelling import Nodes, by_stage, each_scenario, incidence, nonneg, one_hot
from planning_cases import Model, Tree, Variable, parametric
from relief_cases import chance, dro_kl, dro_wass, fillrate
from scipy import linalg, sparse

import rph


def assort(scenarios: int, articles: int = 350, depots: int = 6) -> rph.Problem:
    """Buy each article for each depot before the season, then transfer once demand is known."""
    rng = np.random.default_rng(1)
    arcs = [(depot, (depot + step) % depots) for depot in range(depots) for step in (1, -1)]
    cost = rng.lognormal(3, 0.6, articles)
    mean = rng.lognormal(4, 0.8, (articles, 1)) * rng.uniform(0.5, 1.5, (1, depots))
    demand = mean * rng.lognormal(0, 0.15, (scenarios, 1, 1))
    demand = demand * rng.lognormal(0, 0.35, (scenarios, articles, 1))
    demand = demand * rng.lognormal(0, 0.3, (scenarios, articles, depots))
    volume, price = rng.uniform(0.01, 0.2, articles), cost * rng.uniform(1.5, 3, articles)

    def model(s: int) -> Model:
        buy, sell = nonneg(articles, depots), nonneg(articles, depots)
        move = nonneg(articles, len(arcs))
        rules = [
            volume @ buy <= 1.1 * volume @ mean,
            cp.sum(cost @ buy) <= 1.05 * cost @ mean.sum(1),
            sell <= demand[s],
            sell <= buy + move @ incidence(arcs, depots),
            volume @ move <= 0.03 * (volume @ mean).mean(),
        ]
        profit = cp.sum(price @ sell) - cp.sum(cost @ buy) - cp.sum((1 + 10 * volume) @ move)
        return cp.Maximize(profit), rules, [{"buy": buy}, {"sell": sell, "move": move}]

    return each_scenario([scenarios], model)


def network(branching: list[int], products: int = 4) -> rph.Problem:
    """Stocks at 2 plants, 3 hubs and 10 shops, under autocorrelated demand."""
    rng, nodes = np.random.default_rng(2), Nodes(branching)
    arcs = [(plant, hub) for plant in (0, 1) for hub in (2, 3, 4)]
    arcs += [(2 + (shop + step) % 3, 5 + shop) for shop in range(10) for step in (0, 1)]
    shock = np.zeros((nodes.count, 10 * products))
    for n in range(1, nodes.count):
        own = 0.25 * rng.normal(size=10 * products)
        shock[n] = 0.6 * shock[nodes.parent[n]] + own + 0.15 * rng.normal()
    mean, weight = rng.uniform(20, 120, 10 * products), rng.uniform(0.7, 1.4, products)
    total, sales = mean.sum(), mean.reshape(10, products).sum(0)
    opening = np.r_[np.tile(sales / 2, 2), np.tile(sales / 3, 3), 1.2 * mean]
    links, sites, stages = incidence(arcs, 15).toarray(), np.eye(15), nodes.stages
    enters, leaves, plants, shops = (
        sparse.csr_array(np.kron(table, np.eye(products)))
        for table in (np.maximum(links, 0), np.maximum(-links, 0), sites[:2], sites[5:])
    )
    lanes, lines = (sparse.csr_array(np.kron(np.eye(n), weight[:, None])) for n in (len(arcs), 2))
    making = rng.uniform(8, 12, 2 * products)
    freight = np.kron(rng.uniform(0.5, 2.5, len(arcs)), weight)
    holding = np.repeat([0.1] * 2 + [0.25] * 3 + [0.7] * 10, products)
    margin = rng.uniform(40, 70, 10 * products)

    def model(s: int) -> Model:
        demand = mean * np.exp(shock[nodes.path[s]])
        stock, ship, make, lost = (nonneg(stages, n * products) for n in (15, len(arcs), 2, 10))
        # Only what was there before this stage's shipments arrive can be sent or sold.
        before = np.eye(stages, k=-1) @ stock + np.outer(np.eye(stages)[0], opening)
        left = before - ship @ leaves - (demand - lost) @ shops
        rules = [
            left >= 0,
            stock == left + ship @ enters + make @ plants,
            ship @ lanes <= np.repeat([total / 4.5, total / 11], [6, 20])[None],
            make @ lines <= 0.58 * total,
            lost <= demand,
        ]
        cost = cp.sum(stock @ holding + ship @ freight + make @ making + lost @ margin)
        return cp.Minimize(cost), rules, by_stage(stock=stock, ship=ship, make=make, lost=lost)

    return each_scenario(branching, model)


def alm(branching: list[int], assets: int = 8, wealth: float = 5e8) -> rph.Problem:
    """A pension fund in euros, with fees, indexed liabilities and remedial contributions."""
    rng, nodes = np.random.default_rng(3), Nodes(branching)
    spread, fee = np.linspace(0.005, 0.22, assets), np.linspace(0.0005, 0.01, assets)
    shock = 0.6 * rng.normal(size=(nodes.count, 1)) + 0.8 * rng.normal(size=(nodes.count, assets))
    for parent in np.unique(nodes.parent[1:]):
        shock[nodes.parent == parent] -= shock[nodes.parent == parent].mean(0)
    returns = np.exp(0.015 + 0.27 * spread - spread**2 / 2 + spread * shock)
    debts, stages = np.full(nodes.count, wealth / 1.08), nodes.stages
    for n in range(1, nodes.count):
        debts[n] = debts[nodes.parent[n]] * (1 + 0.02 * rng.normal() + 0.01 * shock[n, 2])
    opening = np.outer(np.eye(stages)[0], np.full(assets, wealth / assets))
    discount = 0.97 ** np.arange(stages)

    def model(growth: cp.Parameter, owed: cp.Parameter) -> Model:
        hold, buy, sell = (nonneg(stages, assets) for _ in range(3))
        paid, short, worth = nonneg(stages), nonneg(stages), cp.sum(hold, axis=1)
        rules = [
            hold == cp.multiply(growth, np.eye(stages, k=-1) @ hold) + opening + buy - sell,
            buy @ (1 + fee) + 0.04 * owed == sell @ (1 - fee) + paid,
            hold <= 0.35 * cp.outer(worth, np.ones(assets)),
            short >= 1.05 * owed - worth,
            worth >= 0.9 * owed,
            cp.sum(buy, axis=1) <= 0.2 * owed,
        ]
        cost = discount @ (3 * paid + 0.8 * short) - discount[-1] * (worth - owed)[-1]
        listed = by_stage(hold=hold, buy=buy, sell=sell, contribution=paid, short=short)
        return cp.Minimize(cost), rules, listed

    tree = Tree.from_branching(branching)
    return parametric(tree, model, growth=returns[nodes.path], owed=debts[nodes.path])


def mpc(branching: list[int], masses: int = 8) -> rph.Problem:
    """Predictive control of oscillating masses under gusts: a QP with entries down to 1e-20."""
    rng, nodes = np.random.default_rng(4), Nodes(branching)
    states, inputs, stages = 2 * masses, masses // 2, nodes.stages
    unit, rates = np.eye(masses), np.zeros((states + inputs,) * 2)
    springs = 2 * unit - np.eye(masses, k=1) - np.eye(masses, k=-1)
    rates[:masses, masses:states] = unit
    rates[masses:states] = np.c_[-springs, -0.02 * springs, unit[:, ::2] - unit[:, 1::2]]
    drift, push = np.hsplit(linalg.expm(0.5 * rates)[:states], [states])
    gusts = np.zeros((nodes.count, states))
    gusts[:, masses:] = 0.25 * rng.normal(size=(nodes.count, masses)) * (nodes.stage <= 5)[:, None]
    gusts[0] = np.r_[rng.uniform(-2, 2, masses), np.zeros(masses)]

    def model(s: int) -> Model:
        x, u = Variable((stages, states)), Variable((stages, inputs), bounds=[-0.5, 0.5])
        miss, before = nonneg(stages, masses), np.eye(stages, k=-1)
        rules = [
            x == before @ x @ drift.T + before @ u @ push.T + gusts[nodes.path[s]],
            x[:, :masses] <= 1.8 + miss,
            x[:, :masses] >= -1.8 - miss,
        ]
        weight = np.ones((stages, 1))
        effort = cp.sum_squares(cp.multiply(weight, u))
        cost = cp.sum_squares(cp.multiply(weight, x)) + 0.1 * effort + 100 * cp.sum(miss)
        return cp.Minimize(cost), rules, by_stage(x=x, u=u)

    return each_scenario(branching, model)


def feeder(scenarios: int, buses: int = 60) -> rph.Problem:
    """Size solar and reactive support on a radial feeder, by the conic branch flow relaxation."""
    rng = np.random.default_rng(5)
    parents = [rng.integers(max(0, bus - 4), bus) for bus in range(1, buses)]
    up = sparse.vstack([sparse.csr_array((1, buses)), one_hot(parents, buses)], format="csr")
    resistance = rng.uniform(0.001, 0.004, buses)
    loads = rng.uniform(0.01, 0.05, buses) * rng.uniform(0.4, 1.3, (scenarios, 1))
    loads = loads * rng.lognormal(0, 0.2, (scenarios, buses))
    r, x = map(sparse.diags_array, (resistance, resistance * rng.uniform(0.8, 1.5, buses)))
    suns = rng.beta(1.2, 2.5, (scenarios, 1)) * rng.uniform(0.8, 1, (scenarios, buses))
    prices = rng.lognormal(4.2, 0.3, scenarios)
    panel_cost, support_cost = rng.uniform(15, 22, buses), rng.uniform(1, 2, buses)

    def model(s: int) -> Model:
        panels, support, load = Variable(buses, bounds=[0, 0.15]), nonneg(buses), loads[[s]]
        p, q, injected = (Variable((1, buses)) for _ in range(3))
        current, solar, shed = (nonneg(1, buses) for _ in range(3))
        bought, voltage = nonneg(1), Variable((1, buses), bounds=[0.95**2, 1.05**2])
        above = voltage @ up.T + np.eye(1, buses)
        rules = [
            p - current @ r - p @ up == load - shed - solar,
            q - current @ x - q @ up == 0.45 * (load - shed) - injected,
            voltage == above - 2 * (p @ r + q @ x) + current @ (r @ r + x @ x),
            cp.SOC((current + above)[0], cp.vstack([2 * p, 2 * q, current - above])),
            solar <= cp.multiply(suns[[s]], panels[None]),
            injected <= support[None],
            -injected <= support[None],
            shed <= load,
            bought >= p[:, 0],
        ]
        running = prices[[s]] @ bought + 3000 * cp.sum(shed)
        stages = [{"pv": panels, "var": support}, {"shed": shed, "import": bought}]
        return cp.Minimize(panel_cost @ panels + support_cost @ support + running), rules, stages

    return each_scenario([scenarios], model)


def fleet(scenarios: int, routes: int = 5) -> rph.Problem:
    """Own lorries of three sizes, then drive whole trips once the loads are known."""
    rng = np.random.default_rng(6)
    size, owning, driving = np.array([[7.0, 12, 24], [130, 190, 330], [22, 30, 47]])
    hours = rng.uniform(2, 6, routes)
    mean = rng.uniform(30, 110, routes) * rng.lognormal(0, 0.25, (scenarios, 1))
    loads = np.round(mean * rng.lognormal(0, 0.25, (scenarios, routes)))
    spot = rng.uniform(45, 70, routes)

    def model(s: int) -> Model:
        lorries = Variable(3, integer=True, bounds=[0, 30])
        trips = [Variable((1, routes), integer=True, bounds=[0, 30]) for _ in range(3)]
        hired = nonneg(1, routes)
        rules = [sum(size[k] * trips[k] for k in range(3)) + hired >= loads[[s]]]
        rules += [trips[k] @ hours <= 10 * lorries[k] for k in range(3)]
        driven = sum(driving[k] * cp.sum(trips[k] @ hours) for k in range(3))
        stages = [{"lorries": lorries}, {f"trips{k}": trips[k] for k in range(3)}]
        return cp.Minimize(owning @ lorries + driven + cp.sum(hired @ spot)), rules, stages

    return each_scenario([scenarios], model)


def lots(branching: list[int], items: int = 3) -> rph.Problem:
    """Capacitated lot sizing with set-up times."""
    rng, nodes = np.random.default_rng(7), Nodes(branching)
    demand = np.round(rng.uniform(30, 80, items) * rng.lognormal(0, 0.35, (nodes.count, items)))
    fixed, holding = rng.uniform(150, 400, items), rng.uniform(1, 2.5, items)
    hours, stages = 95.0 * items, nodes.stages

    def model(s: int) -> Model:
        make, stock, lost = (nonneg(stages, items) for _ in range(3))
        setup = Variable((stages, items), boolean=True)
        rules = [
            stock == np.eye(stages, k=-1) @ stock + make + lost - demand[nodes.path[s]],
            make <= (hours - 15) * setup,
            cp.sum(make + 15 * setup, axis=1) <= hours,
        ]
        cost = cp.sum(setup @ fixed + stock @ holding + 30 * cp.sum(lost, axis=1))
        return cp.Minimize(cost), rules, by_stage(make=make, stock=stock, lost=lost, setup=setup)

    return each_scenario(branching, model)


def blend(scenarios: int, grades: int = 30, alloys: int = 8, elements: int = 5) -> rph.Problem:
    """In Pyomo: contract grades of scrap, then blend alloys once the assays are known."""
    import pyomo.environ as pyo

    rng = np.random.default_rng(8)
    typical = rng.uniform(0.1, 2, (grades, elements))
    assay = typical * rng.lognormal(0, 0.2, (scenarios, grades, elements))
    limit = rng.uniform(0.6, 1.1, (alloys, elements))
    cost = 520 - 170 * typical.mean(1) + rng.normal(0, 10, grades)
    demand = rng.uniform(200, 900, alloys) * rng.lognormal(0, 0.2, (scenarios, alloys))
    price, markup = rng.uniform(600, 800, alloys), rng.uniform(1.2, 1.6, scenarios)
    scrap, products = range(grades), range(alloys)

    def build(scenario: rph.Scenario) -> rph.Subproblem:
        s, m = scenario.index, pyo.ConcreteModel()
        m.buy, m.spot = pyo.Var(scrap, bounds=(0, 400)), pyo.Var(scrap, bounds=(0, 100))
        m.use = pyo.Var(scrap, products, within=pyo.NonNegativeReals)

        def have(m: Any, g: int) -> Any:
            return sum(m.use[g, a] for a in products) <= m.buy[g] + m.spot[g]

        def sell(m: Any, a: int) -> Any:
            return sum(m.use[g, a] for g in scrap) <= demand[s, a]

        def pure(m: Any, a: int, e: int) -> Any:
            return sum(float(assay[s, g, e] - limit[a, e]) * m.use[g, a] for g in scrap) <= 0

        m.have, m.sell = pyo.Constraint(scrap, rule=have), pyo.Constraint(products, rule=sell)
        m.spec = pyo.Constraint(products, range(elements), rule=pure)
        earned = sum(float(price[a]) * m.use[g, a] for g in scrap for a in products)
        spent = sum(float(cost[g]) * (m.buy[g] + float(markup[s]) * m.spot[g]) for g in scrap)
        m.profit = pyo.Objective(sense=pyo.maximize, expr=earned - spent)
        return rph.Subproblem(m, [{"buy": m.buy}, {"spot": m.spot, "use": m.use}])

    return rph.Problem(Tree.from_branching([scenarios]), build)


WITH_INTEGERS = {"fleet", "lots", "chance"}
CASES = {
    "assort": (lambda: assort(10), 3_361_027.13),
    "network": (lambda: network([4, 3, 3, 3]), 100_278.193),
    "alm": (lambda: alm([3, 3, 3, 2, 2, 2, 2, 2]), 21_651_493.9),
    "mpc": (lambda: mpc([3] * 5 + [1] * 10), 102.581419),
    "feeder": (lambda: feeder(100), 93.8104183),
    "fleet": (lambda: fleet(6), 5_535.53169),
    "lots": (lambda: lots([2, 2, 2, 2]), 2_610.07473),
    "blend": (lambda: blend(120), 1_081_891.55),
    "chance": (lambda: chance(30), 27_605.9743),
    "fillrate": (lambda: fillrate(800), 26_162.7975),
    "dro_kl": (lambda: dro_kl(600), 30_132.3536),
    "dro_wass": (lambda: dro_wass(150), 30_562.9333),
}
