"""Stochastic PyPSA networks, from the network to the answer in its tables, in CPU seconds on one
thread. The peer is `network.optimize()` with HiGHS: at its defaults, and by each of its two
interior-point methods without the crossover. HiPO needs highspy-extras.

python benches/networks.py [--quick] [--cap SECONDS]
"""

import argparse
import logging
import time
import warnings
from functools import partial
from typing import Any

import harness
from compare import PATIENCE
from energy_cases import CASES, network
from harness import Job, Timing, header, row

import rph

NETWORKS = {
    "5x3x96": ((5, 3, 96), None, CASES["grid-5x3x96"][1]),
    "5x3x336": ((5, 3, 336), None, CASES["grid-5x3x336"][1]),
    "5x3x336, averse": ((5, 3, 336), (0.8, 0.5), 9_134_521_716),
    "20x3x336": ((20, 3, 336), None, CASES["grid-20x3x336"][1]),
    "5x10x96": ((5, 10, 96), None, CASES["grid-5x10x96"][1]),
}
"""Years, buses and hours; any risk preference; and the optimum, by HiGHS or Clarabel."""
HIGHS = {
    "defaults": {},
    "HiPO": {"solver": "hipo", "run_crossover": "off"},
    "IPX": {"solver": "ipx", "run_crossover": "off"},
}


def prepared(name: str, solve: Any) -> Any:
    """The network, after a tiny one has made all libraries load."""
    warnings.simplefilter("ignore", FutureWarning)
    logging.disable(logging.WARNING)
    solve(network(2, 2, 24))
    size, risk, _ = NETWORKS[name]
    own = network(*size)
    if risk:
        own.set_risk_preference(*risk)
    return own


def by_rph(own: Any) -> tuple[float, dict[str, Any]]:
    result = rph.solve(rph.Problem.from_pypsa(own), threads=1)
    result.write_to(own)
    return own.objective, harness.outcome(result)[1]


def by_pypsa(own: Any, label: str) -> tuple[float, dict[str, Any]]:
    options = HIGHS[label] | {"threads": 1}
    _, condition = own.optimize(solver_options=options, log_to_console=False, progress=False)
    if condition != "optimal":
        raise RuntimeError(condition)
    return own.objective, {}


def job(name: str, label: str) -> Job:
    solve = by_rph if label == "rph" else partial(by_pypsa, label=label)
    return partial(solve, prepared(name, solve))


def split_over_build(name: str) -> float:
    own, started = prepared(name, by_rph), time.process_time()
    model, built = own.optimize.create_model(), time.process_time()
    rph.Problem.from_linopy(model)
    return (time.process_time() - built) / (built - started)


def ratio(peers: list[Timing], own: Timing) -> float | str:
    seconds = [peer.seconds for peer in peers if peer.counts]
    return min(seconds) / own.seconds if seconds and own.counts else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case")
    parser.add_argument("--cap", type=float, default=120, help="seconds for one solve")
    options = parser.parse_args()
    header(
        "network", "rph", *HIGHS, "over the defaults", "over the best", "splitting, over building"
    )
    for name in ["5x3x96"] if options.quick else NETWORKS:
        timed = partial(harness.measure, job, name, known=NETWORKS[name][2], cpu=True)
        own = timed("rph", cap=options.cap, repeats=1 if options.quick else 3)
        plain, hipo = (timed(label, cap=options.cap) for label in ("defaults", "HiPO"))
        ipx = timed("IPX", cap=PATIENCE * hipo.seconds if hipo.counts else options.cap)
        ratios = ratio([plain], own), ratio([hipo, ipx], own)
        row(name, own, plain, hipo, ipx, *ratios, split_over_build(name))


if __name__ == "__main__":
    main()
