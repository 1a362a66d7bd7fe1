"""Planners' models in real units. Each function takes a size and returns an `rph.Problem`.

`CASES` holds each at full size, with the optimum of its extensive form. The data are seeded and
synthetic, except in `brazil`, which needs the files that docs/reference/instances.md names.
`savings` follows the financial planning model of Birge and Louveaux (section 1.2), and `plants` the
capacity model of SDDP.jl's example prob5.2.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import rph

Tree, Variable = rph.ScenarioTree, cp.Variable
Model = tuple[Any, list[Any], list[dict[str, Any]]]
"""The objective, the constraints and the stages."""

_BESIDE = Path(__file__).resolve().parents[2] / "shared" / "smps"
BRAZIL = Path(os.environ.get("RPH_TEST_INSTANCES", _BESIDE)).parent / "models" / "brazil"


def parametric(tree: Tree, model: Callable[..., Model], **data: Any) -> rph.Problem:
    """`model` takes one scenario's data, by name."""
    data = {name: np.asarray(values, float) for name, values in data.items()}
    parameters = {name: cp.Parameter(values.shape[1:]) for name, values in data.items()}
    objective, constraints, stages = model(**parameters)
    subproblem = rph.Subproblem(cp.Problem(objective, constraints), stages)
    return rph.Problem.from_parameters(tree, subproblem, {parameters[k]: data[k] for k in data})


def grow(branching: list[int], draw: Callable[[Any, int], np.ndarray]) -> np.ndarray:
    """values[scenario, stage - 1, ...], from one `draw(parent's value, children)` a node."""
    paths = [[]]
    for children in branching:
        paths = [[*path, v] for path in paths for v in draw(path[-1] if path else None, children)]
    return np.array(paths)


def _returns(branching: list[int], assets: int, volatility: float = 1.0) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(1)
    spread = np.linspace(0.03, 0.22, assets) * volatility
    drift = (0.01 + 0.3 * spread / volatility) * volatility**2
    root = np.linalg.cholesky((0.35 + 0.65 * np.eye(assets)) * np.outer(spread, spread))

    def draw(_: Any, children: int) -> np.ndarray:
        shock = rng.normal(size=(children, assets))
        return np.exp(drift - spread**2 / 2 + (shock - shock.mean(0)) @ root.T)

    return grow(branching, draw), drift, root


def autoregressive(rng: np.random.Generator, paths: int, hours: int, memory: float) -> np.ndarray:
    z = rng.normal(size=(paths, hours))
    for t in range(1, hours):
        z[:, t] = memory * z[:, t - 1] + (1 - memory**2) ** 0.5 * z[:, t]
    return z


def savings(branching: list[int]) -> rph.Problem:
    """Reinvest in 8 assets towards a goal; a shortfall counts four times as much as a surplus."""
    returns = _returns(branching, 8)[0]
    periods = len(branching)

    def model(growth: cp.Parameter) -> Model:
        held, over, short = (
            Variable((periods, 8), nonneg=True),
            Variable(nonneg=True),
            Variable(nonneg=True),
        )
        rules = [
            cp.sum(held[0]) == 55,
            growth[periods - 1] @ held[periods - 1] - over + short == 55 * 1.04**periods,
        ]
        rules += [growth[t - 1] @ held[t - 1] == cp.sum(held[t]) for t in range(1, periods)]
        stages = [{"held": held[t]} for t in range(periods)] + [{"over": over, "short": short}]
        return cp.Maximize(over - 4 * short), rules, stages

    return parametric(Tree.from_branching(branching), model, growth=returns)


def plants(scenarios: int) -> rph.Problem:
    """Build four kinds of power plant for a random load curve; unserved load costs a million."""
    loads = np.array([3919, 3410, 2986]) * np.random.default_rng(0).lognormal(
        0, 0.15, (scenarios, 3)
    )

    def model(load: cp.Parameter) -> Model:
        built, run, unserved = (
            Variable(4, nonneg=True),
            Variable((4, 3), nonneg=True),
            Variable(nonneg=True),
        )
        fuel = np.array([25, 80, 6.5, 160]) @ run @ (np.array([8760, 7000, 1500]) / 8760)
        cost = np.array([16, 5, 32, 2]) @ built + fuel + 1e6 * unserved
        rules = [cp.sum(run, axis=1) <= built, cp.sum(run, axis=0) + unserved >= load]
        return cp.Minimize(cost), rules, [{"built": built}, {"run": run, "unserved": unserved}]

    return parametric(Tree.from_branching([scenarios]), model, load=loads)


def brazil_data() -> tuple:
    """The reservoirs, the steps of deficit, the grid, the thermal units, and each whole year's
    inflows by month and region."""

    def table(name: str, delimiter: str = ",") -> np.ndarray:
        path = BRAZIL / f"{name}.csv"
        return np.genfromtxt(path, delimiter=delimiter, skip_header=1, encoding="utf-8-sig")[:, 1:]

    grid = table("demand"), table("exchange"), table("exchange_cost")
    units = [table(f"thermal_{region}") for region in range(4)]
    region_of = np.eye(4)[np.repeat(range(4), [len(u) for u in units])].T
    history = np.stack([table(f"hist_{region}", ";") for region in range(4)], 2)
    whole_years = history[~np.isnan(history).any((1, 2))]
    return table("hydro").T, table("deficit").T, grid, (region_of, *np.vstack(units).T), whole_years


def brazil(branching: list[int], months: int = 1) -> rph.Problem:
    """Brazil's four regions, with 95 thermal units. A stage is `months` months of a past year."""
    (most, first_value), (price, depth), (demand, lines, tariff), units, history = brazil_data()
    region_of, least_output, most_output, fuel = units
    rng = np.random.default_rng(0)
    span = np.arange((len(branching) + 1) * months).reshape(-1, months) % 12
    today = history.mean(0)[span[0]]
    today[0] = first_value[4:8]
    later = [
        history[rng.choice(len(history), n, replace=False)][:, span[t + 1]]
        for t, n in enumerate(branching)
    ]
    tree = Tree.from_outcomes([[today], *later])

    def model(inflow: cp.Parameter) -> Model:
        rules, stages, cost, before = [], [{} for _ in range(tree.num_stages)], 0, first_value[:4]
        for month in range(tree.num_stages * months):
            load = demand[month % 12]
            level, hydro = Variable(4, bounds=[0, most[:4]]), Variable(4, bounds=[0, most[8:]])
            spill, thermal = (
                Variable(4, nonneg=True),
                Variable(len(fuel), bounds=[least_output, most_output]),
            )
            deficit, flow = (
                Variable((4, 4), bounds=[0, np.outer(load, depth)]),
                Variable((5, 5), bounds=[0, lines]),
            )
            net = cp.sum(flow, axis=0) - cp.sum(flow, axis=1)
            rules += [
                region_of @ thermal + cp.sum(deficit, axis=1) + hydro + net[:4] == load,
                net[4] == 0,
            ]
            rules.append(level == before + inflow[month] - hydro - spill)
            spent = (
                fuel @ thermal
                + cp.sum(deficit @ price)
                + 0.001 * cp.sum(spill)
                + cp.sum(cp.multiply(tariff, flow))
            )
            cost, before = cost + 0.9906**month * spent, level
            listed = dict(
                level=level, hydro=hydro, spill=spill, thermal=thermal, deficit=deficit, flow=flow
            )
            stages[month // months] |= {f"{name}{month % months}": v for name, v in listed.items()}
        return cp.Minimize(cost), rules, stages

    return parametric(tree, model, inflow=tree.values.reshape(len(tree), -1, 4))


def cascade(branching: list[int]) -> rph.Problem:
    """Three dams on one river, in m³, m³/s, MW and euros. A stage is a week of 7 days."""
    rng, days = np.random.default_rng(0), 7 * (len(branching) + 1)
    wetness = grow(branching, lambda parent, n: 0.6 * (parent or 0) + rng.normal(0, 0.45, n))
    inflows = np.repeat(np.exp(np.c_[np.zeros(len(wetness)), wetness]), 7, 1)[
        :, :, None
    ] * np.array([90, 25, 10])
    full, turbines, power = (
        np.array([9e8, 1.2e8, 1.5e7]),
        np.array([220.0, 300, 380]),
        np.array([1.9, 0.8, 0.35]),
    )
    load = 800 + 120 * np.cos(np.arange(days) * 2 * np.pi / 7)

    def model(inflow: cp.Parameter) -> Model:
        volume = Variable((days, 3), bounds=[0, np.tile(full, (days, 1))])
        turbined = Variable((days, 3), bounds=[0, np.tile(turbines, (days, 1))])
        spill, thermal = Variable((days, 3), nonneg=True), Variable((days, 2), bounds=[0, 220])
        shed, lacking = Variable(days, nonneg=True), Variable(nonneg=True)
        net = inflow + (turbined + spill) @ (np.eye(3, k=1) - np.eye(3))
        rules = [
            volume == cp.vstack([0.2 * full[None], volume[:-1]]) + 86400 * net,
            turbined @ power + cp.sum(thermal, axis=1) + shed == load,
            volume[-1, 0] + lacking >= 0.15 * full[0],
        ]
        cost = 24 * cp.sum(thermal @ np.array([55, 140]) + 10000 * shed) + 0.2 * lacking
        listed = dict(volume=volume, turbined=turbined, spill=spill, thermal=thermal, shed=shed)
        return (
            cp.Minimize(cost),
            rules,
            [{k: v[d : d + 7] for k, v in listed.items()} for d in range(0, days, 7)],
        )

    return parametric(Tree.from_branching(branching), model, inflow=inflows)


def capacity(scenarios: int, hours: int = 168) -> rph.Problem:
    """Build wind, solar, two kinds of gas plant and a battery, then dispatch a week by the hour."""
    rng, hour = np.random.default_rng(0), np.arange(hours)
    loads = (
        8000
        * (1 + 0.2 * np.sin((hour - 9) * np.pi / 12))
        * (1 + 0.06 * autoregressive(rng, scenarios, hours, 0.98))
    )
    winds = 1 / (1 + np.exp(0.9 - 1.4 * autoregressive(rng, scenarios, hours, 0.97)))
    suns = np.maximum(0, np.sin((hour % 24 - 6) * np.pi / 12)).round(6) * rng.uniform(
        0.2, 0.85, (scenarios, 1)
    )

    def model(load: cp.Parameter, wind: cp.Parameter, sun: cp.Parameter) -> Model:
        built = Variable(6, nonneg=True)
        green, base, peak, charge, draw, stored, shed = (
            Variable(hours, nonneg=True) for _ in range(7)
        )
        rules = [
            green + base + peak + draw - charge + shed == load,
            green <= wind * built[0] + sun * built[1],
            *(
                use <= built[k]
                for use, k in ((base, 2), (peak, 3), (charge, 4), (draw, 4), (stored, 5))
            ),
            stored == cp.hstack([stored[-1:], stored[:-1]]) + 0.95 * charge - draw / 0.95,
        ]
        running = 8760 / hours * cp.sum(85 * base + 140 * peak + 10000 * shed)
        cost = np.array([120e3, 45e3, 95e3, 50e3, 15e3, 18e3]) @ built + running
        return (
            cp.Minimize(cost),
            rules,
            [{"built": built}, dict(base=base, peak=peak, stored=stored, shed=shed)],
        )

    return parametric(Tree.from_branching([scenarios]), model, load=loads, wind=winds, sun=suns)


def portfolio(
    branching: list[int], kind: str, assets: int = 20, wealth: float = 1e6
) -> rph.Problem:
    """Rebalance at a cost of 0.2%: mean-variance ("qp"), capped volatility ("soc") or "log"."""
    returns, _, root = _returns(branching, assets)

    def model(growth: cp.Parameter) -> Model:
        rules, stages, before, variance = [], [], np.eye(assets)[0] * wealth, 0
        for t in range(len(branching)):
            held, bought, sold = (Variable(assets, nonneg=True) for _ in range(3))
            rules += [
                held == before + bought - sold,
                1.002 * cp.sum(bought) == 0.998 * cp.sum(sold),
            ]
            if kind == "soc":
                rules.append(cp.norm(root.T @ held) <= 0.09 * cp.sum(held))
            variance, before = (
                variance + cp.sum_squares(root.T @ held),
                cp.multiply(growth[t], held),
            )
            stages.append(dict(held=held, bought=bought, sold=sold))
        final = Variable()
        utility = {"qp": final - 2 / wealth * variance, "soc": final, "log": cp.log(final)}[kind]
        return cp.Maximize(utility), [*rules, final == cp.sum(before)], [*stages, {"final": final}]

    return parametric(Tree.from_branching(branching), model, growth=returns)


def tail_loss(scenarios: int, assets: int = 50, wealth: float = 1e6) -> rph.Problem:
    """The least 95% CVaR of a month's loss, at a required mean return."""
    returns, drift, _ = _returns([scenarios], assets, volatility=0.29)

    def model(gain: cp.Parameter) -> Model:
        held, loss = Variable(assets, bounds=[0, 0.15 * wealth]), Variable()
        rules = [
            cp.sum(held) == wealth,
            drift @ held >= drift.mean() * wealth,
            loss == -gain @ held,
        ]
        return cp.Minimize(loss), rules, [{"held": held}, {"loss": loss}]

    return parametric(Tree.from_branching([scenarios]), model, gain=returns[:, 0] - 1).with_risk(
        rph.CVaR(level=0.95)
    )


def heating(branching: list[int], hours: int = 24, zones: int = 4) -> rph.Problem:
    """Predictive control of a building's heat, in kW and °C, with a soft band of comfort."""
    decided, hour = len(branching), np.arange(hours)
    mixing = 0.88 * np.eye(zones) + 0.03 * (np.eye(zones, k=1) + np.eye(zones, k=-1))
    errors = grow(branching, lambda parent, n: (parent or 0) + np.linspace(-2, 2, n))
    outside = (
        3
        + 4 * np.sin(hour * np.pi / 12)
        + np.c_[errors, np.repeat(errors[:, -1:], hours - decided, 1)]
    )
    price = 0.25 + 0.12 * np.cos(hour * np.pi / 6)

    def model(leak: cp.Parameter) -> Model:
        room, heat = Variable((hours + 1, zones)), Variable((hours, zones), bounds=[0, 15])
        miss = Variable((hours, zones), nonneg=True)
        rules = [room[0] == 20.5, room[1:] == room[:-1] @ mixing.T + 0.15 * heat + leak]
        rules += [room[1:] >= 20 - miss, room[1:] <= 24 + miss]
        comfort = 0.1 * cp.sum_squares(room[1:] - 21) + 0.01 * cp.sum_squares(heat[1:] - heat[:-1])
        stages = [{"heat": heat[t]} for t in range(decided)] + [{"rest": heat[decided:]}]
        return cp.Minimize(cp.sum(price @ heat) + comfort + 1e4 * cp.sum(miss)), rules, stages

    return parametric(
        Tree.from_branching(branching), model, leak=outside[:, :, None] * (1 - mixing.sum(1))
    )


def commitment(scenarios: int, units: int = 10, hours: int = 24) -> rph.Problem:
    """Commit units a day ahead, and then dispatch them with ramps. Lost load costs 5,000 a MWh."""
    top, fuel = np.linspace(450, 60, units), np.linspace(18, 95, units)
    shape = 0.6 + 0.2 * np.sin((np.arange(hours) / hours - 0.3) * 2 * np.pi)
    noise = autoregressive(np.random.default_rng(0), scenarios, hours, 0.9)

    def model(load: cp.Parameter) -> Model:
        on, started = Variable((units, hours), boolean=True), Variable((units, hours), nonneg=True)
        output = Variable((units, hours))
        shed, dumped = Variable(hours, nonneg=True), Variable(hours, nonneg=True)
        rules = [
            output <= np.diag(top) @ on,
            output >= 0.4 * np.diag(top) @ on,
            started[:, 1:] >= on[:, 1:] - on[:, :-1],
            cp.sum(output, axis=0) + shed - dumped == load,
            cp.abs(output[:, 1:] - output[:, :-1]) <= 0.5 * top[:, None],
            started[:, 2:] + started[:, 1:-1] + started[:, :-2] <= on[:, 2:],
        ]
        hourly = fuel @ output + 6 * top @ on + 40 * top @ started + 5000 * shed + 20 * dumped
        stages = [{"on": on, "started": started}, {"output": output, "shed": shed}]
        return cp.Minimize(cp.sum(hourly)), rules, stages

    return parametric(
        Tree.from_branching([scenarios]), model, load=top.sum() * (shape + 0.07 * noise)
    )


INTEGER_CASES = {"commitment": (lambda: commitment(20), 1_526_176.3)}
CASES = {
    "savings": (lambda: savings([20, 15, 10, 5]), -1.41006298),
    "plants": (lambda: plants(5000), 350_022.599),
    "brazil": (lambda: brazil([6, 6, 6], months=3), 13_932_737.7),
    "cascade": (lambda: cascade([5, 4, 4, 3, 3]), 46_256_342.7),
    "capacity": (lambda: capacity(50), 4_668_258_648),
    "tail_loss": (lambda: tail_loss(2000), 37_633.7303),
    "portfolio_qp": (lambda: portfolio([10, 8, 8], "qp"), 1_111_417.39),
    "portfolio_soc": (lambda: portfolio([10, 8, 8], "soc"), 1_163_573.13),
    "portfolio_log": (lambda: portfolio([10, 8, 8], "log"), 13.9910158),
    "heating": (lambda: heating([5, 5, 4, 3]), 249.337680),
    "heating_cvar": (
        lambda: heating([3, 3, 3]).with_risk(rph.CVaR(level=0.9, weight=0.5)),
        227.358265,
    ),
}
