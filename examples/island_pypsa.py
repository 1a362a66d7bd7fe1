"""What to build on an island before knowing the weather, as a stochastic PyPSA network.

The data are seeded and synthetic: one week stands for each of six weather years.
"""

import logging

import numpy as np
import pandas as pd
import pypsa

import rph

HOURS = pd.date_range("2030-01-07", periods=168, freq="h")


def island(years: int = 6) -> pypsa.Network:
    n, hour = pypsa.Network(), HOURS.hour.to_numpy()
    n.set_snapshots(HOURS)
    n.snapshot_weightings["objective"] = 8760 / len(HOURS)
    n.add("Carrier", ["AC", "wind", "solar", "diesel", "battery"])
    n.add("Bus", "island", carrier="AC")
    n.add("Load", "town", bus="island", p_set=40 + 12 * np.sin((hour - 10) * np.pi / 12))
    grows = {"bus": "island", "p_nom_extendable": True}
    n.add("Generator", "wind", carrier="wind", capital_cost=150e3, p_max_pu=0 * hour, **grows)
    n.add("Generator", "solar", carrier="solar", capital_cost=55e3, p_max_pu=0 * hour, **grows)
    n.add("Generator", "diesel", carrier="diesel", capital_cost=45e3, marginal_cost=240, **grows)
    battery = {"max_hours": 4, "efficiency_store": 0.9, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "battery", carrier="battery", capital_cost=80e3, **battery, **grows)

    n.set_scenarios({f"weather {year}": 1 / years for year in range(years)})
    rng, daylight = np.random.default_rng(0), np.sin((hour - 6) * np.pi / 12).clip(min=0)
    for name in n.scenarios:
        gusts = np.convolve(rng.normal(size=len(HOURS) + 23), np.ones(24), "valid") / 3
        n.generators_t.p_max_pu[name, "wind"] = 1 / (1 + np.exp(0.6 - gusts))
        n.generators_t.p_max_pu[name, "solar"] = daylight * rng.uniform(0.2, 0.9, 7).repeat(24)
    return n


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    network = island()
    network.set_risk_preference(alpha=0.8, omega=0.5)
    result = rph.solve(rph.Problem.from_pypsa(network, include_objective_constant=False))
    result.write_to(network)
    print(f"{result.status}: {network.objective / 1e6:.2f} million a year, gap {result.gap:.0e}")
    print(network.generators.p_nom_opt["weather 0"].round(1))
    print(network.statistics.supply(components="Generator").unstack("scenario").round())
