"""A Dask cluster on this machine: the cost of a message, two instances, uneven workers, SDDP.

python benches/cluster.py [--quick] [message] [storm] [integers] [uneven] [sddp]
"""

import argparse
import math
import statistics
import sys
import time
from pathlib import Path
from typing import Any

# In place of this file's folder, where its own name would hide the tests' folder `cluster`.
sys.path.pop(0)
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import instances
import numpy as np
from cluster.harness import Cluster
from cluster.problems import sleepy, take_calls
from distributed import Client
from planning import BRAZIL, stagewise

import rph
from rph import _core
from rph._execution.dask import deploy_on_cluster
from rph._oracles.base import Request
from rph._stats import Stats


def message(quick: bool) -> None:
    """One call there and back, with 100 shared variables and an oracle that does nothing."""
    count, width = 200 if quick else 2000, 100
    tree = rph.ScenarioTree.from_branching([2])
    problem = rph.Problem.from_oracle(tree, [width, 0], lambda _, center, weight: (center, 0.0))
    request = Request("auto", 1, 1e-4)
    vector = [width, *np.ones(width)]
    calls = _core.Calls(
        np.array([0, 0, 1, 1e-6, 0, -1, width, 0, *vector, *vector, 0], dtype=float)
    )

    def show(name: str, send: object, count: int) -> None:
        began, cpu = time.perf_counter(), time.process_time()
        for _ in range(count):
            send()
        wall, cpu = (time.perf_counter() - began) / count, (time.process_time() - cpu) / count
        print(
            f"{name:24} {wall * 1e3:6.2f} ms a round trip, {cpu * 1e3:.2f} ms of the driver's CPU"
        )

    with Cluster(1) as cluster:
        for name, direct in (("message", None), ("through the scheduler", False)):
            with (
                Client(cluster.address, direct_to_workers=direct, set_as_default=False) as client,
                deploy_on_cluster(
                    problem._compiled, request, lambda: False, Stats(), client, False
                ) as deployed,
            ):
                show(name, lambda o=deployed.oracle.oracle: o.solve(0, calls, _core.Stop()), count)
        submit = cluster.client.submit
        show(
            "a Dask task", lambda: submit(abs, calls.questions(), pure=False).result(), count // 10
        )


def storm(quick: bool) -> None:
    """Two workers of one thread against two threads."""
    against_threads("storm-8" if quick else "storm-1000", 1 if quick else 7)


def integers(quick: bool) -> None:
    against_threads("sslp-5-25-50", 1 if quick else 7)


def against_threads(name: str, runs: int) -> None:
    problem, seconds = instances.load(name), {"threads": [], "workers": []}
    with Cluster(2) as cluster:
        for seed in range(runs):
            for kind, place in (
                ("threads", {"threads": 2}),
                ("workers", {"client": cluster.client}),
            ):
                result = rph.AsyncSolver(seed=seed, max_time=300, **place).run(problem)
                error = abs(result.objective / instances.optimum(name) - 1)
                print(
                    f"{name}, 2 {kind}: {result.status}, {result.seconds:.2f} s, "
                    f"{result.passes} passes, error {error:.0e}"
                )
                seconds[kind].append(result.seconds)
    ratio = statistics.median(seconds["workers"]) / statistics.median(seconds["threads"])
    print(f"workers take {ratio:.2f} times as long as threads")


def uneven(quick: bool) -> None:
    """Target: over 85% busy, and at least twice as fast as PHSolver."""
    trees = [[32]] if quick else [[2] * 5, [64], [4, 4, 4], [4, 8, 8]]
    # With shorter sleeps, the 17 processes' messages would fill a small machine's cores.
    sleep, slowness = 0.01 if quick else 0.1, 10

    def measure(branching: list[int], solver: Any, seed: int = 0) -> float:
        problem, optimum = sleepy(branching, seconds=sleep)
        result = solver(client=cluster.client, seed=seed, max_time=5 if quick else 600).run(problem)
        # A slow worker may still be in a call, which must not count for the next run.
        time.sleep(sleep * (slowness + 1))
        calls = cluster.client.run(take_calls)
        _, starts, ends = np.array([call for own in calls.values() for call in own]).T
        end = min(ends.max(), starts.min() + result.seconds)
        busy = (np.minimum(ends, end) - starts).sum() / (len(calls) * (end - starts.min()))
        print(
            f"tree {branching}, {solver.__name__} on {len(calls)} workers: {result.status}, "
            f"{result.seconds:.2f} s, {result.passes} passes, {busy:.0%} busy, "
            f"error {abs(result.objective / optimum - 1):.0e}"
        )
        return float(result.seconds)

    with Cluster(13) as cluster:
        for branching in trees:
            measure(branching, rph.PHSolver)
        for _ in range(3):
            cluster.add(SLOWNESS=str(slowness))
        for branching in trees:
            runs = [measure(branching, rph.AsyncSolver, seed) for seed in range(1 if quick else 3)]
            ratio = measure(branching, rph.PHSolver) / statistics.median(runs)
            print(f"AsyncSolver is {ratio:.2f} times as fast (target: 2 at least)")


def sddp(quick: bool) -> None:
    """Target: two workers reach a bound on `brazil` 1.5 times as soon as one thread does."""
    if not BRAZIL.is_dir():
        print(f"sddp is skipped: the Brazilian data are not in {BRAZIL}")
        return
    problem = stagewise.LONG["brazil"]().problem()
    problem._program()

    def reach(bound: float, seed: int, **place: Any) -> tuple[float, int, float]:
        """The seconds from the call, the passes, and this process's share of a core."""
        began, cpu, found = time.perf_counter(), time.process_time(), []

        def is_reached(now: rph.Progress) -> bool:
            if now.bound >= bound:
                seconds = time.perf_counter() - began
                found.append((seconds, now.passes, (time.process_time() - cpu) / seconds))
            return bool(found)

        rph.solve(problem, tol=1e-9, seed=seed, max_time=300, callback=is_reached, **place)
        return found[0] if found else (math.inf, 0, math.nan)

    with Cluster(2) as cluster:
        places = {
            "1 thread": {"threads": 1},
            "2 threads": {"threads": 2},
            "2 workers": {"client": cluster.client},
        }
        for passes in [60] if quick else [200, 600]:
            bound = rph.solve(problem, tol=1e-9, seed=0, threads=1, max_passes=passes).bound
            runs = [
                [reach(bound, seed, **place) for place in places.values()]
                for seed in range(1, 2 if quick else 8)
            ]
            medians = np.median(runs, axis=0)
            for name, (seconds, made, share) in zip(places, medians, strict=True):
                print(
                    f"brazil to {bound:.6g}, {name}: {seconds:.2f} s, {made:.0f} passes, "
                    f"{medians[0, 0] / seconds:.2f} times as soon, with {share:.0%} of a core in "
                    "this process"
                )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (message, storm, integers, uneven, sddp)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for chosen in arguments.parts or parts:
        parts[chosen](arguments.quick)
