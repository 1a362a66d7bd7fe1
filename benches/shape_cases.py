"""Ten continuous models of unlike shapes, in real units. The data are seeded and synthetic.

Tune the choice of method on `TUNING` only, and report on `HELD_OUT`. Each optimum is that of the
extensive form, on which two of PIQP, Clarabel and HiGHS agree to 1e-7. For the two with cones,
Clarabel does so under two scalings.
"""

import cvxpy as cp
import numpy as np
from modelling import by_stage, incidence, nonneg, one_hot
from planning_cases import Model, Tree, Variable, autoregressive, grow, parametric

import rph


def _mesh(rng: np.random.Generator, sites: int, near: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges and lengths: each site in the unit square joins its nearest ones to the west."""
    places = rng.random((sites, 2))
    places = places[places[:, 0].argsort()]
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    edges = np.array([(a, b) for b in range(sites) for a in distance[b, :b].argsort()[:near]])
    return edges, distance[edges[:, 0], edges[:, 1]]


def _walk(rng: np.random.Generator, branching: list[int], size: int, memory: float) -> np.ndarray:
    """[scenario, stage, size]: an autoregression from 0 with standard normal steps."""

    def draw(parent: np.ndarray | None, children: int) -> np.ndarray:
        return memory * (0 if parent is None else parent) + rng.normal(size=(children, size))

    return np.pad(grow(branching, draw), ((0, 0), (1, 0), (0, 0)))


def _lagged(level: cp.Expression, opening: np.ndarray) -> cp.Expression:
    return cp.vstack([opening[None], level[:-1]])


def gas_storage(months: int, caverns: int = 9) -> rph.Problem:
    """Caverns whose rates depend on their fill, in MWh. A deep tree, with rare cold months."""
    rng, branching = np.random.default_rng(11), [2] * (months - 1)
    tree = Tree.from_branching(branching, [[0.8, 0.2]] * (months - 1))
    cold = grow(branching, lambda parent, _: 0.7 * (parent or 0) + np.array([-0.5, 2]))
    cold, winter = np.pad(cold, ((0, 0), (1, 0))), -np.sin(2 * np.pi * np.arange(months) / months)
    full, speed = rng.uniform(4e5, 3e6, caverns), rng.uniform(0.2, 0.7, caverns)
    fee, rate = rng.uniform(0.2, 0.9, caverns), np.tile(speed, (months, 1))

    def model(price: cp.Parameter, demand: cp.Parameter) -> Model:
        level, inject, draw = (nonneg(months, caverns) for _ in range(3))
        buy, sell = (Variable((months, 3), bounds=[0, 6e5]) for _ in range(2))
        unserved, before = nonneg(months), _lagged(level, 0.3 * full)
        net = cp.sum(buy - sell, axis=1)
        rules = [
            level == before + 0.985 * inject - draw,
            level <= full[None],
            inject <= cp.multiply(rate, full[None] - 0.6 * before),
            draw <= cp.multiply(rate, 0.3 * full[None] + before),
            net + cp.sum(draw - inject, axis=1) + unserved == demand,
        ]
        friction = cp.sum((buy + sell) @ np.array([0.1, 1.2, 4]) + inject @ fee)
        cost = price @ net + friction + 400 * cp.sum(unserved) - 27 * cp.sum(level[-1])
        listed = dict(level=level, inject=inject, draw=draw, buy=buy, sell=sell, unserved=unserved)
        return cp.Minimize(cost), rules, by_stage(**listed)

    prices = 30 * np.exp(0.2 * winter + 0.12 * cold)
    return parametric(tree, model, price=prices, demand=9e5 * np.exp(0.5 * winter + 0.15 * cold))


def telecom(scenarios: int, cities: int = 20) -> rph.Problem:
    """Lease links in Gbit/s, then route a flow from each city. Unlikely scenarios cut a link."""
    rng = np.random.default_rng(12)
    edges, length = _mesh(rng, cities, 3)
    links, people = incidence(edges, cities), rng.lognormal(2, 0.7, cities)
    traffic = np.outer(people, people) * (1 - np.eye(cities))
    traffic = traffic * rng.lognormal(0, 0.25, (scenarios, cities, 1))
    working = np.ones((scenarios, len(edges)))
    working[np.arange(1, scenarios), rng.permutation(len(edges))[: scenarios - 1]] = 0
    risk = rng.lognormal(0, 1, scenarios - 1)

    def model(demand: cp.Parameter, works: cp.Parameter) -> Model:
        leased, east, west = nonneg(len(edges)), *(nonneg(cities, len(edges)) for _ in range(2))
        dropped = nonneg(cities, cities)
        carried = demand - dropped
        rules = [
            (east - west) @ links == carried - cp.diag(cp.sum(carried, axis=1)),
            cp.sum(east + west, axis=0) <= cp.multiply(works, leased),
            dropped <= demand,
        ]
        latency = 5 * cp.sum((east + west) @ length)
        cost = (40 + 600 * length) @ leased + latency + 3e4 * cp.sum(dropped)
        return cp.Minimize(cost), rules, [{"leased": leased}, {"dropped": dropped}]

    tree = Tree.from_branching([scenarios], np.r_[0.9, 0.1 * risk / risk.sum()])
    return parametric(tree, model, demand=traffic, works=working)


def staffing(scenarios: int, wards: int = 5, shifts: int = 3) -> rph.Problem:
    """Roster nurses, then cover a day from a pool, overtime and an agency. Many small scenarios."""
    rng = np.random.default_rng(13)
    mean = np.outer(rng.uniform(20, 70, wards), np.linspace(1, 0.6, shifts))
    patients = rng.poisson(mean * rng.lognormal(0, 0.15, (scenarios, 1, 1)))
    attendance = 1 - rng.beta(2, 25, (scenarios, wards, shifts))

    def model(need: cp.Parameter, present: cp.Parameter) -> Model:
        roster, pool = nonneg(wards, shifts), nonneg(shifts)
        lent, overtime, agency = (nonneg(wards, shifts) for _ in range(3))
        rules = [
            cp.multiply(present, roster) + 0.85 * lent + overtime + 0.75 * agency >= need,
            cp.sum(lent, axis=0) <= pool,
            cp.sum(overtime, axis=1) <= 0.08 * cp.sum(roster, axis=1),
        ]
        cost = cp.sum(310 * roster + 470 * overtime + 820 * agency) + 335 * cp.sum(pool)
        stages = [dict(roster=roster, pool=pool), dict(lent=lent, overtime=overtime, agency=agency)]
        return cp.Minimize(cost), rules, stages

    tree = Tree.from_branching([scenarios])
    return parametric(tree, model, need=patients / 4, present=attendance)


def ev_charging(branching: list[int], cars: int = 130, steps: int = 8) -> rph.Problem:
    """Charge a depot's vans by the half hour, in kW and kWh: a QP whose state is every battery."""
    rng, stages = np.random.default_rng(14), len(branching) + 1
    time = np.arange(stages * steps)[:, None]
    arrival, departure = rng.integers(0, steps, cars), len(time) - rng.integers(0, steps, cars)
    plug = np.where((time >= arrival) & (time < departure), rng.choice([7.4, 11, 22], cars), 0)
    opening, wanted = rng.uniform(5, 30, cars), rng.uniform(55, 75, cars)
    shock = np.repeat(_walk(rng, branching, 2, 0.7), steps, axis=1)
    evening = np.cos(2 * np.pi * time[:, 0] / len(time))

    def model(price: cp.Parameter, other: cp.Parameter) -> Model:
        power, energy = Variable(plug.shape, bounds=[0, plug]), Variable(plug.shape, bounds=[0, 80])
        site, short = Variable(len(time), bounds=[0, 6.5 * cars]), nonneg(cars)
        rules = [
            energy == _lagged(energy, opening) + 0.46 * power,
            site == cp.sum(power, axis=1) + other,
            energy[-1] + short >= wanted,
        ]
        wear = 0.002 * cp.sum_squares(power) + 0.01 / cars * cp.sum_squares(site)
        listed = dict(power=power, energy=energy, site=site)
        blocks = [{k: v[t : t + steps] for k, v in listed.items()} for t in time[::steps, 0]]
        return cp.Minimize(0.5 * price @ site + wear + 0.2 * cp.sum_squares(short)), rules, blocks

    prices = (0.22 + 0.08 * evening) * np.exp(0.25 * shock[..., 0])
    others = cars * (1.5 + 0.6 * evening) * np.exp(0.15 * shock[..., 1])
    return parametric(Tree.from_branching(branching), model, price=prices, other=others)


def water(branching: list[int], junctions: int = 60, tanks: int = 6) -> rph.Problem:
    """Pump into a looped network with tanks, in m³/h and metres. A pipe's head loss is a cone."""
    rng, stages = np.random.default_rng(15), len(branching) + 1
    edges, length = _mesh(rng, junctions, 2)
    pipes, source = incidence(edges, junctions), np.eye(1, junctions)
    towers = one_hot(np.linspace(5, junctions - 1, tanks).astype(int), junctions)
    bore = np.tile((500 - 400 * edges[:, 1] / junctions) / np.sqrt(30 * length), (stages, 1))
    ground, day = rng.uniform(0, 15, junctions), np.sin(2 * np.pi * np.arange(stages) / stages)
    shock = _walk(rng, branching, junctions + 1, 0.6)
    usual = np.outer(1 + 0.4 * day, rng.uniform(5, 25, junctions))

    def model(demand: cp.Parameter) -> Model:
        flow, head = nonneg(stages, len(edges)), Variable((stages, junctions))
        volume = Variable((stages, tanks), bounds=[0, 1500])
        fill = Variable((stages, tanks), bounds=[-120, 120])
        pumped, unmet = Variable((stages, 1), bounds=[0, 1300]), nonneg(stages, junctions)
        rules = [
            flow @ pipes + pumped @ source - fill @ towers + unmet == demand,
            cp.square(flow / bore) <= -head @ pipes.T,
            head >= ground[None] + 25,
            head <= 110,
            volume == _lagged(volume, np.full(tanks, 500)) + 24 / stages * fill,
        ]
        energy = (0.2 + 0.08 * day) @ (0.2 * pumped[:, 0] + 3.5 * head[:, 0])
        cost = 24 / stages * (energy + 5 * cp.sum(unmet)) - 0.045 * cp.sum(volume[-1])
        listed = dict(flow=flow, head=head, volume=volume, fill=fill, pumped=pumped, unmet=unmet)
        return cp.Minimize(cost), rules, by_stage(**listed)

    demands = usual * np.exp(0.12 * shock[..., :1] + 0.15 * shock[..., 1:])
    return parametric(Tree.from_branching(branching), model, demand=demands)


def power_flow(scenarios: int, buses: int = 300, hours: int = 12) -> rph.Problem:
    """Schedule units a day ahead, then redispatch with angles and ramps: a QP of huge scenarios."""
    rng, units, farms = np.random.default_rng(16), buses // 6, buses // 15
    edges, length = _mesh(rng, buses, 2)
    lines, susceptance = incidence(edges, buses), np.tile(100 / (0.01 + length / 2), (hours, 1))
    plants, parks = (one_hot(rng.choice(buses, n, replace=False), buses) for n in (units, farms))
    top, fuel = np.tile(rng.uniform(150, 600, units), (hours, 1)), rng.uniform(20, 90, units)
    rating = np.tile(rng.uniform(180, 450, len(edges)), (hours, 1))
    usual = np.outer(1 + 0.25 * np.sin(np.arange(hours) * np.pi / 12), rng.uniform(10, 75, buses))
    gusts = autoregressive(rng, scenarios * farms, hours, 0.9).reshape(scenarios, farms, hours)

    def model(load: cp.Parameter, wind: cp.Parameter) -> Model:
        planned, output = (Variable((hours, units), bounds=[0, top]) for _ in range(2))
        up, down, green = nonneg(hours, units), nonneg(hours, units), nonneg(hours, farms)
        angle, shed = Variable((hours, buses)), nonneg(hours, buses)
        flow, ramp = Variable(rating.shape, bounds=[-rating, rating]), cp.diff(output)
        rules = [
            output @ plants + green @ parks + flow @ lines + shed == load,
            flow == -cp.multiply(susceptance, angle @ lines.T),
            angle[:, 0] == 0,
            output == planned + up - down,
            green <= wind,
            ramp <= 0.15 * top[1:],
            ramp >= -0.15 * top[1:],
        ]
        burnt = cp.sum(output @ fuel) + 0.02 * cp.sum_squares(output)
        cost = burnt + cp.sum(12 * up + 7 * down) + 5000 * cp.sum(shed)
        return cp.Minimize(cost), rules, [{"planned": planned}, {"output": output, "shed": shed}]

    loads = usual * rng.lognormal(0, 0.05, (scenarios, 1, 1))
    winds = 350 / (1 + np.exp(0.5 - 1.3 * gusts.transpose(0, 2, 1)))
    return parametric(Tree.from_branching([scenarios]), model, load=loads, wind=winds)


def forestry(branching: list[int], stands: int = 25, ages: int = 10) -> rph.Problem:
    """Fell an even flow of timber by decade, under fires. The state is hectares by stand, age."""
    rng, stages = np.random.default_rng(17), len(branching) + 1
    age, each = np.arange(ages), np.eye(stands)
    timber = np.kron(rng.uniform(250, 650, stands), (1 - np.exp(-0.35 * (age + 0.5))) ** 3)
    opening, haul = rng.gamma(2, 150, stands * ages), np.repeat(rng.uniform(12, 35, stands), ages)
    older = np.kron(each, np.eye(ages)[np.minimum(age + 1, ages - 1)])
    replanted, old = np.kron(each, np.eye(ages)[0 * age]), np.tile(age >= 7, stands)
    shock, discount = _walk(rng, branching, stands + 1, 0.3), 0.75 ** np.arange(stages)

    def model(price: cp.Parameter, burnt: cp.Parameter) -> Model:
        left, felled = nonneg(stages, stands * ages), nonneg(stages, stands * ages)
        sold, missed, lacking = nonneg(stages), nonneg(stages), nonneg(stages)
        lost = cp.multiply(burnt @ np.kron(each, np.ones(ages)), left[:-1])
        rules = [
            left[0] + felled[0] == opening,
            left[1:] + felled[1:] == (left[:-1] - lost) @ older + (felled[:-1] + lost) @ replanted,
            sold == felled @ timber,
            sold[1:] + missed[1:] >= 0.9 * sold[:-1],
            sold[1:] <= 1.1 * sold[:-1],
            left @ old + lacking >= 0.1 * opening.sum(),
        ]
        spent = felled @ (haul * timber + 1800) + 40 * missed + 2e4 * lacking
        value = (
            discount @ (cp.multiply(price, sold) - spent) + 22 * discount[-1] * timber @ left[-1]
        )
        listed = dict(left=left, felled=felled, sold=sold, missed=missed, lacking=lacking)
        return cp.Maximize(value), rules, by_stage(**listed)

    prices, fires = 62 * np.exp(0.2 * shock[..., 0]), 1 / (1 + np.exp(3.2 - shock[:, 1:, 1:]))
    return parametric(Tree.from_branching(branching), model, price=prices, burnt=fires)


def airline(branching: list[int], spokes: int = 10) -> rph.Problem:
    """Set booking limits for two fares on each trip through a hub, before each period's demand."""
    rng, periods = np.random.default_rng(18), len(branching)
    trips = np.array([(a, b) for a in range(spokes + 1) for b in range(spokes + 1) if a != b] * 2)
    flies = np.eye(spokes + 1, spokes)
    legs, is_flexible = np.hstack(flies[trips.T]), np.arange(len(trips)) >= len(trips) // 2
    fare = legs.sum(1) ** 0.7 * rng.uniform(70, 160, len(trips)) * (1 + 2 * is_flexible)
    late = np.linspace(0.15, 0.85, periods)[:, None]
    usual = np.where(is_flexible, 0.4 * late, 1 - late) * rng.gamma(3, 1, len(trips))
    usual *= 1.25 * 180 / (usual.sum(0) @ legs).mean()
    shock = _walk(rng, branching, len(trips) + 1, 0.5)[:, 1:]

    def model(demand: cp.Parameter) -> Model:
        limit, booked = nonneg(periods, len(trips)), nonneg(periods, len(trips))
        taken, bumped = nonneg(periods, 2 * spokes), nonneg(2 * spokes)
        before = _lagged(taken, np.zeros(2 * spokes))
        rules = [
            booked <= limit,
            booked <= demand,
            taken == before + booked @ legs,
            before + limit @ legs <= 195,
            taken[-1] <= 180 + bumped,
        ]
        stages = [{}, *by_stage(booked=booked, taken=taken)]
        for t in range(periods):
            stages[t]["limit"] = limit[t]
        return cp.Maximize(cp.sum(booked @ fare) - 260 * cp.sum(bumped)), rules, stages

    tree = Tree.from_branching(branching, [rng.dirichlet(np.full(n, 2)) for n in branching])
    demands = usual * np.exp(0.2 * shock[..., :1] + 0.3 * shock[..., 1:])
    return parametric(tree, model, demand=demands)


def insurer(scenarios: int, bonds: int = 40, years: int = 12) -> rph.Problem:
    """Buy bonds that may default to pay random claims, in euros. Half the weight is on CVaR."""
    rng, year = np.random.default_rng(19), np.arange(1, years + 1)[:, None]
    maturity, hazard = np.arange(bonds) % years + 1, rng.uniform(0.001, 0.03, bonds)
    promised = (0.025 + 0.9 * hazard) * (year <= maturity) + (year == maturity)
    life = rng.exponential(1 / hazard / rng.lognormal(0, 0.6, (scenarios, 1)))[:, None]
    flows = promised * np.where(life > year, 1, 0.4)
    rates = 0.02 + 0.012 * autoregressive(rng, scenarios, years, 0.8)
    claims = 6e7 * 0.9**year.T * np.exp(0.2 * autoregressive(rng, scenarios, years, 0.6))

    def model(paid: cp.Parameter, rate: cp.Parameter, owed: cp.Parameter) -> Model:
        held, cash, debt = Variable(bonds, bounds=[0, 3e7]), nonneg(years), nonneg(years)
        carried = cp.multiply(1 + rate, cash) - cp.multiply(1.04 + rate, debt)
        rules = [cash - debt == cp.hstack([np.zeros(1), carried[:-1]]) + paid @ held - owed]
        cost = cp.sum(held) + 0.9 * debt[-1] - 0.6 * cash[-1]
        return cp.Minimize(cost), rules, [{"held": held}, {"cash": cash, "debt": debt}]

    neutral = parametric(
        Tree.from_branching([scenarios]), model, paid=flows, rate=rates, owed=claims
    )
    return neutral.with_risk(rph.CVaR(level=0.95, weight=0.5))


def advertising(branching: list[int], channels: int = 20) -> rph.Problem:
    """Spread a budget, in thousands of euros, over channels with power-law returns on goodwill."""
    rng, stages = np.random.default_rng(20), len(branching) + 1
    elasticity = np.tile(rng.uniform(0.25, 0.65, channels), (stages, 1))
    memory, reach = np.diag(rng.uniform(0.3, 0.8, channels)), rng.uniform(150, 400, channels)
    shock = _walk(rng, branching, channels + 1, 0.7)

    def model(worth: cp.Parameter) -> Model:
        spent = Variable((stages, channels), bounds=[0, 250])
        goodwill, response = Variable((stages, channels)), Variable((stages, channels))
        budget = nonneg(stages)
        rules = [
            goodwill == _lagged(goodwill, np.full(channels, 40)) @ memory + spent,
            budget == cp.hstack([[45 * channels * stages], budget[:-1]]) - cp.sum(spent, axis=1),
            cp.PowCone3D(goodwill / 100, np.ones(goodwill.shape), response, elasticity),
        ]
        profit = cp.sum(cp.multiply(worth, response) - spent)
        listed = by_stage(spent=spent, goodwill=goodwill, response=response, budget=budget)
        return cp.Maximize(profit), rules, listed

    worths = reach * np.exp(0.15 * shock[..., :1] + 0.2 * shock[..., 1:])
    return parametric(Tree.from_branching(branching), model, worth=worths)


TUNING = {
    "gas_storage": (lambda: gas_storage(12), 210_814_685),
    "telecom": (lambda: telecom(20), 35_264_872.9),
    "staffing": (lambda: staffing(4000), 58_468.3760),
    "ev_charging": (lambda: ev_charging([5, 4, 3]), 2_964.61332),
    "water": (lambda: water([3, 3, 2, 2, 2]), 1_621.98585),
}
HELD_OUT = {
    "power_flow": (lambda: power_flow(3), 13_516_619.4),
    "forestry": (lambda: forestry([3, 3, 2, 2, 2]), 534_240_158),
    "airline": (lambda: airline([5, 4, 4, 3]), 580_832.466),
    "insurer": (lambda: insurer(1500), 400_256_620),
    "advertising": (lambda: advertising([6, 5, 4, 4]), 24_381.9725),
}
