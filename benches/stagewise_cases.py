"""Models written one stage at a time, with horizons far too long to list as a tree.

`case.problem()` is the `rph.StagewiseProblem`, and `textbook_sddp.py` solves a case without rph.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from planning_cases import brazil_data

import rph

Variable = cp.Variable


@dataclass
class Case:
    stage: Callable  # (stage, Markov state) -> the arguments of `rph.Stage`
    initial: dict
    stages: int
    discount: float = 1.0  # for each stage
    transitions: list | None = None  # a matrix into each stage; the first has one row
    cyclic: bool = False
    cvar: tuple | None = None  # the level and weight of a nested CVaR
    floor: float = 0.0  # a bound on the cost to go, which only the textbook method needs

    def problem(self) -> rph.StagewiseProblem:
        if self.transitions:
            graph = rph.PolicyGraph.markov(self.transitions, discount=self.discount)
        else:
            shape = rph.PolicyGraph.cyclic if self.cyclic else rph.PolicyGraph.linear
            graph = shape(self.stages, discount=self.discount)

        def build(node: rph.Node) -> rph.Stage:
            return rph.Stage(**self.stage(node.stage, node.markov_state))

        problem = rph.StagewiseProblem(graph, build, initial=self.initial)
        return problem.with_risk(rph.Nested(rph.CVaR(*self.cvar))) if self.cvar else problem


def brazil(stages: int, years: int = 82, memory: bool = False, **options: Any) -> Case:
    """Brazil's four regions by month. With `memory`, an inflow depends on the one before."""
    (most, first_value), (price, depth), (demand, lines, tariff), units, history = brazil_data()
    region_of, least_output, most_output, fuel = units
    mean = history.mean(0)

    def stage(t: int, _: int) -> dict[str, Any]:
        month, load = t % 12, demand[t % 12]
        before, level = Variable(4), Variable(4, bounds=[0, most[:4]])
        hydro, spill = Variable(4, bounds=[0, most[8:]]), Variable(4, nonneg=True)
        thermal = Variable(len(fuel), bounds=[least_output, most_output])
        deficit, flow = (
            Variable((4, 4), bounds=[0, np.outer(load, depth)]),
            Variable((5, 5), bounds=[0, lines]),
        )
        net, drawn = cp.sum(flow, axis=0) - cp.sum(flow, axis=1), cp.Parameter(4)
        known = t == 0 and not options.get("cyclic")
        values = first_value[None, 4:8] if known else history[:years, month]
        supply = region_of @ thermal + cp.sum(deficit, axis=1) + hydro + net[:4] == load
        rules, states, inflow = [supply, net[4] == 0], {"level": (before, level)}, drawn
        if memory:
            last, inflow = Variable(4), Variable(4)
            rules.append(
                inflow
                == (drawn if known else cp.multiply(drawn, 0.5 + 0.5 * last / mean[month - 1]))
            )
            states["inflow"] = last, inflow
        rules.append(level == before + inflow - hydro - spill)
        cost = (
            fuel @ thermal
            + cp.sum(deficit @ price)
            + 0.001 * cp.sum(spill)
            + cp.sum(cp.multiply(tariff, flow))
        )
        return dict(
            model=cp.Problem(cp.Minimize(cost), rules),
            states=states,
            outcomes={drawn: values},
            decisions={"hydro": hydro, "thermal": thermal},
            duals={"supply": supply},
        )

    initial = {"level": first_value[:4]} | ({"inflow": first_value[4:8]} if memory else {})
    return Case(stage, initial, stages, discount=0.9906, **options)


def valley(stages: int, dams: int = 25, outcomes: int = 20, **options: Any) -> Case:
    """Many dams on a branching river, by week, with turbines that lose efficiency at full flow."""
    rng = np.random.default_rng(0)
    below = np.zeros((dams, dams))
    for dam in range(dams - 1):
        below[rng.integers(dam + 1, min(dam + 4, dams)), dam] = 1
    runoff, power = rng.uniform(2, 10, dams), rng.uniform(0.3, 1.5, dams)
    through = np.linalg.solve(np.eye(dams) - below, runoff)
    full, turbines = through * rng.uniform(1, 12, dams), 1.5 * through
    wet = rng.lognormal(-0.15, 0.5, (52, outcomes, 1)) * rng.lognormal(
        -0.02, 0.2, (52, outcomes, dams)
    )
    base = power @ through

    def stage(t: int, _: int) -> dict[str, Any]:
        before, level, inflow = Variable(dams), Variable(dams, bounds=[0, full]), cp.Parameter(dams)
        release, spill = (
            Variable((3, dams), bounds=[0, np.tile(turbines / 3, (3, 1))]),
            Variable(dams, nonneg=True),
        )
        thermal, shed = Variable(6, bounds=[0, 0.12 * base]), Variable(nonneg=True)
        out, season = cp.sum(release, axis=0) + spill, np.cos(2 * np.pi * t / 52)
        rules = [
            level == before + inflow + below @ out - out,
            np.array([1, 0.9, 0.75]) @ release @ power + cp.sum(thermal) + shed
            >= base * (1.2 + 0.25 * season),
        ]
        cost = np.array([20, 35, 50, 80, 130, 220]) @ thermal + 2000 * shed
        values = runoff * (1 - 0.6 * season) * (wet[t % 52] if t else np.ones((1, 1)))
        return dict(
            model=cp.Problem(cp.Minimize(cost), rules),
            states={"level": (before, level)},
            outcomes={inflow: values},
        )

    return Case(stage, {"level": 0.6 * full}, stages, **options)


def battery(stages: int, prices: int = 9, outcomes: int = 8, **options: Any) -> Case:
    """A battery and a heat store beside a wind farm, by hour. The price follows a Markov chain."""
    rng, grid = np.random.default_rng(0), np.linspace(-2, 2, prices)
    step = np.exp(-((grid - 0.8 * grid[:, None]) ** 2) / 0.72)
    step /= step.sum(1, keepdims=True)
    wind = 30 * rng.beta(1.5, 3, (24, outcomes))

    def stage(t: int, state: int) -> dict[str, Any]:
        price = 60 * np.exp(0.4 * (grid[state] if t else 0)) - 25 * np.cos(2 * np.pi * (t - 4) / 24)
        before, stored, blown = (
            Variable(2),
            Variable(2, bounds=[0, np.array([80, 120])]),
            cp.Parameter(),
        )
        charge, discharge, pump = (
            Variable(bounds=[0, 20]),
            Variable(bounds=[0, 20]),
            Variable(bounds=[0, 8]),
        )
        sold, boiler = Variable(bounds=[-15, 25]), Variable(nonneg=True)
        rules = [
            stored[0] == before[0] + 0.93 * charge - discharge / 0.93,
            stored[1] == 0.99 * before[1] + 3 * pump + boiler - 12,
            sold + charge + pump <= blown + discharge,
        ]
        model = cp.Problem(cp.Maximize(price * sold - 3 * discharge - 45 * boiler), rules)
        return dict(
            model=model,
            states={"stored": (before, stored)},
            outcomes={blown: wind[t % 24] if t else [10.0]},
        )

    transitions = [np.ones((1, 1)), step[None, prices // 2], *[step] * (stages - 2)]
    return Case(
        stage,
        {"stored": [40, 60]},
        stages,
        transitions=transitions,
        floor=-5000.0 * stages,
        **options,
    )


def warehouse(
    stages: int,
    products: int = 5,
    outcomes: int = 25,
    squared: float = 0.0,
    strict: bool = False,
    **options: Any,
) -> Case:
    """Products that share a line and arrive after two weeks.

    `squared` prices changes of the line's rate. `strict` forbids lost sales, so many states are
    infeasible.
    """
    rng = np.random.default_rng(0)
    usual, margin = rng.uniform(40, 120, products), rng.uniform(8, 30, products)
    noise = rng.gamma(6, 1 / 6, (52, outcomes, products))

    def stage(t: int, _: int) -> dict[str, Any]:
        before, now, demand = (
            Variable((3, products)),
            Variable((3, products), bounds=[0, 2000]),
            cp.Parameter(products),
        )
        lost, overtime = Variable(products, nonneg=True), Variable(nonneg=True)
        rules = [
            now[0] <= before[0] + before[1] - demand + lost,
            now[1] == before[2],
            cp.sum(now[2]) <= usual.sum() + overtime,
            lost <= (0 if strict else demand),
        ]
        cost = 0.4 * cp.sum(now[0]) + margin @ lost + 2 * cp.sum(now[2]) + 5 * overtime
        if squared:
            cost += squared * cp.sum_squares(now[2] - before[2])
        values = (
            usual
            * (1 + 0.3 * np.sin(2 * np.pi * t / 26))
            * (noise[t % 52] if t else np.ones((1, 1)))
        )
        return dict(
            model=cp.Problem(cp.Minimize(cost), rules),
            states={"stock": (before, now)},
            outcomes={demand: values},
        )

    return Case(stage, {"stock": np.tile(usual, (3, 1))}, stages, **options)


def network(
    stages: int, buses: int = 12, blocks: int = 8, outcomes: int = 15, **options: Any
) -> Case:
    """Reservoirs on a meshed grid, by week, with a power flow for each block of load."""
    rng, dams = np.random.default_rng(0), buses // 2
    ends = [(k, (k + step) % buses) for step in (1, 3) for k in range(0, buses, step)]
    lines = np.array([np.eye(buses)[a] - np.eye(buses)[b] for a, b in ends])
    load = np.outer(rng.uniform(50, 150, buses), np.linspace(0.6, 1.3, blocks))
    fuel, runoff = rng.uniform(20, 160, buses), rng.uniform(60, 160, dams)
    wet = rng.lognormal(-0.1, 0.4, (52, outcomes, 1)) * rng.lognormal(0, 0.2, (52, outcomes, dams))
    admittance = rng.uniform(5, 20, (len(ends), 1)) * lines

    def stage(t: int, _: int) -> dict[str, Any]:
        before, level = Variable(dams), Variable(dams, bounds=[0, 8 * runoff])
        hydro, thermal = (
            Variable((dams, blocks), nonneg=True),
            Variable((buses, blocks), nonneg=True),
        )
        angle, flow = Variable((buses, blocks)), Variable((len(ends), blocks))
        shed, inflow = Variable((buses, blocks), nonneg=True), cp.Parameter(dams)
        rules = [
            hydro <= 250,
            thermal <= 70,
            cp.abs(flow) <= 90,
            flow == admittance @ angle,
            angle[0] == 0,
        ]
        rules.append(np.eye(buses)[:, ::2] @ hydro + thermal + shed - lines.T @ flow == load)
        rules.append(level <= before + inflow - cp.sum(hydro, axis=1) / blocks)
        cost = (cp.sum(fuel @ thermal) + 1000 * cp.sum(shed)) / blocks
        values = (
            runoff
            * (1 - 0.5 * np.cos(2 * np.pi * t / 52))
            * (wet[t % 52] if t else np.ones((1, 1)))
        )
        return dict(
            model=cp.Problem(cp.Minimize(cost), rules),
            states={"level": (before, level)},
            outcomes={inflow: values},
        )

    return Case(stage, {"level": 5 * runoff}, stages, **options)


def pension(stages: int, assets: int = 8, outcomes: int = 40, **options: Any) -> Case:
    """A fund that pays each quarter, with costs of trading. Its returns are random entries."""
    rng, risk = np.random.default_rng(0), np.linspace(0, 0.1, assets)
    shocks = rng.normal(size=(stages, outcomes, 1)) + rng.normal(size=(stages, outcomes, assets))
    returns = np.exp(0.003 + 0.12 * risk + 0.7 * risk * (shocks - shocks.mean(1, keepdims=True)))

    def stage(t: int, _: int) -> dict[str, Any]:
        before, held, growth = Variable(assets), Variable(assets, nonneg=True), cp.Parameter(assets)
        bought, sold, short = (
            Variable(assets, nonneg=True),
            Variable(assets, nonneg=True),
            Variable(2, nonneg=True),
        )
        rules = [
            held == cp.multiply(growth, before) + bought - sold,
            held[1:] <= 0.3 * cp.sum(held),
        ]
        rules += [0.996 * cp.sum(sold) + short[0] == 1.004 * cp.sum(bought) + 15]
        rules += [cp.sum(held) + short[1] >= 1000 - 10 * t]
        cost = 5 * short[0] + 0.2 * short[1] - (cp.sum(held) if t == stages - 1 else 0)
        values = returns[t] if t else np.ones((1, assets))
        return dict(
            model=cp.Problem(cp.Minimize(cost), rules),
            states={"held": (before, held)},
            outcomes={growth: values},
        )

    return Case(stage, {"held": 1100 * np.eye(assets)[0]}, stages, floor=-1e5, **options)


def caverns(stages: int, stores: int = 6, outcomes: int = 30, **options: Any) -> Case:
    """Gas stores behind one pipe, by day, under random prices. Their rates vary with the stock."""
    rng = np.random.default_rng(0)
    full, rate = rng.uniform(200, 900, stores), rng.uniform(0.02, 0.12, stores)
    noise = rng.lognormal(0, [0.2, 0.3], (stages, outcomes, 2))

    def stage(t: int, _: int) -> dict[str, Any]:
        before, stock = Variable(stores), Variable(stores, bounds=[0, full])
        put, take, trade = (Variable(size, nonneg=True) for size in (stores, stores, 3))
        price, demand = cp.Parameter(), cp.Parameter()
        rules = [stock == before + 0.98 * put - take, trade[:2] <= 120]
        rules += [
            put <= cp.multiply(rate, full - 0.6 * before),
            take <= cp.multiply(rate, 0.3 * full + before),
        ]
        rules += [trade[0] - trade[1] + trade[2] + cp.sum(take - put) == demand]
        cost = price * (trade[0] - 0.95 * trade[1]) + 200 * trade[2]
        seen = np.array([30, 90]) * (1 + 0.4 * np.sin(2 * np.pi * t / stages)) * noise[t]
        model, outcomes = (
            cp.Problem(cp.Minimize(cost), rules),
            {price: seen[:, 0], demand: seen[:, 1]},
        )
        return dict(model=model, states={"stock": (before, stock)}, outcomes=outcomes)

    return Case(stage, {"stock": full / 2}, stages, floor=-1e4 * stages, **options)


LONG = {
    "brazil": lambda: brazil(120),
    "brazil_memory": lambda: brazil(60, years=40, memory=True),
    "brazil_cvar": lambda: brazil(60, years=40, cvar=(0.8, 0.5)),
    "brazil_forever": lambda: brazil(12, years=40, cyclic=True),
    "valley": lambda: valley(52),
    "battery": lambda: battery(168),
    "warehouse": lambda: warehouse(52),
}

HELD_OUT = {
    "network": lambda: network(52),
    "network_large": lambda: network(24, buses=24, blocks=12),
    "pension": lambda: pension(40),
    "caverns": lambda: caverns(90),
}

PROVED = {
    "brazil, 12 months under risk": (lambda: brazil(12, years=30, cvar=(0.8, 0.5)), 0.03),
    "battery, 48 hours": (lambda: battery(48), 0.001),
    "valley, 3 dams for ever": (lambda: valley(13, dams=3, discount=0.97, cyclic=True), 0.03),
}
"""With the gap to prove."""

SHORT = {
    "brazil": lambda: brazil(4, years=5),
    "brazil_memory": lambda: brazil(4, years=5, memory=True),
    "brazil_cvar": lambda: brazil(4, years=5, cvar=(0.8, 0.5)),
    "valley": lambda: valley(4, dams=8, outcomes=4),
    "battery": lambda: battery(4, prices=3, outcomes=2),
    "battery_cvar": lambda: battery(4, prices=3, outcomes=2, cvar=(0.7, 0.6)),
    "warehouse": lambda: warehouse(5, products=2, outcomes=3),
    "warehouse_strict": lambda: warehouse(5, products=2, outcomes=3, strict=True),
    "warehouse_squared": lambda: warehouse(5, products=2, outcomes=3, squared=0.02),
}
