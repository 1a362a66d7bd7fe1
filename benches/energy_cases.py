"""Capacity expansion by the hour: few scenarios, each large. The data are seeded and synthetic.

A name in `CASES` gives the weather years, buses and hours. Each optimum is that of the extensive
form, by PIQP, Clarabel or HiGHS.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from planning_cases import Tree, Variable, autoregressive

import rph

CAPEX = {
    "wind": 120e3,
    "solar": 45e3,
    "ccgt": 95e3,
    "ocgt": 50e3,
    "battery": 85e3,
    "lyser": 60e3,
    "cell": 70e3,
    "tank": 300.0,
    "line": 30e3,
}
"""Euros a year for one MW, or for one MWh of tank."""
CARBON, LOST_LOAD = 200.0, 1e4
CO2 = {"ccgt": 0.35, "ocgt": 0.55}
"""Tonnes for one MWh."""
CCGT, OCGT = 60 + CARBON * CO2["ccgt"], 95 + CARBON * CO2["ocgt"]
"""Euros for one MWh, in fuel and carbon."""


def _weather(year: int, buses: int, hours: int) -> tuple[np.ndarray, ...]:
    """The load in MW, and wind and sun as capacity factors, each [bus, hour]."""
    site, hour = np.random.default_rng(99).uniform(size=(3, buses, 1)), np.arange(hours)
    rng, season = np.random.default_rng(year), np.cos(2 * np.pi * hour / hours)

    def noise(memory: float) -> np.ndarray:
        common = autoregressive(rng, 1, hours, memory)
        return 0.75 * common + 0.66 * autoregressive(rng, buses, hours, memory)

    profile = 1 + 0.2 * np.sin((hour - 9) * np.pi / 12) + 0.1 * season
    load = (2000 + 6000 * site[0]) * profile * (1 + 0.05 * noise(0.98))
    wind = 1 / (1 + np.exp(1.4 - site[1] - 0.3 * season - 1.4 * noise(0.97)))
    daylight = np.maximum(0, np.sin((hour % 24 - 6) * np.pi / 12))
    sun = daylight * (0.6 + 0.3 * site[2]) * (1 - 0.3 * season) / (1 + np.exp(-1 - noise(0.95)))
    return load.round(1), wind.round(3), np.minimum(sun, 1).round(3)


def _lines(buses: int) -> list[tuple[int, int]]:
    ring = [(bus, (bus + 1) % buses) for bus in range(buses)]
    return ring + [(bus, bus + buses // 2) for bus in range(0, buses // 2, 2)]


def _hour_before(level: cp.Variable) -> cp.Expression:
    return cp.hstack([level[:, -1:], level[:, :-1]])


def grid(years: int, buses: int, hours: int, cap: float | None = None) -> rph.Problem:
    """Wind, solar, gas, 4-hour batteries, hydrogen and lines: 12 variables a bus and hour. `cap`
    is on the expected tonnes of CO2 a year."""
    weather = [_weather(year, buses, hours) for year in range(years)]
    lines = _lines(buses)
    into = np.zeros((buses, len(lines)))
    for line, (tail, head) in enumerate(lines):
        into[tail, line], into[head, line] = -1, 1

    def build(scenario: rph.Scenario) -> rph.Subproblem:
        load, wind, sun = weather[scenario.index]
        built = {
            k: Variable(len(lines) if k == "line" else buses, nonneg=True, name=k) for k in CAPEX
        }
        onshore, solar, ccgt, ocgt, charge, draw, stored, lyser, cell, tank, shed = (
            Variable((buses, hours), nonneg=True) for _ in range(11)
        )
        flow, most = Variable((len(lines), hours)), {k: v[:, None] for k, v in built.items()}
        supply = onshore + solar + ccgt + ocgt + draw - charge + 0.5 * cell - lyser + shed
        rules = [
            supply + into @ flow == load,
            onshore <= cp.multiply(wind, most["wind"]),
            solar <= cp.multiply(sun, most["solar"]),
            ccgt <= most["ccgt"],
            ocgt <= most["ocgt"],
            flow <= most["line"],
            -flow <= most["line"],
            charge <= most["battery"],
            draw <= most["battery"],
            stored <= 4 * most["battery"],
            lyser <= most["lyser"],
            cell <= most["cell"],
            tank <= most["tank"],
            stored == _hour_before(stored) + 0.95 * charge - draw / 0.95,
            tank == _hour_before(tank) + 0.7 * lyser - cell,
        ]
        capital = sum(CAPEX[k] * cp.sum(v) for k, v in built.items())
        running = 8760 / hours * cp.sum(CCGT * ccgt + OCGT * ocgt + LOST_LOAD * shed)
        stages = [built, dict(ccgt_p=ccgt, ocgt_p=ocgt, shed=shed, soc=stored)]
        model = cp.Problem(cp.Minimize(capital + running), rules)
        tonnes = 8760 / hours * cp.sum(CO2["ccgt"] * ccgt + CO2["ocgt"] * ocgt)
        across = {} if cap is None else {"carbon": rph.Expectation(tonnes <= cap)}
        return rph.Subproblem(model, stages, duals={"balance": rules[0]}, across=across)

    return rph.Problem(Tree.from_branching([years]), build)


def network(years: int, buses: int, hours: int) -> Any:
    """The same grid in PyPSA."""
    import pypsa

    def named(kind: str) -> list[str]:
        return [f"{kind}{bus}" for bus in range(buses)]

    def growing(kind: str) -> dict[str, Any]:
        return {"p_nom_extendable": True, "capital_cost": CAPEX[kind]}

    n, ac, h2 = pypsa.Network(), named("ac"), named("h2")
    n.set_snapshots(range(hours))
    n.snapshot_weightings["objective"] = 8760 / hours
    n.add("Bus", ac + h2)
    n.add("Load", named("load"), bus=ac, p_set=np.zeros((hours, buses)))
    for kind in "wind", "solar":
        n.add("Generator", named(kind), bus=ac, p_max_pu=np.ones((hours, buses)), **growing(kind))
    for kind, cost in ("ccgt", CCGT), ("ocgt", OCGT):
        n.add("Generator", named(kind), bus=ac, marginal_cost=cost, **growing(kind))
    n.add("Generator", named("shed"), bus=ac, p_nom=1e5, marginal_cost=LOST_LOAD)
    battery = {"max_hours": 4, "efficiency_store": 0.95, "efficiency_dispatch": 0.95}
    n.add(
        "StorageUnit",
        named("battery"),
        bus=ac,
        cyclic_state_of_charge=True,
        **battery,
        **growing("battery"),
    )
    n.add("Link", named("lyser"), bus0=ac, bus1=h2, efficiency=0.7, **growing("lyser"))
    n.add("Link", named("cell"), bus0=h2, bus1=ac, efficiency=0.5, **growing("cell"))
    n.add(
        "Store",
        named("tank"),
        bus=h2,
        e_nom_extendable=True,
        e_cyclic=True,
        capital_cost=CAPEX["tank"],
    )
    for k, (tail, head) in enumerate(_lines(buses)):
        n.add("Link", f"line{k}", bus0=ac[tail], bus1=ac[head], p_min_pu=-1, **growing("line"))
    n.set_scenarios({f"y{year}": 1 / years for year in range(years)})
    tables = n.loads_t.p_set, n.generators_t.p_max_pu, n.generators_t.p_max_pu
    for year in range(years):
        for table, kind, values in zip(
            tables, ("load", "wind", "solar"), _weather(year, buses, hours), strict=True
        ):
            table[[(f"y{year}", name) for name in named(kind)]] = values.T
    return n


WHOLE_YEAR = "grid-5x3x8760"
"""It has 1.6 million variables, and takes a direct solver minutes."""
CASES = {
    "grid-5x3x96": (lambda: grid(5, 3, 96), 10_341_456_578),
    "grid-5x3x336": (lambda: grid(5, 3, 336), 8_546_949_354),
    "grid-20x3x336": (lambda: grid(20, 3, 336), 8_919_666_878),
    "grid-5x10x96": (lambda: grid(5, 10, 96), 33_591_617_067),
    "grid-5x3x1095": (lambda: grid(5, 3, 1095), 8_696_092_985),
    WHOLE_YEAR: (lambda: grid(5, 3, 8760), 9_300_020_707),
}
TENFOLD = {
    "years": {(2, 3, 336): 7_471_185_573, (20, 3, 336): CASES["grid-20x3x336"][1]},
    "hours": {(5, 3, 876): 8_639_139_645, (5, 3, 8760): CASES[WHOLE_YEAR][1]},
}
"""Pairs of sizes, with their optima."""
