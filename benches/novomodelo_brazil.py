"""`stagewise_cases.brazil` in novomodelo, on one thread. It prints its CPU seconds and its bound.

novomodelo needs Python 3.12, so this is a script of its own, without rph:

    python novomodelo_brazil.py DATA STAGES SECONDS
"""

import datetime as dt
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import novomodelo
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DATA, STAGES, SECONDS = Path(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
HOURS, HM3, DISCOUNT = 720, 720 * 0.0036, 0.9906  # a stage is 30 days; 1 m3/s makes 1 MW


def table(name: str, delimiter: str = ",") -> np.ndarray:
    path = DATA / f"{name}.csv"
    return np.genfromtxt(path, delimiter=delimiter, skip_header=1, encoding="utf-8-sig")[:, 1:]


(most, first), (price, depth) = table("hydro").T, table("deficit").T
demand, lines, tariff = table("demand"), table("exchange"), table("exchange_cost")
units = [(region, *unit) for region in range(4) for unit in table(f"thermal_{region}")]


def day(stage: int) -> str:
    return str(dt.date(2015, 1, 1) + dt.timedelta(30 * stage))


def entity(index: int) -> dict[str, Any]:
    return dict(id=index, name=f"n{index}", operational_start_date="2000-01-01")


def limits(region: int) -> dict[str, float]:
    turbined = dict(min_turbined_m3s=0.0, max_turbined_m3s=most[8 + region])
    return dict(turbined, min_generation_mw=0.0, max_generation_mw=most[8 + region])


def build(case: Path, inflow: list[np.ndarray], **config: Any) -> None:
    def put(name: str, **value: Any) -> None:
        (case / name).parent.mkdir(parents=True, exist_ok=True)
        (case / name).write_text(json.dumps(value))

    def put_table(name: str, rows: list[tuple], **types: Any) -> None:
        (case / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(
            pa.table(
                {
                    k: pa.array(c, t)
                    for (k, t), c in zip(types.items(), zip(*rows, strict=True), strict=True)
                }
            ),
            case / name,
            compression="none",
        )

    stages, i32, u32, f64 = range(len(inflow)), pa.int32(), pa.uint32(), pa.float64()
    put("config.json", simulation=dict(enabled=False), **config)
    put(
        "stages.json",
        policy_graph=dict(
            type="finite_horizon", annual_discount_rate=DISCOUNT ** (-365.25 / 30) - 1
        ),
        stages=[
            dict(
                id=t,
                start_date=day(t),
                end_date=day(t + 1),
                num_openings=len(inflow[t]),
                blocks=[dict(id=0, name="all", hours=HOURS)],
            )
            for t in stages
        ],
    )
    unused = """storage_violation_below filling_target_violation turbined_violation_below
        outflow_violation_below outflow_violation_above generation_violation_below
        evaporation_violation water_withdrawal_violation fpha_violation"""
    put(
        "penalties.json",  # the peer's own deficit and excess are priced out of use
        bus=dict(deficit_segments=[dict(depth_mw=None, cost=6000.0)], excess_cost=6000.0),
        line=dict(exchange_cost=0.001),
        non_controllable_source=dict(curtailment_cost=0.005),
        hydro=dict(
            spillage_cost=0.001,
            turbined_cost=0.0,
            diversion_cost=0.1,
            **{f"{k}_cost": 1e4 for k in unused.split()},
        ),
    )
    put(
        "initial_conditions.json",
        storage=[dict(hydro_id=r, value_hm3=first[r] * HM3) for r in range(4)],
        filling_storage=[],
    )
    put("system/buses.json", buses=[entity(b) for b in range(5)])
    pairs = [(a, b) for a in range(5) for b in range(a + 1, 5) if lines[a, b] or lines[b, a]]
    put(
        "system/lines.json",
        lines=[
            dict(
                entity(i),
                source_bus_id=a,
                target_bus_id=b,
                exchange_cost=tariff[a, b],
                capacity=dict(direct_mw=lines[a, b], reverse_mw=lines[b, a]),
            )
            for i, (a, b) in enumerate(pairs)
        ],
    )
    put(
        "system/hydros.json",
        hydros=[
            dict(
                entity(r),
                downstream_id=None,
                reservoir=dict(min_storage_hm3=0.0, max_storage_hm3=most[r] * HM3),
                outflow=dict(min_outflow_m3s=0.0),
                generation=dict(model="constant_productivity", **limits(r)),
                unit_groups=[dict(id=0, name="all", bus_id=r, **limits(r))],
            )
            for r in range(4)
        ],
    )
    put(
        "system/hydro_production_models.json",
        production_models=[
            dict(
                hydro_id=r,
                selection_mode="stage_ranges",
                stage_ranges=[
                    dict(
                        start_stage_id=0, model="constant_productivity", productivity_mw_per_m3s=1.0
                    )
                ],
            )
            for r in range(4)
        ],
    )
    # The peer's deficit tiers cannot vary by month, so ours are 16 more thermal units.
    tiers = [(r, k) for r in range(4) for k in range(4)]
    plants = units + [(r, 0.0, demand[:, r].max() * depth[k], price[k]) for r, k in tiers]
    put(
        "system/thermals.json",
        thermals=[
            dict(entity(i), bus_id=r, cost_per_mwh=cost, generation=dict(min_mw=low, max_mw=high))
            for i, (r, low, high, cost) in enumerate(plants)
        ],
    )
    put_table(
        "constraints/thermal_bounds.parquet",
        [
            (len(units) + i, t, 0.0, demand[t % 12, r] * depth[k])
            for i, (r, k) in enumerate(tiers)
            for t in stages
        ],
        thermal_id=i32,
        stage_id=i32,
        min_generation_mw=f64,
        max_generation_mw=f64,
    )
    put_table(
        "scenarios/load_seasonal_stats.parquet",
        [(r, t, [*demand[t % 12], 0.0][r], 0.0) for r in range(5) for t in stages],
        bus_id=i32,
        stage_id=i32,
        mean_mw=f64,
        std_mw=f64,
    )
    mean, spread = [w.mean(0) for w in inflow], [np.maximum(w.std(0), 1) for w in inflow]
    put_table(
        "scenarios/inflow_seasonal_stats.parquet",
        [(r, t, mean[t][r], spread[t][r]) for r in range(4) for t in stages],
        hydro_id=i32,
        stage_id=i32,
        mean_m3s=f64,
        std_m3s=f64,
    )
    put_table(
        "scenarios/noise_openings.parquet",
        [
            (t, k, r, z)
            for t in stages
            for (k, r), z in np.ndenumerate((inflow[t] - mean[t]) / spread[t])
        ],
        stage_id=i32,
        opening_index=u32,
        entity_index=u32,
        value=f64,
    )


def main() -> None:
    history = np.stack([table(f"hist_{region}", ";") for region in range(4)], 2)
    history = history[~np.isnan(history).any((1, 2))]
    inflow = [first[None, 4:8], *(history[:, t % 12] for t in range(1, STAGES))]
    training = dict(
        selection=dict(method="sampled", forward_passes=1),
        tree_seed=1,
        stopping_rules=[dict(type="iteration_limit", limit=5000)],
        scenario_source=dict(seed=1, openings=dict(source="file")),
    )
    trace = []

    def watch(event: dict[str, float]) -> bool:
        trace.append((time.process_time() - start, event["lower_bound"] / HOURS))
        return trace[-1][0] > SECONDS

    with tempfile.TemporaryDirectory() as folder:
        case, modeling = Path(folder), dict(inflow_non_negativity=dict(method="none"))
        build(case, inflow, training=training, modeling=modeling)
        start = time.process_time()
        novomodelo.run.run(case, case / "out", threads=1, on_iteration=watch)
    print(json.dumps(trace[-1]))


if __name__ == "__main__":
    main()
