"""rph's solvers and their peers on each set of cases, in CPU seconds on one thread.

Reading and compiling are left out, each run has a process of its own, and each answer is checked
against the known optimum. Each peer is stopped at 1.5 times the best peer before it. It prints a
table for each set, and after a run of all sets draws how many problems were finished by when.
"""

import argparse
import math
import statistics
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import harness
import lshaped
import peers
from energy_cases import WHOLE_YEAR
from harness import Timing, figure, row

SINGLE = {
    "interior": ("ExtensiveSolver", 1, "interior"),
    "BendersSolver": ("BendersSolver", 1),
    "AsyncSolver": ("AsyncSolver", 1),
}
OURS = {"rph.solve": ("solve", 1)} | SINGLE
"""The method, the threads and any oracle."""
DIRECT = {"PIQP": peers.piqp, "Clarabel": peers.clarabel, "HiGHS": peers.highs}
PEERS = DIRECT | {"SCIP": peers.scip, "L-shaped": lshaped.job}
PATIENCE = 1.5
INSTANCES = {"large": "large", "hard": "hard linear"}
"""The sets of public instances, with their kind."""
ALLOWANCE = (2, 0.5)
"""`rph.solve` should take at most this many times the best single method, plus so many seconds."""
FIGURE = harness.ROOT / "docs" / "figures" / "solved.png"

Times = dict[str, Timing]


def cases_of(title: str) -> list[str]:
    if title in INSTANCES:
        return harness.of_kind(INSTANCES[title])
    return [name for name in harness.SETS[title] if name != WHOLE_YEAR]


def takes(label: str, name: str) -> bool:
    if harness.has_integers(name):
        return label in ("rph.solve", "BendersSolver", "AsyncSolver", "HiGHS")
    return label != "SCIP" or harness.index().get(name, {}).get("stages") == "2"


def time_case(name: str, solvers: list[str], cap: float, repeats: int) -> Times:
    """A solver that does not take the case is left out."""
    times, timed = {}, partial(harness.measure, known=harness.optimum(name), cpu=True)
    for label in (label for label in solvers if takes(label, name)):
        if label in OURS:
            count = 1 if label == "AsyncSolver" else repeats
            timing = timed(harness.rph_job, name, *OURS[label], cap=cap, repeats=count)
        else:
            best = fastest(times, PEERS)
            limit = min(cap, PATIENCE * best.seconds) if best else cap
            timing = timed(PEERS[label], name, cap=limit, tol=peers.TOL)
        if not any(
            sign in timing.fault
            for sign in ("NotImplemented", "solves linear", "cannot solve", "takes integers")
        ):
            times[label] = timing
    return times


def fastest(times: Times, labels: Iterable[str]) -> Timing | None:
    """Of those that finished. A ratio to one that was stopped would only measure the limit."""
    finished = [times[label] for label in labels if label in times and times[label].counts]
    return min(finished, key=lambda timing: timing.seconds, default=None)


def has_fault(times: Times) -> bool:
    """A single method may stall, as hedging does on a duality gap, but `rph.solve` may not."""
    faults = {label: times[label].fault for label in OURS if label in times}
    return any(
        fault and (label not in SINGLE or fault != "failed: stalled")
        for label, fault in faults.items()
    )


def summarise(table: dict[str, Times]) -> None:
    for ours in OURS:
        for title, labels in ("the fastest direct solver", DIRECT), ("the fastest peer", PEERS):
            pairs = [(fastest(times, labels), times.get(ours)) for times in table.values()]
            pairs = [(peer, own) for peer, own in pairs if peer and own and own.counts]
            if ratios := [peer.seconds / own.seconds for peer, own in pairs]:
                mean, least = figure(statistics.geometric_mean(ratios)), figure(min(ratios))
                print(f"{ours} against {title}, {len(ratios)} cases: {mean}, least {least}.")
    late = [
        name
        for name, times in table.items()
        if (own := times.get("rph.solve"))
        and (best := fastest(times, [*SINGLE, "HiGHS"] if harness.has_integers(name) else SINGLE))
        and not (own.counts and own.seconds <= ALLOWANCE[0] * best.seconds + ALLOWANCE[1])
    ]
    print(f"rph.solve is beyond its allowance on: {', '.join(late) or 'none'}.\n")


def draw(table: dict[str, Times], solvers: list[str], cap: float, path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7.5, 4.4), layout="constrained")
    ax = picture.subplots()
    # The peers cut each other short, so only the fastest of them has a curve.
    curves = {label: [label] for label in solvers if label in OURS} | {"fastest peer": list(PEERS)}
    for label, members in curves.items():
        taken = [fastest(times, members) for times in table.values() if times.keys() & members]
        seconds = sorted(timing.seconds for timing in taken if timing)
        style = {"lw": 2.4 if label == "rph.solve" else 1.4, "ls": "-" if label in OURS else "--"}
        counts = [0, *range(1, len(seconds) + 1), len(seconds)]
        ax.step(
            [1e-3, *seconds, cap], counts, where="post", label=f"{label} ({len(taken)})", **style
        )
    ax.set(xscale="log", xlim=(0.03, cap), ylim=(0, len(table) + 0.5))
    ax.set(xlabel="CPU seconds on one thread", ylabel=f"problems solved, of {len(table)}")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
    ax.legend(title="solver (problems tried)", loc="upper left", fontsize="small")
    picture.savefig(path, dpi=130)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="instances or models")
    every = [*harness.SETS, *INSTANCES]
    parser.add_argument("--sets", nargs="+", choices=every, help=f"{WHOLE_YEAR} needs --cases")
    parser.add_argument("--solvers", nargs="+", choices=[*OURS, *PEERS], default=[*OURS, *PEERS])
    parser.add_argument("--cap", type=float, default=30, help="seconds for one solve")
    parser.add_argument("--repeats", type=int, default=3, help="of rph, except AsyncSolver")
    parser.add_argument("--quick", action="store_true", help="two small cases, and no figure")
    options = parser.parse_args()
    chosen = options.cases or (["plants", "cargo-16"] if options.quick else None)
    whole: dict[str, Times] = {}
    for title in ["case"] if chosen else options.sets or every:
        table, names = {}, chosen or cases_of(title)
        harness.header(title, *options.solvers, "winner", "peak MB")
        for name in harness.available(names) if names else []:
            # SCIP keeps a solver for each scenario, and is tried on the large instances only.
            solvers = [label for label in options.solvers if (label, title) != ("SCIP", "hard")]
            table[name] = times = time_case(name, solvers, options.cap, options.repeats)
            facts = times.get("rph.solve", Timing(math.nan, {})).facts
            cells = (times.get(label, "") for label in options.solvers)
            row(name, *cells, facts.get("method", ""), facts.get("peak", ""))
        print()
        summarise(table)
        whole |= table
    if not chosen and not options.sets:
        draw(whole, options.solvers, options.cap, FIGURE)
    return int(any(has_fault(times) for times in whole.values()))


if __name__ == "__main__":
    sys.exit(main())
