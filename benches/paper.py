"""The experiments of Bareilles, Laguel, Grishchenko, Iutzeler and Malick (2020), on hydro.

An oracle that sleeps stands in for slow subproblems and for 16 workers, so the times are simulated
ones. mu is fixed and no certificate is computed, which makes the methods the paper's.
"""

import argparse
import math
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import harness
import numpy as np

import rph
from rph import _core

MU, WORKERS = 3.0, 16
FLOOR = 1e-6
"""A run ends once both of its measures are this small."""
SLOW = (3, 12, 21, 30)


class Experiment(NamedTuple):
    title: str
    workers: int
    sleep: float
    slow_sleep: float
    passes: int
    methods: dict[str, Any]

    @property
    def caption(self) -> str:
        workers = f"{self.workers} simulated workers" if self.workers > 1 else "1 simulated worker"
        slow = f", {1e3 * self.slow_sleep:g} ms for {len(SLOW)} scenarios"
        sleep = f"{1e3 * self.sleep:g} ms a solve{slow * (self.slow_sleep > self.sleep)}"
        return f"Sleeping oracle: {workers}, {sleep}"


def experiments() -> dict[str, Experiment]:
    laws = ("shuffle", "uniform", "probability")
    drawn = {law: partial(rph.RandomizedSolver, sampling=law) for law in laws}
    classical = {"classical": partial(rph.PHSolver, threads=1)}
    randomized = {f"randomized, {law}": drawn[law] for law in ("uniform", "shuffle")}
    many = {"threads": WORKERS, "sampling": "uniform"}
    unit = partial(rph.AsyncSolver, stepsize=1.0, **many)
    teams = {"parallel": partial(rph.ParallelSolver, **many), "asynchronous, unit step": unit}
    teams["classical"] = partial(rph.PHSolver, threads=WORKERS)
    steps = {"unit step": unit, "theoretical step": partial(unit, stepsize="theory")}
    return {
        "randomized": Experiment(
            "Classical against randomized", 1, 0.01, 0.01, 150, classical | randomized
        ),
        "sampling": Experiment("Sampling laws", 1, 0.01, 0.01, 200, drawn),
        "equal": Experiment("All scenarios equally fast", WORKERS, 0.03, 0.03, 150, teams),
        "slow": Experiment("A few slow scenarios", WORKERS, 0.03, 0.3, 150, teams),
        "stepsize": Experiment("The asynchronous step", WORKERS, 0.03, 0.03, 800, steps),
    }


class Sleeper:
    """Gives the native oracle's answer to a step, but only after the experiment's delay."""

    def __init__(self, native: _core.Native, experiment: Experiment) -> None:
        self.native, self.experiment = native, experiment

    def workers(self) -> int:
        return self.experiment.workers

    def placement(self) -> None:
        return None

    def batch(self, worker: int) -> int:
        return 1

    def solve(self, worker: int, calls: _core.Calls, stop: _core.Stop) -> None:
        # A certificate's calls stay unanswered, which is safe and leaves the steps alone.
        if calls.question(0)["kind"] != "step":
            return
        fast, slow = self.experiment.sleep, self.experiment.slow_sleep
        due = time.monotonic() + sum(slow if s in SLOW else fast for s in calls.scenarios())
        self.native.solve(worker, calls, stop)
        time.sleep(max(0.0, due - time.monotonic()))


def trace(problem: rph.Problem, known: float, method: Any, passes: int, seed: int) -> np.ndarray:
    """Seconds, solves, suboptimality, infeasibility and step length, a row for each pass."""

    def measures(now: rph.Progress) -> tuple[float, float]:
        return harness.error(now.objective, known), now.primal_residual

    solver = method(
        mu=MU,
        tol=FLOOR / 100,
        max_passes=passes,
        seed=seed,
        progress=False,
        callback=lambda now: max(measures(now)) <= FLOOR,
    )
    history = solver.run(problem).history
    return np.array([(now.seconds, now.solves, *measures(now), now.stepsize) for now in history])


def run(experiment: Experiment, name: str, seeds: int) -> dict[str, list[np.ndarray]]:
    one = partial(trace, harness.load(name), harness.optimum(name))
    # Runs mostly sleep, so several can share the cores without slowing one another.
    with (
        harness.wrapped_oracle(lambda native: Sleeper(native, experiment)),
        ThreadPoolExecutor(min(15, 3 * WORKERS // experiment.workers)) as pool,
    ):
        runs = {
            label: [pool.submit(one, method, experiment.passes, seed) for seed in range(seeds)]
            for label, method in experiment.methods.items()
        }
        return {label: [run.result() for run in own] for label, own in runs.items()}


def arrival(trace: np.ndarray, level: float = FLOOR) -> tuple[float, float]:
    """The seconds and solves from which both measures stay within the level."""
    outside = np.flatnonzero(~(trace[:, 2:4].max(axis=1) <= level))
    first = outside.max(initial=-1) + 1
    return tuple(trace[first, :2]) if first < len(trace) else (math.inf, math.inf)


def tabulate(key: str, traces: dict[str, list[np.ndarray]]) -> None:
    first = None
    for label, own in traces.items():
        arrivals = np.array(
            [[arrival(one, level) for level in (harness.TOL, FLOOR)] for one in own]
        )
        median, reached = np.median(arrivals, axis=0), int(np.isfinite(arrivals[:, 1, 0]).sum())
        first = median if first is None else first
        with np.errstate(invalid="ignore"):
            table = np.c_[median, median[:, 0] / first[:, 0]]
        cells = [value if np.isfinite(value) else "-" for value in table.ravel()]
        step = np.median([one[-1, 4] for one in own])
        harness.row(key, label, *cells, f"{reached} of {len(own)}", step)


def draw(experiment: Experiment, traces: dict[str, list[np.ndarray]], path: Path) -> None:
    from matplotlib.figure import Figure
    from PIL import Image

    figure = Figure(figsize=(8, 5.6), dpi=100, layout="constrained")
    figure.suptitle(f"{experiment.title} (hydro, μ = {MU:g})\n{experiment.caption}", fontsize=11)
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for (down, across), axes in np.ndenumerate(grid):
        for colour, (label, own) in zip(
            ("#0072b2", "#d55e00", "#009e73"), traces.items(), strict=False
        ):
            for place, one in enumerate(sorted(own, key=lambda one: (arrival(one), one[-1, 2]))):
                bold = {"label": label, "linewidth": 1.6, "zorder": 3}
                style = bold if place == len(own) // 2 else {"linewidth": 0.6, "alpha": 0.3}
                axes.semilogy(one[:, across], one[:, 2 + down], color=colour, **style)
        axes.axhline(harness.TOL, color="grey", linestyle=":", linewidth=1)
        axes.set_ylim(FLOOR / 100, (1e-3, 1e-1)[down])
        axes.locator_params(axis="x", nbins=5)
        axes.set_xlabel(("seconds (sleeping oracle)", "subproblems solved")[across])
        axes.set_ylabel(("suboptimality", "infeasibility")[down])
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=experiments(), default=list(experiments()))
    parser.add_argument("--quick", action="store_true", help="a smaller model; docs/ is left alone")
    options = parser.parse_args()
    name, seeds = ("hydro-16", 1) if options.quick else ("hydro-32", 5)
    docs = harness.ROOT / "docs" / "figures"
    folder = Path(tempfile.mkdtemp(prefix="rph-figures-")) if options.quick else docs
    folder.mkdir(exist_ok=True)
    print(f"Sleeping oracle, {name}: medians over {seeds} seed(s).\n")
    costs = ["seconds", "solves", "time / first"]
    titles = [f"{cost} to {level}" for level in ("1e-4", "1e-6") for cost in costs]
    harness.header("experiment", "method", *titles, "reached 1e-6", "step")
    for key in options.only:
        experiment = experiments()[key]
        if options.quick:
            sleep, slow = experiment.sleep / 20, experiment.slow_sleep / 20
            experiment = experiment._replace(sleep=sleep, slow_sleep=slow, passes=60)
        traces = run(experiment, name, seeds)
        tabulate(key, traces)
        draw(experiment, traces, folder / f"{key}.png")
    print(f"\nThe figures are in {folder}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
